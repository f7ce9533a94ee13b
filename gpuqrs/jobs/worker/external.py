"""Run external detectors, which are functions, commands or folders of annotations, on one signal or on batches."""

import json
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpuqrs._util import clock
from gpuqrs._util.files import StorageError
from gpuqrs._util.text import format_name_list
from gpuqrs.backends.base import Backend
from gpuqrs.config.variants import Method, Variant
from gpuqrs.engine.candidates import Beats
from gpuqrs.engine.detector import Detector
from gpuqrs.errors import InputError
from gpuqrs.filters.apply import apply_filter
from gpuqrs.jobs.worker import timeouts
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.external import ExternalDetector
from gpuqrs.plugins.loading import DetectorRequest
from gpuqrs.plugins.outputs import DetectedBeats, DetectorError, DetectorOutput
from gpuqrs.plugins.processes import DetectorTimeout
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.runtime.task_warnings import warn_client
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, N, Q

_MAX_BATCH_SAMPLES = 1 << 25  # including the padding
_in_process_lock = threading.Lock()  # a function that takes device arrays runs here, and need not be thread-safe


class ExternalInput(NamedTuple):
    """Give an external detector access to signals that have one rate.

    `millivolts(k)` reads the k-th signal, and `record_name(k)` returns its database and record. If there is a quicker
    way to read several than one by one, `padded_matrix(indices)` returns them as zero-padded float32 rows.
    """

    fs: float
    lengths: np.ndarray
    millivolts: Callable[[int], np.ndarray]
    record_name: Callable[[int], tuple[str, str]]
    padded_matrix: Callable[[Sequence[int]], np.ndarray] | None = None


class ExternalBeats(NamedTuple):
    """Hold the beats, on the host, that an external detector found in some of its input signals.

    `seconds` is each signal's computing time, and `dependencies` is the files that the detector used, as JSON.
    """

    signal_indices: np.ndarray
    beats: Beats
    seconds: np.ndarray
    dependencies: str | None


class FailedSignal(NamedTuple):
    """Hold the index of an input signal on which an external detector failed, and the error."""

    signal_index: int
    error: Exception


def runs_on_device(method: Method) -> bool:
    """Return whether a detector computes on the backend, as the built-in ones do, and not on a CPU core of its own."""
    if isinstance(method, ExternalDetector):
        return method.description.declaration.on_device
    return isinstance(method, Detector)


def _read_from_folder(folder: AnnotationFolder, record_name: tuple[str, str], fs: float) -> DetectorOutput:
    """Read a record's beats from a folder of annotation files, as if a detector had just returned them."""
    annotations = read_annotations(folder.annotation_file(*record_name), fs).at_rate(fs)
    beat_class = CLASS_OF_CODE[annotations.code]
    sample, beat_class = annotations.sample[beat_class <= Q], beat_class[beat_class <= Q]  # the rest are not beats
    # A detector that does not classify calls every beat normal.
    label = None if (beat_class == N).all() else np.frombuffer(CLASSES.encode(), np.uint8)[beat_class]
    return DetectorOutput([DetectedBeats(sample, label)], np.nan, {})


def _resample(signal: np.ndarray, ratio: Fraction) -> np.ndarray:
    """Resample a signal to `ratio` times its rate, so that missing samples stay missing and spread to no others."""
    from scipy.signal import resample_poly

    is_missing, indices = ~np.isfinite(signal), np.arange(signal.size)
    if is_missing.all():
        return np.full(-(-signal.size * ratio.numerator // ratio.denominator), np.nan)
    filled = np.interp(indices, indices[~is_missing], signal[~is_missing]) if is_missing.any() else signal
    resampled = resample_poly(filled, ratio.numerator, ratio.denominator, padtype="edge")
    nearest_input = np.minimum(np.rint(np.arange(resampled.size) / float(ratio)).astype(int), signal.size - 1)
    resampled[is_missing[nearest_input]] = np.nan
    return resampled


def _prepare_signal(
    variant: Variant, signals: ExternalInput, signal_index: int, ratio: Fraction, backend: Backend
) -> np.ndarray:
    """Read one signal in millivolts, apply the variant's denoiser if it has one, and resample by `ratio`."""
    signal = signals.millivolts(signal_index)
    if variant.denoiser:
        signal = apply_filter(signal, variant.denoiser.taps(signals.fs), backend)
    return signal if ratio == 1 else _resample(signal, ratio)


def _pad_to_matrix(signals: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the signals as zero-padded float32 rows, and their lengths."""
    lengths = np.array([signal.size for signal in signals])
    matrix = np.zeros((lengths.size, lengths.max()), np.float32)
    for row, signal in zip(matrix, signals, strict=True):
        row[: signal.size] = signal
    return matrix, lengths


def _call_detector(
    variant: Variant, detector: ExternalDetector, signals: ExternalInput, indices: Sequence[int], backend: Backend
) -> DetectorOutput:
    """Call a detector once on some signals, at the rate that it declares, and return beats at the signals' rate."""
    declaration = detector.description.declaration
    fs = declaration.rate or signals.fs
    ratio = Fraction(fs / signals.fs).limit_denominator(2000)
    if not declaration.batch:
        request = DetectorRequest(_prepare_signal(variant, signals, indices[0], ratio, backend), fs, detector.keywords)
    else:
        if signals.padded_matrix and ratio == 1 and not variant.denoiser:
            matrix, lengths = signals.padded_matrix(indices), signals.lengths[list(indices)]
        else:
            matrix, lengths = _pad_to_matrix([_prepare_signal(variant, signals, k, ratio, backend) for k in indices])
        request = DetectorRequest(matrix, fs, detector.keywords, lengths)
    if declaration.on_device:
        with _in_process_lock, backend.reserve(), clock.spent_on("backend"):
            answer = detector.call(request._replace(signals=backend.put(request.signals)))
    else:
        answer = detector.call(request)
    if ratio == 1:
        return answer
    rescaled = (np.rint(beats.sample / float(ratio)).astype(np.int64) for beats in answer.beats)
    clipped = map(np.minimum, rescaled, signals.lengths[list(indices)] - 1)
    return answer._replace(
        beats=[beats._replace(sample=sample) for beats, sample in zip(answer.beats, clipped, strict=True)]
    )


def _call_and_note(
    variant: Variant, detector: ExternalDetector, signals: ExternalInput, indices: Sequence[int], backend: Backend
) -> DetectorOutput:
    """Call a detector and note whether it answered in time, or raise `DetectorError` if it has been given up."""
    key = timeouts.history_key(variant)
    history = timeouts.history_of(key)
    if history.stop_reason and not history.has_answered:  # another thread's call may have ended since
        raise DetectorError(history.stop_reason)
    try:
        answer = _call_detector(variant, detector, signals, indices, backend)
    except DetectorTimeout as error:
        if len(indices) == 1:  # a batch may just be too large for the time allowed
            timeouts.note_timeout(key, signals.record_name(indices[0]), error)
        raise
    except DetectorError:
        history.has_answered = True
        raise
    history.has_answered = True
    return answer


def _plan_batches(variant: Variant, lengths: np.ndarray) -> Iterator[list[int]]:
    """Yield the indices of the signals for each call of a detector, longest first.

    The signals of a batch are equally long or, if the detector accepts padding, at least half as long as the longest.
    """
    if isinstance(variant.method, AnnotationFolder):
        yield from ([k] for k in range(lengths.size))
        return
    assert isinstance(variant.method, ExternalDetector)
    (declaration, parameters), batch = variant.method.description, list[int]()
    for k in np.argsort(-lengths, kind="stable").tolist():
        width = lengths[batch[0]] if batch else 0
        fits = lengths[k] >= (width / 2 if parameters.takes_lengths else width)
        if batch and not (fits and len(batch) < declaration.batch and width * (len(batch) + 1) <= _MAX_BATCH_SAMPLES):
            yield batch
            batch = []
        batch.append(k)
    if batch:
        yield batch


def _run_batches(
    variant: Variant, signals: ExternalInput, backend: Backend
) -> Iterator[tuple[list[int], DetectorOutput] | FailedSignal]:
    """Yield each batch's signal indices with the detector's answer, or a signal that failed.

    A batch that fails is halved until the signals at fault stand alone.
    """
    pending = list(_plan_batches(variant, signals.lengths))[::-1]
    while pending:
        indices, method = pending.pop(), variant.method
        try:
            if isinstance(method, ExternalDetector):
                yield indices, _call_and_note(variant, method, signals, indices, backend)
            elif isinstance(method, AnnotationFolder):
                yield indices, _read_from_folder(method, signals.record_name(indices[0]), signals.fs)
        except (InputError, StorageError) as error:
            if len(indices) == 1:
                yield FailedSignal(indices[0], error)
            else:
                pending += [indices[len(indices) // 2 :], indices[: len(indices) // 2]]


def run_external(variant: Variant, signals: ExternalInput, backend: Backend) -> Iterator[ExternalBeats | FailedSignal]:
    """Run an external detector on every signal, and yield the failures and then the beats.

    Signals for which the detector returned the same optional columns, of labels and confidences, are yielded together.
    A call's time is divided among its signals by their lengths.
    """
    by_columns, dependencies = defaultdict(list), dict[str, str]()
    for outcome in _run_batches(variant, signals, backend):
        if isinstance(outcome, FailedSignal):
            yield outcome
            continue
        indices, answer = outcome
        dependencies |= answer.dependencies
        fractions = (signals.lengths[indices] + 1) / (signals.lengths[indices] + 1).sum()
        for index, found, fraction in zip(indices, answer.beats, fractions.tolist(), strict=True):
            by_columns[found.label is None, found.confidence is None].append((index, found, fraction * answer.seconds))
    for entries in by_columns.values():
        indices, outputs, seconds = zip(*sorted(entries, key=lambda entry: entry[0]), strict=True)
        if unknown_keys := sorted({key for output in outputs for key in output.unknown_keys}):
            warn_client(
                f"{variant.label} returned keys that are ignored: {format_name_list(unknown_keys)}."
                " The known keys are sample, label and confidence"
            )
        label = [output.label for output in outputs if output.label is not None]
        confidence = [output.confidence for output in outputs if output.confidence is not None]
        beats = Beats.from_lists([output.sample for output in outputs], label=label, confidence=confidence)
        dependencies_json = json.dumps(dependencies, sort_keys=True) if dependencies else None
        yield ExternalBeats(np.array(indices), beats, np.array(seconds), dependencies_json)


def run_external_on_signal(
    variant: Variant, record_name: tuple[str, str], signal: np.ndarray, fs: float, backend: Backend
) -> Beats:
    """Return the beats that an external detector finds in one signal in millivolts, or raise its error."""
    signals = ExternalInput(fs, np.array([signal.size]), lambda _: signal, lambda _: record_name)
    (outcome,) = run_external(variant, signals, backend)
    if isinstance(outcome, FailedSignal):
        raise outcome.error
    return outcome.beats
