"""Augment an example with other rhythms and wave shapes, made from the beats that it has.

The augmentations change the example in place, with its labels.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpuqrs.scoring.annotations import N, S, V
from gpuqrs.synthetic import noise
from training.example import Example, log_uniform, random_sign, within
from training.sources import Source


def _warp_intervals(example: Example, speeds: np.ndarray) -> None:
    """Play each RR interval at its own speed, leaving the QRS complexes as they are.

    `speeds` has an entry for the interval that ends at each beat, and one for the stretch after the last beat.
    """
    outside_qrs = 1 - np.minimum(1.6 * example.gaussians(example.beats, 0.06), 1)
    interval = np.searchsorted(example.beats, np.arange(example.signal.size) / example.fs)
    example.warp(np.exp(np.log(speeds)[interval] * outside_qrs))


def change_rate(example: Example, rng: np.random.Generator) -> None:
    """Change the heart rate by a random factor.

    Half the time the rate also rises and falls with each breath, which makes no beat premature.
    """
    count, beats_per_breath = example.beats.size + 1, rng.uniform(3.5, 9)
    breathing = (rng.random() < 0.5) * rng.uniform(0.03, 0.25) * np.sin(2 * np.pi * np.arange(count) / beats_per_breath)
    speed = log_uniform(rng, 0.5, 4.5)
    _warp_intervals(example, speed * np.exp(breathing / max(speed, 1)))
    example.has_valid_classes &= speed < 3 and not (speed < 0.8 and (example.classes == S).any())


def _remove_p_waves(example: Example, chosen: np.ndarray) -> None:
    """Flatten the P waves before the beats that the mask `chosen` selects, but keep the high-frequency noise.

    Ventricular beats are left alone.
    """
    beats, original = example.beats, example.signal.copy()
    high_frequencies = original - gaussian_filter1d(original, 0.008 * example.fs)
    for k in np.flatnonzero(chosen & (example.classes != V)):
        example.flatten(max(beats[k] - 0.34, beats[k - 1] + 0.34 if k else 0), beats[k] - 0.065)
    example.signal += np.where(example.signal != original, high_frequencies, 0)


def hide_p_waves(example: Example, rng: np.random.Generator) -> None:
    """Shrink all P waves. In many leads they are too small to see, and that alone does not mean fibrillation."""
    original, remaining = example.signal.copy(), rng.uniform(0, 0.4)
    _remove_p_waves(example, np.ones(example.beats.size, bool))
    example.signal += remaining * (original - example.signal)


def add_fibrillation(example: Example, rng: np.random.Generator) -> None:
    """Simulate atrial fibrillation: remove the P waves, add fibrillatory waves, and make the intervals irregular."""
    beats, time = example.beats, np.arange(example.signal.size) / example.fs
    span = np.sort(rng.uniform(-0.3, 1.3, (1, 2))) * example.duration_s if rng.random() < 0.3 else np.array([[-1, 1e9]])
    inside = within(beats, span)
    _remove_p_waves(example, inside)
    frequency_hz, bandwidth_hz = rng.uniform(4, 9), log_uniform(rng, 0.3, 3)
    waves = noise.apply_response(
        rng.standard_normal(time.size), example.fs, lambda f: 1 / (1 + ((f - frequency_hz) / bandwidth_hz) ** 2)
    )
    example.signal += within(time, span) * waves / waves.std() * example.qrs_amplitude * log_uniform(rng, 0.003, 0.07)
    example.classes = np.where(inside & (example.classes == S), N, example.classes).astype(np.uint8)
    example.fibrillation = np.concatenate([example.fibrillation, span])
    speeds = np.exp(rng.uniform(-0.2, 0.9) + log_uniform(rng, 0.11, 0.45) * rng.standard_normal(beats.size + 1))
    _warp_intervals(example, np.where(np.append(inside, False), speeds, 1))


def add_early_beats(example: Example, rng: np.random.Generator) -> None:
    """Make some beats premature atrial ones, alone or in runs, and mostly with a different P wave.

    A quarter of the time it simulates a sick sinus node, which leaves long pauses between the runs.
    """
    count = example.beats.size
    is_sick_sinus = rng.random() < 0.25
    median_rr_s = float(np.median(np.diff(example.beats)))
    run_length, chance = (rng.integers(2, 6), 0.4) if is_sick_sinus else (rng.choice([1, 1, 1, 2, 3, 5, 7]), 0.25)
    early = np.convolve(rng.random(count + 1) < rng.uniform(0.12, 1) * chance, np.ones(run_length))[: count + 1] > 0
    early[:-1] &= ~within(example.beats, example.fibrillation)
    early_interval = rng.uniform(0.45, 0.85) if is_sick_sinus else rng.uniform(0.33, 0.8)
    sinus_interval = early_interval * (log_uniform(rng, 1.8, 4) if is_sick_sinus else log_uniform(rng, 1.3, 2.2))
    speeds = median_rr_s / np.where(early, early_interval, sinus_interval)
    speeds[1:] *= np.where(early[:-1] & ~early[1:], rng.uniform(0.75, 1), 1)
    speeds *= np.exp((0.04 + 0.12 * (is_sick_sinus & ~early)) * rng.random() * rng.standard_normal(count + 1))
    changed = early[:-1] & (example.classes == N)
    example.classes = np.where(changed, S, example.classes).astype(np.uint8)
    p_waves = example.beats[changed] - rng.uniform(0.11, 0.2)
    example.signal += example.gaussians(
        p_waves, rng.uniform(0.015, 0.028), example.qrs_amplitude * rng.uniform(-0.1, 0.1)
    )
    _warp_intervals(example, speeds)


def draw_ventricular_beat(
    example: Example, sources: list[Source], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Cut a ventricular beat from a random record, and return its time axis in seconds and its wave.

    The wave has a peak-to-peak amplitude of 1. The record's patient is added to `example.patients`.
    """
    donors = [source for source in sources if source.ventricular_beats.size > 3]
    donor, lags = donors[rng.integers(len(donors))], np.arange(-0.13, 0.45, 0.002)
    example.patients.add(donor.patient)
    sample, half_length = rng.choice(donor.ventricular_beats), round(donor.fs)
    piece = donor.leads[int(rng.random() < 0.3), max(sample - half_length, 0) : sample + half_length]
    wave = np.interp(min(sample, half_length) + lags * donor.fs * rng.uniform(0.85, 1.2), np.arange(piece.size), piece)
    wave = (wave - np.linspace(wave[0], wave[-1], wave.size)) * np.minimum(np.hanning(lags.size) * 12, 1)
    return lags, wave * random_sign(rng) / (np.ptp(wave) + 1e-3)


def add_ventricular_beats(example: Example, sources: list[Source], rng: np.random.Generator) -> None:
    """Add ventricular beats from a random record: between two beats, in place of one, in runs, or as bigeminy."""
    (lags, wave), beats = draw_ventricular_beat(example, sources, rng), example.beats
    coupling_s = rng.triangular(0.3, 0.4, 0.6)
    style = rng.random()
    is_bigeminy = rng.random() < 0.45
    probability = 1 if is_bigeminy else log_uniform(rng, 0.02, 0.4)
    added, kept, k = [], np.ones(beats.size, bool), 0
    while k < beats.size - 2:
        if rng.random() < probability and beats[k + 1] - beats[k] > coupling_s + 0.05:
            run_length = (
                rng.choice([2, 2, 3, 3, 5, 10, 25]) if style < 0.45 and not is_bigeminy and rng.random() < 0.6 else 1
            )
            times = beats[k] + coupling_s + np.arange(run_length) * rng.uniform(0.23, 0.5)
            pause_s = 0.3 if style > 0.7 or run_length > 1 else 0.65  # the shorter pause lets a beat be interpolated
            while k < beats.size - 2 and beats[k + 1] < times[-1] + pause_s:
                k += 1
                kept[k] = False
                example.erase_beat(k)
            added += [time for time in times if time < beats[k + 1] - 0.25]
        k += 1
    # A normal beat that is both tiny and close behind a ventricular one could not be told from a P wave on its T.
    amplitude = example.qrs_amplitude * log_uniform(rng, 0.5, 10 if is_bigeminy and style <= 0.7 else 3)
    example.add_wave(np.array(added), lags, wave, amplitude * rng.uniform(0.8, 1.2, len(added)))
    example.keep_beats(kept)
    example.add_beats(np.array(added), V)


def add_av_block(example: Example, rng: np.random.Generator) -> None:
    """Simulate atrioventricular block by removing beats and leaving their P waves.

    Beats are dropped now and then, in a ratio of 2:1 or 3:1, or throughout a long standstill.
    """
    beats, style = example.beats, rng.random()
    if style < 0.35:
        dropped = np.convolve(rng.random(beats.size) < 0.04, np.ones(rng.integers(1, 5)))[: beats.size] > 0
    elif style < 0.65:
        is_blocked = noise.random_envelope(beats.size, 1, log_uniform(rng, 8, 80), 1, rng) > 0.9
        dropped = is_blocked & (np.arange(beats.size) % rng.choice([2, 2, 2, 3]) > 0)
    else:
        start = rng.uniform(0.1, 0.7) * example.duration_s
        dropped = (beats > start) & (beats < start + rng.uniform(3, 50))
    if rng.random() < 0.5:
        example.signal += example.gaussians(
            beats - rng.uniform(0.13, 0.2), rng.uniform(0.016, 0.03), example.qrs_amplitude * rng.uniform(-0.2, 0.2)
        )
    onset_s, noise_level = rng.uniform(0.06, 0.11), np.median(np.abs(np.diff(example.signal)))
    for k in np.flatnonzero(dropped):
        following = beats[k + 1] if k + 1 < beats.size else np.inf
        example.flatten(beats[k] - onset_s, min(beats[k] + 0.6, max(following - 0.26, beats[k] + 0.2)))
    example.signal += rng.uniform(0, 0.7) * noise_level * rng.standard_normal(example.signal.size)
    example.has_valid_classes &= style < 0.65 and not (example.classes == S).any()
    gaps = np.append(False, dropped)[np.append(~dropped, True)]
    example.keep_beats(~dropped)
    if style < 0.2:  # the P wave was early, and reset the sinus node
        _warp_intervals(example, np.where(gaps, rng.uniform(1, 1.25), 1))


def _shrink_complexes(example: Example, rng: np.random.Generator) -> None:
    """Imitate a lead at right angles to the QRS axis: a small, often fragmented complex among normal P and T waves."""
    beats, gain = example.beats[example.classes != V], log_uniform(rng, 0.1, 0.6)
    example.scale_waves(beats, 0.035, gain, 0.05)
    amplitude = gain * example.qrs_amplitude
    if rng.random() < 0.5:
        lags = np.arange(-0.08, 0.08, 0.001)
        notches = np.sin(2 * np.pi * (lags * rng.uniform(12, 30) + rng.random())) * np.hanning(lags.size)
        example.add_wave(beats, lags, notches, amplitude * rng.uniform(0.2, 0.6))
    if rng.random() < 0.5:
        sinus, height = (
            beats[~within(beats, example.fibrillation)],
            amplitude * rng.uniform(0.3, 1.2) * random_sign(rng),
        )
        example.signal += example.gaussians(sinus - rng.uniform(0.13, 0.22), rng.uniform(0.018, 0.03), height)
    example.qrs_amplitude *= max(gain, 0.35)


def change_waves(example: Example, rng: np.random.Generator) -> None:
    """Randomly change the heights of the P waves, QRS complexes and T waves, and the width of the complexes."""
    beats, ventricular, amplitude = example.beats, example.beats[example.classes == V], example.qrs_amplitude
    rr_s = float(np.median(np.diff(beats))) if beats.size > 1 else 1.0
    if rng.random() < 0.08:
        _shrink_complexes(example, rng)
        amplitude = example.qrs_amplitude
    if rng.random() < 0.15:  # T waves up to twice as tall as R
        lag_s, height = (
            rng.uniform(0.2, 0.34) * min(rr_s, 1) ** 0.5,
            amplitude * rng.uniform(0.2, 1.6) * random_sign(rng),
        )
        example.signal += example.gaussians(beats + lag_s, rng.uniform(0.028, 0.06), height)
    if rng.random() < 0.08:  # tall P waves
        height, sinus = amplitude * 0.25 * rng.standard_normal(), beats[~within(beats, example.fibrillation)]
        example.signal += example.gaussians(sinus - rng.uniform(0.13, 0.28), rng.uniform(0.016, 0.03), height)
    if rng.random() < 0.3:  # small or large ectopic beats, and now and then a small normal one
        chosen = ventricular if rng.random() < 0.7 else beats[rng.random(beats.size) < 0.05]
        example.scale_waves(chosen + 0.03, 0.09, log_uniform(rng, 0.25, 2.2), 0.3)
    if rng.random() < 0.14:  # complexes almost as narrow as a pacing spike, with T waves that may be flat or peaked
        example.scale_waves(beats + 0.26 * min(rr_s, 1) ** 0.5, 0.05, rng.uniform(0, 1), 0.15)
        lag_s, height = (
            rng.uniform(0.24, 0.34) * min(rr_s, 1) ** 0.5,
            amplitude * log_uniform(rng, 0.02, 0.4) * random_sign(rng),
        )
        example.signal += example.gaussians(beats + lag_s, rng.uniform(0.022, 0.045), height)
        normal = beats[example.classes != V]
        example.warp(np.exp(np.log(rng.uniform(1.1, 1.7)) * np.minimum(1.3 * example.gaussians(normal, 0.05), 1)))
    elif rng.random() < 0.28:  # wider complexes
        chosen = ventricular if rng.random() < 0.6 else beats
        if chosen.size:
            example.warp(np.exp(np.log(rng.uniform(0.48, 1)) * np.minimum(1.3 * example.gaussians(chosen, 0.06), 1)))
