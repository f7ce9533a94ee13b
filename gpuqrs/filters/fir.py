"""Design centred FIR filters, the one form in which backends take a linear filter.

Finite taps give each row an exact halo, and let the CPU's direct convolution and CUDA's FFT compute the same
result. Element len(taps) // 2 is at zero lag. Every `rate` is a sampling rate in hertz, and every `tolerance` is
that of `trim`.
"""

import functools

import numpy as np

from gpuqrs.backends.base import LANES, PHASE_BITS, Resampler, aligned_copy

_PHASE_COUNT = 2**PHASE_BITS


def odd_length(samples: float) -> int:
    """Return the odd whole number nearest to `samples`, as the length of a centred filter."""
    return 2 * int(samples / 2) + 1


def cascade(*filters: np.ndarray) -> np.ndarray:
    """Combine odd-length filters that are applied in series into one filter."""
    return functools.reduce(np.convolve, filters)


def boxcar(length: int) -> np.ndarray:
    """Return the taps of a moving average over `length` samples."""
    return np.full(length, 1 / length)


def gaussian(sigma_samples: float) -> np.ndarray:
    """Return the taps of a Gaussian filter with unit gain, cut at three standard deviations."""
    half = max(round(3 * sigma_samples), 1)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma_samples) ** 2)
    return taps / taps.sum()


def complement(lowpass: np.ndarray) -> np.ndarray:
    """Return the high-pass filter that keeps what `lowpass` removes."""
    taps = -lowpass
    taps[taps.size // 2] += 1
    return taps


def trim(taps: np.ndarray, tolerance: float) -> np.ndarray:
    """Shorten both tails equally, dropping only taps of at most `tolerance` times the largest."""
    centre = taps.size // 2
    half = np.abs(np.flatnonzero(np.abs(taps) > tolerance * np.abs(taps).max()) - centre).max()
    return taps[centre - half : centre + half + 1]


def _frequencies(rate: float, seconds: float) -> np.ndarray:
    """Return the frequencies in hertz, from 0 to Nyquist, at which to sample a filter that spans ±`seconds`."""
    return np.fft.rfftfreq(2 * int(rate * seconds), 1 / rate)


def zero_phase(power: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the taps with the real response `power`, which is sampled from 0 to the Nyquist frequency."""
    return trim(np.fft.fftshift(np.fft.irfft(power))[1:], tolerance)


def _prewarp(frequency_hz: np.ndarray | float, rate: float) -> np.ndarray:
    """Map a digital frequency to the analogue one that the bilinear transform turns into it."""
    return np.tan(np.pi * np.clip(np.asarray(frequency_hz) / rate, 1e-9, 0.5 - 1e-9))


def butterworth(
    rate: float, order: int, low_hz: float = 0, high_hz: float = np.inf, notch_hz: float = 0, tolerance: float = 1e-3
) -> np.ndarray:
    """Return one filter that combines a Butterworth high-pass, low-pass and ±1 Hz notch, run forwards and backwards.

    `low_hz` is the high-pass edge and `high_hz` the low-pass edge. A part is left out if its frequency has the
    default value, and so is a low-pass or notch that reaches the Nyquist frequency.
    """
    warped = _prewarp(_frequencies(rate, 8), rate)
    power = np.ones_like(warped)
    with np.errstate(over="ignore", divide="ignore"):
        if low_hz > 0:
            power /= 1 + (_prewarp(low_hz, rate) / warped) ** (2 * order)
        if high_hz < rate / 2:
            power /= 1 + (warped / _prewarp(high_hz, rate)) ** (2 * order)
        if 0 < notch_hz < rate / 2 - 1:
            power /= 1 + _prototype_frequency(warped, notch_hz - 1, notch_hz + 1, rate) ** -float(order)
    return zero_phase(power, tolerance)


def _prototype_frequency(warped: np.ndarray, low_hz: float, high_hz: float, rate: float) -> np.ndarray:
    """Map prewarped frequencies to those of the low-pass prototype of a band-pass filter."""
    low, high = _prewarp(low_hz, rate), _prewarp(high_hz, rate)
    return np.abs(warped**2 - low * high) / (warped * (high - low))


def chebyshev(
    rate: float, order: int, low_hz: float, high_hz: float, ripple_db: float, tolerance: float = 1e-3
) -> np.ndarray:
    """Return the taps of a Chebyshev type I band-pass filter that is run forwards and backwards."""
    prototype = _prototype_frequency(_prewarp(_frequencies(rate, 8), rate), low_hz, min(high_hz, 0.49 * rate), rate)
    polynomial = np.polynomial.Chebyshev.basis(order)(prototype)
    return zero_phase(1 / (1 + (10 ** (ripple_db / 10) - 1) * polynomial**2), tolerance)


def hilbert(half_length: int) -> np.ndarray:
    """Return the ideal Hilbert transformer, cut to `half_length` taps on either side of the centre."""
    lags = np.arange(-half_length, half_length + 1)
    return np.where(lags % 2, 2 / (np.pi * np.where(lags, lags, 1)), 0.0)


def adapt_to_slope(taps: np.ndarray) -> np.ndarray:
    """Convert a filter for a signal into one that gives the same output from the signal's first differences.

    Any gain at 0 Hz is removed first, since differences carry no offset.
    """
    window = np.hanning(taps.size + 2)[1:-1]
    return np.cumsum(taps - taps.sum() * window / window.sum())


def _pad_to_lanes(table: np.ndarray) -> np.ndarray:
    """Pad a table's rows with zeros to a multiple of the SIMD width, and align it in memory."""
    return aligned_copy(np.pad(table, ((0, 0), (0, -table.shape[1] % LANES))))


def decimator(taps: np.ndarray, step: int) -> Resampler:
    """Return a resampler that filters with odd-length `taps` and keeps every `step`-th sample."""
    return Resampler(_pad_to_lanes(np.tile(taps[::-1], (_PHASE_COUNT, 1))), float(step), taps.size // 2)


@functools.lru_cache(maxsize=64)
def slope_resampler(fs: float, rate: float) -> Resampler:
    """Return a resampler that turns a signal's first differences at `fs` into those of the same signal at `rate`.

    The interpolator is a Kaiser-windowed sinc. It is flat to 0.3 of the lower rate, and what it lets alias
    lands above that.
    """
    step = fs / rate
    stretch = max(step, 1.0)
    half, beta = (3.0 * stretch, 3.5) if step > 1 else (6.0, 6.0)  # upsampling needs a cleaner stop band
    lead = int(half + step)
    lags = np.arange(-lead - 1, int(half) + 2) - np.arange(_PHASE_COUNT)[:, None] / _PHASE_COUNT

    def interpolator(lag: np.ndarray) -> np.ndarray:
        """Return the windowed sinc's weights at a table of (phases, taps) lags, with unit gain for each phase."""
        window = np.i0(beta * np.sqrt(np.clip(1 - (lag / half) ** 2, 0, 1))) * (np.abs(lag) < half)
        weights = np.sinc(0.95 * lag / stretch) * window
        return weights / weights.sum(axis=1, keepdims=True)

    table = np.cumsum(interpolator(lags + step) - interpolator(lags), axis=1)
    used = np.flatnonzero(np.abs(table).max(axis=0) > 1e-9)
    return Resampler(_pad_to_lanes(table[:, used[0] : used[-1] + 1]), step, lead - int(used[0]))
