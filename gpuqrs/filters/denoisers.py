"""The fractional zero-phase filter of Wang et al. (2015) and its four baselines, as centred taps."""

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
_PAPER_RATE = 360


@dataclass(frozen=True)
class Denoiser:
    """A denoiser's name and settings. The defaults are the paper's, whose lengths are for 360 Hz."""

    name: str = "fzp"
    nu: float = -0.7
    length: float = 15 / _PAPER_RATE
    cutoff: float = 40.0
    average: float = 10 / _PAPER_RATE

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
        """From `fzp` or `fzp:nu=-0.5:length=0.03`."""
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
        if self.name == "bzp":
            taps = fir.butterworth(fs, 12, high=self.cutoff, tolerance=1e-6)
        elif self.name == "azp":
            average = fir.box(max(round(self.average * fs), 1))
            taps = np.convolve(average, average)
        else:
            taps = self._fractional(max(fir.odd(self.length * fs), 3))
        return taps / (2 * math.cos(self.nu * math.pi / 2) if self.name == "fzp-paper" else taps.sum())

    def _fractional(self, length: int) -> np.ndarray:
        if self.name == "rl":  # the kernel t^(-ν - 1), integrated over each sample
            return np.pad(np.diff(np.arange(length + 1.0) ** -self.nu), (length - 1, 0))
        if self.name == "gl":  # eq. 25
            return np.pad(binomial_series(self.nu, length), (length - 1, 0))
        side = binomial_series(self.nu, length // 2 + 1)[1:]
        return np.concatenate([side[::-1], [2.0], side])
