"""Phrase counts and lists for messages, and make text safe to print."""

import re
from collections.abc import Iterable

from gpuqrs._util.paths import as_text
from gpuqrs.errors import GpuqrsError

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


_MOST_LISTED = 5


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Iterable[str], total: int = 0) -> str:
    """The first few names, and how many more there are. `total` counts those that are not given too."""
    given = list(names)
    shown = given[:_MOST_LISTED]
    more = max(total, len(given)) - len(shown)
    return ", ".join(shown) + f" and {more:,} more" * (more > 0)


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub("?", as_text(text))


def describe_error(error: BaseException) -> str:
    """One line for a `failures` row: our own messages as they are, others with their type."""
    text = " ".join(as_text(str(error)).split())
    return text if isinstance(error, GpuqrsError) else f"{type(error).__name__}: {text}"
