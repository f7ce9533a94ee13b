"""Pair detections with reference beats as the WFDB comparator bxb does, for many lists of beats at once.

The result for one list is a *tally*: its confusion matrix of reference class by detected class, flattened row by row,
followed by the sum of the matched beats' absolute timing errors in samples.

As in bxb, *test* means the detections' side of a comparison. A beat's *partner* is the beat that it pairs with.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Array, Backend
from gpuqrs.backends.reduction import reduce_segments, segment_or_list_at, segment_size
from gpuqrs.kernels import Int32Array, Int64Array, Int64Matrix, UInt8Array, device_function, kernel
from gpuqrs.kernels.library import searchsorted_int
from gpuqrs.kernels.segments import segment_count
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, CODE_OF_ASCII, NOT_A_BEAT, SYMBOLS, Annotations, N
from gpuqrs.scoring.exclusions import exclude_flutter, merge_spans, unlabelled_spans
from gpuqrs.scoring.pairing_rule import NEVER, ComparedLists, NextBeats, forms_pair, next_beats_at, sample_at
from gpuqrs.scoring.protocols import WHOLE, Protocol, window_samples

# These take the place of a partner's index.
UNMATCHED = -1  # a false detection or a missed beat
UNSCORED = -2  # an annotation that is left out of every count
NO_PARTNER = len(CLASSES)  # the confusion matrix's row of false detections and column of missed beats
CONFUSION_SIZE = NO_PARTNER + 1
TIMING_CELL = (
    CONFUSION_SIZE * CONFUSION_SIZE
)  # the index of a tally's last cell, which sums the absolute timing errors in samples
_FAST_HEART_HZ = 4.0  # sizes the reductions; a list with more beats only takes a little longer
_SEGMENT_BEATS = 128  # of both sides together, for each GPU thread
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


class _Comparison(NamedTuple):
    """Hold one list's comparison with its reference: where each side lies among all the lists, and what to write to.

    The arrays of partners start at this list's first beats, or are empty if no partners are wanted.
    """

    first_reference: int
    first_detection: int
    tally: Int64Array
    reference_partners: Int32Array
    detection_partners: Int32Array


@device_function
def _detection_class(detections: DetectionLists, k: int) -> int:
    """Return the EC57 class of detection k, which is N if the detections have no labels."""
    return detections.class_of_label[detections.label[k]] if detections.label.size > 0 else N


@device_function
def _add_to_tally(out: _Comparison, i: int, reference_class: int, j: int, test_class: int, error: int) -> None:
    """Add a pair, a missed beat or a false detection to the tally, and record the partners if they are wanted.

    `i` indexes the reference beat and `j` the detection, which are `error` samples apart. The class `NO_PARTNER` marks
    a side as absent. A flutter wave, whose class number is above those of all beats, counts as absent too.
    """
    row = min(reference_class, NO_PARTNER)
    column = min(test_class, NO_PARTNER)
    if reference_class == NOT_A_BEAT or (row == NO_PARTNER and column == NO_PARTNER):
        return
    out.tally[row * CONFUSION_SIZE + column] += 1
    is_pair = row != NO_PARTNER and column != NO_PARTNER
    if is_pair:
        out.tally[TIMING_CELL] += abs(error)
    if row != NO_PARTNER and out.reference_partners.size > 0:
        out.reference_partners[i] = out.first_detection + j if is_pair else UNMATCHED
    if column != NO_PARTNER and out.detection_partners.size > 0:
        out.detection_partners[j] = out.first_reference + i if is_pair else UNMATCHED


@device_function
def _is_excluded(references: ReferenceArrays, signal_index: int, sample: int) -> bool:
    """Return whether a sample lies in one of a signal's stretches in which nothing counts, or at either end of one."""
    offsets = references.excluded_offsets
    edges = references.excluded[offsets[signal_index] : offsets[signal_index + 1]]
    passed = searchsorted_int(edges, sample)
    return passed % 2 == 1 or sample_at(edges, passed) == sample


@device_function
def _skip_to_start(reference: Int64Array, test: Int64Array, start: int, window: int) -> NextBeats:
    """Return the reference beat and the detection at which the walk begins, if scoring begins at the sample `start`.

    The first scored reference beat is passed over if it pairs with the last detection before `start`.
    """
    if start <= 0:
        return NextBeats(0, 0, False)
    i, j = searchsorted_int(reference, start), searchsorted_int(test, start)
    ref_at, test_at = sample_at(reference, i), sample_at(test, j)
    if j > 0 and ref_at - test[j - 1] <= window and ref_at - test[j - 1] < abs(ref_at - test_at):
        return NextBeats(i + 1, j, True)
    if test_at - start <= window and abs(ref_at - sample_at(test, j + 1)) < abs(ref_at - test_at):
        return NextBeats(i, j + 1, False)  # the first detection is not scored, since the next is closer to the beat
    return NextBeats(i, j, False)


@kernel
def _prepare_matching(
    k: int, reference_offsets: Int64Array, detection_offsets: Int64Array, merged_offsets: Int64Array, out: Pairing
) -> None:
    """Write entry k, if there is one, of the offsets that count both sides' beats, and reset segment k of partners."""
    if k < merged_offsets.size:
        signals = reference_offsets.size - 1
        earlier_references = k // signals * reference_offsets[signals] + reference_offsets[k % signals]
        merged_offsets[k] = earlier_references + detection_offsets[k]
    start, stop = k * _SEGMENT_BEATS, (k + 1) * _SEGMENT_BEATS
    for i in range(start, min(stop, out.detection_partners.size)):
        out.detection_partners[i] = UNSCORED
    for i in range(start, min(stop, out.reference_partners.size)):
        out.reference_partners[i] = UNSCORED


@kernel
def _match_segments(
    number: int,
    merged_offsets: Int64Array,
    size: int,
    references: ReferenceArrays,
    detections: DetectionLists,
    pairing: Pairing,
) -> None:
    """Match one segment of a list's detections and reference beats, and write the segment's tally and partners.

    The thread walks `size` beats of both sides in time order, with `i` on the reference and `j` on the detections.
    """
    segment, signals = segment_or_list_at(merged_offsets, number, size), references.stop.size
    variant, signal_index = segment.list_index // signals, segment.list_index % signals
    first_reference, first_detection = references.offsets[signal_index], detections.offsets[segment.list_index]
    reference = references.sample[first_reference : references.offsets[signal_index + 1]]
    test = detections.sample[first_detection : detections.offsets[segment.list_index + 1]]
    classes, stop_sample = references.beat_class[first_reference:], references.stop[signal_index]
    first_partner = min(variant * references.sample.size + first_reference, pairing.reference_partners.size)
    out = _Comparison(
        first_reference,
        first_detection,
        pairing.tallies[number],
        pairing.reference_partners[first_partner:],
        pairing.detection_partners[min(first_detection, pairing.detection_partners.size) :],
    )
    for cell in range(out.tally.size):
        out.tally[cell] = 0

    skipped = _skip_to_start(reference, test, references.start, references.window)
    if segment.is_first and skipped.is_straddled:
        i, j = skipped.first - 1, skipped.second - 1
        _add_to_tally(out, i, classes[i], j, _detection_class(detections, first_detection + j), test[j] - reference[i])

    walked = ComparedLists(reference[skipped.first :], test[skipped.second :], 1.0, references.window)
    entry = next_beats_at(walked, segment.start - segment.list_start)
    i, j = skipped.first + entry.first, skipped.second + entry.second
    stop_position = skipped.first + skipped.second + segment.stop - segment.list_start
    while i + j < stop_position:
        ref_at, test_at = sample_at(reference, i), sample_at(test, j)
        if min(ref_at, test_at) >= stop_sample:
            break
        if forms_pair(ref_at, test_at, sample_at(reference, i + 1), sample_at(test, j + 1), references.window):
            _add_to_tally(out, i, classes[i], j, _detection_class(detections, first_detection + j), test_at - ref_at)
            i, j = i + 1, j + 1
        elif test_at < ref_at:
            if not _is_excluded(references, signal_index, test_at):
                _add_to_tally(out, i, NO_PARTNER, j, _detection_class(detections, first_detection + j), 0)
            j += 1
        else:
            _add_to_tally(out, i, classes[i], j, NO_PARTNER, 0)
            i += 1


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
        masks_and_edges = [exclude_flutter(labels) for labels in present]
        samples = [labels.sample[is_counted] for labels, (is_counted, _) in zip(present, masks_and_edges, strict=True)]
        codes = [labels.code[is_counted] for labels, (is_counted, _) in zip(present, masks_and_edges, strict=True)]
        excluded = [flutter_edges for _, flutter_edges in masks_and_edges]
        classes = [CLASS_OF_CODE.take(code) for code in codes]
        for k, labels in enumerate(present):
            if unlabelled := unlabelled_spans(labels, protocol):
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
        self.most_beats = round(_FAST_HEART_HZ * np.max(lengths, initial=0) / fs) + 1  # expected in any one list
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
        Each must be sorted. `label` holds ASCII symbols. Without `partners`, only the tallies are filled in.
        """
        backend, lists = self.backend, offsets.size - 1
        variants = lists // (self.offsets.size - 1)
        detections = DetectionLists(
            offsets, sample, backend.empty(0, np.uint8) if label is None else label, self._class_of_label
        )
        reference_count, size = variants * self.sample.size, segment_size(backend, _SEGMENT_BEATS)
        beat_count = reference_count + sample.size
        segments, merged_offsets = segment_count(beat_count, lists, size), backend.empty(lists + 1, np.int64)
        out = Pairing(
            tallies=backend.empty((segments, TIMING_CELL + 1), np.int64),
            detection_partners=backend.empty(sample.size if partners else 0, np.int32),
            reference_partners=backend.empty(reference_count if partners else 0, np.int32),
        )
        threads = max(merged_offsets.size, beat_count // _SEGMENT_BEATS + 1 if partners else 0)
        _prepare_matching.on(backend, threads)(self.references.offsets, offsets, merged_offsets, out)
        _match_segments.on(backend, segments)(merged_offsets, size, self.references, detections, out)
        tallies = reduce_segments(
            backend, merged_offsets, beat_count, size, out.tallies, TIMING_CELL + 1, 2 * self.most_beats
        )
        return Pairing(tallies, out.detection_partners, out.reference_partners)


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
    reference_mask, test_mask = exclude_flutter(reference)[0], exclude_flutter(test)[0]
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
