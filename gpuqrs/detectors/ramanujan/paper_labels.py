"""Beat labels by the paper's own rule, from the peaks and valleys of its curve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import Array, Points
from gpuqrs.detectors.ramanujan.patterns import NORMAL, SUPRAVENTRICULAR, VENTRICULAR
from gpuqrs.engine.lists import Candidates, Kept
from gpuqrs.engine.peak_rules import Heights, Rules, marked_height
from gpuqrs.engine.stages import Trace, share
from gpuqrs.kernels import Float32, Float32Array, UInt8Array, device_function, kernel

_VALLEY_SEARCH = 0.4  # seconds before a peak


class _Curve(NamedTuple):
    valley: Float32Array  # before each candidate, as a share of its energy
    is_amplitude: bool  # otherwise it is an energy
    steps: Float32Array  # of each variant


def valleys(curve: Trace, peaks: Points) -> dict[str, Array]:
    return {"valley": share(curve.backend, curve.opposite(peaks, -_VALLEY_SEARCH, 0).value, peaks.value)}


@device_function
def label_of(peak_rise: Float32, valley_rise: Float32, step: Float32) -> int:
    """A raised valley marks an APC (S), and with a raised peak too a PVC (V)."""
    if valley_rise >= step:
        return VENTRICULAR if peak_rise >= step else SUPRAVENTRICULAR
    return NORMAL


@kernel
def _label(
    number: int, heights: Heights, variants: Sequence[Rules], kept: Kept, curve: _Curve, label: UInt8Array
) -> None:
    """One signal's beats under one variant."""
    v = number // ((kept.offsets.size - 1) // curve.steps.size)
    last_peak = last_valley = np.float32(math.inf)
    for k in range(kept.offsets[number], kept.offsets[number + 1]):
        i = kept.candidate[k]
        peak = np.float32(2) * marked_height(heights, variants[v], i)  # the paper's curve runs from -1 to 1
        valley = peak * (math.sqrt(curve.valley[i]) if curve.is_amplitude else curve.valley[i])
        label[k] = label_of(peak - last_peak, valley - last_valley, curve.steps[v])
        last_peak, last_valley = peak, valley


def classify(
    candidates: Candidates, kept: Kept, heights: Heights, rules: Array, steps: list[float], is_amplitude: bool
) -> Array:
    backend, label = candidates.backend, candidates.backend.empty(kept.sample.size, np.uint8)
    curve = _Curve(candidates.columns["valley"], is_amplitude, backend.put(np.array(steps, np.float32)))
    _label.on(backend, kept.offsets.size - 1)(heights, rules, kept, curve, label)
    return label
