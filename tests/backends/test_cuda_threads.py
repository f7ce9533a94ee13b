"""Test the CUDA backend under several host threads, on the double, and that the double finds their races."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuqrs
from gpuqrs.backends import get_backend
from gpuqrs.filters.riesz import RieszProblem
from gpuqrs.jobs.worker import selfcheck
from helpers import query_rows

LIMIT_S = 300  # only a hang reaches it
ON_GPU = {"device": "cuda", "workers": 0, "progress": False}


def in_another_thread(function, *args):
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function, *args).result(LIMIT_S)


def in_threads(function, count):
    """Call a function with each index below `count`, in threads that start together and switch often."""
    barrier, interval_s = threading.Barrier(count, timeout=LIMIT_S), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(count) as executor:
            return list(executor.map(lambda k: (barrier.wait(), function(k))[1], range(count)))
    finally:
        sys.setswitchinterval(interval_s)


@pytest.fixture
def signal(synthetic):
    return gpuqrs.read_signal(synthetic / "sinus")[0][:20_000]


def test_the_double_catches_an_array_that_another_stream_has_not_finished(gpu):
    backend = get_backend("cuda")
    uploaded = backend.upload(backend.staging(9, np.int16))
    with pytest.raises(AssertionError, match="before it was ready"):
        in_another_thread(backend.cumsum, uploaded)
    with pytest.raises(AssertionError, match="before it was ready"):
        uploaded + 1  # in the default stream
    backend.download([uploaded])
    in_another_thread(backend.download, [uploaded])


def test_the_double_catches_an_array_that_is_freed_under_another_stream(gpu):
    backend = get_backend("cuda")
    ones = backend.put(np.ones(9))
    backend.download([ones])
    in_another_thread(backend.cumsum, ones)
    del ones
    with pytest.raises(AssertionError, match="freed while"):
        backend.zeros(1, np.int64)


def test_one_threads_upload_overlaps_the_kernels_of_another(gpu, signal, monkeypatch):
    expected, backend = gpuqrs.detect(signal, 360, "riesz"), get_backend("cuda")
    upload, found = backend.upload, []

    def upload_while_another_thread_computes(staged):
        monkeypatch.setattr(backend, "upload", upload)
        uploaded = upload(staged)
        gpu.reset()
        found.append(in_another_thread(lambda: gpuqrs.detect(signal, 360, "riesz", device="cuda")))
        assert gpu.counts["overlapped"] == gpu.counts["launches"] > 0
        return uploaded

    monkeypatch.setattr(backend, "upload", upload_while_another_thread_computes)
    found.append(gpuqrs.detect(signal, 360, "riesz", device="cuda"))
    np.testing.assert_array_equal(found, [expected, expected])


def test_threads_open_and_check_one_backend(gpu, monkeypatch):
    checks = []
    monkeypatch.setattr(selfcheck, "_trials", lambda *_: checks.append(1) or ())
    assert len(set(in_threads(lambda _: selfcheck.verified_backend("cuda"), 4))) == len(checks) == 1


def test_detecting_capturing_graphs_and_shrinking_do_not_disturb_each_other(gpu, signal, monkeypatch):
    monkeypatch.setenv("GPUQRS_CONVOLUTION", "fft")
    fit = RieszProblem().cosine_fit()

    def work(k):
        results = []
        for detector in ("riesz", "learned", "ramanujan"):
            results.append(gpuqrs.detect(signal[100 * k :], 360, detector, device="cuda"))
            search = gpuqrs.minimize(fit, [(-2, 2)] * 12, population=4, evaluations=4 * 80, seed=k, device="cuda")
            results.append(search.curve.ravel())
            get_backend("cuda").shrink()
        return np.concatenate(results)

    for found, expected in zip(in_threads(work, 3), map(work, range(3)), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("job", "table", "options"),
    [(gpuqrs.evaluate, "scores", {}), (gpuqrs.stress, "stress", {"noise": "mains", "snr": 0})],
)
def test_tasks_in_threads_give_the_same_rows(gpu, short, tmp_path, monkeypatch, job, table, options):
    monkeypatch.setattr(selfcheck, "_trials", lambda *_: ())
    monkeypatch.setattr("gpuqrs.synthetic.tracks._CHANNEL_DURATION_S", 10)

    def rows(k):
        job(short, tmp_path / str(k), detectors="riesz", **options, **ON_GPU)
        return query_rows(tmp_path / str(k), f"SELECT record, tp, fp, fn, fitted FROM {table} ORDER BY ALL")

    assert in_threads(rows, 3) == [rows(3)] * 3


def test_threads_divide_the_memory_and_wait_for_a_share(gpu):
    gpu.reset(memory=4 << 30)
    backend, has_entered = get_backend("cuda"), threading.Event()
    both_inside, may_leave = threading.Barrier(3, timeout=LIMIT_S), threading.Event()

    def hold_a_share():
        with backend.reserve(), backend.reserve():
            both_inside.wait()
            may_leave.wait(LIMIT_S)
            return 1000 * backend.batch_decisions(1000)

    def enter():
        with backend.reserve():
            has_entered.set()
            return may_leave.is_set()

    with ThreadPoolExecutor(3) as executor:
        holders = [executor.submit(hold_a_share) for _ in range(2)]
        both_inside.wait()
        third = executor.submit(enter)
        has_entered.wait(0.2)
        may_leave.set()
    assert third.result()
    assert sum(holder.result() for holder in holders) <= gpu.memory / 2


def test_one_threads_shortage_of_memory_is_not_forgotten_by_another(gpu):
    backend = get_backend("cuda")
    usual = backend.batch_samples()
    backend.shrink()
    assert in_another_thread(backend.batch_samples) == usual
    assert backend.batch_samples() == usual // 2
