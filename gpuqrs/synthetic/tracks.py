"""Noise on a backend, as a few long channels that signals listen to: generated there, or uploaded from a recording."""

import math
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.base import TILE, Array, Backend, Cut, whole_tiles
from gpuqrs.backends.random import uniform
from gpuqrs.filters import fir
from gpuqrs.kernels import Float32Array, Float64Array, UInt64, device_function, kernel
from gpuqrs.kernels.library import cos_of_turns, sin_of_turns
from gpuqrs.synthetic.noise import trimmed_mean
from gpuqrs.synthetic.recipes import RECIPES, Part, Recipe

CHANNELS = 8  # of a generated noise
_SECONDS, _MOST_SAMPLES = 1800.0, 1 << 22  # of each
_CALIBRATION_SECONDS = 300
_RESPONSE_SECONDS = 32.0  # that a filter may ring on either side
_LEAST_TAP = 1e-4


@device_function
def _normal(key: UInt64, draw: int) -> float:
    return math.sqrt(-2 * math.log(uniform(key, 2 * draw))) * cos_of_turns(uniform(key, 2 * draw + 1))


@kernel
def _draw(i: int, key: UInt64, chance: float, turns: float, out: Float32Array) -> None:
    """A sine of `turns` cycles a sample; or at a `chance` of 1 Gaussian noise; or else impulses of Laplace's sizes."""
    if turns > 0:
        out[i] = sin_of_turns(turns * i + uniform(key, 0))
    elif chance >= 1:
        out[i] = _normal(key, i)
    elif uniform(key, 3 * i) < chance:
        out[i] = math.log(uniform(key, 3 * i + 1) / uniform(key, 3 * i + 2))
    else:
        out[i] = 0


@kernel
def _add(i: int, part: Float32Array, gains: Float64Array, per_gain: float, adds: bool, out: Float32Array) -> None:
    """Under a gain that goes in straight lines through `gains`, `per_gain` samples apart."""
    knot = int(i / per_gain)
    gain = gains[knot] + (i / per_gain - knot) * (gains[knot + 1] - gains[knot])
    out[i] = (out[i] if adds else 0.0) + gain * part[i]


@kernel
def _spread(second: int, noise: Float32Array, samples: int, out: Float64Array) -> None:
    """The standard deviation of one second."""
    own, total, squares = noise[second * samples : (second + 1) * samples], 0.0, 0.0
    for i in range(samples):
        total += own[i]
    for i in range(samples):
        squares += (own[i] - total / samples) ** 2
    out[second] = math.sqrt(squares / samples)


def _taps(part: Part, fs: float) -> np.ndarray:
    """The part's filter, with the gain that gives it its level."""
    assert part.response
    size = 2 * round(min(_RESPONSE_SECONDS * fs, 1 << 16))
    taps = fir.trim(np.fft.fftshift(np.fft.irfft(part.response(np.fft.rfftfreq(size, 1 / fs))))[1:], _LEAST_TAP)
    power = 2 * min(part.impulses / fs, 1) if part.impulses else 1
    return taps * part.level / np.sqrt(power * (taps**2).sum())


def _generate(backend: Backend, recipe: Recipe, fs: float, rng: np.random.Generator, out: Array) -> None:
    length, per_gain = out.size, recipe.swell_seconds * fs
    gains = backend.put(np.exp(recipe.swell_depth * rng.standard_normal(int(length / per_gain) + 2)))
    for number, part in enumerate(recipe.parts):
        values, key = backend.empty(length, np.float32), rng.integers(2**64, dtype=np.uint64)
        _draw.on(backend, length)(key, part.impulses / fs or 1.0, part.sine / fs, values)
        if part.response is not None:
            whole = Cut(values, *map(backend.put, (np.zeros(1, np.int64), np.array([length]), np.zeros(1))))
            values = backend.first_row(backend.convolve(backend.level(whole, np.array([length])), _taps(part, fs)))
        _add.on(backend, length)(values, gains, per_gain, number > 0, out)


class Tracks:
    """Channel k is data[k * length : (k + 1) * length]. A generated one is made when its power is first asked for."""

    def __init__(self, backend: Backend, fs: float, data: Array, channels: int, kind: str = "", seed: int = 0) -> None:
        self.backend, self.fs, self.data, self.channels = backend, fs, data, channels
        self.length, self._kind, self._seed = data.size // channels, kind, seed
        self._powers: dict[int, float] = {}

    @classmethod
    def recorded(cls, backend: Backend, channels: Sequence[np.ndarray], fs: float) -> "Tracks":
        length = min(map(len, channels))
        return cls(
            backend,
            fs,
            backend.put(np.concatenate([own[:length] for own in channels], dtype=np.float32)),
            len(channels),
        )

    @classmethod
    def generated(cls, backend: Backend, kind: str, seed: int, fs: float) -> "Tracks":
        length = whole_tiles(min(_SECONDS * fs, _MOST_SAMPLES - TILE))
        return cls(backend, fs, backend.empty(CHANNELS * length, np.float32), CHANNELS, kind, seed)

    def power(self, channel: int) -> float:
        """The squared RMS of its first 300 seconds, each about its own mean, as `nst` takes it."""
        if channel not in self._powers:
            backend, own = self.backend, self.data[channel * self.length : (channel + 1) * self.length]
            if self._kind:
                rng = np.random.default_rng([self._seed, channel, *self._kind.encode()])
                _generate(backend, RECIPES[self._kind](rng), self.fs, rng, own)
            samples = min(round(self.fs), self.length)
            spreads = backend.empty(min(self.length // samples, _CALIBRATION_SECONDS), np.float64)
            _spread.on(backend, spreads.size)(own, samples, spreads)
            self._powers[channel] = trimmed_mean(backend.download([spreads])[0]) ** 2
        return self._powers[channel]
