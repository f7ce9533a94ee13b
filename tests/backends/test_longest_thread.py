"""Test that no kernel's longest thread grows with a record's length, by counting steps in its CUDA translation.

Jobs run as in the GPU model, on one hour and on four hours of the same ten minutes of signal.
"""

import functools
from collections import Counter

import numpy as np
import pytest

import gpuqrs
from benchmarks import gpu_node
from cuda_double.kernels import launch_from, load_library
from gpuqrs.backends import get_backend
from gpuqrs.backends.cuda.kernels import BLOCK
from gpuqrs.backends.cuda.sources import entry_name, module_name, module_source
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.kernels import Int64Array, kernel
from gpuqrs.kernels.cuda.declarations import flatten, sample_type
from gpuqrs.kernels.cuda.statements import uses_block_range
from gpuqrs.kernels.types import is_scratch, takes_samples
from gpuqrs.synthetic.ecg import Heart, generate
from helpers import need_program

FS = 128
PATTERN_S = 600
SHORT_S, LONG_S = 3600, 4 * 3600
# Binary searches lengthen, and segments fall on other parts of the pattern, so a thread may grow by this factor.
MAX_GROWTH = 1.5
# One thread may also pass over the segments' summaries, with this many steps for each second that is added.
MAX_STEPS_PER_SECOND = 1 / 40

_library = functools.cache(load_library)


def count_steps(launched, threads, arguments):
    """Run a kernel's CUDA translation on host arrays, and return the number of array accesses of its longest thread."""
    kinds, flat = list(launched.parameters.values()), [np.int64(threads)]
    for kind, value in zip(kinds, arguments, strict=False):
        flatten(kind, value, flat)
    flat += [np.empty(threads * kind.scratch, kind.item) for kind in kinds if is_scratch(kind)]
    sample = next(filter(None, map(sample_type, kinds, arguments))) if takes_samples(launched.parameters) else None
    library = _library(module_source(module_name(launched), sample))
    blocks = threads if uses_block_range(launched.function) else -(-threads // BLOCK)
    values = [(isinstance(value, np.ndarray), np.asarray(value)) for value in flat]
    launch_from(library, entry_name(launched), int(blocks), BLOCK, values)
    return library.longest_thread_steps()


@pytest.fixture
def growing_kernels(monkeypatch):
    """Return a function that runs `work(seconds)` at both lengths, and gives the steps of kernels that grew."""
    need_program("g++")
    monkeypatch.setattr(gpu_node, "run_timing_threads", count_steps)

    def longest_threads(work, seconds):
        with gpu_node.modelled_node(times_threads=True) as profile:
            work(seconds)
        return Counter(
            {name: max(call.longest_thread_s for call in part.calls) for name, part in profile.by_kernel().items()}
        )

    def compare(work):
        short, long = (longest_threads(work, seconds) for seconds in (SHORT_S, LONG_S))
        assert long.total() > 0
        allowance = MAX_STEPS_PER_SECOND * (LONG_S - SHORT_S)
        return {name: (short[name], long[name]) for name in long if long[name] > MAX_GROWTH * short[name] + allowance}

    return compare


def record_of(kind, seconds):
    """Return two leads of one kind of signal, with their rate and reference beats.

    "noise" and "flat" have ECG only in their first and last minutes.
    """
    rng, repeats = np.random.default_rng(3), seconds // PATTERN_S
    has_ecg = kind not in ("noise", "flat")
    pattern, marks = generate(Heart(80, kind if has_ecg else "sinus"), PATTERN_S, FS, rng, leads=2)
    noise = rng.standard_normal(pattern.shape)
    signals = np.tile(pattern + 0.03 * noise, repeats)
    if not has_ecg:
        signals[:, 60 * FS : -60 * FS] = np.tile(0.4 * noise, repeats)[:, 60 * FS : -60 * FS] if kind == "noise" else 0
    beats = marks.sample[marks.sample < PATTERN_S * FS] + PATTERN_S * FS * np.arange(repeats)[:, None]
    return signals.T.astype(np.float32), FS, beats.ravel()


def run_job(job, source, out, **options):
    assert not job(source, out, **options, **gpu_node.JOB_OPTIONS).failures


@pytest.mark.parametrize("kind", ["ectopic", "bigeminy", "fibrillation", "paced", "noise", "flat"])
def test_detectors_labels_fusion_and_matching(growing_kernels, kind, tmp_path):
    def evaluate(seconds):
        record = record_of(kind, seconds)
        run_job(gpuqrs.evaluate, record, tmp_path / f"first{seconds}", detectors=list(DETECTORS), protocol="ec57")
        run_job(gpuqrs.evaluate, record, tmp_path / f"fused{seconds}", detectors="learned", leads="fused")

    assert growing_kernels(evaluate) == {}


@pytest.mark.parametrize("schedule", ["nst", "continuous"])
def test_noise(growing_kernels, schedule, tmp_path):
    def stress(seconds):
        options = {"detectors": ["riesz", "learned"], "noise": ["motion", "mains"], "snr": 0, "schedule": schedule}
        run_job(gpuqrs.stress, record_of("ectopic", seconds), tmp_path / str(seconds), **options)

    assert growing_kernels(stress) == {}


@pytest.mark.parametrize("detector", ["riesz", "learned"])
def test_tuning(growing_kernels, detector, tmp_path):
    def tune(seconds):
        records = {kind: record_of(kind, seconds) for kind in ("ectopic", "noise")}
        run_job(gpuqrs.tune, records, tmp_path / str(seconds), detector=detector, population=2, evaluations=4)

    assert growing_kernels(tune) == {}


@kernel
def _sum_in_one_thread(thread: int, values: Int64Array, out: Int64Array) -> None:
    total = 0
    for i in range(values.size):
        total += values[i]
    out[thread] = total


def test_a_thread_with_one_step_for_each_ten_seconds_would_be_noticed(growing_kernels):
    def add_up(seconds):
        out = np.empty(1, np.int64)
        _sum_in_one_thread.on(get_backend("cuda"), 1)(np.ones(seconds // 10, np.int64), out)
        assert out[0] == seconds // 10

    assert growing_kernels(add_up) == {"test_longest_thread._sum_in_one_thread": (361, 1441)}
