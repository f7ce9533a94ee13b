"""Tables on stdout; messages on stderr."""

import sys
from collections.abc import Sequence

from gpuqrs._util.rows import Row
from gpuqrs.report.rendering import write_text
from gpuqrs.report.tables import Columns, Table, tabulate
from gpuqrs.runtime.progress import TerminalReporter

SOME_FAILED, UNUSABLE, WORSE, INTERRUPTED = 1, 2, 3, 130
say = TerminalReporter().say


def show(table: Table, wrap: bool = False) -> None:
    write_text([table], sys.stdout, wrap)


def print_table(title: str, rows: Sequence[Row], columns: Columns, wrap: bool = False) -> None:
    show(tabulate(title, rows, columns), wrap)
