"""Check that kernels and the kernel library give the same answers on every backend."""

import math

import numpy as np
import pytest

from gpuqrs.engine.sorting import MedianScratch, approximate_running_median
from gpuqrs.kernels import (
    SCRATCH,
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int8Matrix,
    Int32Array,
    Int64Array,
    device_function,
    kernel,
)
from gpuqrs.kernels.cpu.simd import SIMD_WIDTH
from gpuqrs.kernels.library import dot_int8, indices_above, simd_add_scaled, simd_dot, simd_max


@kernel
def _arithmetic(n: int, whole: Int64Array, real: Float32Array, out: Float64Matrix) -> None:
    a, b, row = whole[n], real[n], out[n]
    row[0], row[1], row[2] = a // 3, a % 3, a / 4
    row[3] = b * b  # in single precision
    row[4] = a * b  # and in double
    row[5] = int(b) + (0 < a < 5) + min(a, b, 2)
    row[6] = math.nan if a < 0 else np.rint(b)
    for k in range(a, 0, -2):
        row[7] += k * len(whole[n:])


def test_arithmetic_is_that_of_python(backend):
    whole, real = np.array([-7, 0, 4, 9]), np.array([0.1, -2.5, 3.3, 1e-3], np.float32)
    expected, out = np.zeros((4, 8)), backend.zeros((4, 8), np.float64)
    for n in range(4):
        _arithmetic.function(n, whole, real, expected)
    _arithmetic.on(backend, 4)(backend.put(whole), backend.put(real), out)
    np.testing.assert_allclose(backend.download([out])[0], expected, rtol=1e-15)


@kernel
def _products(count: int, pair: Int8Matrix, out: Int64Array) -> None:
    out[count] = dot_int8(pair[0], pair[1], count)


def test_products_of_bytes(backend):
    pair, out = np.random.default_rng(0).integers(-128, 128, (2, 16), np.int8), backend.empty(17, np.int64)
    _products.on(backend, 17)(backend.put(pair), out)
    assert backend.download([out])[0].tolist() == [0, *np.cumsum(pair.prod(axis=0))]


@kernel
def _use_simd(_thread: int, a: Float32Array, b: Float32Array, out: Float32Array) -> None:
    out[0], out[1] = simd_dot(a, b), simd_max(a)
    simd_add_scaled(a, b, np.float32(3))


def test_simd_operations_stop_at_their_end(backend):
    a, b = np.random.default_rng(0).integers(-99, 0, (2, SIMD_WIDTH + 1)).astype(np.float32)
    a[SIMD_WIDTH] = 5
    changed, out = backend.put(a.copy()), backend.empty(2, np.float32)
    _use_simd.on(backend, 1)(changed, backend.put(b), out)
    changed, out = backend.download([changed, out])
    assert out.tolist() == [a[:SIMD_WIDTH] @ b[:SIMD_WIDTH], a[:SIMD_WIDTH].max()]
    assert changed.tolist() == [*(a + 3 * b)[:SIMD_WIDTH], 5]


@kernel
def _list(_thread: int, values: Float32Array, places: Int32Array, count: Int64Array) -> None:
    count[0] = indices_above(values, np.float32(2), places[: values.size])


@pytest.mark.parametrize("size", [0, 7, 8, 203])
def test_indices_above(backend, size):
    values = np.random.default_rng(size).integers(0, 6, size).astype(np.float32)
    places, count = backend.put(np.full(size + 8, -1, np.int32)), backend.empty(1, np.int64)
    _list.on(backend, 1)(backend.put(values), places, count)
    places, (count,) = backend.download([places, count])
    assert places[:count].tolist() == np.flatnonzero(values > 2).tolist()
    assert (places[size:] == -1).all()


@kernel
def _smooth(_thread: int, x: Float32Array, out: Float32Array, window: MedianScratch = SCRATCH) -> None:
    approximate_running_median(x, window, out)


@pytest.mark.parametrize("size", [1, 9, 15, 60])
def test_the_rough_median_is_that_of_three_medians(backend, size):
    x, out = np.random.default_rng(size).integers(0, 20, size).astype(np.float32), backend.empty(size, np.float32)
    _smooth.on(backend, 1)(backend.put(x), out)
    windows = [x[max(min(i - 7, size - 15), 0) :][:15] for i in range(size)]
    expected = [np.median(np.median(part.reshape(3, 5), axis=1) if size >= 15 else part) for part in windows]
    assert backend.download([out])[0].tolist() == expected


@device_function
def _halve(value: np.float32) -> np.float32:
    return value / 2


@device_function
def _truncate(value: int) -> np.int8:
    return value


@kernel
def _convert(n: int, values: Float64Array, out: Float64Matrix) -> None:
    out[n, 0], out[n, 1] = _halve(values[n]), _truncate(values[n])


def test_a_device_function_converts_its_arguments_and_its_result(backend):
    out = backend.empty((2, 2), np.float64)
    _convert.on(backend, 2)(backend.put(np.array([0.1, 300.7])), out)
    assert backend.download([out])[0].tolist() == [[float(np.float32(0.05)), 0], [float(np.float32(150.35)), 44]]
