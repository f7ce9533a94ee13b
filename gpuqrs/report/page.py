"""One self-contained HTML page about a result folder."""

import functools
from importlib import resources

import jinja2

from gpuqrs._files import output
from gpuqrs.report import detection, studies, style
from gpuqrs.report.blocks import Section, table
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.sql import connect, fetch

_BEFORE_RECORDS = (detection.failures, detection.leaderboard)
_AFTER_RECORDS = (
    detection.worst_errors,
    detection.timing,
    detection.confusion,
    detection.rhythm,
    studies.stress,
    studies.denoising,
    studies.design,
    studies.tuning,
)


def _provenance(results: ResultFolder) -> Section:
    manifest = results.manifest()
    rows = [
        {
            **run,
            "finished": "yes" if run["finished"] else "no",
            "devices": "; ".join(run.get("devices", ())),
            "version": run["packages"]["gpuqrs"],
        }
        for run in reversed(manifest["runs"])
    ]
    columns = {name: name for name in ("step", "started", "finished", "devices")}
    settings = "".join(f"{name.capitalize()}: {value}. " for name, value in manifest["settings"].items())
    note = f"{settings}Every parameter and package version is in gpuqrs.json."
    return Section("Runs", note, [table(rows, {**columns, "gpuqrs": "version"})])


def render(url: str) -> str:
    results = ResultFolder(url)
    with connect(url) as db, style.styled():
        ask = functools.partial(fetch, db)
        before, after = (
            [section for build in part if (section := build(ask))] for part in (_BEFORE_RECORDS, _AFTER_RECORDS)
        )
        records = detection.record_matrix(ask)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
    return template.render(
        name=results.folder.url.rpartition("/")[2],
        before=before,
        records=records,
        after=[*after, _provenance(results)],
        unfinished=not results.manifest()["runs"][-1]["finished"],
    )


def write_report(url: str, out: str | None = None) -> str:
    """Write the page, by default into the folder, and say where it is."""
    if out is None:
        ownership.check_file(ResultFolder(url).folder, ownership.REPORT)
    content, place = render(url).encode(), out or f"{url.rstrip('/')}/{ownership.REPORT}"
    with output(place) as partial:
        partial.write_bytes(content)
    return place
