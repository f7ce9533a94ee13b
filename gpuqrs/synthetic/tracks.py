"""Keep noise on a backend as a few long channels, from which each signal takes a stretch.

The channels are generated on the backend, or uploaded from a recording.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import TILE, Array, Backend, StoredRows, round_up_to_tile
from gpuqrs.backends.random import uniform
from gpuqrs.filters import fir
from gpuqrs.kernels import Float32Array, Float64Array, UInt64, device_function, kernel
from gpuqrs.kernels.library import cos_of_turns, sin_of_turns
from gpuqrs.synthetic.noise import trimmed_mean
from gpuqrs.synthetic.recipes import RECIPES, Component, Recipe

GENERATED_CHANNELS = 8
_CHANNEL_DURATION_S = 1800.0  # the duration of a generated channel, unless that would exceed the next limit
_MAX_CHANNEL_SAMPLES = 1 << 22
_CALIBRATION_S = 300  # the stretch at the start of a channel on which its power is measured
_MAX_RINGING_S = 32.0  # the longest that a filter may ring on either side
_TAP_TOLERANCE = 1e-4  # below which the ends of a filter are trimmed


@device_function
def _normal(key: UInt64, draw: int) -> float:
    """Return the standard normal number with this key and draw number, by the Box-Muller transform."""
    return math.sqrt(-2 * math.log(uniform(key, 2 * draw))) * cos_of_turns(uniform(key, 2 * draw + 1))


@kernel
def _draw_source(i: int, key: UInt64, impulse_probability: float, cycles_per_sample: float, out: Float32Array) -> None:
    """Fill `out` with a sine, Gaussian noise or random impulses. One thread handles one sample.

    It is a sine if `cycles_per_sample` is positive, and otherwise Gaussian noise if `impulse_probability` is at least
    1. Otherwise each sample is, with that probability, an impulse whose size has a Laplace distribution.
    """
    if cycles_per_sample > 0:
        out[i] = sin_of_turns(cycles_per_sample * i + uniform(key, 0))
    elif impulse_probability >= 1:
        out[i] = _normal(key, i)
    elif uniform(key, 3 * i) < impulse_probability:
        out[i] = math.log(uniform(key, 3 * i + 1) / uniform(key, 3 * i + 2))
    else:
        out[i] = 0


@kernel
def _add_component(
    i: int, component: Float32Array, gains: Float64Array, samples_per_gain: float, accumulates: bool, out: Float32Array
) -> None:
    """Multiply a component by a varying gain, and write it to `out` or add it there. One thread handles one sample.

    The gain is interpolated linearly between the values of `gains`, which lie `samples_per_gain` apart.
    """
    knot = int(i / samples_per_gain)
    gain = gains[knot] + (i / samples_per_gain - knot) * (gains[knot + 1] - gains[knot])
    out[i] = (out[i] if accumulates else 0.0) + gain * component[i]


@kernel
def _standard_deviations(second: int, noise: Float32Array, samples: int, out: Float64Array) -> None:
    """Write the standard deviation of each second of noise, which is `samples` long. One thread handles one second."""
    section, total, squares = noise[second * samples : (second + 1) * samples], 0.0, 0.0
    for i in range(samples):
        total += section[i]
    for i in range(samples):
        squares += (section[i] - total / samples) ** 2
    out[second] = math.sqrt(squares / samples)


def _component_taps(component: Component, fs: float) -> np.ndarray:
    """Return the FIR taps of a component's filter, scaled so that the output has the component's RMS."""
    assert component.response
    size = 2 * round(min(_MAX_RINGING_S * fs, 1 << 16))
    taps = fir.trim(
        np.fft.fftshift(np.fft.irfft(component.response(np.fft.rfftfreq(size, 1 / fs))))[1:], _TAP_TOLERANCE
    )
    source_power = 2 * min(component.impulses_per_s / fs, 1) if component.impulses_per_s else 1
    return taps * component.rms / np.sqrt(source_power * (taps**2).sum())


def _generate(backend: Backend, recipe: Recipe, fs: float, rng: np.random.Generator, out: Array) -> None:
    """Fill `out`, an array on the backend, with noise that follows a recipe."""
    length, samples_per_gain = out.size, recipe.envelope_interval_s * fs
    gains = backend.put(np.exp(recipe.envelope_depth * rng.standard_normal(int(length / samples_per_gain) + 2)))
    for number, component in enumerate(recipe.components):
        values, key = backend.empty(length, np.float32), rng.integers(2**64, dtype=np.uint64)
        _draw_source.on(backend, length)(key, component.impulses_per_s / fs or 1.0, component.sine_hz / fs, values)
        if component.response is not None:
            whole = StoredRows(values, *map(backend.put, (np.zeros(1, np.int64), np.array([length]), np.zeros(1))))
            values = backend.first_row(
                backend.convolve(backend.level(whole, np.array([length])), _component_taps(component, fs))
            )
        _add_component.on(backend, length)(values, gains, samples_per_gain, number > 0, out)


class NoiseTracks:
    """Hold several channels of noise, end to end in one array on a backend.

    Channel k is data[k * length : (k + 1) * length]. A generated channel is filled in only when `power` is first called
    for it, so call that before reading its samples.
    """

    def __init__(self, backend: Backend, fs: float, data: Array, channels: int, kind: str = "", seed: int = 0) -> None:
        self.backend, self.fs, self.data, self.channels = backend, fs, data, channels
        self.length, self._kind, self._seed = data.size // channels, kind, seed
        self._powers: dict[int, float] = {}

    @classmethod
    def recorded(cls, backend: Backend, channels: Sequence[np.ndarray], fs: float) -> "NoiseTracks":
        """Upload the channels of a noise recording, cut to the length of the shortest."""
        length = min(map(len, channels))
        data = backend.put(np.concatenate([channel[:length] for channel in channels], dtype=np.float32))
        return cls(backend, fs, data, len(channels))

    @classmethod
    def generated(cls, backend: Backend, kind: str, seed: int, fs: float) -> "NoiseTracks":
        """Allocate the channels for a kind of noise in `RECIPES`, each to be generated when it is first needed."""
        length = round_up_to_tile(min(_CHANNEL_DURATION_S * fs, _MAX_CHANNEL_SAMPLES - TILE))
        return cls(backend, fs, backend.empty(GENERATED_CHANNELS * length, np.float32), GENERATED_CHANNELS, kind, seed)

    def power(self, channel: int) -> float:
        """Return a channel's power as WFDB's `nst` measures it, after generating the channel if necessary.

        The power is the square of the trimmed mean RMS of the first 300 seconds, each taken about its own mean.
        """
        if channel not in self._powers:
            backend, values = self.backend, self.data[channel * self.length : (channel + 1) * self.length]
            if self._kind:
                rng = np.random.default_rng([self._seed, channel, *self._kind.encode()])
                _generate(backend, RECIPES[self._kind](rng), self.fs, rng, values)
            samples = min(round(self.fs), self.length)
            deviations = backend.empty(min(self.length // samples, _CALIBRATION_S), np.float64)
            _standard_deviations.on(backend, deviations.size)(values, samples, deviations)
            self._powers[channel] = trimmed_mean(backend.download([deviations])[0]) ** 2
        return self._powers[channel]
