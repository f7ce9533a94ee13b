"""Normal, supraventricular or ventricular: each beat against the rhythm and the record's dominant beat."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Backend
from gpuqrs.detectors.learned.classification.beat_features import (
    Features,
    Form,
    Four,
    Kin,
    Multiples,
    Neighbours,
    Polarity,
    Regularity,
    Sinus,
    Steadiness,
    Timing,
    Waves,
)
from gpuqrs.detectors.learned.classification.fibrillation import (
    Signs,
    describe_atria,
    measure_signs,
    p_likeness,
    settle,
)
from gpuqrs.detectors.learned.classification.rr_intervals import BLOCK, Block, Tempo, Tick, first_block, tempo_of
from gpuqrs.detectors.learned.evidence import (
    FIRST_SHAPE,
    NOISE,
    ODDS_STEP,
    QRS_SHAPES,
    SHAPE_STEP,
    SHAPES,
    Evidence,
    agreement,
    described_together,
    height_over,
    likeness,
    squash,
)
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine.lists import Kept
from gpuqrs.kernels import Float32Array, Float32Matrix, Int32Array, Int64Array, UInt8Array, device_function, kernel
from gpuqrs.kernels.types import width_of

_NORMAL, _SUPRAVENTRICULAR, _VENTRICULAR = b"NSV"  # the network's first outputs, in this order
FIBRILLATION = 3  # its next one
_ODD = 0.7  # unlikeness from which a beat is compared with the other odd ones
_USUAL = 1.2  # and below which it counts as the dominant kind


class _Departure:
    """How a beat departs from the dominant one."""

    unlikeness: float
    qrs: float
    waves: float
    # Running totals over the intervals between two usual beats, up to this beat
    sinus_count: float
    sinus_steady: float
    sinus_change: float


class _Odd(NamedTuple):
    """Each list's odd beats, from where its beats begin; their count; and each beat's place among them, or -1."""

    beats: Int32Array
    count: Int32Array
    place: Int32Array


class _Line(NamedTuple):
    """One list's beats."""

    candidate: Int64Array
    ticks: Sequence[Tick]
    usual: Float32Array
    departures: Sequence[_Departure]


@device_function
def _block_of(kept: Kept, tempo: Tempo, beat: int) -> Block:
    owner = tempo.owner[beat]
    return tempo.blocks[first_block(kept.offsets, owner) + (beat - kept.offsets[owner]) // BLOCK]


@device_function
def _unlikeness(e: Evidence, i: int, j: int) -> float:
    return 3 * math.sqrt(max(1 - likeness(e, i, j), 0.0))


@device_function
def _distance(e: Evidence, i: int, j: int, first: int, stop: int) -> float:
    total = 0
    for d in range(FIRST_SHAPE + first, FIRST_SHAPE + stop):
        total += (int(e.summary[i, d]) - int(e.summary[j, d])) ** 2
    return math.sqrt(total) * SHAPE_STEP


@kernel
def _measure_beat(
    beat: int, e: Evidence, kept: Kept, tempo: Tempo, departures: Sequence[_Departure], signs: Sequence[Signs]
) -> None:
    owner = tempo.owner[beat]
    first, stop = kept.offsets[owner], kept.offsets[owner + 1]
    measure_signs(e, kept.candidate[first:stop], tempo.ticks[first + owner :], beat - first, signs[beat])
    i, dominant, out = kept.candidate[beat], int(_block_of(kept, tempo, beat).dominant), departures[beat]
    out.unlikeness = _unlikeness(e, i, dominant)
    out.qrs = _distance(e, i, dominant, 0, QRS_SHAPES)
    out.waves = _distance(e, i, dominant, QRS_SHAPES, SHAPES)


@kernel
def _list_odd_beats(owner: int, kept: Kept, departures: Sequence[_Departure], out: _Odd) -> None:
    first, count = kept.offsets[owner], 0
    for beat in range(first, kept.offsets[owner + 1]):
        out.place[beat] = -1
        if departures[beat].unlikeness > _ODD:
            out.beats[first + count], out.place[beat] = beat - first, count
            count += 1
    out.count[owner] = count


@kernel
def _follow_sinus(owner: int, e: Evidence, kept: Kept, departures: Sequence[_Departure]) -> None:
    """Ectopic beats make any rhythm uneven, but in fibrillation it is still so without them."""
    count = steady = change = last = 0.0
    for beat in range(kept.offsets[owner], kept.offsets[owner + 1]):
        if beat > kept.offsets[owner] and max(departures[beat].unlikeness, departures[beat - 1].unlikeness) < _USUAL:
            interval = e.time[kept.candidate[beat]] - e.time[kept.candidate[beat - 1]]
            step = abs(interval - last) / (interval + 1e-3)
            count += last > 0
            steady += step < 0.05
            change += min(step, 0.2) * (last > 0)
            last = interval
        out = departures[beat]
        out.sinus_count, out.sinus_steady, out.sinus_change = count, steady, change


@device_function
def _ventricular(e: Evidence, i: int) -> float:
    return e.by_shape[i].ventricular * ODDS_STEP / 4


@device_function
def _supraventricular(e: Evidence, i: int) -> float:
    return e.by_shape[i].supraventricular * ODDS_STEP / 4


@device_function
def _describe_waves(e: Evidence, i: int, out: Waves) -> None:
    out.ventricular = _ventricular(e, i)
    out.supraventricular = _supraventricular(e, i)
    out.noise = e.summary[i, NOISE] * SHAPE_STEP


@device_function
def _describe_form(e: Evidence, i: int, departure: _Departure, block: Block, out: Form) -> None:
    out.unlikeness = departure.unlikeness
    out.usual_unlikeness = 3 * math.sqrt(max(block.usual_unlikeness, 0.0))
    out.height = height_over(e.height, i, int(block.dominant))
    _describe_waves(e, i, out.own)
    _describe_waves(e, int(block.dominant), out.dominant)
    out.qrs_distance = departure.qrs
    out.waves_distance = departure.waves
    out.odds = min(e.odds[i], 8.0) / 4


@device_function
def _interval(line: _Line, k: int) -> float:
    """That ends at beat k, held within the list."""
    return line.ticks[min(max(k, 0), line.candidate.size)].interval


@device_function
def _excess(interval: float, yardstick: float) -> float:
    return 6 * squash(interval / yardstick - 1, 1)


@device_function
def _describe_intervals(line: _Line, k: int, yardstick: float, out: Four) -> None:
    out.second_before = _excess(_interval(line, k - 1), yardstick)
    out.before = _excess(_interval(line, k), yardstick)
    out.after = _excess(_interval(line, k + 1), yardstick)
    out.second_after = _excess(_interval(line, k + 2), yardstick)


@device_function
def _jitter(line: _Line, k: int, reach: int) -> float:
    low, high = max(k - reach, 0), min(k + reach, line.candidate.size)
    return 20 * (line.ticks[high].jitter - line.ticks[low].jitter) / (high - low)


@device_function
def _describe_timing(line: _Line, k: int, block: Block, out: Timing) -> None:
    interval = _interval(line, k)
    _describe_intervals(line, k, line.usual[k], out.over_usual)
    _describe_intervals(line, k, block.mean_interval, out.over_mean)
    out.over_slow = 4 * (interval / block.slow_interval - 1)
    out.over_previous = _excess(interval, _interval(line, k - 1))
    out.pause = _excess(_interval(line, k + 1), interval)
    out.mean_interval = 2 * block.mean_interval
    out.interval = 2 * min(interval, 1.5)
    out.usual_over_mean = 4 * (line.usual[k] / block.mean_interval - 1)
    out.jitter_near = _jitter(line, k, 5)
    out.jitter_far = _jitter(line, k, 24)
    out.spread = 10 * block.spread / block.mean_interval


@device_function
def _describe_neighbours(e: Evidence, line: _Line, k: int, out: Neighbours) -> None:
    last, beats, departures = line.candidate.size - 1, line.candidate, line.departures
    second_before, before, after, second_after = max(k - 2, 0), max(k - 1, 0), min(k + 1, last), min(k + 2, last)
    out.unlikeness.second_before = departures[second_before].unlikeness
    out.unlikeness.before = departures[before].unlikeness
    out.unlikeness.after = departures[after].unlikeness
    out.unlikeness.second_after = departures[second_after].unlikeness
    out.ventricular.second_before = _ventricular(e, beats[second_before])
    out.ventricular.before = _ventricular(e, beats[before])
    out.ventricular.after = _ventricular(e, beats[after])
    out.ventricular.second_after = _ventricular(e, beats[second_after])
    out.unlike_it.before = _unlikeness(e, beats[k], beats[before])
    out.unlike_it.after = _unlikeness(e, beats[k], beats[after])
    out.height_over_it.before = height_over(e.height, beats[k], beats[before])
    out.height_over_it.after = height_over(e.height, beats[k], beats[after])
    out.supraventricular.before = _supraventricular(e, beats[before])
    out.supraventricular.after = _supraventricular(e, beats[after])


@device_function
def _describe_kin(e: Evidence, line: _Line, k: int, odd: Int32Array, place: int, own: Features, out: Kin) -> None:
    """`own` has the beat's form and timing already. It is at `place` among the `odd` beats, or that is -1."""
    weights, ventricular = 1.0, float(own.form.own.ventricular)
    earlier, pause = float(own.timing.over_usual.second_before), float(own.timing.pause)
    out.number = out.share = 0
    if place >= 0:
        low, high = max(place - 12, 0), min(place + 13, odd.size)
        for near in range(low, high):
            other = odd[near]
            weight = 10 * likeness(e, line.candidate[k], line.candidate[other]) - 9
            if weight > 0 and other != k:
                weights += weight
                ventricular += weight * _ventricular(e, line.candidate[other])
                earlier += weight * _excess(_interval(line, other - 1), line.usual[other])
                pause += weight * _excess(_interval(line, other + 1), _interval(line, other))
        out.number = math.sqrt(weights) / 2
        out.share = 3 * weights / (odd[high - 1] - odd[low] + 8)
    out.ventricular = ventricular / weights
    out.earlier_interval = earlier / weights
    out.pause = pause / weights


@device_function
def _describe_steadiness(line: _Line, start: int, stop: int, out: Steadiness) -> None:
    low, high = max(start, 0), min(stop, line.candidate.size)
    first, last, scale = line.ticks[low], line.ticks[high], 4 / (high - low + 1)
    out.very_steady = scale * (last.very_steady - first.very_steady + 0.5)
    out.steady = scale * (last.steady - first.steady + 0.5)
    out.alternating = scale * (last.alternating - first.alternating + 0.5)


@device_function
def _describe_regularity(e: Evidence, line: _Line, k: int, out: Regularity) -> None:
    _describe_steadiness(line, k - 10, k, out.before)
    _describe_steadiness(line, k, k + 10, out.after)
    _describe_steadiness(line, k - 40, k + 40, out.around)

    low, high = max(k - 24, 0), min(k + 25, line.candidate.size)
    own, following, ticks = _interval(line, k), _interval(line, k + 1), line.ticks[low:high]
    shorter = same = same_as_next = longer = 0
    for j in range(len(ticks)):
        ratio = ticks[j].interval / own
        shorter += ratio < 0.96
        same += (ratio >= 0.96) & (ratio <= 1.04)
        longer += (ratio > 1.04) & (ratio < 1.2)
        same_as_next += abs(ticks[j].interval / following - 1) < 0.04
    out.shorter = 4 * math.sqrt(shorter / (high - low))
    out.same = 4 * math.sqrt(same / (high - low))
    out.same_as_next = 4 * math.sqrt(same_as_next / (high - low))
    out.a_little_longer = 4 * math.sqrt(longer / (high - low))

    low, high = max(k - 12, 0), min(k + 13, line.candidate.size)
    supraventricular = waves = qrs = 0.0
    for j in range(low, high):
        supraventricular += _supraventricular(e, line.candidate[j])
        waves += line.departures[j].waves
        qrs += line.departures[j].qrs
    out.mean_supraventricular = supraventricular / (high - low)
    out.mean_waves_distance = waves / (high - low)
    out.mean_qrs_distance = qrs / (high - low)


@device_function
def _describe_polarity(e: Evidence, i: int, j: int, out: Polarity) -> None:
    out.agreement = agreement(e, i, j)
    out.likeness = 2 * agreement(e, i, j) * likeness(e, i, j)
    out.p_likeness = 2 * agreement(e, i, j) * p_likeness(e, i, j)


@device_function
def _describe_multiples(line: _Line, k: int, out: Multiples) -> None:
    low, high = max(k - 16, 0), min(k + 17, line.candidate.size)
    own, previous, ticks = _interval(line, k), _interval(line, k - 1), line.ticks[low:high]
    twice = half = much_longer = 0
    for j in range(len(ticks)):
        interval = ticks[j].interval
        twice += (interval > 1.85 * own) & (interval < 2.1 * own)
        half += (previous > 1.85 * interval) & (previous < 2.1 * interval)
        much_longer += interval > 1.2 * own
    out.twice_this = 4 * math.sqrt(twice / (much_longer + 1))
    out.half_of_previous = 4 * math.sqrt(half / (high - low))
    out.much_longer = 4 * math.sqrt(much_longer / (high - low))


@device_function
def _describe_sinus(line: _Line, k: int, reach: int, out: Sinus) -> None:
    low, high = max(k - reach, 0), min(k + reach, line.candidate.size - 1)
    first, last = line.departures[low], line.departures[high]
    count = last.sinus_count - first.sinus_count
    out.share = 2 * count / (high - low + 1)
    out.steady = 4 * (last.sinus_steady - first.sinus_steady + 0.5) / (count + 1)
    out.change = 20 * (last.sinus_change - first.sinus_change + 0.07) / (count + 1)


@kernel
def _describe(
    n: int,
    e: Evidence,
    kept: Kept,
    tempo: Tempo,
    departures: Sequence[_Departure],
    signs: Sequence[Signs],
    odd: _Odd,
    skipped: int,
    table: Sequence[Features],
) -> None:
    beat, out = skipped + n, table[n]
    owner, block = tempo.owner[beat], _block_of(kept, tempo, beat)
    first, stop = kept.offsets[owner], kept.offsets[owner + 1]
    line = _Line(
        kept.candidate[first:stop], tempo.ticks[first + owner :], tempo.usual[first:stop], departures[first:stop]
    )
    k = beat - first
    _describe_form(e, kept.candidate[beat], departures[beat], block, out.form)
    _describe_timing(line, k, block, out.timing)
    _describe_neighbours(e, line, k, out.neighbours)
    _describe_kin(e, line, k, odd.beats[first : first + odd.count[owner]], odd.place[beat], out, out.kin)
    _describe_regularity(e, line, k, out.regularity)
    describe_atria(e, line.candidate, signs[first:stop], k, int(block.dominant), out.atria)
    _describe_polarity(e, kept.candidate[beat], int(block.dominant), out.polarities.dominant)
    _describe_polarity(e, kept.candidate[beat], kept.candidate[max(beat - 1, first)], out.polarities.before)
    _describe_polarity(e, kept.candidate[beat], kept.candidate[min(beat + 1, stop - 1)], out.polarities.after)
    _describe_multiples(line, k, out.multiples)
    _describe_sinus(line, k, 12, out.sinus_near)
    _describe_sinus(line, k, 40, out.sinus_far)


def features(backend: Backend, e: Evidence, kept: Kept) -> Iterator[tuple[int, Array]]:
    """The network's input for some of the beats at a time, after the number of the first."""
    beats, lists, tempo = kept.sample.size, kept.offsets.size - 1, tempo_of(backend, e, kept)
    departures = backend.empty((beats, width_of(_Departure)), np.float64)
    signs = backend.empty((beats, width_of(Signs)), np.float64)
    _measure_beat.on(backend, beats)(e, kept, tempo, departures, signs)
    odd = _Odd(*(backend.empty(size, np.int32) for size in (beats, lists, beats)))
    _follow_sinus.on(backend, lists)(e, kept, departures)
    _list_odd_beats.on(backend, lists)(kept, departures, odd)
    for piece in described_together(backend, beats):
        inputs = backend.empty((piece.stop - piece.start, width_of(Features)), np.float32)
        _describe.on(backend, piece.stop - piece.start)(e, kept, tempo, departures, signs, odd, piece.start, inputs)
        yield piece.start, inputs


class _Verdicts(NamedTuple):
    label: UInt8Array
    confidence: Float32Array
    fibrillation: Float32Array  # log-odds


@kernel
def _conclude(n: int, e: Evidence, kept: Kept, skipped: int, scores: Float32Matrix, out: _Verdicts) -> None:
    normal, supraventricular, ventricular, beat = scores[n, 0], scores[n, 1], scores[n, 2], skipped + n
    out.label[beat] = _NORMAL
    if max(supraventricular, ventricular) > normal:
        out.label[beat] = _VENTRICULAR if ventricular > supraventricular else _SUPRAVENTRICULAR
    odds = min(max(e.odds[kept.candidate[beat]], np.float32(-30)), np.float32(30))
    out.confidence[beat] = np.float32(1) / (np.float32(1) + math.exp(-odds))
    out.fibrillation[beat] = scores[n, FIBRILLATION]


def classify(backend: Backend, e: Evidence, kept: Kept, model: Model) -> tuple[dict[str, Array], Array]:
    """Each beat's `confidence` and `label`, and whether it is in atrial fibrillation."""
    out = _Verdicts(*(backend.empty(kept.sample.size, kind) for kind in (np.uint8, np.float32, np.float32)))
    for skipped, inputs in features(backend, e, kept):
        scores = backend.network(inputs, model.networks["label"])
        _conclude.on(backend, inputs.shape[0])(e, kept, skipped, scores, out)
    return {"confidence": out.confidence, "label": out.label}, settle(backend, kept, out.fibrillation, out.label)
