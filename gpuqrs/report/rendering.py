"""Render tables as text for a terminal, and as HTML for a notebook."""

import html
from collections.abc import Iterable
from typing import IO, Any

from gpuqrs._util.text import make_printable
from gpuqrs.report.tables import Table


def _rich_grid(table: Table) -> Any:
    """Return a table's headings and rows as a Rich table, whose cells may take several lines."""
    from rich import box
    from rich.table import Table as RichTable
    from rich.text import Text

    grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading, is_left in zip(table.headings, table.left_aligned, strict=True):
        grid.add_column(Text(make_printable(heading)), justify="left" if is_left else "right", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(make_printable(text)) for text in row))
    return grid


def _one_line_grid(table: Table) -> Any:
    """Return what `_rich_grid` does for cells that each take one line, which Rich is very slow to lay out."""
    from rich.cells import cell_len
    from rich.segment import Segment, Segments
    from rich.style import Style

    columns = []
    for is_left, *cells in zip(table.left_aligned, table.headings, *table.rows, strict=True):
        texts = [make_printable(cell) for cell in cells]
        width = max(map(cell_len, texts))
        paddings = [" " * (width - cell_len(text)) for text in texts]
        columns.append([text + gap if is_left else gap + text for text, gap in zip(texts, paddings, strict=True)])
    headings, *rows = ("  ".join(cells) for cells in zip(*columns, strict=True))
    body = "\n".join(["", "─" * cell_len(headings), *rows, ""])
    return Segments([Segment(headings, Style(bold=True)), Segment(body)])


def write_text(tables: Iterable[Table], file: IO[str], wrap: bool = False) -> None:
    """Write tables and their notes to a file as aligned text.

    Unless `wrap` allows it, nothing is ever cut or wrapped to fit the terminal, because a number must stay whole.
    """
    from rich.console import Console
    from rich.text import Text

    wraps = wrap and file.isatty()
    console = Console(file=file, width=None if wraps else 100_000, force_jupyter=False)
    for table in tables:
        if table.title and table.rows:
            console.print(Text("\n" + make_printable(table.title), style="bold"), soft_wrap=True)
        if table.rows or not table.title:
            has_line_break = any("\n" in text for row in (table.headings, *table.rows) for text in row)
            if wraps or has_line_break or console.options.ascii_only or not table.headings:
                console.print(_rich_grid(table))
            else:
                console.print(_one_line_grid(table), crop=False)
        for note in table.notes:
            console.print(Text(make_printable(note)), soft_wrap=True)


def _html_row(tag: str, cells: Iterable[str], left_aligned: Iterable[bool]) -> str:
    """Return one row of an HTML table, with each cell escaped and inside the tag "th" or "td"."""
    start_tags = (f'<{tag} style="text-align:left">' if is_left else f"<{tag}>" for is_left in left_aligned)
    elements = (f"{start}{html.escape(text)}</{tag}>" for start, text in zip(start_tags, cells, strict=True))
    return f"<tr>{''.join(elements)}</tr>"


def as_html(tables: Iterable[Table]) -> str:
    """Return tables and their notes as HTML for a notebook, in which MathJax leaves dollar signs alone."""
    parts = []
    for table in tables:
        if table.rows:
            head = _html_row("th", table.headings, table.left_aligned)
            body = (_html_row("td", row, table.left_aligned) for row in table.rows)
            parts += [f"<p><b>{html.escape(table.title)}</b></p>", f"<table><thead>{head}</thead>", *body, "</table>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in table.notes]
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])
