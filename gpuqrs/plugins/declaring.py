"""What an outside detector can say of itself."""

import inspect
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from gpuqrs.errors import InputError, check_range

F = TypeVar("F", bound=Callable[..., Any])
LENGTHS = "lengths"  # a batched function with this parameter takes signals of different lengths, padded with zeros
_ATTRIBUTE = "__gpuqrs__"
_USUAL_BATCH = 256


class Declaration(NamedTuple):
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
    """Declare how a detector of your own wants to be called. A plain `f(signal, fs)` needs none of this.

    Parameters
    ----------
    rate : float, optional
        Signals are resampled to this rate, and the beats are brought back to the record's own.
    batch : bool or int
        The function takes a float32 array with up to this many equally long signals as its rows (256 for True),
        and returns a result for each. If it has a parameter `lengths`, shorter signals are padded with zeros.
    on_device : bool
        The batch is an array on the worker's device, which `torch.from_dlpack` and its like take without a copy.
        The function then runs in the worker itself, with no time limit.
    depends : path or several
        Files or folders whose change must make it run again, beyond those that are noticed anyway.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> @gpuqrs.plugin(rate=100, batch=True)
    ... def tallest(signals, fs, share=0.99):
    ...     return [np.flatnonzero(row > share * row.max()) for row in signals]
    >>> tallest(np.eye(2), 100)
    [array([0]), array([1])]
    """
    paths = [depends] if isinstance(depends, str | os.PathLike) else depends
    size = _USUAL_BATCH if batch is True or (on_device and not batch) else int(check_range("batch", batch, 0))
    wanted = None if rate is None else check_range("rate", rate, 1, 1e6)
    declaration = Declaration(wanted, size, on_device, tuple(map(str, paths)))

    def declare(function: F) -> F:
        setattr(function, _ATTRIBUTE, declaration)
        return function

    return declare


def declaration_of(function: Callable[..., Any]) -> Declaration:
    """A `functools.partial` has that of the function inside it."""
    inner = getattr(function, "func", None)
    return getattr(function, _ATTRIBUTE, declaration_of(inner) if inner else Declaration())


class Parameters(NamedTuple):
    """The keywords after (signal, fs) that can be set. `required` ones have None in `defaults`."""

    defaults: dict[str, Any]
    required: tuple[str, ...] = ()
    takes_any: bool = False
    takes_lengths: bool = False


def parameters_of(function: Callable[..., Any]) -> Parameters:
    try:
        every = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        return Parameters({}, takes_any=True)
    positional = [own for own in every if own.kind in (own.POSITIONAL_ONLY, own.POSITIONAL_OR_KEYWORD)]
    named = [own for own in every if own.kind in (own.POSITIONAL_OR_KEYWORD, own.KEYWORD_ONLY)]
    takes_lengths = bool(declaration_of(function).batch) and any(own.name == LENGTHS for own in named)
    given = {own.name for own in positional[:2]} | ({LENGTHS} if takes_lengths else set())
    settable = [own for own in named if own.name not in given]
    return Parameters(
        {own.name: own.default if isinstance(own.default, bool | int | float | str) else None for own in settable},
        tuple(own.name for own in settable if own.default is own.empty),
        any(own.kind is own.VAR_KEYWORD for own in every),
        takes_lengths,
    )


def parsed(name: str, value: Any, default: Any) -> Any:
    """Text from a command line takes the kind of the parameter's default, or else whichever it looks like."""
    if not isinstance(value, str) or isinstance(default, str):
        return value
    words = {"true": True, "false": False} | ({"1": True, "0": False} if isinstance(default, bool) else {})
    if value.lower() in words:
        return words[value.lower()]
    for kind in () if isinstance(default, bool) else (float,) if isinstance(default, float) else (int, float):
        try:
            return kind(value)
        except ValueError:
            continue
    if default is not None:
        raise InputError(
            f"{name} must be {'true or false' if isinstance(default, bool) else 'a number'}, got {value!r}"
        )
    return value
