"""Phrase counts and lists for messages, and make text safe to print."""

import re
from collections.abc import Iterable

from gpuqrs._util.paths import path_to_text
from gpuqrs.errors import GpuqrsError

_CONTROL_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")  # any but the line feed
_MAX_LISTED_NAMES = 5


def format_counted_noun(count: int, noun: str) -> str:
    """Format a count with its noun in the singular or plural, as in "1 record" and "1,200 records"."""
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def format_name_list(names: Iterable[str], total: int = 0) -> str:
    """Join the first few names with commas, and say how many more there are.

    `total` is the full number of names, for a caller that passes only some of them.
    """
    all_names = list(names)
    shown = all_names[:_MAX_LISTED_NAMES]
    omitted = max(total, len(all_names)) - len(shown)
    return ", ".join(shown) + (f" and {omitted:,} more" if omitted > 0 else "")


def make_printable(text: str) -> str:
    """Replace control characters other than line feeds with "?", so that a name cannot control the terminal."""
    return _CONTROL_CHARACTER.sub("?", path_to_text(text))


def describe_error(error: BaseException) -> str:
    """Format an error as one line for a `failures` row, with its type in front unless it is a `GpuqrsError`."""
    text = " ".join(path_to_text(str(error)).split())
    return text if isinstance(error, GpuqrsError) else f"{type(error).__name__}: {text}"
