"""Pairing detections with reference beats as the WFDB comparator bxb does."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.jit import jit
from gpuqrs.errors import check_choice
from gpuqrs.scoring.annotations import CLASS_OF_CODE, FLUTTER_WAVE, NOT_A_BEAT, SYMBOLS, Annotations

WINDOW = 0.15


class Protocol(NamedTuple):
    """In seconds: what is left out at the start and at the end, and the matching window."""

    skip: float = 0.0
    tail: float = 0.0
    window: float = WINDOW


PROTOCOLS = {"whole": Protocol(), "ec57": Protocol(skip=300.0), "cpsc2019": Protocol(0.5, 0.5, window=0.075)}
UNMATCHED, UNSCORED = -1, -2
_EPISODE_START, _EPISODE_END = SYMBOLS.index("["), SYMBOLS.index("]")
_NEVER = 1 << 60


@dataclass(frozen=True)
class Match:
    """For each annotation on either side: its partner's index, `UNMATCHED` or `UNSCORED`."""

    reference: Annotations
    test: Annotations
    of_reference: np.ndarray
    of_test: np.ndarray


@jit
def _outside_episodes(sample: np.ndarray, code: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices and times (closed by two sentinels) of the beats, and the flutter episodes' ends."""
    index, time = np.empty(sample.size, np.int64), np.empty(sample.size + 2, np.int64)
    episodes, n, m = np.empty(sample.size + 2, np.int64), 0, 0
    for i in range(sample.size):
        if code[i] == (_EPISODE_END if m % 2 else _EPISODE_START):
            episodes[m] = sample[i]
            m += 1
        elif m % 2 == 0 and CLASS_OF_CODE[code[i]] != NOT_A_BEAT:
            index[n], time[n] = i, sample[i]
            n += 1
    time[n] = time[n + 1] = episodes[m] = _NEVER
    return index[:n], time[: n + 2], episodes[: m + m % 2]


@jit
def pairs_with(early: int, late: int, next_early: int, next_late: int, window: int) -> bool:
    rival = abs(late - next_early)
    return late - early <= window and (late - early < rival or abs(next_late - next_early) < rival)


@jit
def _match(
    reference: np.ndarray,
    reference_code: np.ndarray,
    test: np.ndarray,
    test_code: np.ndarray,
    window: int,
    start: int,
    stop: int,
) -> tuple[np.ndarray, np.ndarray]:
    r_index, r, episodes = _outside_episodes(reference, reference_code)
    t_index, t, _ = _outside_episodes(test, test_code)
    of_reference, of_test = np.full(reference.size, UNSCORED), np.full(test.size, UNSCORED)
    i = j = episode = 0
    if start > 0:
        while r[i] < start:
            i += 1
        while t[j] < start:
            j += 1
        if j and r[i] - t[j - 1] <= window and r[i] - t[j - 1] < abs(r[i] - t[j]):
            of_reference[r_index[i]], of_test[t_index[j - 1]] = t_index[j - 1], r_index[i]
            i += 1
        elif t[j] - start <= window and abs(r[i] - t[j + 1]) < abs(r[i] - t[j]):
            j += 1
    while min(r[i], t[j]) < stop:
        if t[j] < r[i]:
            paired = pairs_with(t[j], r[i], t[j + 1], r[i + 1], window)
        else:
            paired = pairs_with(r[i], t[j], r[i + 1], t[j + 1], window)
        if paired:
            of_reference[r_index[i]], of_test[t_index[j]] = t_index[j], r_index[i]
            i, j = i + 1, j + 1
        elif t[j] < r[i]:
            while episode < episodes.size and episodes[episode + 1] < t[j]:
                episode += 2
            if episode == episodes.size or t[j] < episodes[episode]:
                of_test[t_index[j]] = UNMATCHED
            j += 1
        else:
            of_reference[r_index[i]] = UNMATCHED
            i += 1
    # A flutter wave is no beat: whatever paired with one is unmatched, and it counts for nothing itself.
    for own, other, code in ((of_reference, of_test, reference_code), (of_test, of_reference, test_code)):
        for k in range(own.size):
            if CLASS_OF_CODE[code[k]] == FLUTTER_WAVE:
                if own[k] >= 0:
                    other[own[k]] = UNMATCHED
                own[k] = UNSCORED
    return of_reference, of_test


def window_samples(fs: float, seconds: float = WINDOW) -> int:
    return math.floor(round(seconds * fs, 9) + 0.5)


def match(reference: Annotations, test: Annotations, length: int, protocol: str = "whole") -> Match:
    """Pair two sets of annotations at the test's rate, on a signal of `length` samples."""
    skip, tail, window = PROTOCOLS[check_choice("protocol", protocol, PROTOCOLS)]
    reference, fs = reference.at_rate(test.fs), test.fs
    stop = length - round(tail * fs) if tail else _NEVER
    arrays = [
        np.require(array, kind, ["C", "W"])  # one array type each, so that one compilation serves
        for side in (reference, test)
        for array, kind in ((side.sample, np.int64), (side.code, np.uint8))
    ]
    return Match(reference, test, *_match(*arrays, window_samples(fs, window), round(skip * fs), stop))
