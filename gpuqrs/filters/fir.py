"""Centred FIR filters, the one form in which backends take a linear filter.

Finite taps give each row an exact halo, and let the CPU's direct convolution and CUDA's FFT compute the same
thing. Element len(taps) // 2 is at zero lag.
"""

import functools

import numpy as np

from gpuqrs.backends.base import LANES, PHASE_BITS, Resampler, aligned

_PHASES = 2**PHASE_BITS


def odd(samples: float) -> int:
    """The odd length nearest to `samples`."""
    return 2 * int(samples / 2) + 1


def chain(*filters: np.ndarray) -> np.ndarray:
    """One filter that does the work of several odd-length ones."""
    return functools.reduce(np.convolve, filters)


def box(length: int) -> np.ndarray:
    return np.full(length, 1 / length)


def gaussian(sigma: float) -> np.ndarray:
    """Unit-gain Gaussian, cut at three standard deviations of `sigma` samples."""
    half = max(round(3 * sigma), 1)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return taps / taps.sum()


def complement(lowpass: np.ndarray) -> np.ndarray:
    """The high-pass filter that keeps what `lowpass` removes."""
    taps = -lowpass
    taps[taps.size // 2] += 1
    return taps


def trim(taps: np.ndarray, tolerance: float) -> np.ndarray:
    """Drop both tails as far as they stay under `tolerance` times the largest tap."""
    centre = taps.size // 2
    half = np.abs(np.flatnonzero(np.abs(taps) > tolerance * np.abs(taps).max()) - centre).max()
    return taps[centre - half : centre + half + 1]


def _frequencies(rate: float, seconds: float) -> np.ndarray:
    return np.fft.rfftfreq(2 * int(rate * seconds), 1 / rate)


def zero_phase(power: np.ndarray, tolerance: float) -> np.ndarray:
    """Taps with the real response `power`, given from zero to the Nyquist frequency."""
    return trim(np.fft.fftshift(np.fft.irfft(power))[1:], tolerance)


def _warp(frequency: np.ndarray | float, rate: float) -> np.ndarray:
    return np.tan(np.pi * np.clip(np.asarray(frequency) / rate, 1e-9, 0.5 - 1e-9))


def butterworth(
    rate: float, order: int, low: float = 0, high: float = np.inf, notch: float = 0, tolerance: float = 1e-3
) -> np.ndarray:
    """Butterworth high-pass, low-pass and ±1 Hz notch, each run forwards and backwards.

    An edge at or above the Nyquist frequency gives way.
    """
    w = _warp(_frequencies(rate, 8), rate)
    power = np.ones_like(w)
    with np.errstate(over="ignore", divide="ignore"):
        if low > 0:
            power /= 1 + (_warp(low, rate) / w) ** (2 * order)
        if high < rate / 2:
            power /= 1 + (w / _warp(high, rate)) ** (2 * order)
        if 0 < notch < rate / 2 - 1:
            power /= 1 + _band_variable(w, notch - 1, notch + 1, rate) ** -float(order)
    return zero_phase(power, tolerance)


def _band_variable(w: np.ndarray, low: float, high: float, rate: float) -> np.ndarray:
    """The low-pass prototype's frequency under the band-pass transform."""
    a, b = _warp(low, rate), _warp(high, rate)
    return np.abs(w**2 - a * b) / (w * (b - a))


def chebyshev(
    rate: float, order: int, low: float, high: float, ripple_db: float, tolerance: float = 1e-3
) -> np.ndarray:
    """Chebyshev type I band-pass, run forwards and backwards."""
    prototype = _band_variable(_warp(_frequencies(rate, 8), rate), low, min(high, 0.49 * rate), rate)
    polynomial = np.polynomial.Chebyshev.basis(order)(prototype)
    return zero_phase(1 / (1 + (10 ** (ripple_db / 10) - 1) * polynomial**2), tolerance)


def hilbert(half: int) -> np.ndarray:
    lags = np.arange(-half, half + 1)
    return np.where(lags % 2, 2 / (np.pi * np.where(lags, lags, 1)), 0.0)


def on_slope(taps: np.ndarray) -> np.ndarray:
    """The filter that, given a signal's first differences, equals `taps` without gain at 0 Hz."""
    window = np.hanning(taps.size + 2)[1:-1]
    return np.cumsum(taps - taps.sum() * window / window.sum())


def _whole_lanes(table: np.ndarray) -> np.ndarray:
    return aligned(np.pad(table, ((0, 0), (0, -table.shape[1] % LANES))))


def decimator(taps: np.ndarray, step: int) -> Resampler:
    """Filter with odd-length `taps` and keep every `step`-th sample."""
    return Resampler(_whole_lanes(np.tile(taps[::-1], (_PHASES, 1))), float(step), taps.size // 2)


@functools.lru_cache(maxsize=64)
def slope_resampler(fs: float, rate: float) -> Resampler:
    """Turns a signal's first differences at `fs` into those of the same signal at `rate`.

    The interpolator is a Kaiser-windowed sinc. It is flat to 0.3 of the lower rate, and what it lets alias
    lands above that.
    """
    step = fs / rate
    stretch = max(step, 1.0)
    half, beta = (3.0 * stretch, 3.5) if step > 1 else (6.0, 6.0)  # going up, images need a cleaner stop band
    lead = int(half + step)
    places = np.arange(-lead - 1, int(half) + 2) - np.arange(_PHASES)[:, None] / _PHASES

    def interpolator(lag: np.ndarray) -> np.ndarray:
        window = np.i0(beta * np.sqrt(np.clip(1 - (lag / half) ** 2, 0, 1))) * (np.abs(lag) < half)
        weights = np.sinc(0.95 * lag / stretch) * window
        return weights / weights.sum(axis=1, keepdims=True)

    table = np.cumsum(interpolator(places + step) - interpolator(places), axis=1)
    used = np.flatnonzero(np.abs(table).max(axis=0) > 1e-9)
    return Resampler(_whole_lanes(table[:, used[0] : used[-1] + 1]), step, lead - int(used[0]))
