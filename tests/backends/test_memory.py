"""Test that many variants give the same results on a GPU that is short of memory as on one with plenty."""

import gc

import numpy as np
import pytest

import gpuqrs
from gpuqrs.backends import get_backend
from gpuqrs.errors import DeviceMemoryError
from gpuqrs.jobs.worker.agreement import _count_matches_in_slices
from gpuqrs.results.schemas import SCHEMAS
from gpuqrs.scoring.unlabelled import ListPairs
from gpuqrs.synthetic import ecg

ON_GPU = {"device": "cuda", "workers": 0, "progress": False}
AMPLE_BYTES = 8 << 30
FS = 125


@pytest.fixture
def record(monkeypatch):
    """Return a single record, which cannot be halved, and skip the slow preparations of a job."""
    monkeypatch.setattr("gpuqrs.jobs.worker.selfcheck._trials", lambda *_: [])
    monkeypatch.setattr("gpuqrs.synthetic.tracks._CHANNEL_DURATION_S", 10)
    rng = np.random.default_rng(0)
    (signal,), annotations = ecg.generate(ecg.Heart(), 120, FS, rng)
    return signal + 0.15 * rng.standard_normal(signal.size), FS, annotations.sample


def measure(gpu, job, spare_bytes=AMPLE_BYTES):
    """Run a job with so much free memory, and return its result and the most that it used."""
    get_backend("cuda")._device.release()
    gc.collect()  # as CuPy does before it gives up
    before = gpu.live
    gpu.reset(memory=before + spare_bytes)
    return job(), gpu.peak - before


def rows(results, *datasets):
    """Return the datasets' rows in a fixed order, without their times."""
    tables = [results.table(name).select([c for c in SCHEMAS[name].names if c != "seconds"]) for name in datasets]
    assert all(table.num_rows for table in tables)
    return [sorted(map(repr, table.to_pylist())) for table in tables]


def evaluate(record, out, count, detector="learned", name="bias", span=(-2, 2)):
    results = gpuqrs.evaluate(record, out, detectors=detector, set={name: np.linspace(*span, count)}, **ON_GPU)
    return rows(results, "signals", "scores", "beats", *(["agreement"] if count > 1 else []))


def evaluate_scans(record, out, count):
    return evaluate(record, out, count, "ramanujan", "sigma", (0.015, 0.03))


def stress(record, out, count):
    grid = {"bias": np.linspace(-2, 2, count)}
    return rows(gpuqrs.stress(record, out, detectors="learned", set=grid, noise="mains", snr=6, **ON_GPU), "stress")


def tune(record, out, count):
    population = max(count, 4)
    options = {"detector": "learned", "population": population, "evaluations": 2 * population}
    gpuqrs.tune({"a": record, "b": (-record[0], *record[1:])}, out, **options, **ON_GPU)
    return rows(gpuqrs.open_results(out), "tuning", "tuning_runs")


@pytest.mark.parametrize(("job", "count"), [(evaluate, 50), (evaluate_scans, 25), (stress, 300), (tune, 300)])
def test_many_variants_run_in_little_more_memory_than_one(gpu, record, tmp_path, monkeypatch, job, count):
    _, one_bytes = measure(gpu, lambda: job(record, tmp_path / "one", 1))
    expected, all_bytes = measure(gpu, lambda: job(record, tmp_path / "ample", count))
    spare_bytes = int(1.2 * one_bytes)
    assert all_bytes > spare_bytes
    assert measure(gpu, lambda: job(record, tmp_path / "sized", count), spare_bytes)[0] == expected
    if job is not evaluate_scans:
        assert gpu.counts["refusals"] == 0
        # Another process may take the memory after a group has been sized.
        monkeypatch.setattr(get_backend("cuda"), "batch_decisions", lambda _: 1 << 30)
        assert measure(gpu, lambda: job(record, tmp_path / "halved", count), spare_bytes)[0] == expected
    assert gpu.counts["refusals"] > 0


def test_too_little_memory_for_one_variant_is_an_error_of_the_device(gpu, record, tmp_path):
    with pytest.raises(DeviceMemoryError, match="out of memory"):
        measure(gpu, lambda: evaluate(record, tmp_path / "out", 50), 200_000)
    assert gpuqrs.open_results(tmp_path / "out").table("failures").num_rows == 0


def test_beat_lists_that_do_not_fit_together_are_compared_in_slices(gpu):
    rng = np.random.default_rng(0)
    counts = rng.integers(500, 1000, 40)
    samples = np.concatenate([np.cumsum(rng.integers(60, 140, count)) for count in counts])
    arguments = counts, samples, np.full(40, float(FS)), ListPairs(np.zeros(39, int), np.arange(1, 40), 0.15)
    found, _ = measure(gpu, lambda: _count_matches_in_slices(get_backend("cuda"), *arguments), samples.nbytes // 5)
    np.testing.assert_array_equal(found, _count_matches_in_slices(get_backend("cpu"), *arguments))
    assert found.all()
