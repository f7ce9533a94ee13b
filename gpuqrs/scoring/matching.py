"""Pair detections with reference beats as the WFDB comparator bxb does, for many lists of beats at once.

The result for one list is a *tally*: its confusion matrix of reference class by detected class, flattened row by row,
followed by the sum of the matched beats' absolute timing errors in samples.

As in bxb, *test* means the detections' side of a comparison. A beat's *partner* is the beat that it pairs with.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Array, Backend
from gpuqrs.kernels import Int32Array, Int64Array, Int64Matrix, UInt8Array, device_function, kernel
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, CODE_OF_ASCII, NOT_A_BEAT, SYMBOLS, Annotations, N
from gpuqrs.scoring.protocols import MATCH_WINDOW_S, WHOLE, Protocol

# These take the place of a partner's index.
UNMATCHED = -1  # a false detection or a missed beat
UNSCORED = -2  # an annotation that is left out of every count
_IS_COUNTED = CLASS_OF_CODE != NOT_A_BEAT  # by WFDB code: true for beats and flutter waves
NO_PARTNER = len(CLASSES)  # the confusion matrix's row of false detections and column of missed beats
CONFUSION_SIZE = NO_PARTNER + 1
TIMING_CELL = (
    CONFUSION_SIZE * CONFUSION_SIZE
)  # the index of a tally's last cell, which sums the absolute timing errors in samples
NEVER = 1 << 60  # a sample index beyond the end of any signal
_FLUTTER_START = SYMBOLS.index("[")
_FLUTTER_END = SYMBOLS.index("]")
_CLASS_OF_LABEL = CLASS_OF_CODE[CODE_OF_ASCII]


class ReferenceArrays(NamedTuple):
    """Hold the reference beats of several signals on a backend, for the matching kernels. Times are in samples.

    Signal k has the beats offsets[k]:offsets[k + 1], and is scored from `start` to stop[k]. `window` is the furthest
    that a detection may lie from its beat.

    `excluded`, which `excluded_offsets` divides among the signals, holds the two ends of each stretch in which nothing
    counts: ventricular flutter, or what nobody labelled. A reference beat in the latter has the class `NOT_A_BEAT`.
    """

    offsets: Int64Array
    sample: Int64Array
    beat_class: UInt8Array
    excluded_offsets: Int64Array
    excluded: Int64Array
    stop: Int64Array
    start: int
    window: int


class DetectionLists(NamedTuple):
    """Hold lists of detections on a backend: one for each signal of the first detector variant, then of the next.

    List k is offsets[k]:offsets[k + 1]. `label` holds ASCII symbols, or is empty if all beats are normal, and
    `class_of_label` maps a symbol to its EC57 class.
    """

    offsets: Int64Array
    sample: Int64Array
    label: UInt8Array
    class_of_label: UInt8Array


class Pairing(NamedTuple):
    """Hold the result of matching on a backend: a tally for each list, and optionally each beat's partner.

    The two arrays of partners are empty unless they were asked for. The first has an entry for each detection, and the
    second, variant by variant, for each reference beat. An entry is the partner's index, `UNMATCHED` or `UNSCORED`.
    """

    tallies: Int64Matrix
    detection_partners: Int32Array
    reference_partners: Int32Array


class _MatchSide(NamedTuple):
    """Hold one side of a comparison: a list's beats, their partners, and its first beat's index among all lists."""

    sample: Int64Array
    partner: Int32Array
    first: int


@device_function
def forms_pair(early: int, late: int, next_early: int, next_late: int, window: int) -> bool:
    """Return whether two beats from opposite lists, at the samples `early` and `late`, form a pair by bxb's rule.

    `next_early` and `next_late` are the beats that follow each in its list. The two pair if they are within `window`,
    unless `next_early` is at least as close to `late` as `early` is, and no closer to `next_late` than to `late`.
    """
    rival_distance = abs(late - next_early)
    return late - early <= window and (late - early < rival_distance or abs(next_late - next_early) < rival_distance)


@device_function
def _sample_at(side: _MatchSide, k: int) -> int:
    """Return the sample index of beat k, or `NEVER` if the list has ended."""
    return side.sample[k] if k < side.sample.size else NEVER


@device_function
def _detection_class(detections: DetectionLists, k: int) -> int:
    """Return the EC57 class of detection k, which is N if the detections have no labels."""
    return detections.class_of_label[detections.label[k]] if detections.label.size > 0 else N


@device_function
def _add_to_tally(
    tally: Int64Array, reference: _MatchSide, i: int, reference_class: int, test: _MatchSide, j: int, test_class: int
) -> None:
    """Add a pair, a missed beat or a false detection to the tally, and record the partners if they are wanted.

    `i` indexes the reference beat and `j` the detection. The class `NO_PARTNER` marks a side as absent. A flutter wave,
    whose class number is above those of all beats, counts as absent too.
    """
    row = min(reference_class, NO_PARTNER)
    column = min(test_class, NO_PARTNER)
    if reference_class == NOT_A_BEAT or (row == NO_PARTNER and column == NO_PARTNER):
        return
    tally[row * CONFUSION_SIZE + column] += 1
    is_pair = row != NO_PARTNER and column != NO_PARTNER
    if is_pair:
        tally[TIMING_CELL] += abs(test.sample[j] - reference.sample[i])
    if row != NO_PARTNER and reference.partner.size > 0:
        reference.partner[i] = test.first + j if is_pair else UNMATCHED
    if column != NO_PARTNER and test.partner.size > 0:
        test.partner[j] = reference.first + i if is_pair else UNMATCHED


@device_function
def _reset_partners(partners: Int32Array, first: int, count: int) -> Int32Array:
    """Return one list's section of `partners`, filled with `UNSCORED`, or an empty array if no partners are wanted."""
    section = partners[first : first + count] if partners.size > 0 else partners
    for k in range(section.size):
        section[k] = UNSCORED
    return section


@kernel
def _match_lists(list_index: int, references: ReferenceArrays, detections: DetectionLists, out: Pairing) -> None:
    """Match each list of detections with its signal's reference beats, and write its tally and partners.

    One thread handles one list. It walks both sides in time order, with `i` on the reference and `j` on the detections.
    """
    signals, window = references.stop.size, references.window
    variant, signal_index = list_index // signals, list_index % signals
    first, stop = references.offsets[signal_index], references.offsets[signal_index + 1]
    reference = _MatchSide(
        references.sample[first:stop],
        _reset_partners(out.reference_partners, variant * references.sample.size + first, stop - first),
        first,
    )
    first, stop = detections.offsets[list_index], detections.offsets[list_index + 1]
    test = _MatchSide(
        detections.sample[first:stop], _reset_partners(out.detection_partners, first, stop - first), first
    )
    classes, tally = references.beat_class[reference.first :], out.tallies[list_index]
    excluded = references.excluded[
        references.excluded_offsets[signal_index] : references.excluded_offsets[signal_index + 1]
    ]
    for cell in range(tally.size):
        tally[cell] = 0

    i = j = edge = 0
    if references.start > 0:  # the first scored beat may pair with the last detection before it
        while _sample_at(reference, i) < references.start:
            i += 1
        while _sample_at(test, j) < references.start:
            j += 1
        ref_at, test_at = _sample_at(reference, i), _sample_at(test, j)
        if (
            j > 0
            and ref_at - _sample_at(test, j - 1) <= window
            and ref_at - _sample_at(test, j - 1) < abs(ref_at - test_at)
        ):
            _add_to_tally(
                tally, reference, i, classes[i], test, j - 1, _detection_class(detections, test.first + j - 1)
            )
            i += 1
        elif test_at - references.start <= window and abs(ref_at - _sample_at(test, j + 1)) < abs(ref_at - test_at):
            j += 1  # the first detection is not scored, since the next one is closer to the first scored beat
    while min(_sample_at(reference, i), _sample_at(test, j)) < references.stop[signal_index]:
        ref_at, test_at = _sample_at(reference, i), _sample_at(test, j)
        next_ref, next_test = _sample_at(reference, i + 1), _sample_at(test, j + 1)
        if (
            forms_pair(test_at, ref_at, next_test, next_ref, window)
            if test_at < ref_at
            else forms_pair(ref_at, test_at, next_ref, next_test, window)
        ):
            _add_to_tally(tally, reference, i, classes[i], test, j, _detection_class(detections, test.first + j))
            i, j = i + 1, j + 1
        elif test_at < ref_at:
            while edge < excluded.size and excluded[edge + 1] < test_at:
                edge += 2
            if edge == excluded.size or test_at < excluded[edge]:
                _add_to_tally(tally, reference, i, NO_PARTNER, test, j, _detection_class(detections, test.first + j))
            j += 1
        else:
            _add_to_tally(tally, reference, i, classes[i], test, j, NO_PARTNER)
            i += 1


def window_samples(fs: float, window_s: float = MATCH_WINDOW_S) -> int:
    """Convert a matching window from seconds to samples, rounding halves up."""
    return math.floor(round(window_s * fs, 9) + 0.5)


def _exclude_flutter(annotations: Annotations) -> tuple[np.ndarray, list[int]]:
    """Return a mask of the annotations that count, and the sample at each start and end of ventricular flutter.

    Beats and flutter waves count, unless they lie in an episode of flutter. An episode with no end stops at `NEVER`.
    """
    is_counted, edges, codes = _IS_COUNTED.take(annotations.code), list[int](), annotations.code.tobytes()
    if bytes([_FLUTTER_START]) not in codes:  # a quick way out, since few records have flutter
        return is_counted, edges
    for k in np.flatnonzero((annotations.code == _FLUTTER_START) | (annotations.code == _FLUTTER_END)).tolist():
        if annotations.code[k] == (_FLUTTER_END if len(edges) % 2 else _FLUTTER_START):
            edges.append(k)
    for start, stop in zip(edges[::2], [*edges[1::2], is_counted.size], strict=False):
        is_counted[start:stop] = False
    edge_samples = annotations.sample[edges].tolist()
    if len(edges) % 2:  # the last episode never ends
        edge_samples.append(NEVER)
    return is_counted, edge_samples


def _unlabelled_spans(annotations: Annotations, protocol: Protocol) -> list[tuple[int, int]]:
    """Return the first and last sample of each stretch that is not scored because it has no labels.

    These lie outside `annotations.scored` and, with `protocol.between_labels`, more than a matching window before the
    first beat or after the last. They may overlap.
    """
    spans = []
    if annotations.scored is not None:
        edges = [0, *np.rint(annotations.scored.ravel() * annotations.fs).astype(np.int64).tolist(), NEVER]
        spans += [(start, stop - 1) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]
    if protocol.between_labels:
        beats, margin = annotations.beats().tolist(), window_samples(annotations.fs, protocol.window) + 1
        spans += [(-NEVER, beats[0] - margin), (beats[-1] + margin, NEVER)] if beats else [(0, NEVER)]
    return spans


def merge_spans(spans: Iterable[tuple[Any, Any]]) -> list[Any]:
    """Return the union of (start, stop) spans as one flat, sorted list: start, stop, start, stop and so on."""
    edges: list[Any] = []
    for start, stop in sorted(spans):
        if edges and start <= edges[-1]:
            edges[-1] = max(edges[-1], stop)
        else:
            edges += [start, stop]
    return edges


class GroundTruth:
    """Hold the reference beats of signals that share a sampling rate, ready for matching on a backend.

    A signal whose annotations are None is not scored, and `is_labelled` says whether any signal has annotations.
    `offsets`, `sample` and `code` describe the beats that count, on the host. `references` is their form on the
    backend.
    """

    def __init__(
        self,
        backend: Backend,
        annotations: Sequence[Annotations | None],
        lengths: np.ndarray,
        fs: float,
        protocol: Protocol,
    ) -> None:
        skip_s, tail_s, window_s = protocol.skip, protocol.tail, protocol.window
        labelled = np.array([labels is not None for labels in annotations], bool)
        present = [labels.at_rate(fs) for labels in annotations if labels is not None]
        masks_and_edges = [_exclude_flutter(labels) for labels in present]
        samples = [labels.sample[is_counted] for labels, (is_counted, _) in zip(present, masks_and_edges, strict=True)]
        codes = [labels.code[is_counted] for labels, (is_counted, _) in zip(present, masks_and_edges, strict=True)]
        excluded = [flutter_edges for _, flutter_edges in masks_and_edges]
        classes = [CLASS_OF_CODE.take(code) for code in codes]
        for k, labels in enumerate(present):
            if unlabelled := _unlabelled_spans(labels, protocol):
                excluded[k] = merge_spans([*zip(excluded[k][::2], excluded[k][1::2], strict=True), *unlabelled])
                edges = np.add(np.reshape(merge_spans(unlabelled), (-1, 2)), (0, 1))
                classes[k][edges.ravel().searchsorted(samples[k], "right") % 2 == 1] = NOT_A_BEAT

        def list_offsets(lists: Sequence[Sequence[int] | np.ndarray]) -> np.ndarray:
            """Return the offsets of every signal's list, given the lists of the labelled signals only."""
            sizes = np.zeros(labelled.size + 1, np.int64)
            sizes[1:][labelled] = [len(values) for values in lists]
            return sizes.cumsum()

        self.backend, self.fs, self.offsets = backend, fs, list_offsets(samples)
        self.is_labelled = bool(present)
        self.sample = np.concatenate([np.empty(0, np.int64), *samples])
        self.code = np.concatenate([np.empty(0, np.uint8), *codes])
        excluded_edges = np.array([edge for signal_edges in excluded for edge in signal_edges], np.int64)
        stop = np.where(labelled, lengths - round(tail_s * fs) if tail_s else NEVER, -NEVER)
        self.references = ReferenceArrays(
            offsets=backend.put(self.offsets),
            sample=backend.put(self.sample),
            beat_class=backend.put(np.concatenate([np.empty(0, np.uint8), *classes])),
            excluded_offsets=backend.put(list_offsets(excluded)),
            excluded=backend.put(excluded_edges),
            stop=backend.put(stop),
            start=round(skip_s * fs),
            window=window_samples(fs, window_s),
        )
        self._class_of_label = backend.put(_CLASS_OF_LABEL)

    def pair(self, offsets: Array, sample: Array, label: Array = None, partners: bool = False) -> Pairing:
        """Match lists of detections on the backend with the reference beats.

        There is a list for each signal of each detector variant, and list k is sample[offsets[k]:offsets[k + 1]].
        `label` holds ASCII symbols. Without `partners`, only the tallies are filled in.
        """
        backend, lists = self.backend, offsets.size - 1
        variants = lists // (self.offsets.size - 1)
        detections = DetectionLists(
            offsets, sample, backend.empty(0, np.uint8) if label is None else label, self._class_of_label
        )
        out = Pairing(
            tallies=backend.empty((lists, TIMING_CELL + 1), np.int64),
            detection_partners=backend.empty(sample.size if partners else 0, np.int32),
            reference_partners=backend.empty(variants * self.sample.size if partners else 0, np.int32),
        )
        _match_lists.on(backend, lists)(self.references, detections, out)
        return out


@dataclass(frozen=True)
class Match:
    """Hold the result of matching two sets of annotations: each annotation's partner, and the tally.

    The arrays of partners have an entry for every annotation on their side. It is the index of the partner among the
    other side's annotations, `UNMATCHED` or `UNSCORED`.
    """

    reference: Annotations
    test: Annotations
    reference_partners: np.ndarray
    test_partners: np.ndarray
    tally: np.ndarray


def _index_among_annotations(partners: np.ndarray, is_counted: np.ndarray, other_is_counted: np.ndarray) -> np.ndarray:
    """Convert partners from indices among the counted beats to indices among all annotations.

    The two masks mark the counted beats on this side and on the other. Annotations that are not counted get `UNSCORED`.
    """
    out = np.full(is_counted.size, UNSCORED)
    out[is_counted] = np.where(
        partners >= 0, np.append(np.flatnonzero(other_is_counted), 0)[np.maximum(partners, 0)], partners
    )
    return out


def match(reference: Annotations, test: Annotations, length: int, protocol: Protocol = WHOLE) -> Match:
    """Pair two sets of annotations on the CPU, at the test's sampling rate, for a signal of `length` samples."""
    reference = reference.at_rate(test.fs)
    truth = GroundTruth(get_backend("cpu"), [reference], np.array([length]), test.fs, protocol)
    reference_mask, test_mask = _exclude_flutter(reference)[0], _exclude_flutter(test)[0]
    sample, label = (
        test.sample[test_mask].astype(np.int64),
        np.frombuffer(SYMBOLS.encode(), np.uint8)[test.code[test_mask]],
    )
    pairs = truth.pair(np.array([0, sample.size]), sample, label, partners=True)
    reference_partners, test_partners = (
        _index_among_annotations(pairs.reference_partners, reference_mask, test_mask),
        _index_among_annotations(pairs.detection_partners, test_mask, reference_mask),
    )
    return Match(reference, test, reference_partners, test_partners, pairs.tallies[0])
