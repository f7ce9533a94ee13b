"""Compare each fast primitive, on each backend, with a plain float64 version."""

import itertools

import numpy as np
import pytest
from scipy import linalg, ndimage, signal, special

from gpuqrs.backends.base import (
    MISSING_INT16,
    SOFTSIGN_COEFFICIENT,
    Network,
    Patch,
    PatchSource,
    PeakRule,
    Points,
    StoredRows,
)
from gpuqrs.errors import DeviceError
from gpuqrs.filters import fir
from gpuqrs.filters.ramanujan import ramanujan_filter

RATE = 120.0


def as_stored_rows(backend, array):
    """Return a matrix's rows as `StoredRows` on the backend, and their widths."""
    rows, width = array.shape
    parts = (array.ravel(), np.arange(rows) * width, np.full(rows, width), np.zeros(rows))
    return StoredRows(*map(backend.put, parts)), np.full(rows, width)


def put(backend, array):
    """Put a matrix on the backend as a trace."""
    return backend.level(*as_stored_rows(backend, array))


def get(backend, *arrays):
    found = backend.download(arrays)
    return found[0] if len(found) == 1 else found


def assert_close(found, expected, tolerance=2e-5):
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def convolve_centred(x, taps):
    """Convolve each row with a centred filter, in float64."""
    start = len(taps) // 2
    return signal.convolve(x.astype(float), np.asarray(taps)[None], method="direct")[:, start : start + x.shape[1]]


def per_sample(scale, block, width):
    return np.repeat(scale.astype(float), block, axis=1)[:, :width]


@pytest.fixture
def x():
    rng = np.random.default_rng(0)
    return (ndimage.gaussian_filter1d(rng.standard_normal((3, 704)), 1.5) * [[1], [300], [1e-3]]).astype(np.float32)


@pytest.fixture
def points(backend):
    row, time = np.array([0, 0, 1, 1, 2], np.int32), np.array([0.0, 2.503, 1.1, 5.86, 3.3], np.float32)
    host = Points(row, time, np.array([1, -1, 2, -3, 0.5], np.float32))
    return host, Points(*(backend.put(column) for column in host))


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("flat", [12, 40])
def test_slope(backend, dtype, flat):
    rng = np.random.default_rng(flat)
    values = rng.integers(-32000, 32000, (8, 640)).astype(float)
    for row in values:
        for start in rng.integers(-20, 640, 6):
            row[max(start, 0) : max(start + rng.integers(1, 2 * flat), 0)] = rng.choice([np.nan, 7, 900])
    plain = np.nan_to_num(np.diff(values, prepend=values[:, :1]))
    for row, slope in zip(values, plain, strict=True):  # a short gap is bridged
        for before, after in itertools.pairwise(np.flatnonzero(np.isfinite(row))):
            if after - before <= flat + 1:
                slope[before + 1 : after + 1] = (row[after] - row[before]) / (after - before)
    quiet = np.pad(plain == 0, ((0, 0), (flat, flat)))
    runs = np.lib.stride_tricks.sliding_window_view(quiet, flat, axis=1).all(axis=2)
    plain[runs[:, :640] | runs[:, flat + 1 :]] = 0
    stored = np.nan_to_num(values, nan=MISSING_INT16) if dtype == np.int16 else values
    found = get(backend, backend.slope(*as_stored_rows(backend, stored.astype(dtype)), flat))
    np.testing.assert_allclose(found, plain, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.int16, np.float32, np.float64])
@pytest.mark.parametrize("stored_zero", [0, 40])
def test_three_zeros_are_bridged_wherever_they_lie(backend, dtype, stored_zero):
    """Include zeros that straddle two vectors, and those in the leftover samples at a row's end."""
    starts, length = np.arange(5, 53), 61
    ramp = np.tile(np.arange(500, 564, dtype=dtype), (starts.size, 1))
    ramp[np.arange(starts.size)[:, None], starts[:, None] + np.arange(3)] = stored_zero
    stored_rows, widths = as_stored_rows(backend, ramp)
    lengths, zeros = np.full(starts.size, length), np.full(starts.size, float(stored_zero))
    found = get(
        backend, backend.slope(stored_rows._replace(lengths=backend.put(lengths), zeros=backend.put(zeros)), widths, 12)
    )
    assert (found == [0, *[1] * (length - 1), 0, 0, 0]).all()


@pytest.mark.parametrize("fs", [250.0, 360.0])
def test_a_slope_that_is_resampled_at_once_is_the_same(backend, monkeypatch, fs):
    monkeypatch.setattr("gpuqrs.backends.cpu._CACHED_SAMPLES", 1300)  # two rows at a time, and one left over
    stored_rows, widths = as_stored_rows(backend, np.random.default_rng(0).integers(-99, 99, (5, 640), np.int16))
    resampler = fir.slope_resampler(fs, RATE)
    in_two_steps = backend.resample(backend.slope(stored_rows, widths, 12), resampler)
    np.testing.assert_array_equal(*get(backend, backend.slope(stored_rows, widths, 12, resampler), in_two_steps))


@pytest.mark.parametrize("length", [1, 4, 17, 64, 65, 255, 301, 1001])
@pytest.mark.parametrize("width", [64, 192, 704])
def test_convolve(backend, x, length, width):
    taps, x = np.random.default_rng(length).standard_normal(length), x[:, :width].copy()
    for found, expected in zip(
        get(backend, backend.convolve(put(backend, x), taps)), convolve_centred(x, taps), strict=True
    ):
        assert_close(found, expected)


@pytest.mark.parametrize("square", [False, True])
@pytest.mark.parametrize("step", [1, 3, 4, 6])
def test_decimate(backend, x, step, square):
    taps, x = np.random.default_rng(step).random(19 * step | 1), np.tile(x, 4)
    found = get(backend, backend.resample(put(backend, x), fir.decimator(taps, step), square))
    expected = convolve_centred(x**2 if square else x, taps)[:, ::step]
    assert_close(found[:, : expected.shape[1]], expected)


@pytest.mark.parametrize("fs", [50, 128, 250, 360, 513.625, 2000])
def test_resampled_slope_is_the_slope_of_the_same_wave(backend, fs):
    def slope(rate, count):
        wave = np.sin(2 * np.pi * 11 * np.arange(-1, count) / rate + 0.4)
        return np.diff(wave)[None]

    data = put(backend, slope(fs, 4096).astype(np.float32))
    found = get(backend, backend.resample(data, fir.slope_resampler(float(fs), RATE)))
    assert_close(found[:, 20:200], slope(RATE, 200)[:, 20:], 0.025)


def test_bank_energy(backend, x):
    periods = [*range(2, 12), 60]
    bank, widths = [ramanujan_filter(q) for q in periods], [6 * q - q % 2 for q in periods]
    expected = sum(
        convolve_centred(convolve_centred(x, h) ** 2, np.full(w, w**-0.5)) for h, w in zip(bank, widths, strict=True)
    )
    for found, row in zip(get(backend, backend.bank_energy(put(backend, x), bank, widths)), expected, strict=True):
        assert_close(found, row)


@pytest.mark.parametrize(("block", "reach"), [(8, 0), (32, 4), (200, 1)])
def test_block_peak_and_shannon_energy(backend, x, block, reach):
    block_maxima = np.maximum.reduceat(np.abs(x), np.arange(0, x.shape[1], block), axis=1)
    expected = ndimage.maximum_filter1d(block_maxima, 2 * reach + 1, mode="constant")
    data = put(backend, x)
    scale = backend.block_peak(data, block, reach)
    np.testing.assert_array_equal(get(backend, scale), expected)
    power = (x / per_sample(expected, block, x.shape[1])) ** 2
    assert_close(get(backend, backend.shannon(data, scale, block)), special.entr(power))


@pytest.mark.parametrize("radius", [1, 3, 20])
def test_guided_filter_equals_its_kernel_form(backend, x, radius):
    """Compare with eqs. 35 and 36 of Jain et al., away from the ends."""
    row, size, epsilon = x[0].astype(float), 2 * radius + 1, 0.02
    weights = np.zeros((row.size, row.size))
    for centre in range(radius, row.size - radius):
        window = slice(centre - radius, centre + radius + 1)
        spread = row[window] - row[window].mean()
        weights[window, window] += (1 + np.outer(spread, spread) / (spread.var() + epsilon)) / size**2
    ones = backend.block_peak(put(backend, np.ones_like(x[:1])), 32, 0)
    found = get(backend, backend.guided(put(backend, x[:1]), radius, ones, 32, epsilon))
    assert_close(found[0, size:-size], (weights @ row)[size:-size])


@pytest.mark.parametrize(("radius", "share", "block"), [(1, 1.0, 32), (3, 0.3, 8), (35, 1.0, 32), (12, 0.3, 24)])
def test_peaks(backend, x, radius, share, block):
    data = put(backend, x)
    scale = backend.block_peak(data, block, 1)
    rule = PeakRule(radius, floor=0.3, gap=radius + 1, share=share)
    row, time, value = get(backend, *backend.peaks(data, RATE, rule, scale, block))
    magnitude, local = np.abs(x), per_sample(get(backend, scale), block, x.shape[1])
    wide_maxima, near_maxima = (
        ndimage.maximum_filter1d(magnitude, 2 * reach + 1, mode="constant") for reach in (radius, (radius + 1) // 2)
    )
    is_tall = magnitude > rule.floor * local
    is_plain = (magnitude == wide_maxima) & is_tall
    is_far = ~ndimage.maximum_filter1d(is_plain, 2 * rule.gap + 1, mode="constant")
    is_masked = (magnitude == near_maxima) & is_tall & is_far & (magnitude > rule.share * (local + wide_maxima))
    r, i = np.nonzero(is_plain | is_masked)
    assert is_masked.any() == (share < 1)
    np.testing.assert_array_equal(row, r)
    np.testing.assert_array_equal(value, x[r, i])
    for k in np.flatnonzero((i > 0) & (i < x.shape[1] - 1)):
        a, b, _ = np.polyfit([-1, 0, 1], x[r[k], i[k] - 1 : i[k] + 2].astype(float), 2)
        assert time[k] * RATE == pytest.approx(i[k] - b / (2 * a), abs=1e-3)


def test_crossings(backend, x):
    row, time, _ = get(backend, *backend.crossings(put(backend, x), RATE))
    r, i = np.nonzero((x[:, :-1] < 0) & (x[:, 1:] >= 0))
    np.testing.assert_array_equal(row, r)
    np.testing.assert_allclose(time * RATE, i + x[r, i] / (x[r, i] - x[r, i + 1]), atol=1e-3)


@pytest.mark.parametrize("signed", [False, True])
def test_extremum_and_gather(backend, x, points, signed):
    (host, on_backend), data = points, put(backend, x)
    _, time, value = get(backend, *backend.extremum(data, RATE, on_backend, -9, 5, signed))
    later = get(backend, backend.gather(data, RATE, on_backend, 4))
    for k, (r, t, polarity) in enumerate(zip(*host, strict=True)):
        window = np.clip(round(t * RATE) + np.arange(-9, 6), 0, x.shape[1] - 1)
        best = window[np.argmax(-np.sign(polarity) * x[r, window] if signed else np.abs(x[r, window]))]
        assert (value[k], round(time[k] * RATE), later[k]) == (x[r, best], best, x[r, window[-2]])


def test_patches(backend, x, points):
    (host, on_backend), out = points, backend.zeros((5, 40), np.float32)
    signed, plain = Patch(first=-7.5, size=24, column=16, signed=True), Patch(-2.0, 16, 0, signed=False)
    sources = [PatchSource(put(backend, x), RATE, signed), PatchSource(put(backend, 2 * x), RATE / 2, plain)]
    backend.patches(sources, on_backend, out)
    expected = np.zeros((5, 40))
    for k, (r, t, peak) in enumerate(zip(*host, strict=True)):
        for (_, rate, patch), gain in zip(sources, (1 / peak, 2 / abs(peak)), strict=True):
            places = float(t) * rate + patch.first + np.arange(patch.size)
            v = gain * np.interp(places, np.arange(-1, 705), np.pad(x[r], 1))
            expected[k, patch.column : patch.column + patch.size] = v / (1 + SOFTSIGN_COEFFICIENT * np.abs(v))
    assert_close(get(backend, out), expected)


@pytest.mark.parametrize("rows", [[], [4], [6, 0, 0, 3] * 20])
def test_take_gathers_from_any_number_of_arrays_of_any_type(backend, rows):
    rng, rows = np.random.default_rng(0), np.array(rows, np.int64)
    dtypes = (np.bool_, np.int8, np.float32, np.int64)
    arrays = [rng.integers(-9, 9, shape).astype(dtype) for shape in (7, (7, 25)) for dtype in dtypes]
    taken = backend.download(backend.take([backend.put(array) for array in arrays], backend.put(rows)))
    for found, array in zip(taken, arrays, strict=True):
        np.testing.assert_array_equal(found, array[rows], strict=True)


@pytest.mark.parametrize("rows", [1, 70, 130])
def test_network(backend, rows):
    rng = np.random.default_rng(rows)
    inputs, w1, b1, w2, b2 = (
        rng.standard_normal(shape, np.float32) for shape in ((rows, 13), (13, 352), 352, (352, 16), 16)
    )
    layers, chosen = Network.from_layers([(w1, b1), (w2, b2)]), rng.permutation(rows)[: rows // 2 + 1]
    found = get(backend, backend.network(backend.put(inputs), layers))
    some = get(backend, backend.network(backend.put(inputs), layers, backend.put(chosen)))
    np.testing.assert_array_equal(some, found[chosen])
    scattered, expected = backend.zeros(rows + 1, np.float32), np.zeros(rows + 1, np.float32)
    backend.scatter_network(backend.put(inputs[chosen]), layers, backend.put(chosen.astype(np.int32)), scattered)
    expected[chosen] = found[chosen, 0]
    np.testing.assert_array_equal(get(backend, scattered), expected)
    assert_close(found, np.maximum(inputs.astype(float) @ w1 + b1, 0) @ w2 + b2)


def test_network_skips_only_weights_that_are_zero(backend):
    rng = np.random.default_rng(0)
    inputs, first, bias = (rng.standard_normal(shape, np.float32) for shape in ((20, 9), (9, 128), 128))
    blocks = [rng.standard_normal(shape, np.float32) for shape in ((50, 48), (30, 32), (48, 32))]
    second = linalg.block_diag(*blocks, np.zeros((0, 16), np.float32))
    network = Network.from_layers([(first, bias), (second, bias)])
    assert network.spans[8:].tolist() == [[0, 50]] * 3 + [[50, 80]] * 2 + [[80, 128]] * 2 + [[0, 0]]
    expected = np.maximum(inputs.astype(float) @ first + bias, 0) @ second + bias
    assert_close(get(backend, backend.network(backend.put(inputs), network)), expected)


def test_cuda_refuses_a_layer_that_is_too_wide_for_it(cuda):
    network = Network.from_layers([(np.zeros((17, 352)), np.zeros(352))])
    with pytest.raises(DeviceError, match="368 inputs and outputs"):
        cuda.network(cuda.zeros((1, 17), np.float32), network)
