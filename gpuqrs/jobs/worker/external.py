"""On a worker: running detectors that are not ours, on one signal or on batches."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpuqrs._util import clock
from gpuqrs._util.files import StorageError
from gpuqrs.backends.base import Backend
from gpuqrs.config.variants import Variant
from gpuqrs.engine.lists import Beats
from gpuqrs.errors import InputError
from gpuqrs.filters.apply import apply_filter
from gpuqrs.plugins.annotations import AnnotationFolder
from gpuqrs.plugins.answers import Answer, Found
from gpuqrs.plugins.external import Callee
from gpuqrs.plugins.loading import Request
from gpuqrs.readers.annotations import read_annotations
from gpuqrs.scoring.annotations import CLASS_OF_CODE, CLASSES, N, Q

_LARGEST_BATCH = 1 << 25  # samples


class Given(NamedTuple):
    """Signals at one rate. `millivolts(k)` reads the k-th, and `name(k)` gives its database and record.

    `rows(places)` gives several as padded float32 rows, if there is a quicker way than one by one.
    """

    fs: float
    lengths: np.ndarray
    millivolts: Callable[[int], np.ndarray]
    name: Callable[[int], tuple[str, str]]
    rows: Callable[[Sequence[int]], np.ndarray] | None = None


class Detected(NamedTuple):
    """The beats, on the host, of some of the given signals; each one's computing time; and the files used, as JSON."""

    places: np.ndarray
    beats: Beats
    seconds: np.ndarray
    dependencies: str | None


class Failed(NamedTuple):
    place: int
    error: Exception


def _from_folder(folder: AnnotationFolder, name: tuple[str, str], fs: float) -> Answer:
    marks = read_annotations(folder.file_of(*name), fs).at_rate(fs)
    kind = CLASS_OF_CODE[marks.code]
    sample, kind = marks.sample[kind <= Q], kind[kind <= Q]
    # A detector that does not classify calls every beat normal.
    label = None if (kind == N).all() else np.frombuffer(CLASSES.encode(), np.uint8)[kind]
    return Answer([Found(sample, label)], np.nan, {})


def _resampled(signal: np.ndarray, ratio: Fraction) -> np.ndarray:
    """Missing samples stay missing, and spread to no others."""
    from scipy.signal import resample_poly

    lost, places = ~np.isfinite(signal), np.arange(signal.size)
    if lost.all():
        return np.full(-(-signal.size * ratio.numerator // ratio.denominator), np.nan)
    whole = np.interp(places, places[~lost], signal[~lost]) if lost.any() else signal
    out = resample_poly(whole, ratio.numerator, ratio.denominator, padtype="edge")
    out[lost[np.minimum(np.rint(np.arange(out.size) / float(ratio)).astype(int), signal.size - 1)]] = np.nan
    return out


def _prepared(variant: Variant, given: Given, place: int, ratio: Fraction, backend: Backend) -> np.ndarray:
    signal = given.millivolts(place)
    if variant.denoiser:
        signal = apply_filter(signal, variant.denoiser.taps(given.fs), backend)
    return signal if ratio == 1 else _resampled(signal, ratio)


def _padded(signals: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.array([signal.size for signal in signals])
    rows = np.zeros((lengths.size, lengths.max()), np.float32)
    for row, signal in zip(rows, signals, strict=True):
        row[: signal.size] = signal
    return rows, lengths


def _ask(variant: Variant, callee: Callee, given: Given, places: Sequence[int], backend: Backend) -> Answer:
    declared = callee.description.declaration
    fs = declared.rate or given.fs
    ratio = Fraction(fs / given.fs).limit_denominator(2000)
    if not declared.batch:
        request = Request(_prepared(variant, given, places[0], ratio, backend), fs, callee.keywords)
    else:
        if given.rows and ratio == 1 and not variant.denoiser:
            rows, lengths = given.rows(places), given.lengths[list(places)]
        else:
            rows, lengths = _padded([_prepared(variant, given, place, ratio, backend) for place in places])
        request = Request(backend.put(rows) if declared.on_device else rows, fs, callee.keywords, lengths)
    with clock.spent_on("backend" if declared.on_device else "host"):
        answer = callee.call(request)
    if ratio == 1:
        return answer
    back = (np.rint(found.sample / float(ratio)).astype(np.int64) for found in answer.found)
    samples = map(np.minimum, back, given.lengths[list(places)] - 1)
    return answer._replace(found=[own._replace(sample=at) for own, at in zip(answer.found, samples, strict=True)])


def _batches(variant: Variant, lengths: np.ndarray) -> Iterator[list[int]]:
    """Longest first. Signals in one batch are equally long, or if they can be padded, within half of each other."""
    if isinstance(variant.method, AnnotationFolder):
        yield from ([k] for k in range(lengths.size))
        return
    assert isinstance(variant.method, Callee)
    (declared, parameters), batch = variant.method.description, list[int]()
    for k in np.argsort(-lengths, kind="stable").tolist():
        width = lengths[batch[0]] if batch else 0
        fits = lengths[k] >= (width / 2 if parameters.takes_lengths else width)
        if batch and not (fits and len(batch) < declared.batch and width * (len(batch) + 1) <= _LARGEST_BATCH):
            yield batch
            batch = []
        batch.append(k)
    yield from [batch] * bool(batch)


def _answers(variant: Variant, given: Given, backend: Backend) -> Iterator[tuple[list[int], Answer] | Failed]:
    """A batch that fails is halved, until the signals at fault stand alone."""
    waiting = list(_batches(variant, given.lengths))[::-1]
    while waiting:
        places, method = waiting.pop(), variant.method
        try:
            if isinstance(method, Callee):
                yield places, _ask(variant, method, given, places, backend)
            elif isinstance(method, AnnotationFolder):
                yield places, _from_folder(method, given.name(places[0]), given.fs)
        except (InputError, StorageError) as error:
            if len(places) == 1:
                yield Failed(places[0], error)
            else:
                waiting += [places[len(places) // 2 :], places[: len(places) // 2]]


def run_outside(variant: Variant, given: Given, backend: Backend) -> Iterator[Detected | Failed]:
    alike, files = defaultdict(list), dict[str, str]()
    for outcome in _answers(variant, given, backend):
        if isinstance(outcome, Failed):
            yield outcome
            continue
        places, answer = outcome
        files |= answer.dependencies
        shares = (given.lengths[places] + 1) / (given.lengths[places] + 1).sum()
        for place, found, share in zip(places, answer.found, shares.tolist(), strict=True):
            alike[found.label is None, found.confidence is None].append((place, found, share * answer.seconds))
    for own in alike.values():
        places, found, seconds = zip(*sorted(own, key=lambda entry: entry[0]), strict=True)
        label = [one.label for one in found if one.label is not None]
        confidence = [one.confidence for one in found if one.confidence is not None]
        beats = Beats.of([one.sample for one in found], label=label, confidence=confidence)
        yield Detected(np.array(places), beats, np.array(seconds), json.dumps(files, sort_keys=True) if files else None)


def run_on_one(variant: Variant, name: tuple[str, str], signal: np.ndarray, fs: float, backend: Backend) -> Beats:
    (outcome,) = run_outside(variant, Given(fs, np.array([signal.size]), lambda _: signal, lambda _: name), backend)
    if isinstance(outcome, Failed):
        raise outcome.error
    return outcome.beats
