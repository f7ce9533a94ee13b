"""The four checks that stand in for a GPU, the transfer budget, and proof that the checks can fail."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuqrs
from cuda_double import kernels
from gpuqrs.backends import get_backend
from gpuqrs.backends.cuda import inventory
from gpuqrs.backends.cuda.sources import MODULES, kernel_source
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning
from gpuqrs.filters.riesz import RieszProblem
from gpuqrs.jobs.worker.selfcheck import compare, share_in_common, trusted_backend
from gpuqrs.optimize.strategies import OPTIMIZERS
from helpers import command, missing, need_program

BOUNDS = [(-2, 2)] * 12


def sphere(x):
    return ((x - 0.5) ** 2).sum(-1)


@pytest.fixture
def counts(any_ecg):
    """Records as ADC integers."""
    return lambda *names: [np.rint(any_ecg(f"mitdb/{name}")[0] * 200).astype(np.int16) for name in names]


def run(detector, signals, backend, details=True):
    return scanning.run(scanning.Signals(signals, 360), [scanning.Chain(DETECTORS[detector])], backend, details)[0]


@pytest.mark.parametrize("detector", DETECTORS)
def test_backends_agree_on_real_records(cuda, counts, detector):
    signals = counts("105", "108", "203", "207", "208", "232")
    if detector.endswith("-paper"):  # these run at the full rate, which the double does slowly
        signals = [signal[:100_000] for signal in signals]
    else:
        signals[0][5000:9000] = -32768
    ours, theirs = (run(detector, signals, backend) for backend in (cuda, get_backend("cpu")))
    apart = 10**7 * np.arange(len(signals))
    assert share_in_common(*(b.sample + np.repeat(apart, np.diff(b.offsets)) for b in (ours, theirs))) >= 0.9999
    if "label" in ours.columns and ours.sample.size == theirs.sample.size:
        assert np.mean(ours.columns["label"] == theirs.columns["label"]) > 0.999


@pytest.mark.parametrize("detector", DETECTORS)
def test_nothing_to_detect(cuda, detector):
    signals = [np.empty(0), np.zeros(900), np.full(900, np.nan)]
    for some in (signals, signals[:1], []):
        assert [b.size for b in gpuqrs.detect_many(some, 360, detector, device="cuda")] == [0] * len(some)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("objective", [sphere, RieszProblem().fit()], ids=["any", "fused"])
def test_backends_make_the_same_moves(cuda, optimizer, objective):
    settings = {"limit": 3} if optimizer == "abc" else {}  # so that scouts fly
    options = {"optimizer": optimizer, "runs": 2, "population": 70, "evaluations": 70 * 25, **settings}
    ours, theirs = (gpuqrs.minimize(objective, BOUNDS, device=device, **options) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(ours.curve, theirs.curve, rtol=1e-4)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)


def test_doctor_finds_agreement(cuda):
    checks = list(compare(cuda, seconds=20, steps=5, runs=2))
    assert {check.name for check in checks if check.agrees} == {*DETECTORS, *OPTIMIZERS, "fzp"}
    assert "GPU 0" in inventory()


@pytest.mark.parametrize("detector", DETECTORS)
def test_transfer_budget(gpu, counts, monkeypatch, detector):
    backend, signals = get_backend("cuda"), [signal[:100_000] for signal in counts("100", "106", "119", "209")]
    monkeypatch.setattr(backend, "batch_samples", lambda: 250_000)
    run(detector, signals, backend)
    gpu.reset()
    run(detector, signals, backend)
    assert gpu.counts["uploads"] == gpu.counts["downloads"] == 2  # batches
    assert gpu.counts["constants"] == 0
    assert gpu.counts["syncs"] == 2 * (3 if detector == "learned" else 2)
    assert gpu.counts["downloaded"] < 0.05 * gpu.counts["uploaded"]
    assert gpu.counts["uploaded"] < 1.1 * 400_000 * (4 if DETECTORS[detector].needs_level else 2)


def test_the_next_upload_starts_before_a_batch_is_computed(gpu, counts, monkeypatch):
    backend, uploads = get_backend("cuda"), []
    slope = backend.slope
    monkeypatch.setattr(backend, "batch_samples", lambda: 1)
    monkeypatch.setattr(backend, "slope", lambda *args: uploads.append(gpu.counts["uploads"]) or slope(*args))
    run("riesz", [counts("100")[0][:3600]] * 3, backend)
    assert uploads == [2, 3, 3]


@pytest.mark.parametrize(("objective", "launches"), [(sphere, 7 * 40), (RieszProblem().fit(), 0)])
def test_optimisers_do_not_synchronise_or_launch_more_than_they_must(gpu, objective, launches):
    get_backend("cuda")
    gpu.reset()
    gpuqrs.minimize(objective, BOUNDS, evaluations=50 * 40, device="cuda")
    assert gpu.counts["syncs"] == 1
    assert gpu.counts["launches"] <= launches + 20


def test_batches_halve_when_memory_runs_out(gpu, counts, monkeypatch):
    backend, signals = get_backend("cuda"), [signal[:30_000] for signal in counts("100")] * 16
    expected = run("ramanujan", signals, backend)
    monkeypatch.setattr(backend, "batch_samples", lambda: 1 << 30)
    gpu.reset(memory=gpu.live + (gpu.peak - gpu.live) // 3)
    np.testing.assert_array_equal(run("ramanujan", signals, backend).sample, expected.sample)
    assert gpu.counts["downloads"] > 1
    gpu.reset(memory=1000)
    with pytest.raises(gpuqrs.DeviceError, match="out of memory for one row"):
        run("ramanujan", signals, backend)


def test_batches_follow_free_memory_and_the_cache_is_bounded(gpu):
    gpu.reset(memory=gpu.live + (8 << 20))
    backend, before = get_backend("cuda"), gpu.live
    assert 0 < backend.batch_samples() < (8 << 20) / 100
    for nu in np.linspace(-0.9, -0.1, 40):
        gpuqrs.denoise(np.arange(20_000.0), 360, f"fzp:nu={nu}", device="cuda")
    assert gpu.live - before < gpu.memory / 10


def test_a_gpu_that_disagrees_is_refused(gpu, monkeypatch):
    backend = get_backend("cuda")
    monkeypatch.setattr(backend, "shannon", lambda x, *_: x * np.float32(0))
    with pytest.raises(gpuqrs.DeviceError, match="disagrees with the CPU on riesz"):
        trusted_backend("cuda")


def test_no_gpu_is_a_clear_error_and_auto_says_so(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros(500))
    args, hidden = ("detect", tmp_path / "x.npy", "--fs", 250, "--device"), {"CUDA_VISIBLE_DEVICES": ""}
    assert "error: no usable GPU" in command(*args, "cuda", expect=2, env=hidden).stderr
    assert "device: cpu (no usable GPU" in command(*args, "auto", env=hidden).stderr


def test_a_stray_host_array_is_caught(gpu, monkeypatch):
    backend = get_backend("cuda")
    monkeypatch.setattr(backend._device, "cached", lambda key, make: make())
    for call in (
        lambda: gpuqrs.detect(np.arange(900.0), 360, device="cuda"),
        lambda: gpuqrs.denoise([1, 2], 360, device="cuda"),
    ):
        with pytest.raises(TypeError, match="host"):
            call()


def exercise():
    """Reach every kernel and every CuPy call, on little data."""
    signal = np.sin(np.arange(500) / 9.0) ** 31
    for name in DETECTORS:
        gpuqrs.annotate(signal if "riesz" in name else (200 * signal).astype(np.int16), 130, name, device="cuda")
    for optimizer in ("mrfo", "abc", "fpa"):
        for objective in (sphere, RieszProblem().fit()):
            gpuqrs.minimize(
                objective, BOUNDS, optimizer=optimizer, runs=2, population=70, evaluations=210, device="cuda"
            )
    get_backend("cuda").shrink()
    inventory()


_CHECK_NAMES = """
import functools, inspect, json, sys
import cupy, cupyx, cupy.fft._cache
for name, positional, keywords in json.load(sys.stdin):
    root, path = (cupyx, name[6:]) if name.startswith("cupyx.") else (cupy, name)
    thing = functools.reduce(getattr, path.split("."), root)
    if not keywords:
        continue
    try:
        parameters = inspect.signature(thing).parameters
    except (TypeError, ValueError):
        parameters = {}
    for keyword in keywords:  # compiled functions state their keywords only in their documentation
        documented = keyword in (thing.__doc__ or "") + (getattr(thing.__call__, "__doc__", "") or "")
        assert keyword in parameters or documented, f"{name} has no keyword {keyword}"
"""


def test_every_name_and_keyword_exists_in_the_installed_cupy(gpu):
    if subprocess.run([sys.executable, "-c", "import cupy"], capture_output=True).returncode:
        missing("CuPy")
    exercise()
    written = {
        node.attr
        for file in Path(gpuqrs.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).rpartition(".")[2] in ("xp", "cupy")
    }
    assert written - {"cuda", "fft"} <= {name for name, _, _ in gpu.calls}, "some use of CuPy was never run"

    def check(calls):
        return subprocess.run(
            [sys.executable, "-c", _CHECK_NAMES], input=json.dumps(calls), capture_output=True, text=True
        )

    done = check(sorted(gpu.calls))
    assert done.returncode == 0, done.stderr
    assert "no keyword workers" in check([("fft.rfft", 1, ["workers"])]).stderr


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("module", MODULES)
def test_kernels_compile(module, architecture, tmp_path):
    nvcc = need_program("nvcc", "/usr/local/cuda/bin/nvcc")
    source, cubin = tmp_path / f"{module}.cu", tmp_path / "out.cubin"
    source.write_text(kernel_source(module))
    subprocess.run([nvcc, "-cubin", f"-arch={architecture}", "-Werror=all-warnings", source, "-o", cubin], check=True)
    assert all(name.encode() in cubin.read_bytes() for name in kernels.kernel_names(kernel_source(module)))


def recorded(gpu, module):
    gpu.recording = []
    exercise()
    names = kernels.kernel_names(kernel_source(module))
    by_name = {name: [launch for own, launch in gpu.recording if own == name] for name in names}
    assert all(by_name.values()), "some kernel was never launched"
    return [launch for launches in by_name.values() for launch in launches[: 9 if module == "swarm" else 3]]


@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
@pytest.mark.parametrize("module", MODULES)
def test_kernels_pass_the_sanitizers(gpu, module, sanitizer):
    launches = recorded(gpu, module)
    done = kernels.replay(kernel_source(module), sanitizer, launches)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    assert len(done.stdout.split()) == len(launches)


@pytest.mark.parametrize(
    ("module", "sanitizer", "right", "wrong", "report"),
    [
        ("traces", "thread", "v * v;\n            __syncthreads();", "v * v;", "data race"),
        ("swarm", "thread", "move, step);\n        __syncthreads();", "move, step);", "data race"),
        ("traces", "address", "i >= 0 && i < width ?", "i >= 0 && i <= width ?", "heap-buffer-overflow"),
    ],
)
def test_the_sanitizers_catch_a_planted_fault(gpu, module, sanitizer, right, wrong, report):
    source = kernel_source(module)
    assert source.count(right) == 1
    done = kernels.replay(source.replace(right, wrong), sanitizer, recorded(gpu, module))
    assert done.returncode
    assert report in done.stderr.decode()
