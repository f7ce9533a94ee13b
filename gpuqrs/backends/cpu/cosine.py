"""Compute the filter design cost of a `CosineFit` on the CPU."""

import math

import numpy as np

from gpuqrs.backends.base import LANES
from gpuqrs.backends.cpu.simd8 import (
    broadcast,
    count_bits,
    greater,
    load,
    magnitude,
    maximum,
    reduce_max,
    reduce_sum,
    splat,
)
from gpuqrs.kernels.cpu import jit


@jit.entry
def cosine_cost(
    positions: np.ndarray,
    basis: np.ndarray,
    target: np.ndarray,
    weight: float,
    coefficients: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Write the cost of each row of `positions` into `costs`.

    `basis` and `target` come from `CosineFit.folded`. `coefficients` is scratch space for one row, and starts as zeros.
    The even and the odd terms are summed separately, for four vectors of frequencies at a time. Their sum is the
    response at ω (`low`), and their difference is the response at π - ω (`high`).
    """
    terms, half = basis.shape
    zero = splat(0)
    for i in range(positions.shape[0]):
        for term in range(positions.shape[1]):
            coefficients[term] = positions[i, term]
        max_error, squared_errors, negatives = zero, zero, 0
        for k in range(0, half, 4 * LANES):
            even0 = even1 = even2 = even3 = odd0 = odd1 = odd2 = odd3 = zero
            for term in range(0, terms, 2):
                even, odd, index = broadcast(coefficients, term), broadcast(coefficients, term + 1), term * half + k
                even0, even1 = even0 + even * load(basis, index), even1 + even * load(basis, index + 8)
                even2, even3 = even2 + even * load(basis, index + 16), even3 + even * load(basis, index + 24)
                index += half
                odd0, odd1 = odd0 + odd * load(basis, index), odd1 + odd * load(basis, index + 8)
                odd2, odd3 = odd2 + odd * load(basis, index + 16), odd3 + odd * load(basis, index + 24)
            for vector, (even, odd) in enumerate(((even0, odd0), (even1, odd1), (even2, odd2), (even3, odd3))):
                low, high = even + odd, even - odd
                low_error = magnitude(low) - load(target, k + LANES * vector)
                high_error = magnitude(high) - load(target, half + k + LANES * vector)
                max_error = maximum(max_error, maximum(magnitude(low_error), magnitude(high_error)))
                squared_errors = squared_errors + (low_error * low_error + high_error * high_error)
                negatives += count_bits(greater(zero, low) << LANES | greater(zero, high))
        costs[i] = (
            weight * reduce_max(max_error) + (1 - weight) * reduce_sum(squared_errors) + weight * math.pi * negatives
        )
