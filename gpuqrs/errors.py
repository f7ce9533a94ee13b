"""Define the errors and warnings that a user can act on, and the argument checks that raise them."""

import difflib
import math
from collections.abc import Iterable


class GpuqrsError(Exception):
    """Signal a problem whose message is written for the user.

    This is the base class of `InputError` and `DeviceError`. It is also raised itself, for example when no worker
    joins a cluster or a later run takes over a result folder. The command line prints its message without a
    traceback.

    Examples
    --------
    >>> import gpuqrs
    >>> issubclass(gpuqrs.InputError, gpuqrs.GpuqrsError), issubclass(gpuqrs.DeviceError, gpuqrs.GpuqrsError)
    (True, True)
    """


class InputError(GpuqrsError, ValueError):
    """Signal that a file, a signal or an argument cannot be used.

    The message names the file or parameter and the cause. This is a `GpuqrsError` and a `ValueError`.

    Examples
    --------
    >>> import gpuqrs
    >>> try:
    ...     gpuqrs.read_signal("absent.edf")
    ... except gpuqrs.InputError as error:
    ...     print(error)
    absent.edf: no such file or record
    """


class DeviceError(GpuqrsError, RuntimeError):
    """Signal that the requested GPU is missing, is out of memory or gives wrong answers.

    The same call with ``device="cpu"`` needs no GPU. This is a `GpuqrsError` and a `RuntimeError`.

    Examples
    --------
    >>> import gpuqrs
    >>> issubclass(gpuqrs.DeviceError, RuntimeError)
    True
    """


class DeviceMemoryError(DeviceError, MemoryError):
    """Signal that the GPU ran out of memory, so that the same work may succeed in smaller batches."""


class FailureWarning(UserWarning):
    """Warn that some records or detectors failed, while the results of the others were written.

    The message gives the first failure. The `failures` attribute of the job's return value lists them all.

    Examples
    --------
    Turn any failure into an exception:

    >>> import warnings
    >>> import gpuqrs
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gpuqrs.FailureWarning)
    ...     # Call gpuqrs.evaluate here.
    """


class SignalWarning(UserWarning):
    """Warn that a signal may not be what it is taken for.

    The signal seems to hold no ECG, looks like an animal's although the species is human, or was read on a guess, as
    when its ECG channels were chosen by their content. The call still returns its result.

    Examples
    --------
    Silence the warning for a signal that is known to be flat:

    >>> import warnings
    >>> import numpy as np
    >>> import gpuqrs
    >>> with warnings.catch_warnings(action="ignore", category=gpuqrs.SignalWarning):
    ...     beats = gpuqrs.detect(np.zeros(7200), 360, "riesz")
    >>> len(beats)
    0
    """


class IgnoredInputWarning(UserWarning):
    """Warn that something given has no effect, such as a source of which no record is selected."""


def check_choice(name: str, value: str, allowed: Iterable[str]) -> str:
    """Return `value` if it is one of `allowed`, and otherwise raise `InputError` with the valid names.

    `name` says in the message what is being chosen, such as "detector". A close match is suggested if there is one.
    """
    valid_names = list(allowed)
    if value in valid_names:
        return value
    close_matches = difflib.get_close_matches(str(value), valid_names, n=1)
    hint = f" Did you mean {close_matches[0]!r}?" if close_matches else ""
    raise InputError(f"unknown {name} {value!r}.{hint} Valid names: {', '.join(valid_names)}")


def check_range(name: str, value: float, low: float, high: float = math.inf) -> float:
    """Return `value` if it is a finite number from `low` to `high` inclusive, and otherwise raise `InputError`.

    `name` says in the message what the number is.
    """
    try:
        is_valid = math.isfinite(value) and low <= value <= high
    except TypeError:
        is_valid = False
    if not is_valid:
        allowed_range = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {allowed_range}, got {value!r}")
    return value
