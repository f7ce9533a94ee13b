"""The likely cause of each false or missed beat. The first rule that fits decides; docs/errors.md lists them."""

import numpy as np

from gpuqrs.analysis.beat_lists import BeatList
from gpuqrs.analysis.waves import Look
from gpuqrs.results.schemas import FN, FP
from gpuqrs.scoring.annotations import SYMBOLS

_NOISY, _RESTLESS = 0.15, 0.05  # noise levels from which noise is blamed first, and when nothing else fits
_EDGE, _SETTLING = 0.5, 2.0  # seconds, like the rest
_MISTIMED = 0.3
_SAME_COMPLEX_BEFORE, _SAME_COMPLEX_AFTER = 0.1, 0.16
_USUAL_PR, _LONGEST_PR = 0.16, 0.32
_USUAL_T, _LATEST_T = 0.3, 0.5  # after a beat, if the intervals last a second; they scale with its square root
_SMALL, _WIDE = 0.5, 1.5
_WIDE_BEATS = [SYMBOLS.index(symbol) for symbol in "VrEF/f"]
_BLOCKS = ("BII", "BIII", "B2", "B3")  # rhythms in which P waves stand alone
OTHER = "other"
TITLES = {
    "edge": "the record's edge",
    "lost-signal": "lost signal",
    "pacing-spike": "pacing spikes",
    "noise": "noise",
    "mistimed": "mistimed marks",
    "double-detection": "double detections",
    "t-wave": "T waves",
    "p-wave": "P waves",
    "small-beat": "small beats",
    "wide-beat": "wide beats",
    OTHER: "other causes",
}


def _distances(times: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Since the last of the others, and until the next."""
    padded = np.concatenate([[-np.inf], np.sort(others), [np.inf]])
    following = np.searchsorted(padded, times)
    return times - padded[following - 1], padded[following] - times


def causes_of(beats: BeatList, context: dict[str, np.ndarray], look: Look, pace: float) -> np.ndarray:
    """For the rows `beats.wrong`. An animal's times are multiplied by its `pace`."""
    every, end = beats.time * pace, beats.about["samples"] / beats.fs * pace
    time, is_false = every[beats.wrong], beats.outcome[beats.wrong] == FP
    since, until = _distances(time, every[beats.reference])
    to_miss, to_false = (np.minimum(*_distances(time, every[beats.outcome == kind])) for kind in (FN, FP))
    since_found, until_found = _distances(time, every[beats.outcome != FN])
    before_first, after_last = (
        np.isinf(since_found) & (time < _SETTLING),
        np.isinf(until_found) & (time > end - _SETTLING),
    )
    root = np.sqrt(np.nan_to_num(60 * pace / context["bpm"], nan=1))
    fits_t, fits_p = since <= _LATEST_T * root, until <= _LONGEST_PR
    with np.errstate(invalid="ignore"):
        is_nearer_t = np.abs(since - _USUAL_T * root) < np.abs(until - _USUAL_PR)
    rules = {
        "edge": (np.minimum(time, end - time) < _EDGE) | (~is_false & (before_first ^ after_last)),
        "lost-signal": look.is_lost,
        "pacing-spike": is_false & look.is_spike & (np.minimum(since, until) > _SAME_COMPLEX_BEFORE),
        "noise": (look.noise >= _NOISY) | (context["quality"] == "unreadable"),
        "mistimed": np.where(is_false, to_miss, to_false) <= _MISTIMED,
        "double-detection": is_false & ((since <= _SAME_COMPLEX_AFTER) | (until <= _SAME_COMPLEX_BEFORE)),
        "t-wave": is_false & fits_t & (is_nearer_t | ~fits_p),
        "p-wave": is_false & (fits_p | np.isin(context["rhythm"], _BLOCKS)),
        "small-beat": ~is_false & (look.size < _SMALL),
        "wide-beat": ~is_false & ((look.width > _WIDE) | np.isin(beats.reference_label[beats.wrong], _WIDE_BEATS)),
    }
    is_restless = (look.noise >= _RESTLESS) | (context["quality"] == "noisy")
    return np.select([*rules.values(), is_restless], [*rules, "noise"], OTHER)
