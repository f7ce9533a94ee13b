"""Generate random numbers in kernels, each as a hash of a key and a counter, so that any thread can draw any one."""

import numpy as np

from gpuqrs.kernels import UInt64, device_function

# The increment and the two mixing multipliers of SplitMix64.
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)


@device_function
def hash_counter(key: UInt64, counter: int) -> UInt64:
    """Return output number `counter` of the SplitMix64 generator that is seeded with `key`."""
    state = key + np.uint64(counter + 1) * _GOLDEN_GAMMA
    state = (state ^ (state >> np.uint64(30))) * _FIRST_FACTOR
    state = (state ^ (state >> np.uint64(27))) * _SECOND_FACTOR
    return state ^ (state >> np.uint64(31))


@device_function
def uniform(key: UInt64, draw: int) -> float:
    """Return draw number `draw` of the stream `key`, as a uniform random number strictly between 0 and 1."""
    return (np.int64(hash_counter(key, draw) >> np.uint64(12)) + 0.5) / 4503599627370496.0  # 2 ** 52
