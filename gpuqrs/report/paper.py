"""Tables, vector figures and the facts of the method, for a paper."""

import functools
import io
import re
from collections.abc import Iterator

from matplotlib.figure import Figure

from gpuqrs._util.files import Folder, Place
from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs.analysis import leaderboard
from gpuqrs.errors import InputError
from gpuqrs.report import figures, markup, method, style
from gpuqrs.report.tables import Columns, Table, tabulate
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED
from gpuqrs.results.sql import connect, fetch

_LISTING = ".gpuqrs-paper.json"  # the files that this wrote, which alone it may replace
_COLUMNS: Columns = {
    "Beats": "beats:,",
    "TP": "tp:,",
    "FP": "fp:,",
    "FN": "fn:,",
    "Se (%)": "se:.2f",
    "+P (%)": "ppv:.2f",
    "F1 (%)": "f1:.2f",
    "Error rate (%)": "der:.3f",
}


def _with_beats(rows: list[Row]) -> list[Row]:
    return [{**row, "beats": None if row["tp"] is None else row["tp"] + row["fn"]} for row in rows]


def _summaries(boards: list[leaderboard.Board]) -> Iterator[Table]:
    for board in boards:
        columns = {"Detector": "name", **_COLUMNS}
        yield tabulate(f"{board.title}. Gross statistics.", _with_beats(board.rows), columns, board.notes)
        if board.apart:
            yield tabulate(f"{board.title}. {leaderboard.APART}.", _with_beats(board.apart), columns)


def _records(ask: Fetch) -> Iterator[Table]:
    scores = ask(f"SELECT *, lead = '{FUSED}' AS fused FROM scores ORDER BY database, detector, record, lead")
    totals = grouped(ask("FROM summary"), "database", "fused", "detector")
    for (database, fused, detector), rows in grouped(scores, "database", "fused", "detector").items():
        (total,) = totals[database, fused, detector]
        lines = _with_beats([*rows, {**total, "record": "Total", "lead": ""}])
        notes = ["Incomplete: some signals have no score."] * (not total["complete"] or bool(total["failed_records"]))
        title = f"{detector} on {database}{', leads fused' * fused}, record by record."
        yield tabulate(title, lines, {"Record": "record", "Lead": "lead", **_COLUMNS}, notes)


def _vector(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=kind, metadata={"CreationDate" if kind == "pdf" else "Date": None})
    return content.getvalue()


def _document(drawn: dict[str, str]) -> str:
    lines = [r"\documentclass{article}", r"\usepackage[margin=2cm]{geometry}", r"\usepackage{graphicx,longtable}"]
    lines += [r"\begin{document}", r"\input{method}", r"\input{summary}"]
    for name, caption in drawn.items():
        lines += [r"\begin{figure}[ht]", rf"\includegraphics[width=\linewidth]{{{name}.pdf}}"]
        lines += [rf"\caption{{{markup.latex_text(caption)}}}", r"\end{figure}"]
    return "\n".join([*lines, r"\clearpage", r"\input{records}", r"\end{document}", ""])


def _files(url: Place) -> dict[str, bytes]:
    with connect(url) as connection, style.styled():
        ask = functools.partial(fetch, connection)
        boards = leaderboard.leaderboards(ask)
        if not ask("FROM scores LIMIT 1"):
            raise InputError(f"{url}: holds no scores; run `gpuqrs evaluate` on labelled records first")
        texts, files, captions = {}, dict[str, bytes](), {}
        for name, tables in (("summary", list(_summaries(list(boards.values())))), ("records", list(_records(ask)))):
            texts[f"{name}.tex"] = "\n".join(map(markup.as_latex, tables))
            texts[f"{name}.md"] = "\n".join(map(markup.as_markdown, tables))
        for name, drawing in figures.for_a_paper(ask).items():
            captions[name] = drawing.caption
            files |= {f"{name}.{kind}": _vector(drawing.figure, kind) for kind in ("pdf", "svg")}
        facts = method.facts(ask, ResultFolder(url).manifest())
    texts["method.md"] = "\n\n".join(map(markup.markdown_text, facts)) + "\n"
    texts["method.tex"] = "\n\n".join(map(markup.latex_text, facts)) + "\n"
    texts["all.tex"] = _document(captions)
    return files | {name: text.encode() for name, text in texts.items()}


def write_paper(url: Place, out: Place) -> list[str]:
    """Gives the names of the files."""
    folder, files = Folder(out), _files(url)
    ours = (
        [name for name in folder.read_json(_LISTING) if re.fullmatch(r"[\w-]+\.\w+", name)]
        if folder.exists(_LISTING)
        else []
    )
    for name in files.keys() - set(ours):
        if folder.exists(name):
            raise InputError(f"{folder.url}/{name}: is not from gpuqrs, and would be lost; use another --out")
    folder.write_json(_LISTING, sorted({*ours, *files}))
    for name, content in files.items():
        folder.write(name, content)
    for name in set(ours) - files.keys():
        folder.remove(name)
    folder.write_json(_LISTING, sorted(files))
    return sorted(files)
