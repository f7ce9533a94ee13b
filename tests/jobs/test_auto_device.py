"""Test how `auto` chooses a device and how `doctor` times both, on the CUDA double and with an injected clock."""

import functools
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import gpuqrs
from gpuqrs.api.jobs import _make_pool, denoising_study
from gpuqrs.backends import get_backend
from gpuqrs.cli import app
from gpuqrs.config.variants import expand_variants
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.jobs import auto_device, gpu_speedup, job_samples, workloads
from gpuqrs.jobs.job_samples import Sample
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.worker import selfcheck
from gpuqrs.store import Store
from helpers import need_program, read_rows

IN_PROCESS = {"workers": 0, "detectors": "riesz"}
TESTS = Path(__file__).parents[1]


class Clock:
    """Advance by a second at each reading, and by `gpu_extra_s` more if the double has launched since the last."""

    def __init__(self, gpu):
        self.gpu, self.gpu_extra_s, self.readings, self.now_s, self.launches = gpu, -0.5, 0, 0.0, 0

    def __call__(self):
        has_launched, self.launches = self.gpu.counts["launches"] != self.launches, self.gpu.counts["launches"]
        self.readings += 1
        self.now_s += 1 + (self.gpu_extra_s if has_launched else 0)
        return self.now_s


@pytest.fixture
def clock(gpu, monkeypatch):
    """Return the clock that times the samples, after making them tiny and making every job worth one."""
    monkeypatch.setattr(auto_device, "_SMALL_JOB_SAMPLES", 0)
    monkeypatch.setattr(auto_device, "_SMALL_JOB_EVALUATIONS", 0)
    monkeypatch.setattr(job_samples, "_MAX_RUN_EVALUATIONS", 200)
    monkeypatch.setattr(workloads, "RESTING_RECORDS", workloads.RESTING_RECORDS._replace(leads=1))
    monkeypatch.setattr(workloads, "_SOURCE_DURATION_S", 20)
    monkeypatch.setattr(selfcheck, "_trials", lambda *_: [])
    monkeypatch.setattr(gpu_speedup, "perf_counter", injected := Clock(gpu))
    return injected


@pytest.fixture
def device_of_run(short, tmp_path):
    """Return a function that evaluates the short records into a new folder, and returns the device that did it."""
    numbers = itertools.count()

    def run(**options):
        out = tmp_path / f"out{next(numbers)}"
        gpuqrs.evaluate(short, out, **IN_PROCESS | options)
        ((device,),) = set(read_rows(out, "signals", "device"))
        return device

    return run


def choices(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if "auto chose" in line]


@pytest.mark.parametrize(("gpu_extra_s", "device"), [(-0.5, "cuda"), (2, "cpu")])
def test_the_faster_device_is_chosen_explained_and_cached(clock, device_of_run, capsys, tmp_path, gpu_extra_s, device):
    clock.gpu_extra_s = gpu_extra_s
    assert device_of_run() == device
    times = f"{1 + gpu_extra_s:g} s on cuda and 1 s on 1 CPU worker"
    line = f"auto chose {device}: a sample (evaluate, riesz, short records) took {times}"
    assert choices(capsys) == [line]
    readings = clock.readings
    assert device_of_run() == device
    assert choices(capsys) == [f"{line} (cached in {tmp_path}/cache/.auto)"]
    assert clock.readings == readings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gpuqrs.jobs.auto_device.__version__", "99"),
        ("gpuqrs.limits.core_count", lambda: 99),
        ("gpuqrs.backends.cuda.describe_installation", lambda: {"GPU 0": "another"}),
    ],
)
def test_another_machine_or_version_is_timed_anew(clock, device_of_run, monkeypatch, name, value):
    assert device_of_run() == "cuda"
    clock.gpu_extra_s = 2
    monkeypatch.setattr(name, value)
    assert device_of_run() == "cpu"


def test_a_damaged_or_unwritable_cache_fails_no_run(clock, device_of_run, tmp_path, monkeypatch):
    device_of_run()
    (path,) = (tmp_path / "cache/.auto").iterdir()
    sound = path.read_bytes()
    for damaged in (sound[:50], b"\xff", b"[]", b'{"seconds": {"cpu": 1, "cuda": NaN}}', b'{"seconds": {"cpu": 1}}'):
        path.write_bytes(damaged)
        assert device_of_run() == "cuda"
        assert path.read_bytes() == sound
    monkeypatch.setenv("GPUQRS_CACHE", str(path))  # a file, in which no folder can be made
    assert device_of_run() == "cuda"


def test_a_gpu_that_fails_is_reported_and_tried_again(clock, device_of_run, monkeypatch, capsys):
    def fail(*_):
        raise gpuqrs.DeviceError("cuda (test double) failed: illegal address")

    with monkeypatch.context() as patch:
        patch.setattr(get_backend("cuda"), "upload", fail)
        assert device_of_run() == "cpu"
        (line,) = choices(capsys)
        assert line.startswith("warning: auto chose cpu, since its sample failed")
        with pytest.warns(RuntimeWarning, match="illegal address"):
            assert device_of_run(progress=False) == "cpu"
    assert device_of_run() == "cuda"


def test_nothing_is_timed_for_a_finished_job_a_small_one_or_a_named_device(clock, short, tmp_path, monkeypatch, capsys):
    for device in ("cpu", "auto"):
        gpuqrs.evaluate(short, tmp_path / "out", **IN_PROCESS, device=device)
        gpuqrs.design(tmp_path / "out", optimizers="mrfo", runs=2, evaluations=200, workers=0, device=device)
    assert not choices(capsys)
    monkeypatch.setattr(auto_device, "_SMALL_JOB_SAMPLES", 3 * 20 * 1000)
    gpuqrs.evaluate(short, tmp_path / "small", **IN_PROCESS)
    assert choices(capsys) == ["auto chose cpu: the job is too small to repay starting a GPU"]
    assert not clock.readings and not clock.gpu.has_context


def test_only_a_local_pool_with_a_gpu_measures(gpu, monkeypatch):
    assert isinstance(_make_pool({}), auto_device.AutoPool)
    assert not isinstance(_make_pool({"scheduler": "tcp://127.0.0.1:1"}), auto_device.AutoPool)  # it is not joined yet
    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "getDeviceCount", lambda: 0)
    assert not isinstance(_make_pool({}), auto_device.AutoPool)


@pytest.mark.parametrize(("on_device", "choice"), [(True, "cuda"), (False, "the GPUs and the cores")])
def test_a_plug_in_keeps_the_gpu(clock, device_of_run, capsys, on_device, choice):
    clock.gpu_extra_s = 2

    @gpuqrs.plugin(batch=True, on_device=on_device)
    def mine(signals, fs):
        return [[100]] * signals.shape[0]

    assert device_of_run(detectors=["riesz", mine]) == "cuda"
    assert choices(capsys)[0].startswith(f"auto chose {choice}: mine ")
    assert not clock.readings


@pytest.mark.parametrize(
    ("job", "options", "title"),
    [
        (
            gpuqrs.evaluate,
            {"detectors": "riesz", "set": {"extra": np.linspace(0, 1, 5)}},
            "evaluate with a sweep, riesz",
        ),
        (gpuqrs.stress, {"detectors": "riesz", "noise": "white", "snr": 6}, "stress, riesz"),
        (gpuqrs.tune, {"detector": "riesz", "evaluations": 20}, "tune, riesz"),
        (denoising_study, {"denoisers": "bzp", "noise": "mains"}, "denoise"),
    ],
)
def test_each_job_on_signals_has_its_own_sample(clock, short, tmp_path, capsys, job, options, title):
    job(short, tmp_path / "out", workers=0, **options)
    assert choices(capsys)[0].startswith(f"auto chose cuda: a sample ({title}, short records) took 0.5 s")
    assert json.loads((tmp_path / "out/gpuqrs.json").read_text())["runs"][0]["devices"] == ["cuda (test double)"]


@pytest.mark.parametrize(("gpu_extra_s", "device"), [(-0.5, "cuda"), (2, "cpu")])
def test_searches_have_their_own_sample(clock, tmp_path, capsys, gpu_extra_s, device):
    clock.gpu_extra_s = gpu_extra_s
    gpuqrs.design(tmp_path / "out", optimizers=["mrfo", "abc"], runs=2, evaluations=200, workers=0)
    assert choices(capsys)[0].startswith(f"auto chose {device}: a sample (optimiser searches)")
    assert set(read_rows(tmp_path / "out", "design_runs", "device")) == {(device,)}


def sample_for(records, duration_s, detector="riesz", **settings):
    columns = {"database": "db", "length": 250 * duration_s, "fs": 250.0}
    signals = pa.Table.from_pylist([{**columns, "record": str(k)} for k in range(records)])
    return job_samples.sample_of_signal_job("evaluate", signals, expand_variants([detector], settings), True, 16)


def test_a_sample_has_the_shape_of_its_job():
    assert sample_for(9000, 10).corpus == workloads.RESTING_RECORDS._replace(records=1118)
    assert sample_for(48, 1800) == sample_for(50, 900) != sample_for(500, 1800) == sample_for(5000, 1800)
    long_corpora = [sample_for(records, 86_400).corpus[:2] for records in (1, 5, 500)]
    assert long_corpora == [(1, 86_400), (4, 46_603), (16, 11_650)]
    assert "set" in sample_for(48, 1800, threshold=np.linspace(0.1, 0.5, 9)).options
    assert "set" not in sample_for(48, 1800, smoothing=np.linspace(0.02, 0.04, 9)).options  # these share no scan
    for name in DETECTORS:
        assert sample_for(48, 1800, name, refractory=[0.21]).options["detectors"] == [name]


def test_runs_that_compile_are_not_counted(monkeypatch):
    compile_s, readings = iter([0, 3, 0, 0]), iter([0, 1, 0, 2, 0, 9, 0, 8])
    monkeypatch.setitem(gpu_speedup._JOBS, "design", (lambda *_: Summary(1, 0), gpu_speedup.specs.Design))
    monkeypatch.setattr(gpu_speedup, "perf_counter", readings.__next__)
    monkeypatch.setattr(
        gpu_speedup, "read_manifest", lambda _: {"runs": [{"worker_seconds": {"compile": next(compile_s)}}]}
    )
    assert gpu_speedup._time_job(Sample("", "design", {}), None, None).wall_s == 8


def test_a_generated_store_has_its_corpus_shape_and_true_labels(tmp_path):
    workloads.generate_store(workloads.Corpus(3, 500, leads=2), str(tmp_path / "store"))
    assert Store(tmp_path / "store").index()["length"].to_pylist() == [180_000] * 6
    gpuqrs.evaluate(tmp_path / "store", tmp_path / "out", **IN_PROCESS, device="cpu")
    found, false, missed = np.sum(read_rows(tmp_path / "out", "scores", "tp", "fp", "fn"), axis=0)
    assert false + missed < found / 100


INSTALL_DOUBLE = """
import cuda_double
from gpuqrs.jobs.worker import selfcheck
cuda_double.install()
selfcheck._trials = lambda *_: []
"""
ON_WORKERS = """
import sys, itertools, gpuqrs, cuda_double
from gpuqrs.jobs import auto_device, gpu_speedup
auto_device._SMALL_JOB_SAMPLES = 0
gpu_speedup.perf_counter = (reading**2 for reading in itertools.count()).__next__  # the first device timed is faster
gpuqrs.evaluate(sys.argv[1], "out", detectors="riesz", workers=2)
assert not cuda_double.gpu.has_context
"""


def test_the_client_opens_no_context_to_time_a_sample(short, tmp_path):
    need_program("g++")
    (tmp_path / "sitecustomize.py").write_text(INSTALL_DOUBLE)
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, [tmp_path, TESTS, TESTS.parent]))}
    done = subprocess.run(
        [sys.executable, "-c", ON_WORKERS, short], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "auto chose cuda: a sample" in done.stderr
    assert set(read_rows(tmp_path / "out", "signals", "device")) == {("cuda",)}


@pytest.fixture
def doctor(clock, monkeypatch):
    """Return a function that runs `gpuqrs doctor` in this process, on tiny workloads."""
    tiny = {
        name: workload._replace(corpus=workload.corpus._replace(records=min(workload.corpus.records, 2), duration_s=10))
        for name, workload in workloads.WORKLOADS.items()
    }
    monkeypatch.setattr(gpu_speedup, "WORKLOADS", tiny)
    monkeypatch.setattr(gpu_speedup, "_TIMED_RUNS", 1)
    monkeypatch.setattr(gpu_speedup, "_DESIGN", Sample("design", "design", {"runs": 2, "evaluations": 200}))
    monkeypatch.setattr(gpu_speedup, "time_workloads", functools.partial(gpu_speedup.time_workloads, workers=0))
    return lambda: CliRunner().invoke(app, ["doctor"])


def test_doctor_times_each_workload_on_both_devices(doctor):
    done = doctor()
    assert done.exit_code == 0, done.output
    whole_jobs, backend = (
        [line.split() for line in table.splitlines()] for table in done.stdout.split("The backend alone")
    )
    for names in itertools.product(workloads.WORKLOADS, workloads.WORKLOAD_DETECTORS):
        assert [*names, "1,000", "500", "0.50"] in whole_jobs
        assert any(row[:2] == [*names] and len(row) == 5 for row in backend)
    assert ["design", "1,000", "500", "0.50"] in whole_jobs


def test_doctor_reports_a_job_that_fails_on_the_gpu(doctor, monkeypatch):
    monkeypatch.setattr(get_backend("cuda"), "shannon", None)
    done = doctor()
    assert done.exit_code == 1
    assert "the jobs could not be timed: on cuda (test double), " in done.stderr
