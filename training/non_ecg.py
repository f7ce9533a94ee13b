"""Signals with no QRS complex in them, which are recorded beside the ECG or instead of it."""

import numpy as np

from gpuqrs.synthetic import noise
from training.example import Example, log_uniform
from training.recording import one_noise


def _cycles(seconds: float, period: float, rng: np.random.Generator) -> np.ndarray:
    spread = rng.choice([0.02, 0.05, 0.2])
    return np.cumsum(period * np.exp(spread * rng.standard_normal(int(1.3 * seconds / period) + 2)))


def _pulse_wave(example: Example, rng: np.random.Generator) -> None:
    """Blood pressure or a photoplethysmogram: a rise of about a tenth of a second, a notch, and a slow fall."""
    period, lags = log_uniform(rng, 0.38, 1.5), np.arange(0, 2.5, 0.004)
    rise, order = rng.uniform(0.09, 0.24) * min(period / 0.7, 1) ** 0.5, rng.uniform(2, 6)
    wave = (lags / rise * np.exp(1 - lags / rise)) ** order
    for _ in range(2):
        echo, width = rise + rng.uniform(0.1, 0.32), rng.uniform(0.03, 0.09)
        wave += rng.uniform(0, 0.4) * np.exp(-0.5 * ((lags - echo) / width) ** 2)
    wave += rng.uniform(0, 0.8) * (1 - np.exp(-((lags / rise) ** 3))) * np.exp(-lags / rng.uniform(0.2, 0.5))
    times = _cycles(example.seconds, period, rng)
    example.stamp(times, lags, wave, np.exp(rng.uniform(0.02, 0.3) * rng.standard_normal(times.size)))


def _oscillation(example: Example, rng: np.random.Generator) -> None:
    """Breathing, or the rhythms of the brain."""
    frequency = log_uniform(rng, 0.15, 1.2) if rng.random() < 0.5 else log_uniform(rng, 6, 25)
    spread, white = frequency * log_uniform(rng, 0.02, 0.5), rng.standard_normal(example.signal.size)
    waves = noise.shaped(white, example.fs, lambda f: 1 / (1 + ((f - frequency) / spread) ** 2))
    example.signal = 0.3 * waves / waves.std()


def _p_waves(example: Example, rng: np.random.Generator) -> None:
    times, width = _cycles(example.seconds, log_uniform(rng, 0.45, 1.3), rng), rng.uniform(0.019, 0.032)
    example.signal = example.bumps(times, width) + example.bumps(times + 1.6 * width, width, rng.uniform(-0.5, 0.5))
    example.signal += log_uniform(rng, 0.005, 0.1) * rng.standard_normal(example.signal.size)


def draw(seconds: float, recorded: list[np.ndarray], rng: np.random.Generator) -> Example:
    fs, chance = float(rng.choice([100, 125, 250, 360, 500])), rng.random()
    example = Example(np.zeros(round(seconds * fs)), fs, np.empty(0), np.empty(0, np.uint8))
    if chance < 0.55:
        (_pulse_wave if chance < 0.3 else _oscillation if chance < 0.42 else _p_waves)(example, rng)
    else:
        slope, white = rng.choice([0, 0, 0.5, 1]), rng.standard_normal(example.signal.size)
        coloured = noise.shaped(white, fs, lambda f: (f + 0.1) ** -slope)
        example.signal = coloured if chance < 0.8 else one_noise(white.size, fs, recorded, rng)
        example.signal /= example.signal.std()
    floor = log_uniform(rng, 1e-4, 0.03)
    if rng.random() < 0.5:
        example.signal = np.rint(example.signal / floor) * floor
    else:
        example.signal += floor * rng.standard_normal(example.signal.size)
    return example
