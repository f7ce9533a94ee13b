"""The commands that look at results and signals."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import gpuqrs
from gpuqrs.cli import options as o
from gpuqrs.cli.console import say, show
from gpuqrs.cli.records import one_variant
from gpuqrs.errors import InputError, check_choice
from gpuqrs.results.display import Table

_FORMATS = ("table", "csv", "json", "parquet")
_MOST_ROWS = 1000


def _shown(value: Any) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _print_answer(batches: Any) -> None:
    import pyarrow as pa

    rows: list[tuple[Any, ...]] = []
    for batch in batches:
        rows += zip(*(column.to_pylist() for column in batch.slice(0, _MOST_ROWS + 1).columns), strict=True)
        if len(rows) > _MOST_ROWS:
            break
    left = [pa.types.is_string(kind) for kind in batches.schema.types]
    show(Table("", batches.schema.names, [[*map(_shown, row)] for row in rows[:_MOST_ROWS]], left))
    if len(rows) > _MOST_ROWS:
        say(f"only the first {_MOST_ROWS} rows are shown; --format csv gives all")


def query(
    folder: o.ResultFolder,
    sql: Annotated[str, typer.Argument(metavar="SQL", help="DuckDB SQL. `SHOW TABLES` lists the views.")],
    style: Annotated[
        str | None, o.text("table, csv, json or parquet. Default: by --out, or table.", "NAME", name="--format")
    ] = None,
    out: Annotated[str | None, o.text("Write the answer to this file or URL.", "FILE")] = None,
) -> None:
    """Ask a question of a result folder in SQL."""
    from gpuqrs._files import output, suffix_of
    from gpuqrs.results import export
    from gpuqrs.results.sql import answer, connect

    style = check_choice("format", style or (suffix_of(out)[1:] if out else "table"), _FORMATS)
    if style == ("table" if out else "parquet"):
        raise InputError("a table is for the terminal" if out else "--format parquet needs --out FILE")
    with connect(folder) as db, contextlib.ExitStack() as stack:
        batches = answer(db, sql).to_arrow_reader(1 << 16)
        if style == "table":
            _print_answer(batches)
            return
        file: Any = sys.stdout
        if out:
            mode: dict[str, Any] = (
                {"mode": "wb"} if style == "parquet" else {"mode": "w", "encoding": "utf-8", "newline": ""}
            )
            file = stack.enter_context(stack.enter_context(output(out)).open(**mode))
        getattr(export, f"write_{style}")(batches, file)


def report(
    folder: o.ResultFolder,
    out: Annotated[str | None, o.text("The HTML file or its URL. Default: DIR/report.html.", "FILE")] = None,
) -> None:
    """Write one self-contained HTML page about a result folder."""
    print(gpuqrs.open_results(folder).report(out))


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
    from gpuqrs.readers import read_record
    from gpuqrs.readers.record import Options
    from gpuqrs.report.stages import plot_stages

    check_choice("figure format", Path(out).suffix.lower(), (".png", ".svg", ".pdf"))
    record = read_record(Path(file), Options(fs, annotator))
    plot_stages(record, lead, one_variant(detector, settings, denoisers, species), start, seconds, out)
    print(out)
