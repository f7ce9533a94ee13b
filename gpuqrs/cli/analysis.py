"""Define the commands that query, present and compare results, and the one that plots a record."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import gpuqrs
from gpuqrs.cli.console import EXIT_WORSE, print_message, print_table
from gpuqrs.cli.flags import with_flags
from gpuqrs.cli.options import RecordFile, ResultFolder
from gpuqrs.cli.outcomes import print_summaries
from gpuqrs.cli.records import VARIANT_OPTIONS, choose_variant
from gpuqrs.config import defaults, specs
from gpuqrs.errors import InputError, check_choice
from gpuqrs.report.tables import Table

_FORMAT_OF_SUFFIX = {"tex": "latex", "md": "markdown"}
_MAX_ROWS_SHOWN = 1000
_BATCH_ROWS = 1 << 16


def _print_first_rows(table: Table) -> None:
    """Print as many of a table's rows as suit a terminal, and say if there are more."""
    print_table(table._replace(rows=table.rows[:_MAX_ROWS_SHOWN]))
    if len(table.rows) > _MAX_ROWS_SHOWN:
        print_message(f"only the first {_MAX_ROWS_SHOWN} rows are shown; --format csv gives all")


def query(
    folder: ResultFolder,
    sql: Annotated[str, Argument(metavar="SQL", help="A DuckDB query. `SHOW TABLES` lists what can be queried.")],
    output_format: Annotated[
        str | None,
        Option(
            "--format",
            metavar="NAME",
            help="One of table, csv, json, parquet, latex and markdown. [default: the extension of --out, or table]",
        ),
    ] = None,
    out: Annotated[
        str | None, Option(metavar="FILE", help="Write the rows to this file or URL instead of printing them.")
    ] = None,
) -> None:
    """Run an SQL query over a result folder.

    For example: `gpuqrs query results "SELECT detector, f1 FROM summary"`
    """
    from gpuqrs._util.files import atomic_output, lowercase_suffix
    from gpuqrs.analysis.session import open_session
    from gpuqrs.report import export

    suffix = lowercase_suffix(out)[1:] if out else "table"
    output_format = output_format or _FORMAT_OF_SUFFIX.get(suffix, suffix)
    check_choice("format", output_format, ["table", *export.WRITERS])
    if out and output_format == "table":
        raise InputError("a table is for the terminal; drop --out, or choose another --format")
    if not out and output_format == "parquet":
        raise InputError("--format parquet needs --out FILE")
    with open_session(folder) as session, contextlib.ExitStack() as stack:
        batches = session.query_relation(sql).to_arrow_reader(_BATCH_ROWS)
        if output_format == "table":
            _print_first_rows(export.as_table(batches, _MAX_ROWS_SHOWN))
            return
        file: Any = sys.stdout
        if out:
            partial = stack.enter_context(atomic_output(out))
            if output_format == "parquet":
                file = stack.enter_context(partial.open("wb"))
            else:
                file = stack.enter_context(partial.open("w", encoding="utf-8", newline=""))
        export.WRITERS[output_format](batches, file)


def report(
    folder: ResultFolder,
    out: Annotated[
        str | None, Option(metavar="FILE", help="The HTML file to write, or its URL. [default: DIR/report.html]")
    ] = None,
) -> None:
    """Write a report on a result folder, as one self-contained HTML page."""
    print(gpuqrs.open_results(folder).report(out))


def view(
    folder: ResultFolder,
    port: Annotated[
        int, Option(min=0, max=65535, help="The port to serve on, to this computer only; 0 takes any free one.")
    ] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Explore a result folder in a browser, from the leaderboard down to each error on its ECG."""
    import threading
    import webbrowser

    from gpuqrs.viewer.server import open_server

    with open_server(folder, port) as server, contextlib.suppress(KeyboardInterrupt):
        print(server.url, flush=True)
        print_message("Ctrl-C stops it")
        if browser:
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()


def paper(
    folder: ResultFolder,
    out: Annotated[str | None, Option(metavar="PATH", help="The folder to write. [default: DIR/paper]")] = None,
) -> None:
    """Write material for a paper: LaTeX and Markdown tables, vector figures, and the facts of the method."""
    print(gpuqrs.open_results(folder).paper(out))


def compare(
    folder: ResultFolder,
    old: Annotated[str, Argument(metavar="OLD", help="The detector to compare against, by its name in the results.")],
    new: Annotated[str, Argument(metavar="NEW", help="The detector that should be no worse.")],
    baseline: Annotated[str | None, Option(metavar="DIR", help="Take OLD from this other result folder.")] = None,
    margin: Annotated[
        float, Option(metavar="X", help="How many percentage points F1 may fall on any database.")
    ] = defaults.F1_MARGIN,
    beats: Annotated[
        str | None, Option(metavar="FILE", help="Write each beat that NEW fixed or broke to this CSV file.")
    ] = None,
) -> None:
    """Compare two detectors, and show which beats the new one fixed and broke.

    The exit status is 3 if NEW is worse than the margin allows, or if its results are incomplete.
    """
    from gpuqrs._util.files import atomic_output
    from gpuqrs.report.export import write_csv

    comparison = gpuqrs.compare(folder, old, new, baseline=baseline, margin=margin)
    print_summaries(comparison)
    if beats:
        with atomic_output(beats) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            write_csv(comparison.table("beats").to_reader(), file)
    if not comparison.passed:
        raise typer.Exit(EXIT_WORSE)


@with_flags(*VARIANT_OPTIONS, *specs.Reading.options("fs", "annotator"))
def plot(
    file: RecordFile,
    out: Annotated[str, Option(metavar="FILE", help="The .png, .svg or .pdf file to write.")],
    start: Annotated[float, Option(metavar="S", help="How many seconds into the record the plot starts.")] = 0.0,
    seconds: Annotated[float, Option(metavar="S", help="How many seconds the plot covers.")] = 10.0,
    lead: Annotated[
        str, Option(metavar="NAME", help="A lead's name, or `first` (the first ECG lead).")
    ] = defaults.LEAD,
    **options: Any,
) -> None:
    """Plot a few seconds of a record, with the output of each stage of a detector."""
    from gpuqrs.ingestion.reading import read_record
    from gpuqrs.readers.record import Options
    from gpuqrs.report.stages import plot_stages

    check_choice("figure format", Path(out).suffix.lower(), (".png", ".svg", ".pdf"))
    record = read_record(Path(file), Options(options.get("fs"), options.get("annotator")))
    plot_stages(record, lead, choose_variant(options), start, seconds, out)
    print(out)
