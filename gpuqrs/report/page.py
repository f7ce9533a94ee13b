"""Render a result folder as one self-contained HTML page."""

import warnings
from importlib import resources

import jinja2

from gpuqrs._util.files import atomic_output
from gpuqrs.analysis.leaderboard import detection_leaderboards
from gpuqrs.analysis.session import open_session
from gpuqrs.errors import SignalWarning
from gpuqrs.report import causes, detection, optimizers, studies, style
from gpuqrs.report.blocks import Section, table_block
from gpuqrs.report.findings import collect_findings, footnote_legend
from gpuqrs.results import ownership
from gpuqrs.results.folder import ResultFolder

_SECTION_BUILDERS_AFTER_RECORDS = (  # in the order in which their sections follow the table of records
    studies.stress_section,
    studies.denoising_section,
    optimizers.study_section,
    studies.design_section,
    studies.tuning_section,
    detection.timing_section,
    detection.confusion_section,
    detection.heart_rate_section,
)


def _runs_section(results: ResultFolder) -> Section:
    """Build the section that lists the folder's settings and its runs, latest first."""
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
    return Section("Runs", note, [table_block(rows, {**columns, "gpuqrs": "version"})], is_collapsed=True)


def render_report(url: str) -> str:
    """Return the HTML report of a result folder, with a section for each kind of result that it holds.

    Errors are explained, and HRV is compared, only for the few leading detectors.
    """
    results = ResultFolder(url)
    with (
        open_session(url) as session,
        style.figure_style(),
        warnings.catch_warnings(action="ignore", category=SignalWarning),
    ):
        fetch = session.fetch
        leaderboards = list(detection_leaderboards(fetch).values())
        labels = [row["labels"] for row in fetch("SELECT DISTINCT labels FROM scores")]
        session.signal_filter = {"detector": causes.leading_detectors(leaderboards), "labels": labels}
        before_records = [
            detection.failures_section(fetch),
            detection.leaderboard_section(fetch, leaderboards),
            causes.causes_section(session, leaderboards),
        ]
        after_records = [*(build(fetch) for build in _SECTION_BUILDERS_AFTER_RECORDS), _runs_section(results)]
        records, findings = detection.record_matrix(fetch), collect_findings(fetch, leaderboards)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
    return template.render(
        folder_name=results.folder.url.rpartition("/")[2],
        findings=findings,
        footnote_legend=footnote_legend(findings),
        sections_before_records=list(filter(None, before_records)),
        records=records,
        sections_after_records=list(filter(None, after_records)),
        is_unfinished=not results.manifest()["runs"][-1]["finished"],
    )


def write_report(url: str, out: str | None = None) -> str:
    """Write a result folder's HTML report, by default into that folder, and return the file's path or URL."""
    if out is None:
        ownership.check_can_overwrite(ResultFolder(url).folder, ownership.REPORT_FILE)
    content, destination = render_report(url).encode(), out or f"{url.rstrip('/')}/{ownership.REPORT_FILE}"
    with atomic_output(destination) as temporary_path:
        temporary_path.write_bytes(content)
    return destination
