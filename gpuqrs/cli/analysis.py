"""The commands that look at results and signals."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import gpuqrs
from gpuqrs.cli import options as o
from gpuqrs.cli.console import WORSE, say, show
from gpuqrs.cli.outcomes import show_tables
from gpuqrs.cli.records import one_variant
from gpuqrs.errors import InputError, check_choice
from gpuqrs.report.tables import Table

_STYLE_OF_SUFFIX = {"tex": "latex", "md": "markdown"}
_MOST_ROWS = 1000


def _print_answer(table: Table) -> None:
    show(table._replace(rows=table.rows[:_MOST_ROWS]))
    if len(table.rows) > _MOST_ROWS:
        say(f"only the first {_MOST_ROWS} rows are shown; --format csv gives all")


def query(
    folder: o.ResultFolder,
    sql: Annotated[str, typer.Argument(metavar="SQL", help="DuckDB SQL. `SHOW TABLES` lists the views.")],
    style: Annotated[
        str | None,
        o.text("table, csv, json, parquet, latex or markdown. Default: by --out, or table.", "NAME", name="--format"),
    ] = None,
    out: Annotated[str | None, o.text("Write the answer to this file or URL.", "FILE")] = None,
) -> None:
    """Ask a question of a result folder in SQL."""
    from gpuqrs._util.files import output, suffix_of
    from gpuqrs.analysis.session import open_session
    from gpuqrs.report import export

    suffix = suffix_of(out)[1:] if out else "table"
    style = check_choice("format", style or _STYLE_OF_SUFFIX.get(suffix, suffix), ["table", *export.WRITERS])
    if style == ("table" if out else "parquet"):
        raise InputError("a table is for the terminal" if out else "--format parquet needs --out FILE")
    with open_session(folder) as session, contextlib.ExitStack() as stack:
        batches = session.answer(sql).to_arrow_reader(1 << 16)
        if style == "table":
            _print_answer(export.as_table(batches, _MOST_ROWS))
            return
        file: Any = sys.stdout
        if out:
            mode: dict[str, Any] = (
                {"mode": "wb"} if style == "parquet" else {"mode": "w", "encoding": "utf-8", "newline": ""}
            )
            file = stack.enter_context(stack.enter_context(output(out)).open(**mode))
        export.WRITERS[style](batches, file)


def report(
    folder: o.ResultFolder,
    out: Annotated[str | None, o.text("The HTML file or its URL. Default: DIR/report.html.", "FILE")] = None,
) -> None:
    """Write one self-contained HTML page about a result folder."""
    print(gpuqrs.open_results(folder).report(out))


def view(
    folder: o.ResultFolder,
    port: Annotated[int, Option(min=0, max=65535, help="On this computer only. Default: any free one.")] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Browse the results: from the leaderboard to any error, on its ECG."""
    import threading
    import webbrowser

    from gpuqrs.viewer.server import serving

    with serving(folder, port) as server, contextlib.suppress(KeyboardInterrupt):
        print(server.url, flush=True)
        say("Ctrl-C stops it")
        if browser:
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()


def paper(
    folder: o.ResultFolder, out: Annotated[str | None, o.text("The folder to write. Default: DIR/paper.", "DIR")] = None
) -> None:
    """Write tables in LaTeX and Markdown, vector figures, and the facts of the method."""
    print(gpuqrs.open_results(folder).paper(out))


def compare(
    folder: o.ResultFolder,
    old: Annotated[str, typer.Argument(metavar="OLD", help="A detector, as the results call it.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The detector that is to be no worse.")],
    baseline: Annotated[str | None, o.text("Take OLD from this other result folder.", "DIR")] = None,
    margin: Annotated[float, Option(help="By how many points F1 may fall on any database.")] = 0.0,
    beats: Annotated[str | None, o.text("Write each fixed or broken beat to this CSV file.", "FILE")] = None,
) -> None:
    """Show what NEW fixed and broke. Exits with 3 if it is worse, or incomplete."""
    from gpuqrs._util.files import output
    from gpuqrs.report.export import write_csv

    comparison = gpuqrs.compare(folder, old, new, baseline=baseline, margin=margin)
    show_tables(comparison)
    if beats:
        with output(beats) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            write_csv(comparison.table("beats").to_reader(), file)
    if not comparison.passed:
        raise typer.Exit(WORSE)


def plot(
    file: o.RecordFile,
    out: Annotated[str, o.text("A .png, .svg or .pdf file.", "FILE")],
    start: Annotated[float, Option(help="Where the stretch starts, in seconds.")] = 0.0,
    seconds: Annotated[float, Option(help="How long it is.")] = 10.0,
    detector: o.Detector = "learned",
    settings: o.Settings = None,
    denoisers: o.Denoisers = None,
    lead: o.Lead = "first",
    annotator: o.Annotator = None,
    fs: o.Fs = None,
    species: o.Species = "human",
) -> None:
    """Draw a stretch of a record with each stage of a detector."""
    from gpuqrs.ingestion.reading import read_record
    from gpuqrs.readers.record import Options
    from gpuqrs.report.stages import plot_stages

    check_choice("figure format", Path(out).suffix.lower(), (".png", ".svg", ".pdf"))
    record = read_record(Path(file), Options(fs, annotator))
    plot_stages(record, lead, one_variant(detector, settings, denoisers, species), start, seconds, out)
    print(out)
