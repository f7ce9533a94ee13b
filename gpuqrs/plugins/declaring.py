"""Declare how a user's detector is called, and find out which parameters it takes."""

import inspect
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from gpuqrs.errors import InputError, check_range

F = TypeVar("F", bound=Callable[..., Any])
# A batched function with this parameter takes signals of different lengths, padded with zeros.
LENGTHS_PARAMETER = "lengths"
_DECLARATION_ATTRIBUTE = "__gpuqrs__"
_DEFAULT_BATCH_SIZE = 256


class Declaration(NamedTuple):
    """Hold the arguments of `plugin`. A `batch` of 0 means one signal for each call.

    It is pickled with a decorated function, so this class's module, name and order of fields are part of that
    function's digest.
    """

    rate: float | None = None
    batch: int = 0
    on_device: bool = False
    depends: tuple[str, ...] = ()


def plugin(
    *,
    rate: float | None = None,
    batch: bool | int = False,
    on_device: bool = False,
    depends: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] = (),
) -> Callable[[F], F]:
    """Return a decorator that declares how gpuqrs should call your detector function.

    A plain function ``f(signal, fs)``, which takes one signal at the record's sampling rate, needs no decorator.

    Parameters
    ----------
    rate : float, optional
        The sampling rate in Hz that the function needs. Signals are resampled to it, and the beats are converted
        back to the record's rate. By default signals are not resampled.
    batch : bool or int, default False
        The most signals for one call; True means 256. The function then takes a float32 array of shape
        (signals, samples), and returns a result for each row. The signals of a batch are equally long, unless the
        function has a parameter `lengths`: shorter signals are then padded with zeros, and `lengths` gives the
        length of each.
    on_device : bool, default False
        Whether the batch is an array on the worker's device, which `torch.from_dlpack` and similar functions take
        without a copy. This implies `batch`. The function then runs in the worker's process, with no time limit.
    depends : path or iterable of paths, optional
        Files or folders whose change must make the detector run again, beyond the modules and files that gpuqrs
        sees it use.

    Returns
    -------
    callable
        A decorator that attaches the declaration to a function and returns the same function. Calling that
        function directly is not affected.

    Raises
    ------
    InputError
        If `rate` is not from 1 to 1,000,000, or `batch` is negative.

    Examples
    --------
    Declare a detector that takes batches of signals at 100 Hz:

    >>> import numpy as np, gpuqrs
    >>> @gpuqrs.plugin(rate=100, batch=True)
    ... def tallest(signals, fs, share=0.99):
    ...     return [np.flatnonzero(row > share * row.max()) for row in signals]
    >>> tallest(np.eye(2), 100)
    [array([0]), array([1])]
    """
    paths = [depends] if isinstance(depends, str | os.PathLike) else depends
    batch_size = (
        _DEFAULT_BATCH_SIZE if batch is True or (on_device and not batch) else int(check_range("batch", batch, 0))
    )
    rate_hz = None if rate is None else check_range("rate", rate, 1, 1e6)
    declaration = Declaration(rate_hz, batch_size, on_device, tuple(map(str, paths)))

    def declare(function: F) -> F:
        """Attach the declaration to a function, and return that function."""
        setattr(function, _DECLARATION_ATTRIBUTE, declaration)
        return function

    return declare


def declaration_of(function: Callable[..., Any]) -> Declaration:
    """Return what `plugin` declared for a function, or the defaults if it is not decorated.

    A `functools.partial` has the declaration of the function that it wraps.
    """
    wrapped = getattr(function, "func", None)
    return getattr(function, _DECLARATION_ATTRIBUTE, declaration_of(wrapped) if wrapped else Declaration())


class Parameters(NamedTuple):
    """Describe the keyword parameters of a detector that a user can set: those after (signal, fs).

    `defaults` has None for a `required` parameter, and for a default that is no bool, number or string. `takes_any`
    says that the function accepts any keyword, and `takes_lengths` that it is batched and has a parameter `lengths`.
    """

    defaults: dict[str, Any]
    required: tuple[str, ...] = ()
    takes_any: bool = False
    takes_lengths: bool = False


def inspect_parameters(function: Callable[..., Any]) -> Parameters:
    """Read from a detector function's signature which parameters a user can set."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        return Parameters({}, takes_any=True)
    positional = [
        parameter
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    by_keyword = [
        parameter
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    ]
    takes_lengths = bool(declaration_of(function).batch) and any(
        parameter.name == LENGTHS_PARAMETER for parameter in by_keyword
    )
    supplied_by_gpuqrs = {parameter.name for parameter in positional[:2]} | (
        {LENGTHS_PARAMETER} if takes_lengths else set()
    )
    settable = [parameter for parameter in by_keyword if parameter.name not in supplied_by_gpuqrs]
    return Parameters(
        {
            parameter.name: parameter.default if isinstance(parameter.default, bool | int | float | str) else None
            for parameter in settable
        },
        tuple(parameter.name for parameter in settable if parameter.default is parameter.empty),
        any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters),
        takes_lengths,
    )


def parse_parameter_value(name: str, value: Any, default: Any) -> Any:
    """Convert a parameter's command-line text to a bool or a number, unless its default is text.

    "true" and "false" become bools whatever the default, and a default that is an int accepts a float too. Text that
    does not suit the default raises `InputError`, but stays text if the default is None. A value that is not text is
    returned unchanged.
    """
    if not isinstance(value, str) or isinstance(default, str):
        return value
    booleans = {"true": True, "false": False} | ({"1": True, "0": False} if isinstance(default, bool) else {})
    if value.lower() in booleans:
        return booleans[value.lower()]
    number_types: tuple[type, ...]
    if isinstance(default, bool):
        number_types = ()
    elif isinstance(default, float):
        number_types = (float,)
    else:
        number_types = (int, float)
    for number_type in number_types:
        try:
            return number_type(value)
        except ValueError:
            continue
    if default is not None:
        expected = "true or false" if isinstance(default, bool) else "a number"
        raise InputError(f"{name} must be {expected}, got {value!r}")
    return value
