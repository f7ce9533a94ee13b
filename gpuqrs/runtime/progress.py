"""How a job tells its caller what is happening: not at all, on a terminal, or in a notebook."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator

from gpuqrs._util.text import printable

Show = Callable[[int, int], None]  # takes what is done, and the total
_REDRAW = 0.25  # seconds


class Reporter:
    """Says nothing."""

    def say(self, text: str) -> None:
        pass

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[Show]:
        yield lambda done, total: None


class TerminalReporter(Reporter):
    def say(self, text: str) -> None:
        print(printable(text), file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[Show]:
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
            *columns, console=console, refresh_per_second=1 / _REDRAW, redirect_stdout=False
        ) as shown:
            task = shown.add_task(description, total=None)
            yield lambda done, total: shown.update(task, completed=done, total=total)


class NotebookReporter(TerminalReporter):
    """Draws with plain HTML, which needs no widgets. Only warnings are printed; the rest passes by in the bar."""

    def __init__(self) -> None:
        self._status = ""

    def say(self, text: str) -> None:
        if text.startswith(("warning", "withdrawing", "moved", "waiting")):
            super().say(text)
        self._status = text

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[Show]:
        from IPython.display import display

        handle, drawn = display({"text/plain": description}, raw=True, display_id=True), 0.0

        def show(done: int, total: int) -> None:
            nonlocal drawn
            if done == total or time.monotonic() - drawn > _REDRAW:
                drawn, text = time.monotonic(), f"{description} {done:,}/{total:,}"
                status = f"<small>{html.escape(self._status)}</small>" * (done < total)
                markup = f'<progress value="{done}" max="{total}"></progress> {html.escape(text)} {status}'
                handle.update({"text/html": markup, "text/plain": text}, raw=True)

        yield show


def reporter_for_here() -> Reporter:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return NotebookReporter() if hasattr(shell, "kernel") else TerminalReporter()
