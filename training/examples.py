"""Training signals: stretches of the fitting records and generated hearts, distorted and made noisy."""

from collections import Counter

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample_poly

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Points
from gpuqrs.engine import scanning
from gpuqrs.engine.stages import WORKING_RATE, wave_filter
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, Q
from gpuqrs.synthetic import ecg, noise
from training import non_ecg, pacing, recording, rhythms
from training.example import Example, log_uniform, within
from training.sources import CLASSED, SHARES, Source

# Many examples teach more than long ones. A short record also has few beats to compare with.
_SHORT = 16.0
_SECONDS = {_SHORT: 0.35, 40.0: 0.47, 120.0: 0.18}
_RARE_WEIGHT = 2  # of a paced or fibrillating record, against the others of its database


def _labelled(signal: np.ndarray, marks: Annotations, start: int) -> Example:
    time, classes = (marks.sample - start) / marks.fs, CLASS_OF_CODE[marks.code]
    beats = (classes <= Q) & (time >= 0) & (time < signal.size / marks.fs)
    return Example(signal.astype(np.float64), marks.fs, time[beats], classes[beats])


def _repeat(example: Example, seconds: float) -> None:
    """Lengthen a short record by playing its whole cycles again and again."""
    beats = example.beats
    start, stop = beats[1] - 0.35 * (beats[1] - beats[0]), beats[-1] - 0.35 * (beats[-1] - beats[-2])
    example.crop(start, stop - start)
    period, times = example.seconds, int(seconds / example.seconds) + 1
    level = example.signal - np.linspace(example.signal[0], example.signal[-1], example.signal.size)
    example.signal, example.classes = np.tile(level, times), np.tile(example.classes, times)
    example.skipped = np.clip(example.skipped, 0, period)
    example.move_marks(lambda marks: np.concatenate([marks + k * period for k in range(times)]))


def _mixture(leads: int, rng: np.random.Generator) -> np.ndarray:
    """Mostly one lead as it is, and otherwise a view between two."""
    chance, weights = rng.random(), np.zeros(leads)
    angle = 0.0 if chance < 0.55 or leads == 1 else np.pi / 2 if chance < 0.72 else rng.uniform(-1.3, 1.3)
    first, second = rng.choice(leads, 2, replace=False) if leads > 2 else (0, leads - 1)
    weights[second] = np.sin(angle)
    weights[first] = np.cos(angle)
    return weights


def _turn_heart(example: Example, other_view: np.ndarray, rng: np.random.Generator) -> None:
    """For stretches the beats have another shape and size, as with a new posture or a block that comes and goes."""
    is_turned = noise.swell(other_view.size, example.fs, log_uniform(rng, 4, 60), 1, rng) > rng.uniform(0.8, 2)
    share = uniform_filter1d(is_turned.astype(float), round(0.5 * example.fs))
    usual, turned = (view - np.median(view) for view in (example.signal, other_view))
    gain = log_uniform(rng, 0.15, 1.3) * usual.std() / (turned.std() + 1e-6)
    example.signal, example.precise = (1 - share) * usual + share * gain * turned, False


def _recorded(sources: list[Source], seconds: float, rng: np.random.Generator) -> Example:
    sizes = Counter(source.database for source in sources)
    weights = np.array([SHARES[source.database] / sizes[source.database] for source in sources])
    weights[[source.is_paced or source.fibrillation.size > 0 for source in sources]] *= _RARE_WEIGHT
    source = sources[rng.choice(len(sources), p=weights / weights.sum())]
    length = min(round(seconds * source.fs), source.leads.shape[1])
    latest, ectopic = source.leads.shape[1] - length, source.ventricular
    start, mixture = int(rng.integers(latest + 1)), _mixture(len(source.leads), rng)
    if ectopic.size and rng.random() < 0.3:  # rare beats are the hard ones
        start = int(np.clip(rng.choice(ectopic) - rng.integers(length), 0, latest))
    leads = source.leads[:, start : start + length]
    example = _labelled(mixture @ leads, source.annotations, start)
    skipped = source.skipped - start / source.fs
    example.skipped = skipped[(skipped[:, 1] > 0) & (skipped[:, 0] < example.seconds)]
    example.fibrillation, example.patients = source.fibrillation - start / source.fs, {source.patient}
    example.precise = source.database == "mitdb" and mixture[0] == 1
    example.natural = source.database in CLASSED or source.fibrillation.size > 0
    if source.database not in CLASSED:
        example.classes[:], example.has_unknown_spikes = Q, True
    if len(leads) > 1 and rng.random() < 0.1:
        _turn_heart(example, _mixture(len(leads), rng) @ leads, rng)
    if example.seconds < seconds / 3 and example.beats.size > 5 and rng.random() < 0.6:
        _repeat(example, 25)
    return example


def _generated(seconds: float, rng: np.random.Generator) -> Example:
    rhythm = str(rng.choice([name for name in ecg.RHYTHMS if name != "paced"]))
    heart = ecg.Heart(log_uniform(rng, 28, 235), rhythm, rng.uniform(0.2, 1))
    signals, marks = ecg.generate(heart, seconds, float(rng.choice([128, 250, 360, 500])), rng)
    example = _labelled(signals[0], marks, 0)
    if rng.random() < 0.08:  # a lead whose P and T waves are flat
        example.signal = example.bumps(example.beats, rng.uniform(0.007, 0.015))
    else:
        example.natural = rhythm != "block" and heart.bpm < 190 and rng.random() < 0.5
    example.fibrillation = np.array([[-1, 1e9]] if rhythm == "fibrillation" else np.empty((0, 2)))
    example.signal += rng.choice([1e-5, 0.004, 0.01]) * rng.standard_normal(example.signal.size)
    return example


def _reshape_complexes(example: Example, rng: np.random.Generator) -> None:
    """There are few patients to learn from. Turning the phase of the QRS band makes an R of an RS, or an rSr'."""
    angle, tilt, corner = rng.uniform(-1.6, 1.6), rng.uniform(-0.5, 0.5), log_uniform(rng, 5, 15)

    def response(f: np.ndarray) -> np.ndarray:
        return np.exp((tilt + 1j * angle) * f**2 / (f**2 + corner**2))

    example.signal, example.precise = noise.shaped(example.signal, example.fs, response), False


def _move_to_r_peaks(example: Example) -> None:
    """Labels that were placed on another lead, or loosely, go to this lead's largest deflection."""
    wave = scanning.one_row(example.signal, example.fs, get_backend("cpu")).slope(WORKING_RATE)
    time = example.beats.astype(np.float32)
    labels = Points(np.zeros(time.size, np.int32), time, time)
    example.beats = wave.filter(wave_filter(WORKING_RATE)).extremum(labels, 0.06).time.astype(np.float64)


def _distort(example: Example, sources: list[Source], rng: np.random.Generator) -> None:
    stretch = float(np.exp(0.13 * rng.standard_normal())) if rng.random() < 0.7 else 1.0
    example.fs /= stretch
    example.move_marks(lambda marks: marks * stretch)
    is_paced = rng.random() < 0.12
    if example.natural and not is_paced and rng.random() < 0.28:
        (rhythms.fibrillate if rng.random() < 0.6 else rhythms.add_early_beats)(example, rng)
    elif example.natural and rng.random() < 0.12:
        rhythms.hide_p_waves(example, rng)
    if rng.random() < 0.23:
        rhythms.transplant(example, sources, rng)
    if not is_paced and rng.random() < 0.12:
        rhythms.block(example, rng)
    rhythms.change_waves(example, rng)
    if example.beats.size and rng.random() < 0.16:
        rhythms.change_rate(example, rng)
    if rng.random() < 0.2:
        _reshape_complexes(example, rng)
    if not example.precise:
        _move_to_r_peaks(example)
    if is_paced:
        if example.fs < 200 and rng.random() < 0.85:
            example.signal, example.fs = resample_poly(example.signal, 2, 1, padtype="edge"), 2 * example.fs
        pacing.pace(example, sources, rng)


def draw(sources: list[Source], recorded: list[np.ndarray], rng: np.random.Generator) -> Example:
    chance, seconds = rng.random(), rng.choice(list(_SECONDS), p=list(_SECONDS.values()))
    if chance < 0.045:
        example = non_ecg.draw(seconds, recorded, rng)
    else:
        example = _generated(seconds, rng) if chance < 0.15 else _recorded(sources, seconds, rng)
        if np.count_nonzero(~within(example.beats, example.skipped)) < 4:
            return draw(sources, recorded, rng)
        at = np.rint(example.beats * example.fs).astype(int)
        example.size = np.sqrt(8 * noise.signal_power(example.signal, example.fs, at)) + 1e-3
        is_hard_already = example.has_unknown_spikes and rng.random() < 0.4
        if not is_hard_already and (chance >= 0.15 or rng.random() < 0.5):
            _distort(example, sources, rng)
        elif not example.precise:
            _move_to_r_peaks(example)
        if not is_hard_already:
            recording.add_noise(example, recorded, rng)
        recording.change_recording(example, recorded, rng)
    if seconds == _SHORT:
        example.crop(0, rng.choice([10, log_uniform(rng, 1.5, 16)]))
    example.signal = example.signal.astype(np.float32)
    return example
