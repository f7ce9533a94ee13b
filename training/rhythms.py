"""Other rhythms and waves, made from the beats that an example has."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gpuqrs.scoring.annotations import N, S, V
from gpuqrs.synthetic import noise
from training.example import Example, either_sign, log_uniform, within
from training.sources import Source


def _hurry(example: Example, speeds: np.ndarray) -> None:
    """Play the interval that ends at each beat, and the last, at its own speed. QRS complexes stay as they are."""
    between = 1 - np.minimum(1.6 * example.bumps(example.beats, 0.06), 1)
    interval = np.searchsorted(example.beats, np.arange(example.signal.size) / example.fs)
    example.warp(np.exp(np.log(speeds)[interval] * between))


def change_rate(example: Example, rng: np.random.Generator) -> None:
    """Half of these hearts also quicken and slow with each breath, which makes no beat early."""
    count, period = example.beats.size + 1, rng.uniform(3.5, 9)
    breathing = (rng.random() < 0.5) * rng.uniform(0.03, 0.25) * np.sin(2 * np.pi * np.arange(count) / period)
    speed = log_uniform(rng, 0.5, 4.5)
    _hurry(example, speed * np.exp(breathing / max(speed, 1)))
    example.natural &= speed < 3 and not (speed < 0.8 and (example.classes == S).any())


def _without_p_waves(example: Example, chosen: np.ndarray) -> None:
    """Before the chosen beats. The finest noise stays."""
    beats, before = example.beats, example.signal.copy()
    fine = before - gaussian_filter1d(before, 0.008 * example.fs)
    for k in np.flatnonzero(chosen & (example.classes != V)):
        example.flatten(max(beats[k] - 0.34, beats[k - 1] + 0.34 if k else 0), beats[k] - 0.065)
    example.signal += np.where(example.signal != before, fine, 0)


def hide_p_waves(example: Example, rng: np.random.Generator) -> None:
    """In many leads they are too small to see, which alone is no fibrillation."""
    before, left = example.signal.copy(), rng.uniform(0, 0.4)
    _without_p_waves(example, np.ones(example.beats.size, bool))
    example.signal += left * (before - example.signal)


def fibrillate(example: Example, rng: np.random.Generator) -> None:
    """Take the P waves away, add fibrillatory waves, and make the intervals irregular."""
    beats, time = example.beats, np.arange(example.signal.size) / example.fs
    span = np.sort(rng.uniform(-0.3, 1.3, (1, 2))) * example.seconds if rng.random() < 0.3 else np.array([[-1, 1e9]])
    inside = within(beats, span)
    _without_p_waves(example, inside)
    frequency, spread = rng.uniform(4, 9), log_uniform(rng, 0.3, 3)
    waves = noise.shaped(
        rng.standard_normal(time.size), example.fs, lambda f: 1 / (1 + ((f - frequency) / spread) ** 2)
    )
    example.signal += within(time, span) * waves / waves.std() * example.size * log_uniform(rng, 0.003, 0.07)
    example.classes = np.where(inside & (example.classes == S), N, example.classes).astype(np.uint8)
    example.fibrillation = np.concatenate([example.fibrillation, span])
    speeds = np.exp(rng.uniform(-0.2, 0.9) + log_uniform(rng, 0.11, 0.45) * rng.standard_normal(beats.size + 1))
    _hurry(example, np.where(np.append(inside, False), speeds, 1))


def add_early_beats(example: Example, rng: np.random.Generator) -> None:
    """Atrial ones, alone or in runs, mostly with another P wave. A sick sinus node leaves long pauses between runs."""
    count, is_sick, usual = example.beats.size, rng.random() < 0.25, float(np.median(np.diff(example.beats)))
    longest, chance = (rng.integers(2, 6), 0.4) if is_sick else (rng.choice([1, 1, 1, 2, 3, 5, 7]), 0.25)
    early = np.convolve(rng.random(count + 1) < rng.uniform(0.12, 1) * chance, np.ones(longest))[: count + 1] > 0
    early[:-1] &= ~within(example.beats, example.fibrillation)
    early_interval = rng.uniform(0.45, 0.85) if is_sick else rng.uniform(0.33, 0.8)
    sinus_interval = early_interval * (log_uniform(rng, 1.8, 4) if is_sick else log_uniform(rng, 1.3, 2.2))
    speeds = usual / np.where(early, early_interval, sinus_interval)
    speeds[1:] *= np.where(early[:-1] & ~early[1:], rng.uniform(0.75, 1), 1)
    speeds *= np.exp((0.04 + 0.12 * (is_sick & ~early)) * rng.random() * rng.standard_normal(count + 1))
    changed = early[:-1] & (example.classes == N)
    example.classes = np.where(changed, S, example.classes).astype(np.uint8)
    p_waves = example.beats[changed] - rng.uniform(0.11, 0.2)
    example.signal += example.bumps(p_waves, rng.uniform(0.015, 0.028), example.size * rng.uniform(-0.1, 0.1))
    _hurry(example, speeds)


def borrowed_beat(example: Example, sources: list[Source], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Another record's ventricular beat at a size of 1, and the lags at which it is given."""
    donors = [source for source in sources if source.ventricular.size > 3]
    donor, lags = donors[rng.integers(len(donors))], np.arange(-0.13, 0.45, 0.002)
    example.patients.add(donor.patient)
    at, reach = rng.choice(donor.ventricular), round(donor.fs)
    piece = donor.leads[int(rng.random() < 0.3), max(at - reach, 0) : at + reach]
    wave = np.interp(min(at, reach) + lags * donor.fs * rng.uniform(0.85, 1.2), np.arange(piece.size), piece)
    wave = (wave - np.linspace(wave[0], wave[-1], wave.size)) * np.minimum(np.hanning(lags.size) * 12, 1)
    return lags, wave * either_sign(rng) / (np.ptp(wave) + 1e-3)


def transplant(example: Example, sources: list[Source], rng: np.random.Generator) -> None:
    """Add ventricular beats: between two beats, in place of one, in runs, or after every other beat."""
    (lags, wave), beats = borrowed_beat(example, sources, rng), example.beats
    coupling, style, is_bigeminy = rng.triangular(0.3, 0.4, 0.6), rng.random(), rng.random() < 0.45
    share = 1 if is_bigeminy else log_uniform(rng, 0.02, 0.4)
    added, kept, k = [], np.ones(beats.size, bool), 0
    while k < beats.size - 2:
        if rng.random() < share and beats[k + 1] - beats[k] > coupling + 0.05:
            run = rng.choice([2, 2, 3, 3, 5, 10, 25]) if style < 0.45 and not is_bigeminy and rng.random() < 0.6 else 1
            times = beats[k] + coupling + np.arange(run) * rng.uniform(0.23, 0.5)
            room = 0.3 if style > 0.7 or run > 1 else 0.65  # with little room needed, it is interpolated
            while k < beats.size - 2 and beats[k + 1] < times[-1] + room:
                k += 1
                kept[k] = False
                example.erase(k)
            added += [time for time in times if time < beats[k + 1] - 0.25]
        k += 1
    # A normal beat that is both tiny and close behind a ventricular one could not be told from a P wave on its T.
    size = example.size * log_uniform(rng, 0.5, 10 if is_bigeminy and style <= 0.7 else 3)
    example.stamp(np.array(added), lags, wave, size * rng.uniform(0.8, 1.2, len(added)))
    example.keep_beats(kept)
    example.add_beats(np.array(added), V)


def block(example: Example, rng: np.random.Generator) -> None:
    """Leave lone P waves: now and then, at every other beat, or for a long standstill."""
    beats, style = example.beats, rng.random()
    if style < 0.35:
        dropped = np.convolve(rng.random(beats.size) < 0.04, np.ones(rng.integers(1, 5)))[: beats.size] > 0
    elif style < 0.65:
        is_blocked = noise.swell(beats.size, 1, log_uniform(rng, 8, 80), 1, rng) > 0.9
        dropped = is_blocked & (np.arange(beats.size) % rng.choice([2, 2, 2, 3]) > 0)
    else:
        start = rng.uniform(0.1, 0.7) * example.seconds
        dropped = (beats > start) & (beats < start + rng.uniform(3, 50))
    if rng.random() < 0.5:
        example.signal += example.bumps(
            beats - rng.uniform(0.13, 0.2), rng.uniform(0.016, 0.03), example.size * rng.uniform(-0.2, 0.2)
        )
    onset, quiet = rng.uniform(0.06, 0.11), np.median(np.abs(np.diff(example.signal)))
    for k in np.flatnonzero(dropped):
        following = beats[k + 1] if k + 1 < beats.size else np.inf
        example.flatten(beats[k] - onset, min(beats[k] + 0.6, max(following - 0.26, beats[k] + 0.2)))
    example.signal += rng.uniform(0, 0.7) * quiet * rng.standard_normal(example.signal.size)
    example.natural &= style < 0.65 and not (example.classes == S).any()
    gaps = np.append(False, dropped)[np.append(~dropped, True)]
    example.keep_beats(~dropped)
    if style < 0.2:  # the P wave was early, and reset the sinus node
        _hurry(example, np.where(gaps, rng.uniform(1, 1.25), 1))


def _shrink_complexes(example: Example, rng: np.random.Generator) -> None:
    """A lead across the QRS axis: a small complex, often splintered, among its own P and T waves."""
    beats, gain = example.beats[example.classes != V], log_uniform(rng, 0.1, 0.6)
    example.scale_waves(beats, 0.035, gain, 0.05)
    size = gain * example.size
    if rng.random() < 0.5:
        lags = np.arange(-0.08, 0.08, 0.001)
        splinters = np.sin(2 * np.pi * (lags * rng.uniform(12, 30) + rng.random())) * np.hanning(lags.size)
        example.stamp(beats, lags, splinters, size * rng.uniform(0.2, 0.6))
    if rng.random() < 0.5:
        sinus, height = beats[~within(beats, example.fibrillation)], size * rng.uniform(0.3, 1.2) * either_sign(rng)
        example.signal += example.bumps(sinus - rng.uniform(0.13, 0.22), rng.uniform(0.018, 0.03), height)
    example.size *= max(gain, 0.35)


def change_waves(example: Example, rng: np.random.Generator) -> None:
    beats, ventricular, size = example.beats, example.beats[example.classes == V], example.size
    rr = float(np.median(np.diff(beats))) if beats.size > 1 else 1.0
    if rng.random() < 0.08:
        _shrink_complexes(example, rng)
        size = example.size
    if rng.random() < 0.15:  # T waves up to twice as tall as R
        lag, height = rng.uniform(0.2, 0.34) * min(rr, 1) ** 0.5, size * rng.uniform(0.2, 1.6) * either_sign(rng)
        example.signal += example.bumps(beats + lag, rng.uniform(0.028, 0.06), height)
    if rng.random() < 0.08:  # tall P waves
        height, sinus = size * 0.25 * rng.standard_normal(), beats[~within(beats, example.fibrillation)]
        example.signal += example.bumps(sinus - rng.uniform(0.13, 0.28), rng.uniform(0.016, 0.03), height)
    if rng.random() < 0.3:  # small or large ectopic beats, and now and then a small normal one
        chosen = ventricular if rng.random() < 0.7 else beats[rng.random(beats.size) < 0.05]
        example.scale_waves(chosen + 0.03, 0.09, log_uniform(rng, 0.25, 2.2), 0.3)
    if rng.random() < 0.14:  # complexes almost as narrow as a pacing spike, with T waves that may be flat or peaked
        example.scale_waves(beats + 0.26 * min(rr, 1) ** 0.5, 0.05, rng.uniform(0, 1), 0.15)
        lag, height = rng.uniform(0.24, 0.34) * min(rr, 1) ** 0.5, size * log_uniform(rng, 0.02, 0.4) * either_sign(rng)
        example.signal += example.bumps(beats + lag, rng.uniform(0.022, 0.045), height)
        normal = beats[example.classes != V]
        example.warp(np.exp(np.log(rng.uniform(1.1, 1.7)) * np.minimum(1.3 * example.bumps(normal, 0.05), 1)))
    elif rng.random() < 0.28:  # wider complexes
        chosen = ventricular if rng.random() < 0.6 else beats
        if chosen.size:
            example.warp(np.exp(np.log(rng.uniform(0.48, 1)) * np.minimum(1.3 * example.bumps(chosen, 0.06), 1)))
