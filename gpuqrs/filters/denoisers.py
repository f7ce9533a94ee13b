"""Design the fractional zero-phase denoiser of Wang et al. (2015) and its four baselines, as centred FIR taps."""

import math
from dataclasses import dataclass

import numpy as np

from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.filters import fir
from gpuqrs.filters.riesz import binomial_series

DENOISERS = {
    "fzp": "fractional zero-phase filter (eq. 33) at unit gain; nu, length",
    "fzp-paper": "the same as printed, with a gain of 10.26 at 0 Hz",
    "rl": "Riemann-Liouville integral, causal; nu, length",
    "gl": "Grünwald-Letnikov integral, causal; nu, length",
    "bzp": "zero-phase Butterworth low-pass, order 12; cutoff",
    "azp": "zero-phase moving average; average",
}
_PAPER_RATE_HZ = 360


@dataclass(frozen=True)
class Denoiser:
    """Hold a denoiser's name and settings, whose defaults are the paper's.

    `nu` is the order of the fractional filters, negative for an integral, and `length` is their length in seconds.
    `cutoff` is the edge of `bzp` in hertz, and `average` the length of the moving average of `azp` in seconds. The
    paper gives its lengths in samples at 360 Hz.
    """

    name: str = "fzp"
    nu: float = -0.7
    length: float = 15 / _PAPER_RATE_HZ
    cutoff: float = 40.0
    average: float = 10 / _PAPER_RATE_HZ

    def __post_init__(self) -> None:
        check_choice("denoiser", self.name, DENOISERS)
        check_range("nu", self.nu, -1, -0.01)
        check_range("length", self.length, 0.001, 1)
        check_range("cutoff", self.cutoff, 5, 5000)
        check_range("average", self.average, 0.001, 0.5)
        if self.name == "fzp-paper" and self.nu == -1:
            raise InputError("fzp-paper divides by cos(νπ/2), which is 0 at nu = -1; use fzp")

    @classmethod
    def parse(cls, text: str) -> "Denoiser":
        """Build a denoiser from text such as `fzp` or `fzp:nu=-0.5:length=0.03`."""
        name, *pairs = text.split(":")
        settings = {}
        for key, _, value in (pair.partition("=") for pair in pairs):
            check_choice("denoiser parameter", key, ("nu", "length", "cutoff", "average"))
            try:
                settings[key] = float(value)
            except ValueError:
                raise InputError(f"denoiser parameter {key} must be a number, got {value!r}") from None
        return cls(name, **settings)

    def taps(self, fs: float) -> np.ndarray:
        """Return the centred taps for a signal at `fs` hertz, with unit gain at 0 Hz except for `fzp-paper`."""
        if self.name == "bzp":
            taps = fir.butterworth(fs, 12, high_hz=self.cutoff, tolerance=1e-6)
        elif self.name == "azp":
            average = fir.boxcar(max(round(self.average * fs), 1))
            taps = np.convolve(average, average)
        else:
            taps = self._fractional_taps(max(fir.odd_length(self.length * fs), 3))
        return taps / (2 * math.cos(self.nu * math.pi / 2) if self.name == "fzp-paper" else taps.sum())

    def _fractional_taps(self, length: int) -> np.ndarray:
        """Return the unscaled taps of a fractional filter that spans `length` samples.

        The causal filters `rl` and `gl` are padded with zeros in front, so that zero lag is at the centre.
        """
        if self.name == "rl":  # the kernel t^(-ν - 1), integrated over each sample
            return np.pad(np.diff(np.arange(length + 1.0) ** -self.nu), (length - 1, 0))
        if self.name == "gl":  # eq. 25
            return np.pad(binomial_series(self.nu, length), (length - 1, 0))
        side = binomial_series(self.nu, length // 2 + 1)[1:]
        return np.concatenate([side[::-1], [2.0], side])
