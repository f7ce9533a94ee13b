"""Check the CUDA source and the CuPy names in place of a GPU, and show that these checks can fail."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cuda_double
import gpuqrs
from cuda_double import kernels
from gpuqrs.backends import get_backend
from gpuqrs.backends.base import NEURON_GROUP
from gpuqrs.backends.cuda import describe_installation
from gpuqrs.backends.cuda import kernels as declared
from gpuqrs.backends.cuda.kernels import HAND_WRITTEN_KERNELS
from gpuqrs.backends.cuda.sources import entry_name, module_name, module_source
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.filters.riesz import RieszProblem
from gpuqrs.kernels.language import KERNELS
from gpuqrs.kernels.types import takes_samples
from helpers import need_program, skip_or_fail

ON_GPU = {"device": "cuda", "workers": 0, "progress": False}
ARCHITECTURES = (75, 80, 86, 89, 90)


def package_kernels():
    """Return the package's kernels, without any that tests define."""
    return [*HAND_WRITTEN_KERNELS, *(kernel for kernel in KERNELS if module_name(kernel).startswith("gpuqrs."))]


def test_python_and_cuda_agree_on_the_sizes_that_both_use():
    text = "".join(path.read_text() for path in Path(declared.__file__).with_name("cu").iterdir())
    defined = {name: int(value) for name, value in re.findall(r"^#define (\w+) (\d+)\b", text, re.MULTILINE)}
    shared = {name: getattr(declared, name) for name in ("BLOCK", "ROW_THREADS", "NETWORK_ROWS", "WARP")}
    shared |= {"MAX_BANK_MARGIN": declared.MAX_BANK_MARGIN}
    shared |= {"ACTIVATION_SLOTS": declared.ACTIVATION_SLOTS, "COLUMN_THREADS": NEURON_GROUP}
    assert {name: defined[name] for name in shared} == shared


def exercise(folder):
    """Reach every kernel and every CuPy call, on little data."""
    phase = np.arange(900) / 18.0
    pulses = np.sin(phase) ** 600 - 0.3 * np.sin(phase - 0.12) ** 600 + 0.25 * np.sin(phase - 0.9) ** 40
    signal, beats = (200 * pulses).astype(np.int16), np.arange(28, 900, 57)
    gpuqrs.annotate(np.tile(signal, 5), 60, "learned", device="cuda")  # has several segments
    for name in DETECTORS:
        gpuqrs.annotate(signal, 60, name, device="cuda")
    for optimizer in ("mrfo", "abc", "fpa", "de", "pso"):
        for objective in (lambda x: (x**2).sum(-1), RieszProblem().cosine_fit(), gpuqrs.problem("levy", 12)):
            gpuqrs.minimize(
                objective, [(-2, 2)] * 12, optimizer=optimizer, population=5, evaluations=200, device="cuda"
            )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpuqrs.jobs.worker.selfcheck._trials", lambda *_: [])
        patch.setattr("gpuqrs.synthetic.tracks._CHANNEL_DURATION_S", 10)
        patch.setattr("gpuqrs.engine.mixing._FIRST_BURST_S", 5)
        patch.setattr("gpuqrs.detectors.fitting.Fingerprints.has_rate", lambda *_: True)
        patch.setattr(get_backend("cuda"), "route", "fft")
        gpuqrs.annotate(signal, 60, "ramanujan", device="cuda")
        patch.setattr(get_backend("cuda"), "route", "auto")
        record = np.column_stack([pulses, -pulses]), 60, beats
        gpuqrs.evaluate(record, folder / "out", leads=["all", "fused"], **ON_GPU)
        gpuqrs.stress(record, folder / "out", noise="muscle", snr=6, schedule="nst", **ON_GPU)
        records = {"a": (pulses, 60, beats), "b": (-pulses, 60, beats)}
        gpuqrs.tune(records, folder / "out", population=2, evaluations=2, **ON_GPU)
    get_backend("cuda").shrink()
    describe_installation()


@pytest.fixture(scope="module")
def exercised(tmp_path_factory):
    """Return the CuPy calls, and for each kernel the source and a few launches of the first form that ran."""
    need_program("g++")
    with cuda_double.installed() as gpu:
        gpu.recording = []
        exercise(tmp_path_factory.mktemp("exercise"))
        sources, launches = {}, {}
        for source, name, launch in gpu.recording:
            if name not in sources:
                sources.update(dict.fromkeys(kernels.kernel_names(source), source))
            if sources[name] == source:
                launches.setdefault(name, []).append(launch)
        counts = dict.fromkeys(map(entry_name, HAND_WRITTEN_KERNELS), 2)
        sampled_launches = {
            name: recorded[:: len(recorded) // counts.get(name, 5 if "moves" in name else 1) + 1]
            for name, recorded in launches.items()
        }
        return set(gpu.calls), sources, sampled_launches


_CHECK_NAMES = """
import functools, inspect, json, sys
import cupy, cupyx, cupy.fft._cache
for name, positional, keywords in json.load(sys.stdin):
    root, path = (cupyx, name[6:]) if name.startswith("cupyx.") else (cupy, name)
    target = functools.reduce(getattr, path.split("."), root)
    if not keywords:
        continue
    try:
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):
        parameters = {}
    for keyword in keywords:  # compiled functions state their keywords only in their documentation
        documented = keyword in (target.__doc__ or "") + (getattr(target.__call__, "__doc__", "") or "")
        assert keyword in parameters or documented, f"{name} has no keyword {keyword}"
"""


def test_every_name_and_keyword_exists_in_the_installed_cupy(exercised):
    if subprocess.run([sys.executable, "-c", "import cupy"], capture_output=True).returncode:
        skip_or_fail("CuPy")
    calls = exercised[0]
    written = {
        node.attr
        for file in Path(gpuqrs.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).rpartition(".")[2] == "cupy"
    }
    assert written - {"cuda", "fft"} <= {name for name, _, _ in calls}, "some use of CuPy was never run"

    def check(calls):
        return subprocess.run(
            [sys.executable, "-c", _CHECK_NAMES], input=json.dumps(calls), capture_output=True, text=True
        )

    done = check(sorted(calls))
    assert done.returncode == 0, done.stderr
    assert "no keyword workers" in check([("fft.rfft", 1, ["workers"])]).stderr


_COMPILE = """
import json, sys
from cupy_backends.cuda.libs import nvrtc
logs = []
for source, architecture in json.load(sys.stdin):
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:  # with the options that CuPy gives it
        nvrtc.compileProgram(program, ["-ftz=true", "--std=c++17", f"-arch=sm_{architecture}", "--ptxas-options=-v"])
    finally:
        print(nvrtc.getProgramLog(program), file=sys.stderr)
    logs.append(nvrtc.getProgramLog(program))
json.dump(logs, sys.stdout)
"""


def local_memory_by_nvrtc(jobs):
    """Compile each (source, architecture), and return each function's bytes of local memory, as ptxas reports."""
    probe = "from cupy_backends.cuda.libs import nvrtc; nvrtc.getVersion()"
    if subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode:
        skip_or_fail("CuPy with NVRTC")
    done = subprocess.run([sys.executable, "-c", _COMPILE], input=json.dumps(jobs), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    pattern = r"properties for (\S+)\s.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    return [
        {name: sum(map(int, sizes)) for name, *sizes in re.findall(pattern, log)} for log in json.loads(done.stdout)
    ]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_with_nvrtc_and_uses_no_local_memory(exercised, architecture):
    """Compile the hand-written kernels for every architecture, and the rest for the newest and the oldest.

    The rest are the translated kernels, which are plain C++, and the forms that take floating-point samples.
    """
    all_kernels = architecture in (min(ARCHITECTURES), max(ARCHITECTURES))
    chosen = package_kernels() if all_kernels else HAND_WRITTEN_KERNELS
    sample_types = {True: (np.int16, np.float32, np.float64) if all_kernels else (np.int16,), False: (None,)}
    modules = {
        (module_name(kernel), sample) for kernel in chosen for sample in sample_types[takes_samples(kernel.parameters)]
    }
    reports = local_memory_by_nvrtc([(module_source(*module), architecture) for module in modules])
    assert {name for report in reports for name in report} >= set(map(entry_name, chosen))
    assert {name: size for report in reports for name, size in report.items() if size} == {}


def test_local_memory_would_be_noticed():
    source = 'extern "C" __global__ void f(float* x, int k) { float tmp[99] = {}; tmp[k] = *x; *x = tmp[k / 2]; }'
    assert local_memory_by_nvrtc([(source, 80)])[0]["f"] >= 396


@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_kernels_pass_the_sanitizers(exercised, sanitizer):
    _, sources, launches = exercised
    assert set(launches) == set(map(entry_name, package_kernels())), "some kernel was never launched"
    replayed = [launch for name in launches for launch in launches[name]]
    done = kernels.replay(list(dict.fromkeys(sources[name] for name in launches)), sanitizer, replayed)
    assert (done.returncode, done.stderr.decode()[:3000]) == (0, "")
    assert len(done.stdout.split()) == len(replayed)


@pytest.mark.parametrize(
    ("kernel", "sanitizer", "right", "wrong", "report"),
    [
        ("run_sum_bank_energy", "thread", "BLOCK) : 0.0f;\n        __syncthreads();", "BLOCK) : 0.0f;", "data race"),
        ("run_bank_energy", "thread", "__syncthreads();  // the samples are staged", "", "data race"),
        ("run_network", "address", "(depth + 1) * width", "(depth + 2) * width", "heap-buffer-overflow"),
    ],
)
def test_the_sanitizers_catch_a_planted_fault(exercised, kernel, sanitizer, right, wrong, report):
    _, sources, launches = exercised
    assert sources[kernel].count(right) == 1
    done = kernels.replay([sources[kernel].replace(right, wrong)], sanitizer, launches[kernel])
    assert done.returncode
    assert report in done.stderr.decode()
