"""The filter design cost on the CPU."""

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
    positions: np.ndarray, basis: np.ndarray, target: np.ndarray, weight: float, h: np.ndarray, costs: np.ndarray
) -> None:
    """`basis` and `target` are folded. `h` is scratch for one row of coefficients, and starts as zeros."""
    terms, half = basis.shape
    zero = splat(0)
    for i in range(positions.shape[0]):
        for d in range(positions.shape[1]):
            h[d] = positions[i, d]
        worst, squares, negative = zero, zero, 0
        for k in range(0, half, 4 * LANES):
            e0 = e1 = e2 = e3 = o0 = o1 = o2 = o3 = zero
            for d in range(0, terms, 2):
                even, odd, at = broadcast(h, d), broadcast(h, d + 1), d * half + k
                e0, e1 = e0 + even * load(basis, at), e1 + even * load(basis, at + 8)
                e2, e3 = e2 + even * load(basis, at + 16), e3 + even * load(basis, at + 24)
                at += half
                o0, o1 = o0 + odd * load(basis, at), o1 + odd * load(basis, at + 8)
                o2, o3 = o2 + odd * load(basis, at + 16), o3 + odd * load(basis, at + 24)
            for lane, (even, odd) in enumerate(((e0, o0), (e1, o1), (e2, o2), (e3, o3))):
                low, high = even + odd, even - odd
                a = magnitude(low) - load(target, k + LANES * lane)
                b = magnitude(high) - load(target, half + k + LANES * lane)
                worst = maximum(worst, maximum(magnitude(a), magnitude(b)))
                squares = squares + (a * a + b * b)
                negative += count_bits(greater(zero, low) << LANES | greater(zero, high))
        costs[i] = weight * reduce_max(worst) + (1 - weight) * reduce_sum(squares) + weight * math.pi * negative
