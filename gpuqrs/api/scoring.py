"""Score beats that are in memory against reference beats."""

from __future__ import annotations  # so that help() shows aliases such as ArrayLike, and not their expansion

from typing import Any

from numpy.typing import ArrayLike

from gpuqrs.config import defaults
from gpuqrs.errors import InputError, check_range
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import compute_ratios, counts_from_match
from gpuqrs.scoring.protocols import get_protocol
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
    """Match detected beats with reference beats by the rules of ANSI/AAMI EC57, and return the statistics.

    Parameters
    ----------
    reference : array_like of int
        The reference beats' sample indices, in any order.
    found : array_like of int
        The detected beats' sample indices, in any order.
    fs : float
        The sampling rate in hertz.
    protocol : {"whole", "ec57", "cpsc2019", "labelled"}, optional
        The part of the signal to score: all of it, from 5:00 on, all but the first and last 0.5 s, or from the first
        reference beat to the last.
    length : int, optional
        The number of samples in the signal. A protocol that leaves out the signal's end needs it.
    window : float, optional
        How many seconds a detection may lie from the reference beat that it matches. By default it is the protocol's,
        shortened for a `species` with a faster heart.
    species : {"human", "dog", "rabbit", "rat", "mouse"}, optional
        Whose heart it is.

    Returns
    -------
    dict
        The counts of true, false and missed beats, ``tp``, ``fp`` and ``fn``; in percent, the sensitivity ``se``, the
        positive predictive value ``ppv``, ``f1``, the detection error rate ``der`` and ``accuracy``; and
        ``timing_error_ms``, the mean absolute offset of the matched beats. A ratio that is not defined is None.

    Examples
    --------
    >>> import gpuqrs
    >>> result = gpuqrs.score([100, 400, 700, 1000], [102, 398, 850, 1000], 360)
    >>> result["tp"], result["fp"], result["fn"], result["f1"]
    (3, 1, 1, 75.0)
    """
    check_range("the sampling rate", fs, 1)
    rules = get_protocol(protocol, window, species)
    if rules.tail and length is None:
        raise InputError(f"the protocol {protocol} leaves out the signal's end, so it needs length=")
    reference_beats = Annotations.from_user_input(reference, fs, "reference")
    found_beats = Annotations.from_user_input(found, fs, "found")
    totals = counts_from_match(match(reference_beats, found_beats, length or 0, rules))
    statistics = {**totals, **compute_ratios(totals)}
    return {name: statistics[name] for name in _STATISTICS}
