"""Test the two routes of convolution on CUDA: their results, the choice between them, and forcing one."""

import numpy as np
import pytest

import gpuqrs
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import StoredRows
from gpuqrs.backends.cuda import routes
from gpuqrs.backends.cuda.kernels import MAX_BANK_MARGIN
from gpuqrs.detectors.ramanujan import RAMANUJAN, RAMANUJAN_PAPER, _design_filters
from gpuqrs.synthetic import ecg

BOTH_ROUTES = pytest.mark.parametrize("route", ["direct", "fft"])
WIDTHS = (64, 1344, 256, 320)  # less than a CUDA block, more than a frame, a whole block, and a little more


def as_trace(backend, rows):
    lengths = np.array([row.size for row in rows])
    parts = np.concatenate(rows), np.cumsum(lengths) - lengths, lengths, np.zeros(len(rows))
    return backend.level(StoredRows(*map(backend.put, parts)), lengths)


def assert_agrees_with_cpu(cuda, apply):
    """Check a primitive on one CUDA batch of rows of unlike widths and sizes, against the CPU on each row alone."""
    cpu, rng = get_backend("cpu"), np.random.default_rng(0)
    rows = [scale * rng.standard_normal(width) for width, scale in zip(WIDTHS, (1e3, 1, 1e-3, 30), strict=True)]
    trace = apply(cuda, as_trace(cuda, rows)).trace
    data, starts = cuda.download([trace.data, trace.starts])
    for row, start in zip(rows, starts, strict=True):
        (expected,) = apply(cpu, as_trace(cpu, [row]))
        np.testing.assert_allclose(data[start : start + row.size], expected, atol=2e-5 * np.abs(expected).max())


@BOTH_ROUTES
@pytest.mark.parametrize("length", [1, 4, 65, 1001])
def test_a_filter_agrees_with_the_cpu(cuda, monkeypatch, route, length):
    monkeypatch.setattr(cuda, "route", route)
    taps = np.random.default_rng(length).standard_normal(length)
    assert_agrees_with_cpu(cuda, lambda backend, x: backend.convolve(x, taps))


@BOTH_ROUTES
@pytest.mark.parametrize(
    ("lengths", "widths"),
    [([1], [1]), (range(4, 15), range(8, 41, 3)), ([2, 121, 8], [257, 2, 256]), ([301, 4], [3, 720])],
    ids=["least", "short", "boxes of a block", "largest margin"],
)
def test_a_bank_agrees_with_the_cpu(cuda, monkeypatch, route, lengths, widths):
    monkeypatch.setattr(cuda, "route", route)
    bank = [np.random.default_rng(length).standard_normal(length) for length in lengths]
    assert_agrees_with_cpu(cuda, lambda backend, x: backend.bank_energy(x, bank, list(widths)))


def test_short_filters_and_banks_are_direct_and_long_ones_are_not():
    assert [length for length in range(1, 5000) if routes.is_filter_direct("auto", np.ones(length))] == [*range(1, 65)]
    for detector, rate, is_direct in (
        (RAMANUJAN, 120, True),
        (RAMANUJAN_PAPER, 360, True),
        (RAMANUJAN_PAPER, 1000, False),
    ):
        filters = _design_filters(detector, rate)
        assert routes.is_bank_direct("auto", filters.bank, filters.average_widths) == is_direct


def test_a_short_bank_takes_one_launch_and_only_the_memory_of_its_result(gpu):
    backend, filters = get_backend("cuda"), _design_filters(RAMANUJAN, 120)
    x = as_trace(backend, [np.ones(4096)])
    gpu.reset()
    before = gpu.live
    backend.bank_energy(x, filters.bank, filters.average_widths)
    assert (gpu.counts["launches"], gpu.counts["fft_points"]) == (1, 0)
    assert gpu.peak - before < 1.1 * x.trace.data.nbytes


@BOTH_ROUTES
@pytest.mark.parametrize("detector", ["ramanujan", "ramanujan-paper"])
def test_the_environment_forces_a_route_and_the_beats_stay(gpu, monkeypatch, route, detector):
    monkeypatch.setenv("GPUQRS_CONVOLUTION", route)
    (signal,), _ = ecg.generate(ecg.Heart(), 20, 360, np.random.default_rng(0))
    get_backend("cuda")
    assert gpu.counts["fft_points"], "opening a GPU checks cuFFT, whatever the route"
    gpu.reset()
    on_cuda, on_cpu = (gpuqrs.detect(signal, 360, detector, device=device) for device in ("cuda", "cpu"))
    assert on_cpu.size > 15
    np.testing.assert_array_equal(on_cuda, on_cpu)
    assert bool(gpu.counts["fft_points"]) == (route == "fft")


def test_a_bank_that_exceeds_shared_memory_cannot_be_forced_to_be_direct(cuda, monkeypatch):
    def apply(backend, x):
        return backend.bank_energy(x, [np.ones(1)], [2 * MAX_BANK_MARGIN - 2])

    monkeypatch.setattr(cuda, "route", "auto")
    assert_agrees_with_cpu(cuda, apply)
    monkeypatch.setattr(cuda, "route", "direct")
    with pytest.raises(gpuqrs.DeviceError, match=r"GPUQRS_CONVOLUTION=direct cannot run .* 513 samples .* auto or fft"):
        assert_agrees_with_cpu(cuda, apply)


@pytest.mark.parametrize("device", ["cuda", "auto"])
def test_an_unknown_route_is_an_error_and_no_reason_to_use_the_cpu(gpu, monkeypatch, device):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("GPUQRS_CONVOLUTION", "cufft")
    with pytest.raises(gpuqrs.InputError, match=r"GPUQRS_CONVOLUTION 'cufft'.*auto, direct, fft"):
        gpuqrs.detect(np.zeros(900), 360, device=device)
