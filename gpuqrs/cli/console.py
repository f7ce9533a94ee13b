"""Tables on stdout; progress and messages on stderr."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from gpuqrs._paths import as_text
from gpuqrs.runtime.progress import Reporter

SOME_FAILED, UNUSABLE, INTERRUPTED = 1, 2, 130
Columns = Mapping[str, str | Callable[[Mapping[str, Any]], str]]  # heading: "column:format", or a function
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub("?", as_text(text))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class ConsoleReporter(Reporter):
    def say(self, text: str) -> None:
        say(text)

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[Callable[[int, int], None]]:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
        )
        with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as shown:
            task = shown.add_task(description, total=None)
            yield lambda done, total: shown.update(task, completed=done, total=total)


def cell(row: Mapping[str, Any], spec: str) -> str:
    name, _, style = spec.partition(":")
    return "-" if row[name] is None else format(row[name], style)


def print_rows(
    title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[bool], wrap: bool = False
) -> None:
    """Unless `wrap` allows it, nothing is ever cut or folded to fit: a figure must stay whole."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading, is_left in zip(headings, left, strict=True):
        table.add_column(Text(printable(heading)), justify="left" if is_left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(text)) for text in row))
    console = Console(width=None if wrap and sys.stdout.isatty() else 100_000)
    if title:
        console.print(Text("\n" + printable(title), style="bold"), soft_wrap=True)
    console.print(table)


def print_table(title: str, rows: Sequence[Mapping[str, Any]], columns: Columns, wrap: bool = False) -> None:
    """Columns with a format are numbers, and go to the right."""
    if rows:
        cells = ([cell(row, c) if isinstance(c, str) else c(row) for c in columns.values()] for row in rows)
        print_rows(
            title, list(columns), cells, [not isinstance(c, str) or ":" not in c for c in columns.values()], wrap
        )


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(printable(note))
