"""Report a job's messages and progress: not at all, on a terminal, or in a notebook."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator

from gpuqrs._util.text import make_printable

ShowProgress = Callable[[int, int], None]  # takes the number of steps done, and the total
_REDRAW_INTERVAL_S = 0.25


class Reporter:
    """Receive a job's messages and progress, and show nothing. Subclasses show them."""

    def say(self, text: str) -> None:
        """Report one line of text to the user."""

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[ShowProgress]:
        """Show a progress bar for the duration of the block, and yield the function that updates it."""
        yield lambda done, total: None


class TerminalReporter(Reporter):
    """Print messages and draw progress bars on standard error."""

    def say(self, text: str) -> None:
        """Print one line on standard error, with any control characters replaced."""
        print(make_printable(text), file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[ShowProgress]:
        """Draw a progress bar with Rich, and yield the function that updates it."""
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
        )
        console = Console(stderr=True)
        with progress.Progress(
            *columns, console=console, refresh_per_second=1 / _REDRAW_INTERVAL_S, redirect_stdout=False
        ) as progress_bar:
            task = progress_bar.add_task(description, total=None)
            yield lambda done, total: progress_bar.update(task, completed=done, total=total)


class NotebookReporter(TerminalReporter):
    """Draw progress bars in a notebook with plain HTML, which needs no widgets."""

    def __init__(self) -> None:
        self._status = ""

    def say(self, text: str) -> None:
        """Show a message beside the progress bar, and also print it if it is a warning or the like."""
        if text.startswith(("warning", "withdrawing", "moved", "waiting")):
            super().say(text)
        self._status = text

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[ShowProgress]:
        """Display an HTML progress bar, and yield the function that updates it."""
        from IPython.display import display

        handle, last_drawn_s = display({"text/plain": description}, raw=True, display_id=True), 0.0

        def show(done: int, total: int) -> None:
            """Redraw the bar if the work is finished or the redraw interval has passed."""
            nonlocal last_drawn_s
            if done == total or time.monotonic() - last_drawn_s > _REDRAW_INTERVAL_S:
                last_drawn_s, text = time.monotonic(), f"{description} {done:,}/{total:,}"
                status = f"<small>{html.escape(self._status)}</small>" if done < total else ""
                markup = f'<progress value="{done}" max="{total}"></progress> {html.escape(text)} {status}'
                handle.update({"text/html": markup, "text/plain": text}, raw=True)

        yield show


def default_reporter() -> Reporter:
    """Return a notebook reporter inside a Jupyter kernel, and a terminal reporter anywhere else."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return NotebookReporter() if hasattr(shell, "kernel") else TerminalReporter()
