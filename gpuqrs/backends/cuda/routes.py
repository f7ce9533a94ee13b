"""Choose whether a filter or a filter bank is applied on CUDA by direct convolution or by FFT.

The costs are a model, in bytes of device memory moved for each output sample. They depend only on the filters, so a
signal takes the same route in any batch.
"""

import os
from collections.abc import Sequence

import numpy as np

from gpuqrs.backends.cuda.kernels import BLOCK, MAX_BANK_MARGIN
from gpuqrs.errors import DeviceError, check_choice

ROUTE_VARIABLE = "GPUQRS_CONVOLUTION"
ROUTES = ("auto", "direct", "fft")
_MIN_FRAME_BITS = 10  # log2 of the smallest frame's size; larger frames go up by factors of four
_DIRECT_BYTES = 8  # a sample is read and written once
_BYTES_PER_TAP = 2 / 3  # what an A100's memory moves in the time of a tap's two loads from on-chip memory
_FFT_BYTES = 20  # cutting the frames, the forward transform, and writing the result
_FFT_BYTES_PER_FILTER = 28  # the product, the inverse transform, its scaling, and reading that back


def requested_route() -> str:
    """Return the route that the environment asks for, or "auto"; raise InputError for an unknown one."""
    return check_choice(ROUTE_VARIABLE, os.environ.get(ROUTE_VARIABLE) or "auto", ROUTES)


def filter_margin(taps: np.ndarray) -> int:
    """Return how many samples on either side of an output are enough to apply a centred filter."""
    return taps.size // 2 + 1


def bank_margin(bank: Sequence[np.ndarray], widths: Sequence[int]) -> int:
    """Return how many samples on either side of an output are enough to apply a bank's filters and then its boxes."""
    return max(map(filter_margin, bank)) + max(widths) // 2 + 1


def frame_bits(margin: int) -> int:
    """Return log2 of the size of the smallest overlap-save frame that is at most half margins."""
    bits = _MIN_FRAME_BITS
    while 1 << bits < 4 * margin:
        bits += 2
    return bits


def _is_direct_cheaper(taps_per_sample: float, filter_count: int, margin: int) -> bool:
    """Return whether applying so many taps for each sample costs no more than transforming frames with this margin."""
    frame_samples = 1 << frame_bits(margin)
    fft_bytes = (_FFT_BYTES + _FFT_BYTES_PER_FILTER * filter_count) * frame_samples / (frame_samples - 2 * margin)
    return _DIRECT_BYTES + _BYTES_PER_TAP * taps_per_sample <= fft_bytes


def is_filter_direct(route: str, taps: np.ndarray) -> bool:
    """Return whether a filter is to be applied directly, when `route` was requested."""
    return _is_direct_cheaper(taps.size, 1, filter_margin(taps)) if route == "auto" else route == "direct"


def is_bank_direct(route: str, bank: Sequence[np.ndarray], widths: Sequence[int]) -> bool:
    """Return whether a filter bank is to be applied directly, when `route` was requested.

    A bank whose margins exceed shared memory needs the FFT, so forcing the direct route on it raises DeviceError.
    """
    margin = bank_margin(bank, widths)
    if route == "auto":
        # Each CUDA block also filters the samples beyond its own that its boxes cover.
        taps_per_sample = sum(taps.size * (1 + width / BLOCK) for taps, width in zip(bank, widths, strict=True))
        return margin <= MAX_BANK_MARGIN and _is_direct_cheaper(taps_per_sample, len(bank), margin)
    if route == "direct" and margin > MAX_BANK_MARGIN:
        raise DeviceError(
            f"{ROUTE_VARIABLE}=direct cannot run a filter bank that reaches {margin} samples to either side, since "
            f"shared memory holds {MAX_BANK_MARGIN}; set it to auto or fft"
        )
    return route == "direct"
