"""Test the postprocess rules of `learned` on candidates whose logits and shapes are given explicitly."""

from typing import NamedTuple

import numpy as np
import pytest

from gpuqrs.backends import get_backend
from gpuqrs.detectors.learned import evidence
from gpuqrs.detectors.learned.evidence import LOGIT_STEP, SUMMARY_STEP, Evidence, ShapeLogits
from gpuqrs.detectors.learned.postprocess import postprocess_logits
from gpuqrs.detectors.learned.postprocess.signal_means import SEGMENT_CANDIDATES
from gpuqrs.engine.candidates import Timeline


class Peak(NamedTuple):
    """Describe a candidate, by default a clear beat.

    `by_shape`, `logit` and `spike` are logits. Peaks with the same `shape` are alike, and the others not at all.
    """

    time: float
    by_shape: float = 6
    logit: float = 6
    height: float = 0
    shape: int = 0
    polarity: int = 1
    spike: float = -9
    breadth: float = 0.3
    t_wave: float = 0.6
    noise: float = 0.2


def rescored(signals, backend):
    """Apply the rules to several lists of sorted peaks at once, and return all the new logits."""
    peaks, offsets = [peak for signal in signals for peak in signal], np.cumsum([0, *map(len, signals)])
    columns, count = Peak(*map(np.array, zip(*peaks, strict=True))), len(peaks)
    by_shape = np.zeros((count, len(ShapeLogits.__annotations__)), np.int8)
    for name, logits in {"beat": columns.by_shape, "spike": columns.spike}.items():
        by_shape[:, list(ShapeLogits.__annotations__).index(name)] = logits / LOGIT_STEP
    summary = np.zeros((count, evidence.SUMMARY_WIDTH), np.int8)
    summary[np.arange(count), evidence.FIRST_COMPONENT + columns.shape] = 100
    summary[:, evidence.POLARITY] = columns.polarity
    summary[:, evidence.BREADTH] = columns.breadth / SUMMARY_STEP
    summary[:, evidence.T_WAVE] = columns.t_wave / SUMMARY_STEP
    summary[:, evidence.NOISE] = columns.noise / SUMMARY_STEP
    put, lengths, sample = backend.put, np.full(len(signals), 600_000), (1000 * columns.time).astype(np.int64)
    candidates = Evidence(
        timeline=Timeline(put(offsets), put(lengths), put(sample), 1000.0),
        time=put(columns.time.astype(np.float64)),
        height=put(columns.height.astype(np.float32)),
        by_shape=put(by_shape),
        summary=put(summary),
        inverse_norm=put(np.full(count, 1 / 100, np.float32)),
        logit=put(columns.logit.astype(np.float32)),
    )
    postprocess_logits(backend, candidates)
    return backend.download([candidates.logit])[0]


def kept(peaks):
    """Apply the rules, and return the times of the peaks that end up with a positive logit."""
    peaks = sorted(peaks)
    return {peak.time for peak, logit in zip(peaks, rescored([peaks], get_backend("cpu")), strict=True) if logit > 0}


def times(peaks):
    return {peak.time for peak in peaks}


def beats_around(gap):
    return [Peak(second) for second in range(40) if second not in gap]


def test_two_shoulders_of_a_complex_cannot_rule_each_other_out():
    beats = beats_around([20])
    shoulders = [Peak(20, by_shape=4, logit=-1, shape=1), Peak(20.08, by_shape=5, logit=-0.5, shape=2)]
    assert kept(beats + shoulders) == times(beats) | {20.08}


def test_two_peaks_of_noise_do_not_make_a_beat():
    beats = beats_around([20])
    noise = [Peak(20, by_shape=-1, logit=-1, shape=1), Peak(20.08, by_shape=0, logit=-0.5, shape=2)]
    assert kept(beats + noise) == times(beats)


def test_a_run_of_two_pronged_complexes_is_restored():
    gap = range(15, 25)
    first = [Peak(second, by_shape=0.5, logit=-5, shape=1 + second % 4) for second in gap]
    second = [Peak(second + 0.12, by_shape=-0.5, logit=-6, height=-1, shape=5) for second in gap]
    assert kept(beats_around(gap) + first + second) == times(beats_around(gap) + first)
    assert kept(beats_around(gap) + first) == times(beats_around(gap))


@pytest.mark.parametrize(
    ("changes", "is_restored"),
    [({}, True), ({"shape": 1}, False), ({"polarity": -1}, False), ({"height": -2}, False), ({"time": 21.3}, False)],
)
def test_a_dropped_peak_that_resembles_the_beats_is_restored(changes, is_restored):
    dropped = Peak(20, by_shape=3, logit=-3)._replace(**changes)
    assert (dropped.time in kept([*beats_around([20]), dropped])) == is_restored


def broad_waves(seconds, **changes):
    return [Peak(second, by_shape=-0.25, logit=-5, shape=1, breadth=0.9)._replace(**changes) for second in seconds]


@pytest.mark.parametrize("seconds", [range(15, 25), range(40)], ids=["a stretch", "the whole lead"])
@pytest.mark.parametrize("breadth", [0.9, 0.2], ids=["broad", "ringing"])
def test_a_series_of_uncertain_complexes_is_a_rhythm(seconds, breadth):
    assert kept(beats_around(seconds) + broad_waves(seconds, breadth=breadth)) >= set(seconds[1:-1])


@pytest.mark.parametrize(
    "changes", [{"by_shape": -1.5}, {"height": -1.5}, {"spike": -1}], ids=["pulses", "P waves", "pacing spikes"]
)
def test_other_broad_waves_are_no_rhythm(changes):
    gap = range(15, 25)
    assert kept(beats_around(gap) + broad_waves(gap, **changes)) == times(beats_around(gap))


def test_tall_waves_between_beats_are_not_restored():
    beats = beats_around([])
    assert kept(beats + broad_waves(np.arange(40) + 0.4)) == times(beats)


def test_a_few_similar_peaks_among_many_others_are_noise():
    assert kept([Peak(k / 2, by_shape=0, logit=-5, shape=k % 4, breadth=0.9) for k in range(80)]) == set()


def waves_after(beats, lags):
    wave = Peak(0, by_shape=-3, logit=5, height=-1.5, shape=1, breadth=0.9)
    return [wave._replace(time=beat.time + lag) for beat, lag in zip(beats, lags, strict=False)]


def test_a_wave_at_the_same_lag_after_every_beat_is_no_beat():
    beats = beats_around([])
    assert kept(beats + waves_after(beats, [0.35] * 40)) == times(beats)


def test_broad_early_beats_are_not_taken_for_t_waves():
    beats = beats_around([])
    at_any_lag = waves_after(beats, [0.25, 0.35, 0.45, 0.55, 0.65])
    in_bigeminy = [wave._replace(by_shape=2) for wave in waves_after(beats, [0.45] * 40)]
    for early in (at_any_lag, in_bigeminy):
        assert kept(beats + early) == times(beats + early)


def spikes_without_t_waves(seconds):
    return [Peak(second, by_shape=2, logit=4, shape=1, spike=-1, t_wave=0.1) for second in seconds]


def test_a_run_of_spikes_with_no_waves_is_no_rhythm():
    gap = range(15, 25)
    assert kept(beats_around(gap) + spikes_without_t_waves(gap)) == times(beats_around(gap))


def test_beats_that_are_marked_on_their_spikes_end_such_a_run():
    gap = range(15, 25)
    paced = [beat._replace(spike=0) for beat in beats_around(gap)]
    assert kept(paced + spikes_without_t_waves(gap)) == times(paced)


@pytest.mark.parametrize("seconds", [range(15, 18), range(40)], ids=["a few", "the whole lead"])
def test_narrow_beats_may_lack_a_t_wave(seconds):
    assert kept(beats_around(seconds) + spikes_without_t_waves(seconds)) == set(range(40))


def test_of_two_interleaved_series_the_likelier_is_restored():
    complexes, t_waves = broad_waves(range(1, 16), by_shape=0), broad_waves(np.arange(16) + 0.5, shape=2)[:-1]
    assert kept(complexes + t_waves) == times(complexes)


def test_a_dropped_run_may_span_many_segments():
    run = [Peak(20 + k / 16, by_shape=3, logit=-5, shape=1 + k % 13, height=-2) for k in range(4 * SEGMENT_CANDIDATES)]
    beats = beats_around(range(20, 37))
    assert kept(beats + run) == times(beats + run)


def test_a_run_of_spikes_may_span_many_segments():
    beats = beats_around([])
    assert kept(beats + spikes_without_t_waves(range(40, 40 + 4 * SEGMENT_CANDIDATES))) == times(beats)


def work_for_every_rule():
    """Return sorted peaks from 0 to 250 s, among which every rule changes a logit."""
    peaks = [Peak(20, by_shape=4, logit=-1, shape=1), Peak(20.08, by_shape=5, logit=-0.5, shape=2)]
    peaks += [Peak(25, by_shape=3, logit=-3), Peak(27.5, by_shape=1, logit=3, height=-6)]
    peaks += [Peak(second, by_shape=3, logit=-5, shape=1 + second % 4) for second in range(30, 40)]
    peaks += broad_waves(range(50, 60)) + spikes_without_t_waves(range(70, 80))
    peaks += [Peak(second, by_shape=1, logit=2) for second in range(120, 220)]
    taken = times(peaks)
    beats = [Peak(second) for second in range(250) if second not in taken]
    return sorted(peaks + beats + waves_after([Peak(second) for second in range(90, 100)], [0.35] * 10))


def test_the_logits_depend_neither_on_the_seams_nor_on_the_other_signals(backend):
    peaks = work_for_every_rule()
    expected = rescored([peaks], get_backend("cpu"))
    changed = {peak.time for peak, logit in zip(peaks, expected, strict=True) if logit != peak.logit}
    assert changed >= {20.08, 25, 27.5, 35, 55, 75, 95.35, 170}
    signals, wanted = [], []
    for shift in range(SEGMENT_CANDIDATES + 2):
        lead_in = [Peak(second - shift) for second in range(shift)]
        tall = [beat._replace(height=8, t_wave=0) for beat in lead_in]
        signals += [tall, lead_in + peaks]
        wanted += [[beat.logit for beat in tall + lead_in], expected]
    np.testing.assert_allclose(rescored(signals, backend), np.concatenate(wanted), atol=1e-5)
