"""What electrodes, amplifiers and converters do to an example."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample_poly

from gpuqrs.synthetic import noise
from training.example import Example, log_uniform


def _tremor(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Of the hands, or of a machine nearby: a few cycles a second, with overtones."""
    frequency = log_uniform(rng, 2.5, 14) * noise.swell(length, fs, 1, log_uniform(rng, 0.005, 0.15), rng)
    phase = 2 * np.pi * np.cumsum(frequency) / fs
    overtones = sum(rng.uniform(0, 0.9) / k * np.sin(k * phase + rng.uniform(0, 2 * np.pi)) for k in (2, 3, 4))
    waves = (np.sin(phase) + overtones) * noise.swell(length, fs, 1, rng.uniform(0.05, 0.5), rng)
    return waves + log_uniform(rng, 0.02, 0.3) * rng.standard_normal(length)


def one_noise(length: int, fs: float, recorded: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    chance = rng.random()
    if chance < 0.05:
        return _tremor(length, fs, rng)
    if chance < 0.45:
        return noise.motion(length, fs, rng, log_uniform(rng, 2.5, 16), log_uniform(rng, 0.3, 8))
    if chance < 0.8:  # recorded noise; played fast, baseline wander sounds like electrode motion
        k = int(rng.integers(len(recorded)))
        speed = log_uniform(rng, 1, 12) if k < 2 else log_uniform(rng, 0.3, 1.5)
        where = (rng.uniform(0, recorded[k].size) + np.arange(length) * speed * 360 / fs) % (recorded[k].size - 1)
        index = where.astype(int)
        return recorded[k][index] + (where - index) * (recorded[k][index + 1] - recorded[k][index])
    return noise.MODELS[str(rng.choice(["white", "white", "muscle", "muscle", "mains", "mains60"]))](length, fs, rng)


def _qrs_band(f: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (2 * np.pi * 0.006 * f) ** 2) - np.exp(-0.5 * (2 * np.pi * 0.02 * f) ** 2)


def add_noise(example: Example, recorded: list[np.ndarray], rng: np.random.Generator) -> None:
    length, fs, size = example.signal.size, example.fs, example.size
    for _ in range(rng.choice([0, 1, 2], p=[0.35, 0.45, 0.2])):
        added = one_noise(length, fs, recorded, rng)
        added = added * size / np.sqrt(8 * noise.noise_power(added, fs) + 1e-12)
        # Noise is capped by its power in the QRS band: beyond that nothing can be learnt from it.
        band = noise.shaped(np.diff(added, prepend=added[0]), fs, lambda f: _qrs_band(f) * fs / (6.28 * f + 1e-3))
        added *= min(10 ** (-rng.uniform(-12, 14) / 20), size * rng.uniform(0.05, 0.2) / band.std())
        if rng.random() < 0.7:
            on = noise.swell(length, fs, log_uniform(rng, 1.5, 50), 1, rng) > rng.uniform(0.7, 1.6)
            added *= uniform_filter1d(uniform_filter1d(on.astype(float), round(0.12 * fs)), round(0.12 * fs))
        example.signal += added
        example.noisy = True
    if rng.random() < 0.12:  # lone impulses and steps
        times = rng.uniform(0, example.seconds, 1 + rng.poisson(example.seconds * log_uniform(rng, 0.02, 0.5)))
        pulses = example.bumps(times, log_uniform(rng, 0.001, 0.02), size * rng.laplace(0, 1.2, times.size))
        if rng.random() < 0.5:
            corner = log_uniform(rng, 0.2, 3)
            pulses = noise.shaped(pulses, fs, lambda f: 1 / (corner + 1j * f)) * 10
        example.signal += pulses
        example.noisy = True


def _take_lead_off(example: Example, recorded: list[np.ndarray], rng: np.random.Generator) -> None:
    """Only noise is left, and mostly it is faint."""
    start, fs = rng.uniform(0.05, 0.8) * example.seconds, example.fs
    stop = start + log_uniform(rng, 5, 100)
    off = slice(round(start * fs), round(stop * fs))
    count = example.signal[off].size
    if rng.random() < 0.7:
        left = noise.MODELS[str(rng.choice(["white", "muscle", "baseline"]))](count, fs, rng)
        left += rng.uniform(0.1, 1) * left.std() * rng.standard_normal(count)
        loudness = log_uniform(rng, 0.001, 0.06)
    else:
        left, loudness = one_noise(count, fs, recorded, rng), log_uniform(rng, 0.05, 1.5)
    example.signal[off] = example.signal[off.start] + left / (left.std() + 1e-9) * example.size * loudness
    example.keep_beats((example.beats < start) | (example.beats > stop))
    example.spikes, example.natural = example.spikes[(example.spikes < start) | (example.spikes > stop)], False


def change_recording(example: Example, recorded: list[np.ndarray], rng: np.random.Generator) -> None:
    length, fs, chance = example.signal.size, example.fs, rng.random()
    example.signal -= np.median(example.signal)
    if chance < 0.06:
        example.signal *= np.where(noise.swell(length, fs, 20, 1, rng) > 1, log_uniform(rng, 0.07, 14), 1)
    elif chance < 0.2:
        example.signal *= noise.swell(length, fs, log_uniform(rng, 1, 10), 0.35, rng)
    elif chance < 0.26:
        _take_lead_off(example, recorded, rng)
    elif chance < 0.29:  # the amplifier saturates
        example.signal = np.clip(example.signal, *example.size * rng.uniform(0.3, 1.2, 2) * (-1, 1))
    if rng.random() < 0.15:
        low, high = log_uniform(rng, 0.3, 5), log_uniform(rng, 15, 60)
        example.signal = noise.shaped(example.signal, fs, lambda f: 1j * f / (low + 1j * f) / (1 + (f / high) ** 4))
    if rng.random() < 0.08:
        down = round(fs / rng.uniform(48, 100) * 4)
        example.signal, example.fs = resample_poly(example.signal, 4, down, padtype="edge"), fs * 4 / down
