"""Pairing detections with reference beats as the WFDB comparator bxb does, for many lists at once."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Int32Array, Int64Array, Int64Matrix, UInt8Array, device_function, kernel
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, CODE_OF_ASCII, NOT_A_BEAT, SYMBOLS, Annotations, N
from gpuqrs.scoring.protocols import WHOLE, WINDOW, Protocol

UNMATCHED, UNSCORED = -1, -2
_COUNTS = CLASS_OF_CODE != NOT_A_BEAT
NONE = len(CLASSES)  # the confusion matrix's row of false detections and column of missed beats
SIDE = NONE + 1
LAG = SIDE * SIDE  # a tally is that matrix row by row, and then this: the matched beats' summed offsets, in samples
NEVER = 1 << 60
_EPISODE_START, _EPISODE_END = SYMBOLS.index("["), SYMBOLS.index("]")
_CLASS_OF_LABEL = CLASS_OF_CODE[CODE_OF_ASCII]


class References(NamedTuple):
    """Signal k has the beats offsets[k]:offsets[k + 1], and is scored from `start` to stop[k].

    `episodes` holds the two ends of each stretch in which nothing counts: flutter, or what nobody labelled.
    A reference beat in the latter has the kind `NOT_A_BEAT`.
    """

    offsets: Int64Array
    sample: Int64Array
    kind: UInt8Array
    episode_offsets: Int64Array
    episodes: Int64Array
    stop: Int64Array
    start: int
    window: int


class Found(NamedTuple):
    """Lists of detections, for each variant's signals in turn. `label` is ASCII, or is empty if all are normal."""

    offsets: Int64Array
    sample: Int64Array
    label: UInt8Array
    class_of_label: UInt8Array


class Pairing(NamedTuple):
    """A tally for each list. Unless they are empty: each detection's and, variant by variant, each reference beat's
    partner, or `UNMATCHED` or `UNSCORED`."""

    tallies: Int64Matrix
    of_found: Int32Array
    of_reference: Int32Array


class _Side(NamedTuple):
    """One list's beats, which are numbered from `first` among all."""

    sample: Int64Array
    partner: Int32Array
    first: int


@device_function
def pairs_with(early: int, late: int, next_early: int, next_late: int, window: int) -> bool:
    rival = abs(late - next_early)
    return late - early <= window and (late - early < rival or abs(next_late - next_early) < rival)


@device_function
def _time(side: _Side, k: int) -> int:
    return side.sample[k] if k < side.sample.size else NEVER


@device_function
def _class_found(found: Found, k: int) -> int:
    return found.class_of_label[found.label[k]] if found.label.size > 0 else N


@device_function
def _note(tally: Int64Array, reference: _Side, i: int, truth: int, test: _Side, j: int, called: int) -> None:
    """A pair of beats of these classes, or one alone. A flutter wave, whose class comes after all, is no beat."""
    row = min(truth, NONE)
    column = min(called, NONE)
    if truth == NOT_A_BEAT or (row == NONE and column == NONE):
        return
    tally[row * SIDE + column] += 1
    is_pair = row != NONE and column != NONE
    if is_pair:
        tally[LAG] += abs(test.sample[j] - reference.sample[i])
    if row != NONE and reference.partner.size > 0:
        reference.partner[i] = test.first + j if is_pair else UNMATCHED
    if column != NONE and test.partner.size > 0:
        test.partner[j] = reference.first + i if is_pair else UNMATCHED


@device_function
def _own(partners: Int32Array, first: int, count: int) -> Int32Array:
    own = partners[first : first + count] if partners.size > 0 else partners
    for k in range(own.size):
        own[k] = UNSCORED
    return own


@kernel
def _pair(number: int, truth: References, found: Found, out: Pairing) -> None:
    signals, window = truth.stop.size, truth.window
    variant, s = number // signals, number % signals
    first, stop = truth.offsets[s], truth.offsets[s + 1]
    reference = _Side(
        truth.sample[first:stop], _own(out.of_reference, variant * truth.sample.size + first, stop - first), first
    )
    first, stop = found.offsets[number], found.offsets[number + 1]
    test = _Side(found.sample[first:stop], _own(out.of_found, first, stop - first), first)
    kinds, tally = truth.kind[reference.first :], out.tallies[number]
    episodes = truth.episodes[truth.episode_offsets[s] : truth.episode_offsets[s + 1]]
    for cell in range(tally.size):
        tally[cell] = 0

    i = j = episode = 0
    if truth.start > 0:  # the first scored beat may pair with the last detection before it
        while _time(reference, i) < truth.start:
            i += 1
        while _time(test, j) < truth.start:
            j += 1
        r, t = _time(reference, i), _time(test, j)
        if j > 0 and r - _time(test, j - 1) <= window and r - _time(test, j - 1) < abs(r - t):
            _note(tally, reference, i, kinds[i], test, j - 1, _class_found(found, test.first + j - 1))
            i += 1
        elif t - truth.start <= window and abs(r - _time(test, j + 1)) < abs(r - t):
            j += 1
    while min(_time(reference, i), _time(test, j)) < truth.stop[s]:
        r, t, next_r, next_t = _time(reference, i), _time(test, j), _time(reference, i + 1), _time(test, j + 1)
        if pairs_with(t, r, next_t, next_r, window) if t < r else pairs_with(r, t, next_r, next_t, window):
            _note(tally, reference, i, kinds[i], test, j, _class_found(found, test.first + j))
            i, j = i + 1, j + 1
        elif t < r:
            while episode < episodes.size and episodes[episode + 1] < t:
                episode += 2
            if episode == episodes.size or t < episodes[episode]:
                _note(tally, reference, i, NONE, test, j, _class_found(found, test.first + j))
            j += 1
        else:
            _note(tally, reference, i, kinds[i], test, j, NONE)
            i += 1


def window_samples(fs: float, seconds: float = WINDOW) -> int:
    return math.floor(round(seconds * fs, 9) + 0.5)


def _outside_episodes(marks: Annotations) -> tuple[np.ndarray, list[int]]:
    """Which annotations are beats that count, and the flutter episodes' ends."""
    counts, ends, codes = _COUNTS.take(marks.code), list[int](), marks.code.tobytes()
    if bytes([_EPISODE_START]) not in codes:  # as nearly always
        return counts, ends
    for k in np.flatnonzero((marks.code == _EPISODE_START) | (marks.code == _EPISODE_END)).tolist():
        if marks.code[k] == (_EPISODE_END if len(ends) % 2 else _EPISODE_START):
            ends.append(k)
    for start, stop in zip(ends[::2], [*ends[1::2], counts.size], strict=False):
        counts[start:stop] = False
    return counts, marks.sample[ends].tolist() + [NEVER] * (len(ends) % 2)


def _unlabelled(marks: Annotations, protocol: Protocol) -> list[tuple[int, int]]:
    """The stretches, with both ends, that are not to be scored for want of labels."""
    spans = []
    if marks.scored is not None:
        edges = [0, *np.rint(marks.scored.ravel() * marks.fs).astype(np.int64).tolist(), NEVER]
        spans += [(start, stop - 1) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]
    if protocol.between_labels:
        beats, reach = marks.beats().tolist(), window_samples(marks.fs, protocol.window) + 1
        spans += [(-NEVER, beats[0] - reach), (beats[-1] + reach, NEVER)] if beats else [(0, NEVER)]
    return spans


def merged(spans: Iterable[tuple[Any, Any]]) -> list[Any]:
    """The ends of their union, in order."""
    ends: list[Any] = []
    for start, stop in sorted(spans):
        if ends and start <= ends[-1]:
            ends[-1] = max(ends[-1], stop)
        else:
            ends += [start, stop]
    return ends


class Truth:
    """Some signals' reference beats at one rate, ready on a backend. A signal with none is not scored.

    `offsets`, `sample` and `code` are of the beats that count, on the host.
    """

    def __init__(
        self, backend: Backend, marks: Sequence[Annotations | None], lengths: np.ndarray, fs: float, protocol: Protocol
    ) -> None:
        skip, tail, window = protocol.skip, protocol.tail, protocol.window
        labelled = np.array([own is not None for own in marks], bool)
        present = [own.at_rate(fs) for own in marks if own is not None]
        split = [_outside_episodes(own) for own in present]
        samples = [own.sample[counts] for own, (counts, _) in zip(present, split, strict=True)]
        codes = [own.code[counts] for own, (counts, _) in zip(present, split, strict=True)]
        episodes, kinds = [ends for _, ends in split], [CLASS_OF_CODE.take(own) for own in codes]
        for k, own in enumerate(present):
            if unlabelled := _unlabelled(own, protocol):
                episodes[k] = merged([*zip(episodes[k][::2], episodes[k][1::2], strict=True), *unlabelled])
                edges = np.add(np.reshape(merged(unlabelled), (-1, 2)), (0, 1))
                kinds[k][edges.ravel().searchsorted(samples[k], "right") % 2 == 1] = NOT_A_BEAT

        def offsets(lists: Sequence[Sequence[int] | np.ndarray]) -> np.ndarray:
            sizes = np.zeros(labelled.size + 1, np.int64)
            sizes[1:][labelled] = [len(own) for own in lists]
            return sizes.cumsum()

        self.backend, self.fs, self.offsets = backend, fs, offsets(samples)
        self.is_labelled = bool(present)
        self.sample = np.concatenate([np.empty(0, np.int64), *samples])
        self.code = np.concatenate([np.empty(0, np.uint8), *codes])
        ends = np.array([end for own in episodes for end in own], np.int64)
        stop = np.where(labelled, lengths - round(tail * fs) if tail else NEVER, -NEVER)
        self.references = References(
            offsets=backend.put(self.offsets),
            sample=backend.put(self.sample),
            kind=backend.put(np.concatenate([np.empty(0, np.uint8), *kinds])),
            episode_offsets=backend.put(offsets(episodes)),
            episodes=backend.put(ends),
            stop=backend.put(stop),
            start=round(skip * fs),
            window=window_samples(fs, window),
        )
        self._classes = backend.put(_CLASS_OF_LABEL)

    def pair(self, offsets: Array, sample: Array, label: Array = None, partners: bool = False) -> Pairing:
        """Of lists on the backend. Without `partners` there are only the tallies."""
        backend, lists = self.backend, offsets.size - 1
        variants = lists // (self.offsets.size - 1)
        found = Found(offsets, sample, backend.empty(0, np.uint8) if label is None else label, self._classes)
        out = Pairing(
            tallies=backend.empty((lists, LAG + 1), np.int64),
            of_found=backend.empty(sample.size * partners, np.int32),
            of_reference=backend.empty(variants * self.sample.size * partners, np.int32),
        )
        _pair.on(backend, lists)(self.references, found, out)
        return out


@dataclass(frozen=True)
class Match:
    """For each annotation on either side: its partner's index, `UNMATCHED` or `UNSCORED`."""

    reference: Annotations
    test: Annotations
    of_reference: np.ndarray
    of_test: np.ndarray
    tally: np.ndarray


def _spread(partners: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """From places among the beats that count to places among all annotations."""
    out = np.full(own.size, UNSCORED)
    out[own] = np.where(partners >= 0, np.append(np.flatnonzero(other), 0)[np.maximum(partners, 0)], partners)
    return out


def match(reference: Annotations, test: Annotations, length: int, protocol: Protocol = WHOLE) -> Match:
    """Pair two sets of annotations at the test's rate, on a signal of `length` samples."""
    reference = reference.at_rate(test.fs)
    truth = Truth(get_backend("cpu"), [reference], np.array([length]), test.fs, protocol)
    counted, tested = _outside_episodes(reference)[0], _outside_episodes(test)[0]
    sample, label = test.sample[tested].astype(np.int64), np.frombuffer(SYMBOLS.encode(), np.uint8)[test.code[tested]]
    pairs = truth.pair(np.array([0, sample.size]), sample, label, partners=True)
    of_reference, of_test = _spread(pairs.of_reference, counted, tested), _spread(pairs.of_found, tested, counted)
    return Match(reference, test, of_reference, of_test, pairs.tallies[0])
