"""Build the tables and images that the HTML report is made of. The template escapes all their text."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from gpuqrs._util.rows import Row
from gpuqrs.report.tables import Table

_MAX_ROWS = 200
_MAX_CELL_CHARACTERS = 400


@dataclass
class Block:
    """Hold a table or an image of the report, under an optional heading.

    The note stands above a table, and is the caption of an image. The caveats are highlighted below either.
    """

    heading: str = ""
    note: str = ""
    columns: list[tuple[str, bool]] = field(default_factory=list)  # each one's title, and whether it holds numbers
    rows: list[list[str]] = field(default_factory=list)
    shades: list[list[float]] = field(default_factory=list)  # each cell's background, from 0 to 1
    image_uri: str = ""
    caveats: list[str] = field(default_factory=list)
    is_collapsed: bool = False  # until its heading is clicked

    def collapsed(self, heading: str = "") -> "Block":
        """Return a copy of the block that shows only its heading until that is clicked."""
        return replace(self, heading=heading or self.heading, is_collapsed=True)


@dataclass
class Section:
    """Hold a titled part of the report: an introductory note and some blocks."""

    title: str
    note: str
    blocks: list[Block]
    side_by_side: bool = False
    is_collapsed: bool = False


class Cell(NamedTuple):
    """Hold the text of a cell in a pivot table, and how dark its background is."""

    text: str
    shade: float = 0.0  # from 0 to 1


def _format_cell(row: Row, spec: str) -> str:
    """Format the value of a row that `spec`, "column" or "column:format", names, with a dash for a null.

    The column NAME_range shows NAME_low to NAME_high. A long value is cut short.
    """
    name, _, number_format = spec.partition(":")
    if name.endswith("_range"):
        low, high = (row[name.replace("_range", end)] for end in ("_low", "_high"))
        return "–" if low is None else f"{low:{number_format}} to {high:{number_format}}"
    return "–" if row[name] is None else format(row[name], number_format)[:_MAX_CELL_CHARACTERS]


def _truncation_note(row_count: int) -> str:
    """Return a sentence, after a space, that says that a table is cut short; or an empty string if it is not."""
    return f" The first {_MAX_ROWS} of {row_count:,} rows are shown." if row_count > _MAX_ROWS else ""


def table_block(rows: Sequence[Row], columns: Mapping[str, str], heading: str = "", note: str = "") -> Block:
    """Format rows of a query as a table of the report.

    `columns` maps each title to "column" or "column:format". The column NAME_range shows NAME_low to NAME_high.
    """
    note += _truncation_note(len(rows))
    cells = [[_format_cell(row, spec) for spec in columns.values()] for row in rows[:_MAX_ROWS]]
    return Block(heading, note, [(title, ":" in spec) for title, spec in columns.items()], cells)


def pivot_block(heading: str, note: str, key_titles: Sequence[str], cells: Mapping[Any, Mapping[str, Cell]]) -> Block:
    """Lay out shaded cells, which are keyed by row and then by column title, as a table of the report.

    A row's key is a name or a tuple of names. It fills the first columns, whose titles are `key_titles`.
    """
    value_titles = list(dict.fromkeys(title for row in cells.values() for title in row))
    rows = list(cells.items())
    note += _truncation_note(len(rows))
    columns = [*((title, False) for title in key_titles), *((title, True) for title in value_titles)]
    block = Block(heading, note, columns)
    for key, row in rows[:_MAX_ROWS]:
        row_cells = [row.get(title, Cell("–")) for title in value_titles]
        block.rows.append([*(key if isinstance(key, tuple) else [key]), *(cell.text for cell in row_cells)])
        block.shades.append([0.0] * len(key_titles) + [cell.shade for cell in row_cells])
    return block


def terminal_table_block(table: Table) -> Block:
    """Convert a table that the terminal also shows into a table of the report."""
    note = _truncation_note(len(table.rows)).lstrip()
    columns = [(title, not is_left) for title, is_left in zip(table.headings, table.left_aligned, strict=True)]
    return Block(table.title, note, columns, [list(row) for row in table.rows[:_MAX_ROWS]], caveats=list(table.notes))


def image_block(figure: Figure, description: str) -> Block:
    """Embed a figure in the report as a bitmap, whose size does not grow with the data.

    `description` is its caption and its alternative text.
    """
    content = io.BytesIO()
    figure.savefig(content, format="webp", dpi=150, pil_kwargs={"lossless": True, "method": 0})
    return Block(note=description, image_uri="data:image/webp;base64," + base64.b64encode(content.getvalue()).decode())
