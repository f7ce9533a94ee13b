"""Draw training examples: stretches of the training records and generated ECG, augmented and made noisy."""

from collections import Counter

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample_poly

from gpuqrs.backends import get_backend
from gpuqrs.backends.base import Points
from gpuqrs.engine import scanning
from gpuqrs.engine.stages import WORKING_RATE_HZ, r_peak_filter
from gpuqrs.scoring.annotations import CLASS_OF_CODE, Annotations, Q
from gpuqrs.synthetic import ecg, noise
from training import non_ecg, pacing, recording, rhythms
from training.example import Example, log_uniform, within
from training.sources import CLASS_LABELLED, DATABASE_FRACTIONS, Source

# Many short examples teach more than a few long ones. They also stand for short records, with few beats to compare.
_SHORT_S = 16.0
_DURATION_PROBABILITIES = {_SHORT_S: 0.35, 40.0: 0.47, 120.0: 0.18}  # keyed by seconds
_RARE_WEIGHT = 2  # how many times as often a paced or fibrillating record is drawn as the others of its database


def _labelled_example(signal: np.ndarray, annotations: Annotations, start: int) -> Example:
    """Create an example from a signal that begins at sample `start` of an annotated record."""
    time, classes = (annotations.sample - start) / annotations.fs, CLASS_OF_CODE[annotations.code]
    is_beat = (classes <= Q) & (time >= 0) & (time < signal.size / annotations.fs)
    return Example(signal.astype(np.float64), annotations.fs, time[is_beat], classes[is_beat])


def _repeat_cycles(example: Example, duration_s: float) -> None:
    """Lengthen a short example beyond `duration_s` by repeating its whole cardiac cycles."""
    beats = example.beats
    start, stop = beats[1] - 0.35 * (beats[1] - beats[0]), beats[-1] - 0.35 * (beats[-1] - beats[-2])
    example.crop(start, stop - start)
    period, repeats = example.duration_s, int(duration_s / example.duration_s) + 1
    detrended = example.signal - np.linspace(example.signal[0], example.signal[-1], example.signal.size)
    example.signal, example.classes = np.tile(detrended, repeats), np.tile(example.classes, repeats)
    example.skipped = np.clip(example.skipped, 0, period)
    example.map_label_times(lambda times: np.concatenate([times + k * period for k in range(repeats)]))


def _draw_lead_weights(lead_count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a weight for each lead. Most often one lead is taken alone, and otherwise a projection between two."""
    chance, weights = rng.random(), np.zeros(lead_count)
    if chance < 0.55 or lead_count == 1:
        angle = 0.0
    elif chance < 0.72:
        angle = np.pi / 2
    else:
        angle = rng.uniform(-1.3, 1.3)
    first, second = rng.choice(lead_count, 2, replace=False) if lead_count > 2 else (0, lead_count - 1)
    weights[second] = np.sin(angle)
    weights[first] = np.cos(angle)
    return weights


def _shift_axis(example: Example, other_view: np.ndarray, rng: np.random.Generator) -> None:
    """Fade to another projection of the leads for some stretches, so that the beats change in shape and size.

    This imitates a change of posture, or a conduction block that comes and goes.
    """
    is_shifted = noise.random_envelope(other_view.size, example.fs, log_uniform(rng, 4, 60), 1, rng) > rng.uniform(
        0.8, 2
    )
    blend = uniform_filter1d(is_shifted.astype(float), round(0.5 * example.fs))
    usual, shifted = (view - np.median(view) for view in (example.signal, other_view))
    gain = log_uniform(rng, 0.15, 1.3) * usual.std() / (shifted.std() + 1e-6)
    example.signal, example.beats_on_r_peaks = (1 - blend) * usual + blend * gain * shifted, False


def _draw_recorded(sources: list[Source], duration_s: float, rng: np.random.Generator) -> Example:
    """Draw a random stretch of one of the training records in `sources`, as one lead or a mixture of two.

    A record that is shorter than `duration_s` gives a shorter example, which is sometimes lengthened by repetition.
    """
    record_counts = Counter(source.database for source in sources)
    weights = np.array([DATABASE_FRACTIONS[source.database] / record_counts[source.database] for source in sources])
    weights[[source.is_paced or source.fibrillation.size > 0 for source in sources]] *= _RARE_WEIGHT
    source = sources[rng.choice(len(sources), p=weights / weights.sum())]
    length = min(round(duration_s * source.fs), source.leads.shape[1])
    latest_start, ectopic = source.leads.shape[1] - length, source.ventricular_beats
    start, lead_weights = int(rng.integers(latest_start + 1)), _draw_lead_weights(len(source.leads), rng)
    if ectopic.size and rng.random() < 0.3:  # rare beats are the hard ones
        start = int(np.clip(rng.choice(ectopic) - rng.integers(length), 0, latest_start))
    leads = source.leads[:, start : start + length]
    example = _labelled_example(lead_weights @ leads, source.annotations, start)
    skipped = source.skipped - start / source.fs
    example.skipped = skipped[(skipped[:, 1] > 0) & (skipped[:, 0] < example.duration_s)]
    example.fibrillation, example.patients = source.fibrillation - start / source.fs, {source.patient}
    example.beats_on_r_peaks = source.database == "mitdb" and lead_weights[0] == 1
    example.has_valid_classes = source.database in CLASS_LABELLED or source.fibrillation.size > 0
    if source.database not in CLASS_LABELLED:
        example.classes[:], example.has_unknown_spikes = Q, True
    if len(leads) > 1 and rng.random() < 0.1:
        _shift_axis(example, _draw_lead_weights(len(leads), rng) @ leads, rng)
    if example.duration_s < duration_s / 3 and example.beats.size > 5 and rng.random() < 0.6:
        _repeat_cycles(example, 25)
    return example


def _draw_synthetic(duration_s: float, rng: np.random.Generator) -> Example:
    """Draw a synthetic ECG with a random rate, rhythm, shape and sampling rate, and a little white noise."""
    rhythm = str(rng.choice([name for name in ecg.RHYTHMS if name != "paced"]))
    heart = ecg.Heart(log_uniform(rng, 28, 235), rhythm, rng.uniform(0.2, 1))
    signals, annotations = ecg.generate(heart, duration_s, float(rng.choice([128, 250, 360, 500])), rng)
    example = _labelled_example(signals[0], annotations, 0)
    if rng.random() < 0.08:  # a lead whose P and T waves are flat
        example.signal = example.gaussians(example.beats, rng.uniform(0.007, 0.015))
    else:
        example.has_valid_classes = rhythm != "block" and heart.bpm < 190 and rng.random() < 0.5
    example.fibrillation = np.array([[-1, 1e9]] if rhythm == "fibrillation" else np.empty((0, 2)))
    example.signal += rng.choice([1e-5, 0.004, 0.01]) * rng.standard_normal(example.signal.size)
    return example


def _reshape_complexes(example: Example, rng: np.random.Generator) -> None:
    """Change the shape of the QRS complexes by rotating the phase and tilting the gain of their frequency band.

    This turns an RS into an R or an rSr', say, and so makes up for there being few patients to learn from.
    """
    angle, tilt, corner_hz = rng.uniform(-1.6, 1.6), rng.uniform(-0.5, 0.5), log_uniform(rng, 5, 15)

    def response(f: np.ndarray) -> np.ndarray:
        """Return the complex gain at the frequencies `f`, which is 1 well below the corner."""
        return np.exp((tilt + 1j * angle) * f**2 / (f**2 + corner_hz**2))

    example.signal, example.beats_on_r_peaks = noise.apply_response(example.signal, example.fs, response), False


def _move_to_r_peaks(example: Example) -> None:
    """Move each beat label to this lead's largest deflection within 60 ms.

    It is for labels that were placed loosely, or on another lead.
    """
    wave = scanning.single_row_batch(example.signal, example.fs, get_backend("cpu")).slope(WORKING_RATE_HZ)
    time = example.beats.astype(np.float32)
    labels = Points(np.zeros(time.size, np.int32), time, time)
    example.beats = wave.filter(r_peak_filter(WORKING_RATE_HZ)).extremum(labels, 0.06).time.astype(np.float64)


def _augment(example: Example, sources: list[Source], rng: np.random.Generator) -> None:
    """Apply random changes of time scale, rhythm and wave shape to an example, and sometimes add pacing.

    It works in place, may change `example.fs`, and moves the beat labels to the R peaks if they are not there.
    """
    stretch = float(np.exp(0.13 * rng.standard_normal())) if rng.random() < 0.7 else 1.0
    example.fs /= stretch
    example.map_label_times(lambda times: times * stretch)
    is_paced = rng.random() < 0.12
    if example.has_valid_classes and not is_paced and rng.random() < 0.28:
        if rng.random() < 0.6:
            rhythms.add_fibrillation(example, rng)
        else:
            rhythms.add_early_beats(example, rng)
    elif example.has_valid_classes and rng.random() < 0.12:
        rhythms.hide_p_waves(example, rng)
    if rng.random() < 0.23:
        rhythms.add_ventricular_beats(example, sources, rng)
    if not is_paced and rng.random() < 0.12:
        rhythms.add_av_block(example, rng)
    rhythms.change_waves(example, rng)
    if example.beats.size and rng.random() < 0.16:
        rhythms.change_rate(example, rng)
    if rng.random() < 0.2:
        _reshape_complexes(example, rng)
    if not example.beats_on_r_peaks:
        _move_to_r_peaks(example)
    if is_paced:
        if example.fs < 200 and rng.random() < 0.85:
            example.signal, example.fs = resample_poly(example.signal, 2, 1, padtype="edge"), 2 * example.fs
        pacing.add_pacing(example, sources, rng)


def draw_example(sources: list[Source], recorded_noise: list[np.ndarray], rng: np.random.Generator) -> Example:
    """Draw one finished example: recorded ECG, synthetic ECG or no ECG, with random augmentations and noise."""
    chance, duration_s = (
        rng.random(),
        rng.choice(list(_DURATION_PROBABILITIES), p=list(_DURATION_PROBABILITIES.values())),
    )
    if chance < 0.045:
        example = non_ecg.draw_example(duration_s, recorded_noise, rng)
    else:
        example = _draw_synthetic(duration_s, rng) if chance < 0.15 else _draw_recorded(sources, duration_s, rng)
        if np.count_nonzero(~within(example.beats, example.skipped)) < 4:
            return draw_example(sources, recorded_noise, rng)
        beat_samples = np.rint(example.beats * example.fs).astype(int)
        example.qrs_amplitude = np.sqrt(8 * noise.signal_power(example.signal, example.fs, beat_samples)) + 1e-3
        is_hard_already = example.has_unknown_spikes and rng.random() < 0.4
        if not is_hard_already and (chance >= 0.15 or rng.random() < 0.5):
            _augment(example, sources, rng)
        elif not example.beats_on_r_peaks:
            _move_to_r_peaks(example)
        if not is_hard_already:
            recording.add_noise(example, recorded_noise, rng)
        recording.change_recording(example, recorded_noise, rng)
    if duration_s == _SHORT_S:
        example.crop(0, rng.choice([10, log_uniform(rng, 1.5, 16)]))
    example.signal = example.signal.astype(np.float32)
    return example
