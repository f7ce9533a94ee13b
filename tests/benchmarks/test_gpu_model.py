"""Check the GPU model's arithmetic, its counts of launches and waits, and its output. No test depends on a time."""

import json
import os
from unittest import mock

import numpy as np
import pytest

import gpuqrs
from gpuqrs.backends import get_backend
from gpuqrs.backends.cpu import CpuBackend
from gpuqrs.kernels import Int64Array, kernel
from gpuqrs.synthetic import ecg

with mock.patch.dict(os.environ):  # importing the benchmarks limits the threads of every later process
    from benchmarks import gpu_model
    from benchmarks.gpu_cost import Call, Profile, combine_runs
    from benchmarks.gpu_node import modelled_node


@pytest.mark.parametrize(
    ("call", "gpu_s"),
    [
        pytest.param(Call("k", 1e-5, longest_thread_s=1e-8), 5e-6, id="tiny"),
        pytest.param(Call("k", 1e-5, launches=3), 15e-6, id="several launches"),
        pytest.param(Call("k", 0.5, longest_thread_s=1e-6), 5e-3, id="wide"),
        pytest.param(Call("k", 0.5, longest_thread_s=0.1), 10.0, id="narrow"),
        pytest.param(Call("k", 0.5, longest_thread_s=0.1, on_host=True), 0.5, id="on the host"),
    ],
)
def test_a_call_costs_the_largest_of_its_three_bounds(call, gpu_s):
    assert call.gpu_s == pytest.approx(gpu_s)


def test_launches_waits_and_copies_add_up():
    calls = [Call("mixed", 0.5), Call("narrow", 0.002, 0.001), Call("mixed", 0.001, 0.0001)]
    profile = Profile(calls, synchronisations=100, moved_bytes=50_000_000)
    assert profile.cpu_s == pytest.approx(0.503)
    assert profile.gpu_s == pytest.approx(0.005 + 0.1 + 0.01 + 0.0015 + 0.002)
    by_kernel = [(name, group.gpu_s) for name, group in profile.by_kernel().items()]
    assert by_kernel == [("narrow", pytest.approx(0.1)), ("mixed", pytest.approx(0.015))]


def test_runs_are_combined_launch_by_launch():
    with_threads = Profile([Call("a", 0, 1), Call("b", 0, 9)], synchronisations=2, moved_bytes=3)
    timed_runs = [Profile([Call("a", 4), Call("b", 7)]), Profile([Call("a", 5), Call("b", 6)])]
    assert combine_runs(with_threads, timed_runs) == Profile([Call("a", 4, 1), Call("b", 6, 6)], 2, 3)
    with pytest.raises(ValueError, match="different launches"):
        combine_runs(with_threads, [Profile([Call("b", 4), Call("a", 7)])])


@kernel
def _add_index(i: int, totals: Int64Array) -> None:
    totals[i] += i


@pytest.mark.parametrize("times_threads", [False, True])
def test_a_recorded_kernel_has_the_effect_of_one_launch(times_threads):
    totals = np.zeros(4, np.int64)
    with modelled_node(times_threads) as profile:
        for device in ("cuda", "cpu"):
            _add_index.on(get_backend(device), 4)(totals)
    assert totals.tolist() == [0, 2, 4, 6]
    assert [(call.threads, call.on_host) for call in profile.calls] == [(4, False), (4, True)]
    assert isinstance(get_backend("cpu"), CpuBackend)


@pytest.mark.parametrize("noise_mv", [0, 0.4])
@pytest.mark.parametrize("detector", ["riesz", "learned"])
def test_the_model_counts_the_launches_and_waits_of_the_cuda_backend(gpu, detector, noise_mv):
    rng = np.random.default_rng(0)
    signals = [ecg.generate(ecg.Heart(70, "sinus"), seconds, 360, rng, 1)[0][0] for seconds in (8, 13)]
    signals = [signal + rng.normal(0, noise_mv, signal.size) for signal in signals]
    for _ in range(2):  # the first call also uploads the constants
        gpu.reset()
        gpuqrs.detect_many(signals, 360, detector, device="cuda")
    flagged_counts = []

    def flatnonzero(_backend, flags):
        flagged_counts.append(np.count_nonzero(flags))
        return np.flatnonzero(flags)

    with mock.patch.object(CpuBackend, "flatnonzero", flatnonzero), modelled_node() as profile:
        gpuqrs.detect_many(signals, 360, detector, device="cuda")
    # A GPU has to search the flags even if none is set, but the double counts no launch that has an empty result.
    assert sum(call.launches for call in profile.calls) == gpu.counts["launches"] + flagged_counts.count(0)
    assert profile.synchronisations == gpu.counts["syncs"]


def test_json_is_all_that_is_printed_and_leaves_the_docs_alone(monkeypatch, capsys):
    monkeypatch.setattr(gpu_model, "profile_workloads", lambda *_: [("short", "riesz", Profile([Call("k", 0.5)]), 0.4)])
    monkeypatch.setattr(gpu_model, "_keep_freed_memory", lambda: None)
    monkeypatch.delattr(gpu_model, "publish")
    gpu_model.main(["--json", "--workload", "short"])
    expected = {"workload": "short", "detector": "riesz", "cpu_ms": 400, "gpu_ms": 5}
    assert json.loads(capsys.readouterr().out) == [expected]
