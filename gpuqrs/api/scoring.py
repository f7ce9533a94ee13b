"""Scoring beats that are in memory."""

from typing import Any

from numpy.typing import ArrayLike

from gpuqrs.config import defaults
from gpuqrs.errors import InputError, check_range
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import counts, ratios
from gpuqrs.scoring.protocols import protocol_of
from gpuqrs.species import HUMAN

_STATISTICS = ("tp", "fp", "fn", "se", "ppv", "f1", "der", "accuracy", "timing_error_ms")


def score(
    reference: ArrayLike,
    found: ArrayLike,
    fs: float,
    *,
    protocol: str = defaults.PROTOCOL,
    length: int | None = None,
    window: float | None = None,
    species: str = HUMAN,
) -> dict[str, Any]:
    """Pair detected beats with reference beats by the EC57 rules.

    Parameters
    ----------
    reference, found : array_like of int
        Sample indices, in any order.
    fs : float
        The sampling rate in hertz.
    protocol : {"whole", "ec57", "cpsc2019"}
    length : int, optional
        The signal's samples, for a protocol that leaves out its end.
    window : float, optional
        The matching window in seconds. By default the protocol's, shortened for a `species` with a faster heart.

    Returns
    -------
    dict
        `tp`, `fp` and `fn`; `se`, `ppv`, `f1`, `der` and `accuracy` in percent; and `timing_error_ms`. A ratio
        that is not defined is None.

    Examples
    --------
    >>> import gpuqrs
    >>> result = gpuqrs.score([100, 400, 700, 1000], [102, 398, 850, 1000], 360)
    >>> result["tp"], result["fp"], result["fn"], result["f1"]
    (3, 1, 1, 75.0)
    """
    check_range("the sampling rate", fs, 1)
    rules = protocol_of(protocol, window, species)
    if rules.tail and length is None:
        raise InputError(f"the protocol {protocol} leaves out the signal's end, so it needs length=")
    sides = Annotations.checked(reference, fs, "reference"), Annotations.checked(found, fs, "found")
    totals = counts(match(*sides, length or 0, rules))
    everything = {**totals, **ratios(totals)}
    return {name: everything[name] for name in _STATISTICS}
