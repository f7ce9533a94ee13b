"""On the device: every plausible peak, scored by the waveform around it.

Each patch is divided by its own peak, sign included, so gain and polarity cannot matter.
"""

import functools

import numpy as np

from gpuqrs.backends.base import Array, Points, Resampler
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine.detector import Found
from gpuqrs.engine.stages import WORKING_RATE, Rows, wave_filter, where
from gpuqrs.filters import fir

# Columns of the network's input
FAST, SLOW, NEAR, FAR = slice(0, 32), slice(32, 64), slice(64, 88), slice(88, 104)
INPUTS = FAR.stop
# Its outputs, and the first bytes of a candidate's code. The rest of the code is a summary of the shape.
BEAT, VENTRICULAR, SUPRAVENTRICULAR, LAG = range(4)
NOISE, SHAPE = 3, slice(4, 18)
CODE_BYTES = SHAPE.stop
# What one unit of each downloaded integer stands for
ODDS_STEP, SHAPE_STEP, HEIGHT_STEP, TIME_STEP = 1 / 8, 1 / 32, 1 / 256, 0.001
LAG_UNIT = 0.02  # seconds
LEAST_ODDS = -4.5  # candidates less likely than this stay on the device
_CLEAR, _REFINE = 2.0, 0.07  # log-odds, and seconds
_SLOW_STEP = 4


@functools.cache
def _filters() -> tuple[np.ndarray, Resampler]:
    """From slope to the QRS band, and to the band of P and T waves at a quarter of the rate."""
    fast = fir.chain(fir.complement(fir.gaussian(0.028 * WORKING_RATE)), fir.butterworth(WORKING_RATE, 3, high=35))
    slow = fir.chain(fir.complement(fir.gaussian(0.09 * WORKING_RATE)), fir.gaussian(0.016 * WORKING_RATE))
    return fir.on_slope(fir.trim(fast, 0.003)), fir.decimator(fir.on_slope(slow), _SLOW_STEP)


def describe(rows: Rows) -> tuple[Points, Array]:
    """The peaks, and the network's input for each."""
    backend, xp = rows.backend, rows.backend.xp
    slope, (fast_taps, slow_taps) = rows.slope(WORKING_RATE), _filters()
    fast, slow = slope.filter(fast_taps).show("QRS band"), slope.decimate(slow_taps).show("P and T band")
    peaks = fast.peaks(0.1, 0.05, 0.5)
    near, far = backend.block_peak(fast.data, 8, 0), backend.block_peak(fast.data, 64, 0)
    inputs, gain = xp.empty((peaks.row.size, INPUTS), np.float32), 1 / peaks.value
    size = xp.abs(gain)
    for data, rate, first, scale, columns in (
        (fast.data, fast.rate, -16.0, gain, FAST),
        (slow.data, slow.rate, -15.0, gain, SLOW),
        (near, fast.rate / 8, -12.0, size, NEAR),
        (far, fast.rate / 64, -8.0, size, FAR),
    ):
        backend.patches(data, rate, peaks, first, scale, inputs, columns.start, columns.stop - columns.start)
    return peaks, inputs


def scan(rows: Rows, model: Model) -> Found:
    backend, xp = rows.backend, rows.backend.xp
    peaks, inputs = describe(rows)
    outputs = backend.network(inputs, model.networks["shape"])
    peaks, kept = where(xp, peaks, outputs[:, BEAT] > LEAST_ODDS)
    outputs = xp.take(outputs, kept, axis=0)
    # The summary is linear, and already in code units: the noise level, then principal components.
    summary = backend.network(xp.take(inputs, kept, axis=0), model.networks["summary"])
    columns = {
        "odds": _bytes(xp, outputs[:, :LAG] * np.float32(1 / ODDS_STEP)),
        "summary": _bytes(xp, summary)[:, : CODE_BYTES - NOISE],
        "height": xp.rint(xp.log2(xp.abs(peaks.value)) * np.float32(1 / HEIGHT_STEP)).astype(np.int16),
    }
    # A clear beat is placed on the signal's own peak, and a doubtful one where the network thinks that is.
    # Decisions use the network's estimate throughout, which keeps to one lobe of a many-lobed complex.
    estimate = peaks._replace(time=peaks.time + xp.clip(outputs[:, LAG] * np.float32(LAG_UNIT), -0.1, 0.1))
    exact = rows.slope(WORKING_RATE).filter(wave_filter(WORKING_RATE)).extremum(estimate, _REFINE)
    time = xp.where(outputs[:, BEAT] > _CLEAR, exact.time, estimate.time)
    columns["estimate"] = _bytes(xp, (estimate.time - time) * np.float32(1 / TIME_STEP))
    return Found(peaks._replace(time=time), columns)


def _bytes(xp: Array, values: Array) -> Array:
    return xp.clip(xp.rint(values), -127, 127).astype(np.int8)
