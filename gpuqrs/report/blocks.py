"""The pieces that the page is made of. The template escapes all their text."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from gpuqrs._util.rows import Row
from gpuqrs.report.tables import Table

MOST_ROWS = 200


@dataclass
class Block:
    """A table, an image, or both, under an optional heading."""

    heading: str = ""
    note: str = ""
    columns: list[tuple[str, bool]] = field(default_factory=list)  # title, and whether it holds numbers
    rows: list[list[str]] = field(default_factory=list)
    shades: list[list[float]] = field(default_factory=list)
    image: str = ""
    caveats: list[str] = field(default_factory=list)
    is_folded: bool = False  # until its heading is clicked

    def folded(self, heading: str = "") -> "Block":
        return replace(self, heading=heading or self.heading, is_folded=True)


@dataclass
class Section:
    title: str
    note: str
    blocks: list[Block]
    side_by_side: bool = False
    is_folded: bool = False


class Cell(NamedTuple):
    text: str
    shade: float = 0.0  # from 0 to 1


def _cell(row: Row, spec: str) -> str:
    name, _, style = spec.partition(":")
    if name.endswith("_range"):
        low, high = (row[name.replace("_range", end)] for end in ("_low", "_high"))
        return "–" if low is None else f"{low:{style}} to {high:{style}}"
    return "–" if row[name] is None else format(row[name], style)[:400]


def table(rows: Sequence[Row], columns: Mapping[str, str], heading: str = "", note: str = "") -> Block:
    """`columns` maps a title to "column" or "column:format". NAME_range shows NAME_low to NAME_high."""
    if len(rows) > MOST_ROWS:
        note += f" The first {MOST_ROWS} of {len(rows):,} rows are shown."
    cells = [[_cell(row, spec) for spec in columns.values()] for row in rows[:MOST_ROWS]]
    return Block(heading, note, [(title, ":" in spec) for title, spec in columns.items()], cells)


def pivot(heading: str, note: str, corner: Sequence[str], cells: Mapping[Any, Mapping[str, Cell]]) -> Block:
    """`cells` are by row and then by column. A row's key is a name, or a tuple of them under `corner`."""
    across, lines = list(dict.fromkeys(title for line in cells.values() for title in line)), list(cells.items())
    note += f" The first {MOST_ROWS} of {len(lines):,} rows are shown." * (len(lines) > MOST_ROWS)
    block = Block(heading, note, [*((title, False) for title in corner), *((title, True) for title in across)])
    for key, line in lines[:MOST_ROWS]:
        own = [line.get(title, Cell("–")) for title in across]
        block.rows.append([*(key if isinstance(key, tuple) else [key]), *(cell.text for cell in own)])
        block.shades.append([0.0] * len(corner) + [cell.shade for cell in own])
    return block


def of_table(shown: Table) -> Block:
    """One that the terminal shows too."""
    note = f"The first {MOST_ROWS} of {len(shown.rows):,} rows are shown." * (len(shown.rows) > MOST_ROWS)
    columns = [(title, not is_left) for title, is_left in zip(shown.headings, shown.left, strict=True)]
    return Block(shown.title, note, columns, [list(row) for row in shown.rows[:MOST_ROWS]], caveats=list(shown.notes))


def image(figure: Figure, description: str) -> Block:
    """As a bitmap, whose size does not grow with the data. `description` is its alternative text."""
    content = io.BytesIO()
    figure.savefig(content, format="webp", dpi=150, pil_kwargs={"lossless": True, "method": 0})
    return Block(note=description, image="data:image/webp;base64," + base64.b64encode(content.getvalue()).decode())
