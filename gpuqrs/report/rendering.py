"""Tables as text for a terminal, and as HTML for a notebook."""

import html
from collections.abc import Iterable
from typing import IO

from gpuqrs._util.text import printable
from gpuqrs.report.tables import Table


def write_text(tables: Iterable[Table], file: IO[str], wrap: bool = False) -> None:
    """Unless `wrap` allows it, nothing is ever cut or folded to fit: a figure must stay whole."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid
    from rich.text import Text

    console = Console(file=file, width=None if wrap and file.isatty() else 100_000, force_jupyter=False)
    for table in tables:
        grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        for heading, is_left in zip(table.headings, table.left, strict=True):
            grid.add_column(Text(printable(heading)), justify="left" if is_left else "right", overflow="fold")
        for row in table.rows:
            grid.add_row(*(Text(printable(text)) for text in row))
        if table.title and table.rows:
            console.print(Text("\n" + printable(table.title), style="bold"), soft_wrap=True)
        if table.rows or not table.title:
            console.print(grid)
        for note in table.notes:
            console.print(Text(printable(note)), soft_wrap=True)


def _line(tag: str, cells: Iterable[str], left: Iterable[bool]) -> str:
    starts = (f'<{tag} style="text-align:left">' if is_left else f"<{tag}>" for is_left in left)
    return (
        "<tr>"
        + "".join(f"{start}{html.escape(text)}</{tag}>" for start, text in zip(starts, cells, strict=True))
        + "</tr>"
    )


def as_html(tables: Iterable[Table]) -> str:
    parts = []
    for table in tables:
        if table.rows:
            head, body = _line("th", table.headings, table.left), (_line("td", row, table.left) for row in table.rows)
            parts += [f"<p><b>{html.escape(table.title)}</b></p>", f"<table><thead>{head}</thead>", *body, "</table>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in table.notes]
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])
