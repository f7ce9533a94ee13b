"""Random numbers for kernels. Each is a hash of a key and a counter, so any thread can draw any of them."""

import numpy as np

from gpuqrs.kernels import UInt64, device_function

_GOLDEN, _FIRST_FACTOR, _SECOND_FACTOR = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64
)


@device_function
def hash_counter(key: UInt64, counter: int) -> UInt64:
    z = key + np.uint64(counter + 1) * _GOLDEN  # SplitMix64
    z = (z ^ (z >> np.uint64(30))) * _FIRST_FACTOR
    z = (z ^ (z >> np.uint64(27))) * _SECOND_FACTOR
    return z ^ (z >> np.uint64(31))


@device_function
def uniform(key: UInt64, draw: int) -> float:
    """A number strictly between 0 and 1."""
    return (np.int64(hash_counter(key, draw) >> np.uint64(12)) + 0.5) / 4503599627370496.0
