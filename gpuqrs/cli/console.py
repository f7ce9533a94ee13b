"""Print tables to stdout and messages to stderr, and name the exit statuses."""

import sys
from collections.abc import Sequence

from gpuqrs._util.rows import Row
from gpuqrs.report.rendering import write_text
from gpuqrs.report.tables import Columns, Table, tabulate
from gpuqrs.runtime.progress import TerminalReporter

EXIT_SOME_FAILED = 1  # some records failed and the rest were written, or `doctor` or `check` found a fault
EXIT_UNUSABLE = 2  # the call or the input cannot be used
EXIT_WORSE = 3  # `compare` found the new detector worse or incomplete
EXIT_INTERRUPTED = 130  # Ctrl-C or SIGTERM

print_message = TerminalReporter().say


def print_table(table: Table, wrap: bool = False) -> None:
    """Print a table to stdout. With `wrap`, long cells continue on further lines."""
    write_text([table], sys.stdout, wrap)


def print_rows(title: str, rows: Sequence[Row], columns: Columns, wrap: bool = False) -> None:
    """Print rows as a table. `columns` maps each heading to a row's key and its format, as in "f1:.2f"."""
    print_table(tabulate(title, rows, columns), wrap)
