"""How a workflow tells its caller what is happening."""

import contextlib
from collections.abc import Callable, Iterator


class Reporter:
    """Says nothing. The command line has one that writes to stderr."""

    def say(self, text: str) -> None:
        pass

    @contextlib.contextmanager
    def bar(self, description: str) -> Iterator[Callable[[int, int], None]]:
        """Yields a function of (done, total)."""
        yield lambda done, total: None
