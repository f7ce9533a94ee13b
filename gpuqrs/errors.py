"""The errors that a user can act on, and the validators that raise them."""

import difflib
import math
from collections.abc import Iterable


class GpuqrsError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(GpuqrsError, ValueError):
    """A file, signal or argument cannot be used."""


class DeviceError(GpuqrsError, RuntimeError):
    """The requested device is missing, full or gives wrong answers."""


class DeviceMemoryError(DeviceError, MemoryError):
    """The device is full, and may manage with less at a time."""


class FailureWarning(UserWarning):
    """Some records or detectors failed, and the rest were written."""


class SignalWarning(UserWarning):
    """A signal may not be what it is taken for: it holds no ECG, is an animal's, or was read on a guess."""


def check_choice(what: str, value: str, allowed: Iterable[str]) -> str:
    """Return `value`, or raise an error that lists the valid names."""
    names = list(allowed)
    if value in names:
        return value
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"unknown {what} {value!r}.{hint} Valid names: {', '.join(names)}")


def check_range(what: str, value: float, low: float, high: float = math.inf) -> float:
    """Return `value`, or raise unless it is a finite number within the closed range."""
    try:
        valid = math.isfinite(value) and low <= value <= high
    except TypeError:
        valid = False
    if not valid:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{what} must be {span}, got {value!r}")
    return value
