"""Pacemakers: their spikes as recorders and monitors draw them, and the wide beats that they cause."""

import numpy as np

from gpuqrs.scoring.annotations import Q, V
from gpuqrs.synthetic import noise
from training.example import Example, either_sign, log_uniform
from training.rhythms import borrowed_beat
from training.sources import Source

_FINE = 2000.0  # Hz
# A spike that is this large, and this close to its complex, takes the mark, as the largest deflection always does.
_MARKED_SPIKE, _MARKED_LEAD = 0.5, 0.115
_LAGS = np.arange(-0.25, 0.55, 1 / _FINE)


def _spike(fs: float, rng: np.random.Generator) -> np.ndarray:
    """A pulse, or a monitor's wider marker; the electrode's recharge; and a low-pass that may ring."""
    width = rng.uniform(0.008, 0.028) if rng.random() < 0.4 else rng.uniform(0.001, 0.004)
    wave = (np.abs(_LAGS) <= width / 2).astype(float)
    if rng.random() < 0.3:
        for _ in range(rng.integers(1, 3)):
            wave += rng.uniform(-1, 0.7) * (np.abs(_LAGS - rng.uniform(0.006, 0.025)) <= min(width / 2, 0.005))
    edge = min(log_uniform(rng, 40, 150), 0.48 * fs)
    if rng.random() < 0.25:
        damping = rng.uniform(0.08, 0.4)
        wave = noise.shaped(wave, _FINE, lambda f: 1 / (1 + 2j * damping * f / edge - (f / edge) ** 2))
    order = rng.choice([4, 8, 24])
    wave = noise.shaped(wave, _FINE, lambda f: 1 / np.sqrt(1 + (f / edge) ** (2.0 * order)))
    wave /= np.abs(wave).max()
    if rng.random() < 0.7:
        after = np.maximum(_LAGS - width / 2, 0)
        tail = (1 - np.exp(-after / rng.uniform(0.002, 0.01))) * np.exp(-after / log_uniform(rng, 0.008, 0.06))
        wave -= rng.uniform(0.05, 0.8) * tail / tail.max()
    return wave * either_sign(rng)


def _add_spikes(example: Example, times: np.ndarray, size: float, rng: np.random.Generator) -> None:
    """A pulse is shorter than a sample, so it is often caught at another height each time."""
    sizes = size * np.exp(rng.choice([0.03, 0.1, 0.35]) * rng.standard_normal(times.size))
    brief = np.abs(_LAGS - 0.05) < 0.15
    example.stamp(times, _LAGS[brief], _spike(example.fs, rng)[brief], sizes)
    example.spikes = np.append(example.spikes, times)


def _gaussian(middle: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((_LAGS - middle) / width) ** 2)


def _paced_beat(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """A complex of up to a quarter of a second, and how long before its peak it starts."""
    width = rng.uniform(0.018, 0.06)
    wave = np.exp(-0.5 * np.abs(_LAGS / width) ** rng.uniform(1.8, 3))
    for side in (-1, 1):  # a notch, or a lobe the other way
        if rng.random() < 0.5:
            wave += rng.uniform(-0.6, 0.45) * _gaussian(
                side * width * rng.uniform(1.3, 3), width * rng.uniform(0.3, 0.7)
            )
    peak, height = rng.uniform(0.19, 0.33), log_uniform(rng, 0.08, 0.8)
    wave -= height * (_gaussian(peak, rng.uniform(0.04, 0.07)) + rng.uniform(0, 0.7) * _gaussian(0.6 * peak, 0.05))
    return wave * either_sign(rng), width * rng.uniform(1.7, 2.6) + rng.uniform(0, 0.06)


def _slow_paced_beat(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """In a scarred heart the wave creeps: ripples after the spike, a late and blunt peak, and hardly a T wave."""
    lead, wave = rng.uniform(0.14, 0.24), _gaussian(0, rng.uniform(0.025, 0.05))
    for _ in range(3):
        wave += rng.uniform(-0.45, 0.45) * _gaussian(-lead * rng.uniform(0.3, 0.85), rng.uniform(0.008, 0.022))
    wave -= rng.uniform(0.05, 0.4) * _gaussian(rng.uniform(0.15, 0.28), rng.uniform(0.05, 0.08))
    return wave * either_sign(rng), lead


def _pace_atria(example: Example, beats: np.ndarray, lead: float, size: float, rng: np.random.Generator) -> None:
    times = beats - lead + rng.choice([0.001, 0.004]) * rng.standard_normal(beats.size)
    _add_spikes(example, times, size * log_uniform(rng, 0.25, 3.5), rng)
    p_height = size * 0.1 * rng.standard_normal()
    example.signal += example.bumps(times + rng.uniform(0.04, 0.09), rng.uniform(0.016, 0.03), p_height)


def _pace_ventricles(example: Example, paced: np.ndarray, sources: list[Source], rng: np.random.Generator) -> None:
    beats, size, is_dual = example.beats[paced], example.size * log_uniform(rng, 0.25, 3), rng.random() < 0.5
    for k in np.flatnonzero(paced):
        example.erase(k, 0.3 if is_dual else 0.09)
    captures = rng.random(beats.size) > (rng.uniform(0.1, 0.6) if rng.random() < 0.2 else 0)
    style, lags = rng.random(), _LAGS
    wave, lead = (_slow_paced_beat if style < (0.35 if is_dual else 0.1) else _paced_beat)(rng)
    if style > 0.7:
        stretch, (lags, wave) = rng.uniform(1, 1.6), borrowed_beat(example, sources, rng)
        lags, lead = stretch * lags, stretch * rng.uniform(0.04, 0.11)
    example.stamp(beats[captures], lags, wave, size * (1 + 0.04 * rng.standard_normal(captures.sum())))
    spike = log_uniform(rng, 0.5 if is_dual else 0.1, 3.5)
    _add_spikes(example, beats - lead, size * spike, rng)
    if is_dual:
        _pace_atria(example, beats, lead + rng.uniform(0.11, 0.22), size * 1.3 * spike**0.6, rng)
    if spike > _MARKED_SPIKE and lead < _MARKED_LEAD:
        beats = example.beats[paced] = beats - lead
    example.classes = np.where(paced, Q, example.classes).astype(np.uint8)
    example.keep_beats(~np.isin(example.beats, beats[~captures]))
    example.size = size
    example.signal += size * log_uniform(rng, 0.001, 0.015) * rng.standard_normal(example.signal.size)


def pace(example: Example, sources: list[Source], rng: np.random.Generator) -> None:
    """Atrial, ventricular or dual; throughout or on demand; or firing blindly, with no capture at all."""
    intervals, style = np.diff(example.beats, prepend=-1), rng.random()
    paced = (example.classes != V) & (intervals > 0.5)
    if rng.random() < 0.35:
        paced &= noise.swell(paced.size, 1, log_uniform(rng, 1, 30), 1, rng) > 0.8
    if style < 0.38:
        _pace_atria(example, example.beats[paced], rng.triangular(0.13, 0.22, 0.34), example.size, rng)
    elif style < 0.94:
        _pace_ventricles(example, paced, sources, rng)
    else:
        times = np.arange(rng.random(), example.seconds, rng.uniform(0.6, 1.2))
        _add_spikes(example, times, example.size * log_uniform(rng, 0.3, 4), rng)
    example.natural = False
