"""Simulate pacemakers: their spikes as recorders and monitors show them, and the wide beats that they cause.

A *template* is a waveform on the time axis `_LAGS_S`.
"""

import numpy as np

from gpuqrs.scoring.annotations import Q, V
from gpuqrs.synthetic import noise
from training.example import Example, log_uniform, random_sign
from training.rhythms import draw_ventricular_beat
from training.sources import Source

_TEMPLATE_HZ = 2000.0  # the sampling rate of the templates of spikes and beats
# A beat's label moves to a spike that is this large and this close before it, since labels mark the largest deflection.
_LABELLED_SPIKE_RATIO = 0.5  # relative to the paced complex
_LABELLED_SPIKE_DELAY_S = 0.115
_LAGS_S = np.arange(-0.25, 0.55, 1 / _TEMPLATE_HZ)  # the time axis of every template


def _draw_spike(fs: float, rng: np.random.Generator) -> np.ndarray:
    """Draw the template of a pacing spike, as it would be recorded at the rate `fs`.

    It is a pulse or a monitor's wider marker, through a low-pass filter that may ring. The slow tail of the electrode's
    recharge often follows it.
    """
    width_s = rng.uniform(0.008, 0.028) if rng.random() < 0.4 else rng.uniform(0.001, 0.004)
    wave = (np.abs(_LAGS_S) <= width_s / 2).astype(float)
    if rng.random() < 0.3:
        for _ in range(rng.integers(1, 3)):
            wave += rng.uniform(-1, 0.7) * (np.abs(_LAGS_S - rng.uniform(0.006, 0.025)) <= min(width_s / 2, 0.005))
    cutoff_hz = min(log_uniform(rng, 40, 150), 0.48 * fs)
    if rng.random() < 0.25:
        damping = rng.uniform(0.08, 0.4)
        wave = noise.apply_response(
            wave, _TEMPLATE_HZ, lambda f: 1 / (1 + 2j * damping * f / cutoff_hz - (f / cutoff_hz) ** 2)
        )
    order = rng.choice([4, 8, 24])
    wave = noise.apply_response(wave, _TEMPLATE_HZ, lambda f: 1 / np.sqrt(1 + (f / cutoff_hz) ** (2.0 * order)))
    wave /= np.abs(wave).max()
    if rng.random() < 0.7:
        since_pulse_s = np.maximum(_LAGS_S - width_s / 2, 0)
        recharge = (1 - np.exp(-since_pulse_s / rng.uniform(0.002, 0.01))) * np.exp(
            -since_pulse_s / log_uniform(rng, 0.008, 0.06)
        )
        wave -= rng.uniform(0.05, 0.8) * recharge / recharge.max()
    return wave * random_sign(rng)


def _add_spikes(example: Example, times: np.ndarray, amplitude: float, rng: np.random.Generator) -> None:
    """Add pacing spikes of one shape at these times, and record them in `example.spikes`.

    A pulse is shorter than a sample, so it is often caught at a different height each time.
    """
    amplitudes = amplitude * np.exp(rng.choice([0.03, 0.1, 0.35]) * rng.standard_normal(times.size))
    is_near_spike = np.abs(_LAGS_S - 0.05) < 0.15
    example.add_wave(times, _LAGS_S[is_near_spike], _draw_spike(example.fs, rng)[is_near_spike], amplitudes)
    example.spikes = np.append(example.spikes, times)


def _gaussian(centre_s: float, width_s: float) -> np.ndarray:
    """Return a template that is a Gaussian of height 1."""
    return np.exp(-0.5 * ((_LAGS_S - centre_s) / width_s) ** 2)


def _draw_paced_beat(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draw a paced beat's template, with a complex of up to 0.25 s, and the seconds from its spike to its peak."""
    width_s = rng.uniform(0.018, 0.06)
    wave = np.exp(-0.5 * np.abs(_LAGS_S / width_s) ** rng.uniform(1.8, 3))
    for side in (-1, 1):  # a notch, or a lobe the other way
        if rng.random() < 0.5:
            wave += rng.uniform(-0.6, 0.45) * _gaussian(
                side * width_s * rng.uniform(1.3, 3), width_s * rng.uniform(0.3, 0.7)
            )
    t_peak_s, t_height = rng.uniform(0.19, 0.33), log_uniform(rng, 0.08, 0.8)
    wave -= t_height * (
        _gaussian(t_peak_s, rng.uniform(0.04, 0.07)) + rng.uniform(0, 0.7) * _gaussian(0.6 * t_peak_s, 0.05)
    )
    return wave * random_sign(rng), width_s * rng.uniform(1.7, 2.6) + rng.uniform(0, 0.06)


def _draw_slow_paced_beat(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draw the template of a paced beat in a scarred heart, and the seconds from its spike to its peak.

    Conduction is slow, so there are ripples after the spike, a late and blunt peak, and hardly a T wave.
    """
    delay_s, wave = rng.uniform(0.14, 0.24), _gaussian(0, rng.uniform(0.025, 0.05))
    for _ in range(3):
        wave += rng.uniform(-0.45, 0.45) * _gaussian(-delay_s * rng.uniform(0.3, 0.85), rng.uniform(0.008, 0.022))
    wave -= rng.uniform(0.05, 0.4) * _gaussian(rng.uniform(0.15, 0.28), rng.uniform(0.05, 0.08))
    return wave * random_sign(rng), delay_s


def _pace_atria(
    example: Example, beats: np.ndarray, delay_s: float, amplitude: float, rng: np.random.Generator
) -> None:
    """Add an atrial pacing spike `delay_s` before each beat, and the P wave that it causes."""
    times = beats - delay_s + rng.choice([0.001, 0.004]) * rng.standard_normal(beats.size)
    _add_spikes(example, times, amplitude * log_uniform(rng, 0.25, 3.5), rng)
    p_height = amplitude * 0.1 * rng.standard_normal()
    example.signal += example.gaussians(times + rng.uniform(0.04, 0.09), rng.uniform(0.016, 0.03), p_height)


def _pace_ventricles(example: Example, paced: np.ndarray, sources: list[Source], rng: np.random.Generator) -> None:
    """Replace the beats that the mask `paced` selects with paced ones, of a single- or dual-chamber pacemaker.

    A beat whose spike fails to capture loses its label, and a label moves to its spike if that is large and close.
    """
    beats = example.beats[paced]
    amplitude = example.qrs_amplitude * log_uniform(rng, 0.25, 3)
    is_dual = rng.random() < 0.5
    for k in np.flatnonzero(paced):
        example.erase_beat(k, 0.3 if is_dual else 0.09)
    # In a fifth of the examples, some spikes fail to capture the ventricles.
    is_captured = rng.random(beats.size) > (rng.uniform(0.1, 0.6) if rng.random() < 0.2 else 0)
    style, lags = rng.random(), _LAGS_S
    is_slow = style < (0.35 if is_dual else 0.1)
    wave, delay_s = _draw_slow_paced_beat(rng) if is_slow else _draw_paced_beat(rng)
    if style > 0.7:
        stretch, (lags, wave) = rng.uniform(1, 1.6), draw_ventricular_beat(example, sources, rng)
        lags, delay_s = stretch * lags, stretch * rng.uniform(0.04, 0.11)
    example.add_wave(beats[is_captured], lags, wave, amplitude * (1 + 0.04 * rng.standard_normal(is_captured.sum())))
    spike_ratio = log_uniform(rng, 0.5 if is_dual else 0.1, 3.5)
    _add_spikes(example, beats - delay_s, amplitude * spike_ratio, rng)
    if is_dual:
        _pace_atria(example, beats, delay_s + rng.uniform(0.11, 0.22), amplitude * 1.3 * spike_ratio**0.6, rng)
    if spike_ratio > _LABELLED_SPIKE_RATIO and delay_s < _LABELLED_SPIKE_DELAY_S:
        beats = example.beats[paced] = beats - delay_s
    example.classes = np.where(paced, Q, example.classes).astype(np.uint8)
    example.keep_beats(~np.isin(example.beats, beats[~is_captured]))
    example.qrs_amplitude = amplitude
    example.signal += amplitude * log_uniform(rng, 0.001, 0.015) * rng.standard_normal(example.signal.size)


def add_pacing(example: Example, sources: list[Source], rng: np.random.Generator) -> None:
    """Add a pacemaker to an example: atrial, ventricular or dual-chamber, working throughout or on demand.

    Now and then it fires at a fixed rate and captures nothing.
    """
    intervals, style = np.diff(example.beats, prepend=-1), rng.random()
    paced = (example.classes != V) & (intervals > 0.5)
    if rng.random() < 0.35:
        paced &= noise.random_envelope(paced.size, 1, log_uniform(rng, 1, 30), 1, rng) > 0.8
    if style < 0.38:
        _pace_atria(example, example.beats[paced], rng.triangular(0.13, 0.22, 0.34), example.qrs_amplitude, rng)
    elif style < 0.94:
        _pace_ventricles(example, paced, sources, rng)
    else:
        times = np.arange(rng.random(), example.duration_s, rng.uniform(0.6, 1.2))
        _add_spikes(example, times, example.qrs_amplitude * log_uniform(rng, 0.3, 4), rng)
    example.has_valid_classes = False
