"""Write tables, vector figures and a methods section for a paper."""

import functools
import io
import re
from collections.abc import Iterator

from matplotlib.figure import Figure

from gpuqrs._util.files import Folder, PathOrUrl
from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs.analysis.leaderboard import UNRANKED_CAPTION, Leaderboard, database_title, detection_leaderboards
from gpuqrs.errors import InputError
from gpuqrs.report import figures, markup, style
from gpuqrs.report.methods_section import methods_paragraphs
from gpuqrs.report.tables import Columns, Table, tabulate
from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED

_FILE_LIST = ".gpuqrs-paper.json"  # names the files that gpuqrs wrote, which are the only ones that it may replace
_MAX_RECORD_ROWS = 100_000  # in all the tables of records together, which is about 2,000 pages
_SCORE_COLUMNS: Columns = {
    "Beats": "beats:,",
    "TP": "tp:,",
    "FP": "fp:,",
    "FN": "fn:,",
    "Se (%)": "se:.2f",
    "+P (%)": "ppv:.2f",
    "F1 (%)": "f1:.2f",
    "Error rate (%)": "der:.3f",
}


def _with_beat_counts(rows: list[Row]) -> list[Row]:
    """Add the number of reference beats to rows of scores, as the column `beats`."""
    return [{**row, "beats": None if row["tp"] is None else row["tp"] + row["fn"]} for row in rows]


def _summary_tables(leaderboards: list[Leaderboard]) -> Iterator[Table]:
    """Yield a table of gross statistics for each leaderboard, and another for its unranked rows if it has any."""
    columns = {"Detector": "name", **_SCORE_COLUMNS}
    for leaderboard in leaderboards:
        title = leaderboard.title
        yield tabulate(f"{title}. Gross statistics.", _with_beat_counts(leaderboard.rows), columns, leaderboard.notes)
        if leaderboard.unranked_rows:
            yield tabulate(f"{title}. {UNRANKED_CAPTION}.", _with_beat_counts(leaderboard.unranked_rows), columns)


def _record_tables(fetch: FetchRows) -> Iterator[Table]:
    """Yield a table for each database and detector, with a row for each signal and one for the total.

    If that makes too many rows, yield the tables of the best detectors that fit, after a table that says so.
    """
    summary = fetch("FROM summary WHERE signals > 0 ORDER BY rank NULLS LAST, database, fused, detector")
    shown, row_count = [], 0
    for row in summary:
        if row_count + row["signals"] <= _MAX_RECORD_ROWS:
            shown.append({name: row[name] for name in ("database", "fused", "detector")})
            row_count += row["signals"]
    if len(shown) < len(summary):
        counts = {"all": len(summary), "shown": len(shown)}
        note = "For the others: gpuqrs query DIR \"FROM scores WHERE detector = 'NAME'\" --format latex"
        title = f"Tables of records are given for the best detectors that fit in {_MAX_RECORD_ROWS:,} rows."
        yield tabulate(title, [counts], {"Tables in all": "all:,", "Given here": "shown:,"}, [note])
    if not shown:
        return
    scores = fetch(
        f"FROM (SELECT *, lead = '{FUSED}' AS fused FROM scores) SEMI JOIN (SELECT unnest(?, recursive := true))"
        " USING (database, fused, detector) ORDER BY database, detector, record, lead",
        shown,
    )
    totals = group_rows_by(summary, "database", "fused", "detector")
    for (database, is_fused, detector), signal_rows in group_rows_by(scores, "database", "fused", "detector").items():
        (total,) = totals[database, is_fused, detector]
        rows = _with_beat_counts([*signal_rows, {**total, "record": "Total", "lead": ""}])
        is_incomplete = not total["complete"] or total["failed_records"]
        notes = ["Incomplete: some signals have no score."] if is_incomplete else []
        title = f"{detector} on {database_title(database, is_fused)}, record by record."
        yield tabulate(title, rows, {"Record": "record", "Lead": "lead", **_SCORE_COLUMNS}, notes)


def _encode_figure(figure: Figure, file_format: str) -> bytes:
    """Return a figure as a PDF or SVG file without a date, so that the same results give the same bytes."""
    content = io.BytesIO()
    figure.savefig(content, format=file_format, metadata={"CreationDate" if file_format == "pdf" else "Date": None})
    return content.getvalue()


def _latex_document(captions: dict[str, str]) -> str:
    """Return a LaTeX document that includes the methods, the tables and each figure that `captions` names."""
    lines = [r"\documentclass{article}", r"\usepackage[margin=2cm]{geometry}", r"\usepackage{graphicx,longtable}"]
    lines += [r"\begin{document}", r"\input{method}", r"\input{summary}"]
    for name, caption in captions.items():
        lines += [r"\begin{figure}[ht]", rf"\includegraphics[width=\linewidth]{{{name}.pdf}}"]
        lines += [rf"\caption{{{markup.escape_latex(caption)}}}", r"\end{figure}"]
    return "\n".join([*lines, r"\clearpage", r"\input{records}", r"\end{document}", ""])


def _build_files(url: PathOrUrl) -> dict[str, bytes]:
    """Return the contents of all the paper's files for a result folder, by file name."""
    with sql.connect(url) as connection, style.figure_style():
        fetch = functools.partial(sql.fetch_all, connection)
        leaderboards = list(detection_leaderboards(fetch).values())
        if not fetch("FROM scores LIMIT 1"):
            raise InputError(f"{url}: holds no scores; run `gpuqrs evaluate` on labelled records first")
        text_files, figure_files, captions = {}, dict[str, bytes](), {}
        tables_by_name = {"summary": list(_summary_tables(leaderboards)), "records": list(_record_tables(fetch))}
        for name, tables in tables_by_name.items():
            text_files[f"{name}.tex"] = "\n".join(map(markup.as_latex, tables))
            text_files[f"{name}.md"] = "\n".join(map(markup.as_markdown, tables))
        for name, plot in figures.paper_figures(fetch, leaderboards).items():
            captions[name] = plot.caption
            figure_files |= {f"{name}.{suffix}": _encode_figure(plot.figure, suffix) for suffix in ("pdf", "svg")}
        paragraphs = methods_paragraphs(fetch, ResultFolder(url).manifest())
    text_files["method.md"] = "\n\n".join(map(markup.escape_markdown, paragraphs)) + "\n"
    text_files["method.tex"] = "\n\n".join(map(markup.escape_latex, paragraphs)) + "\n"
    text_files["all.tex"] = _latex_document(captions)
    return figure_files | {name: text.encode() for name, text in text_files.items()}


def write_paper(url: PathOrUrl, out: PathOrUrl) -> list[str]:
    """Write a result folder's tables, figures and methods into the folder `out`, and return the files' names.

    Files from an earlier call are replaced or removed. Any other file of the same name is an error.
    """
    folder, files = Folder(out), _build_files(url)
    earlier_names = []
    if folder.exists(_FILE_LIST):
        earlier_names = [name for name in folder.read_json(_FILE_LIST) if re.fullmatch(r"[\w-]+\.\w+", name)]
    for name in files.keys() - set(earlier_names):
        if folder.exists(name):
            raise InputError(f"{folder.url}/{name}: is not from gpuqrs, and would be lost; use another --out")
    # The list is written first too, so that the files of an interrupted call are still known to be from gpuqrs.
    folder.write_json(_FILE_LIST, sorted({*earlier_names, *files}))
    for name, content in files.items():
        folder.write(name, content)
    for name in set(earlier_names) - files.keys():
        folder.remove(name)
    folder.write_json(_FILE_LIST, sorted(files))
    return sorted(files)
