"""Kernels in Python: the same answers on every backend, refusals, and the cache of compiled code."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest

from gpuqrs.engine.ordering import Window, rough_median
from gpuqrs.kernels import (
    SCRATCH,
    Float32Array,
    Float64Array,
    Float64Matrix,
    Int8Matrix,
    Int32Array,
    Int64Array,
    block_range,
    device_function,
    kernel,
)
from gpuqrs.kernels.cpu.simd import BUNCH
from gpuqrs.kernels.cuda.translation import Module
from gpuqrs.kernels.language import KERNELS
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
def _on_bunches(_thread: int, a: Float32Array, b: Float32Array, out: Float32Array) -> None:
    out[0], out[1] = simd_dot(a, b), simd_max(a)
    simd_add_scaled(a, b, np.float32(3))


def test_bunches_stop_at_their_end(backend):
    a, b = np.random.default_rng(0).integers(-99, 0, (2, BUNCH + 1)).astype(np.float32)
    a[BUNCH] = 5
    changed, out = backend.put(a.copy()), backend.empty(2, np.float32)
    _on_bunches.on(backend, 1)(changed, backend.put(b), out)
    changed, out = backend.download([changed, out])
    assert out.tolist() == [a[:BUNCH] @ b[:BUNCH], a[:BUNCH].max()]
    assert changed.tolist() == [*(a + 3 * b)[:BUNCH], 5]


@kernel
def _list(_thread: int, values: Float32Array, places: Int32Array, count: Int64Array) -> None:
    count[0] = indices_above(values, np.float32(2), places[: values.size])


@pytest.mark.parametrize("size", [0, 7, 8, 203])
def test_places_above(backend, size):
    values = np.random.default_rng(size).integers(0, 6, size).astype(np.float32)
    places, count = backend.put(np.full(size + 8, -1, np.int32)), backend.empty(1, np.int64)
    _list.on(backend, 1)(backend.put(values), places, count)
    places, (count,) = backend.download([places, count])
    assert places[:count].tolist() == np.flatnonzero(values > 2).tolist()
    assert (places[size:] == -1).all()


@kernel
def _smooth(_thread: int, x: Float32Array, out: Float32Array, window: Window = SCRATCH) -> None:
    rough_median(x, window, out)


@pytest.mark.parametrize("size", [1, 9, 15, 60])
def test_the_rough_median_is_that_of_three_medians(backend, size):
    x, out = np.random.default_rng(size).integers(0, 20, size).astype(np.float32), backend.empty(size, np.float32)
    _smooth.on(backend, 1)(backend.put(x), out)
    windows = [x[max(min(i - 7, size - 15), 0) :][:15] for i in range(size)]
    expected = [np.median(np.median(own.reshape(3, 5), axis=1) if size >= 15 else own) for own in windows]
    assert backend.download([out])[0].tolist() == expected


def test_what_is_not_in_the_language_is_refused_with_its_line():
    @kernel
    def allocating(n: int, out: Float64Array) -> None:
        out[n] = np.zeros(3)[0]

    KERNELS.remove(allocating)
    with pytest.raises(SyntaxError, match=r"allocating, line 3.*not in the kernel language"):
        Module().add_kernel(allocating)


HELPER = """
from gpuqrs.kernels import device_function
FACTOR = 2
@device_function
def scaled(x: int) -> int:
    return FACTOR * x + 1
"""
MAIN = """
import numpy as np
from gpuqrs.backends import get_backend
from gpuqrs.kernels.cpu_launch import loop_of
from gpuqrs.kernels import Int64Array, kernel
from scaling import scaled
@kernel
def fill(n: int, out: Int64Array) -> None:
    out[n] = scaled(n)
out = np.zeros(3, np.int64)
fill.on(get_backend(), 3)(out)
print(out[2], len(loop_of(fill).compiled.stats.cache_misses))
"""


def test_processes_compile_once_between_them_and_again_when_a_helper_changes(tmp_path):
    def answers(device_function, count):
        (tmp_path / "scaling.py").write_text(device_function)
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        children = [
            subprocess.Popen([sys.executable, tmp_path / "main.py"], env=env, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return sorted(child.communicate()[0].strip() for child in children)

    (tmp_path / "main.py").write_text(MAIN)
    assert answers(HELPER, 3) == ["5 0", "5 0", "5 1"]
    assert answers(HELPER.replace("+ 1", "+ 2"), 1) == ["6 1"]
    assert answers(HELPER.replace("= 2", "= 3"), 1) == ["7 1"]


def test_only_a_kernel_can_share_a_loop_among_threads():
    def clear(out: Float32Array) -> None:
        for k in block_range(out.size):
            out[k] = 0

    with pytest.raises(TypeError, match="clear: only a kernel"):
        device_function(clear)
