"""One self-contained HTML page about a result folder."""

import warnings
from importlib import resources

import jinja2

from gpuqrs._util.files import output
from gpuqrs.analysis import leaderboard
from gpuqrs.analysis.session import open_session
from gpuqrs.errors import SignalWarning
from gpuqrs.report import causes, detection, findings, optimizers, studies, style
from gpuqrs.report.blocks import Section, table
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder

_AFTER_RECORDS = (
    studies.stress,
    studies.denoising,
    optimizers.study,
    studies.design,
    studies.tuning,
    detection.timing,
    detection.confusion,
    detection.rhythm,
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
    return Section("Runs", note, [table(rows, {**columns, "gpuqrs": "version"})], is_folded=True)


def render(url: str) -> str:
    results = ResultFolder(url)
    with open_session(url) as session, style.styled(), warnings.catch_warnings(action="ignore", category=SignalWarning):
        fetch = session.fetch
        boards = list(leaderboard.leaderboards(fetch).values())
        labels = [row["labels"] for row in fetch("SELECT DISTINCT labels FROM scores")]
        session.only = {"detector": causes.explained(boards), "labels": labels}
        before = [
            detection.failures(fetch),
            detection.leaderboard_section(fetch, boards),
            causes.section(session, boards),
        ]
        after = [*(build(fetch) for build in _AFTER_RECORDS), _provenance(results)]
        records, found = detection.record_matrix(fetch), findings.findings_of(fetch, boards)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
    return template.render(
        name=results.folder.url.rpartition("/")[2],
        findings=found,
        legend=findings.legend_of(found),
        before=list(filter(None, before)),
        records=records,
        after=list(filter(None, after)),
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
