"""Test the CUDA backend on the double: its agreement with the CPU, its transfers and launches, and its failures."""

import numpy as np
import pytest

import gpuqrs
from cuda_double.arrays import CUDARuntimeError
from gpuqrs.backends import get_backend
from gpuqrs.backends.cuda import describe_installation
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import HostSignals
from gpuqrs.filters.riesz import RieszProblem
from gpuqrs.jobs.worker.selfcheck import compare_with_cpu, matching_beat_fraction, verified_backend
from gpuqrs.optimize.strategies import OPTIMIZERS
from helpers import ORIGINS, run_command

TUNED = [name for name in DETECTORS if not name.endswith("-paper")]
ON_GPU = {"device": "cuda", "workers": 0, "progress": False}
BOUNDS = [(-2, 2)] * 12


def sphere(x):
    return ((x - 0.5) ** 2).sum(-1)


@pytest.fixture
def read_adc(ecg_of):
    """Return a function that reads records as ADC integers.

    The double is slow, so generated records serve only where the real ones are not at hand.
    """
    read = ecg_of("real" if "real" in ORIGINS else "generated")
    return lambda *names: [np.rint(read(f"mitdb/{name}")[0] * 200).astype(np.int16) for name in names]


def run(detector, signals, backend, details=True):
    return scanning.detect(HostSignals(signals, 360), scanning.Chain(DETECTORS[detector]), backend, details)


def pair_beats(first, second):
    """Return the indices, in each of two lists, of the beats that lie within one sample of each other."""
    pairs = [np.intersect1d(first + shift, second, return_indices=True)[1:] for shift in (-1, 0, 1)]
    return np.concatenate(pairs, axis=1)


def test_beats_are_paired_although_their_counts_differ():
    pairs = pair_beats(np.array([10, 50, 100, 200, 300]), np.array([11, 100, 202, 299]))
    assert sorted(pairs.T.tolist()) == [[0, 0], [2, 1], [4, 3]]


@pytest.mark.parametrize("detector", DETECTORS)
def test_backends_agree_on_real_records(cuda, read_adc, detector):
    signals = read_adc("105", "108", "203", "207", "208", "232")
    is_as_published = detector.endswith("-paper")  # these run at the full rate, which the double does slowly
    signals = [signal[: (30_000 if is_as_published else 250_000) - 999 * k] for k, signal in enumerate(signals)]
    if not is_as_published:
        signals[0][5000:9000] = -32768
    on_cuda, on_cpu = (run(detector, signals, backend) for backend in (cuda, get_backend("cpu")))
    signal_offsets = 10**7 * np.arange(len(signals))  # so that beats pair only within a signal
    cuda_samples, cpu_samples = (
        beats.sample + np.repeat(signal_offsets, np.diff(beats.offsets)) for beats in (on_cuda, on_cpu)
    )
    assert matching_beat_fraction(cuda_samples, cpu_samples) >= 0.9999
    assert ("label" in on_cuda.columns) == ("label" in on_cpu.columns)
    if "label" in on_cpu.columns:
        cuda_indices, cpu_indices = pair_beats(cuda_samples, cpu_samples)
        assert np.mean(on_cuda.columns["label"][cuda_indices] == on_cpu.columns["label"][cpu_indices]) > 0.999


@pytest.mark.parametrize("detector", DETECTORS)
def test_nothing_to_detect(cuda, detector):
    signals = [np.empty(0), np.zeros(900), np.full(900, np.nan)]
    for batch in (signals, signals[:1], []):
        assert [beats.size for beats in gpuqrs.detect_many(batch, 360, detector, device="cuda")] == [0] * len(batch)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("objective", [sphere, RieszProblem().cosine_fit()], ids=["any", "fused"])
def test_backends_make_the_same_moves(cuda, optimizer, objective):
    settings = {"limit": 3} if optimizer == "abc" else {}  # so that scouts fly
    options = {"optimizer": optimizer, "runs": 2, "population": 70, "evaluations": 70 * 25, **settings}
    on_cuda, on_cpu = (gpuqrs.minimize(objective, BOUNDS, device=device, **options) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(on_cuda.curve, on_cpu.curve, rtol=1e-4)
    np.testing.assert_allclose(on_cuda.x, on_cpu.x, atol=1e-6)


def test_doctor_finds_agreement(cuda):
    checks = list(compare_with_cpu(cuda, seconds=20, steps=5, runs=2))
    assert {check.name for check in checks if check.agrees} == {*DETECTORS, *OPTIMIZERS, "fzp"}
    assert "GPU 0" in describe_installation()


@pytest.mark.parametrize("detector", TUNED)
def test_only_samples_go_up_and_only_beats_come_down(gpu, read_adc, monkeypatch, detector):
    backend, signals = get_backend("cuda"), [signal[:100_000] for signal in read_adc("100", "106", "119", "209")]
    monkeypatch.setattr(backend, "batch_samples", lambda: 250_000)
    run(detector, signals, backend)
    gpu.reset()
    beats = run(detector, signals, backend, details=False)
    assert gpu.counts["uploads"] == 2  # batches
    assert gpu.counts["uploaded"] + gpu.counts["constant_bytes"] < 1.1 * 400_000 * 2
    assert gpu.counts["downloaded"] < 8 * beats.sample.size + 100


@pytest.mark.parametrize("detector", TUNED)
def test_mixed_lengths_take_few_launches_and_no_new_plans(gpu, synthetic, detector):
    signal, rng = gpuqrs.read_signal(synthetic / "sinus")[0], np.random.default_rng(0)
    for count in (100, 300):
        signals = [
            signal[start : start + rng.integers(6 * 360, 60 * 360)]
            for start in rng.integers(signal.size - 60 * 360, size=count)
        ]
        gpu.counts.clear()
        gpuqrs.detect_many(signals, 360, detector, device="cuda")
    assert gpu.counts["plans"] == 0
    assert gpu.counts["launches"] <= 20e-6 * sum(map(len, signals))


@pytest.mark.parametrize(("objective", "launches"), [(sphere, 7 * 129), (RieszProblem().cosine_fit(), 2)])
def test_optimisers_do_not_synchronise_or_launch_more_than_they_must(gpu, objective, launches):
    gpuqrs.minimize(objective, BOUNDS, evaluations=50, device="cuda")
    gpu.reset()
    gpuqrs.minimize(objective, BOUNDS, evaluations=50 * 129, device="cuda")
    assert gpu.counts["syncs"] <= 2
    assert gpu.counts["launches"] <= launches + 20


def sorted_rows(results, dataset, *columns):
    return sorted(zip(*results.table(dataset).select(columns).to_pydict().values(), strict=True))


@pytest.mark.parametrize("options", [{"detectors": ["learned", "ramanujan"], "leads": "all"}, {"leads": "fused"}])
def test_evaluate_gives_the_same_rows_on_both_backends(cuda, few, tmp_path, options):
    on_cuda, on_cpu = (
        gpuqrs.evaluate(few, tmp_path / device, **{**ON_GPU, "device": device}, **options) for device in ("cuda", "cpu")
    )
    assert set(on_cuda.table("signals")["device"].to_pylist()) == {"cuda"}
    for dataset, *columns in (
        ("scores", "tp", "fp", "fn", "veb_tp"),
        ("agreement", "matched"),
        ("unreadable", "start"),
    ):
        found, expected = (
            sorted_rows(results, dataset, "record", "lead", "detector", *columns) for results in (on_cuda, on_cpu)
        )
        assert found == expected


def test_stress_makes_its_noise_on_the_device_and_fetches_only_counts(gpu, short, tmp_path):
    options = {"detectors": "riesz", "noise": ["motion", "mains"], "snr": [12, 0, -6]}
    verified_backend("cuda")
    gpuqrs.stress(short, tmp_path / "warm", **ON_GPU, **{**options, "snr": 3})
    gpu.reset()
    on_cuda = gpuqrs.stress(short, tmp_path / "cuda", **ON_GPU, **options)
    assert gpu.counts["uploads"] == 1
    assert gpu.counts["downloaded"] < 400 * on_cuda.table("stress").num_rows
    on_cpu = gpuqrs.stress(short, tmp_path / "cpu", **{**ON_GPU, "device": "cpu"}, **options)
    found, expected = (
        sorted_rows(results, "stress", "record", "noise", "snr_db", "tp", "fp") for results in (on_cuda, on_cpu)
    )
    assert found == expected
    assert any(row[-1] for row in found)


@pytest.mark.parametrize("detector", ["riesz", "learned"])
def test_launches_do_not_grow_with_variants_population_or_runs(gpu, short, tmp_path, detector):
    def launches(job, name, **options):
        gpu.reset()
        job(short, tmp_path / name, **ON_GPU, **options)
        return gpu.counts["launches"]

    verified_backend("cuda")
    grids = [{"refractory": np.linspace(0.15, 0.3, count)} for count in (2, 50)]
    sweep_launches = {
        launches(gpuqrs.evaluate, f"s{k}", detectors=detector, set=grid, beats=False) for k, grid in enumerate(grids)
    }
    assert len(sweep_launches) == 1
    searches = [{"population": 4, "evaluations": 12}, {"population": 30, "evaluations": 90, "runs": 3}]
    assert len({launches(gpuqrs.tune, f"t{k}", detector=detector, **search) for k, search in enumerate(searches)}) == 1


def test_batches_halve_when_memory_runs_out(gpu, read_adc, monkeypatch):
    backend, signals = get_backend("cuda"), [signal[:30_000] for signal in read_adc("100")] * 16
    expected = run("riesz", signals, backend)
    monkeypatch.setattr(backend, "batch_samples", lambda: 1 << 30)
    gpu.reset(memory=gpu.live + (gpu.peak - gpu.live) // 3)
    np.testing.assert_array_equal(run("riesz", signals, backend).sample, expected.sample)
    assert gpu.counts["uploads"] > 2
    gpu.reset(memory=1000)
    with pytest.raises(gpuqrs.DeviceError, match="out of memory for one row"):
        run("riesz", signals, backend)


def test_a_plan_that_does_not_fit_shrinks_the_batch_until_there_is_room_again(gpu, read_adc, monkeypatch):
    monkeypatch.setenv("GPUQRS_CONVOLUTION", "fft")
    backend, signals = get_backend("cuda"), [signal[:200_000] for signal in read_adc("100")] * 4
    usual, gpu.plan_memory = backend.batch_samples(), 6 << 20
    assert run("ramanujan", signals, backend).sample.size == run("ramanujan", signals, get_backend("cpu")).sample.size
    assert [backend.batch_samples() for _ in range(3)] == [usual // 2, usual, usual]


def test_a_cuda_error_is_not_blamed_on_the_records(gpu, short, tmp_path):
    verified_backend("cuda")
    gpu.reset()
    gpu.faults[5] = CUDARuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")
    with pytest.raises(gpuqrs.DeviceError, match=r"cuda \(test double\) failed.*IllegalAddress"):
        gpuqrs.evaluate(short, tmp_path / "out", **ON_GPU)
    assert gpuqrs.open_results(tmp_path / "out").table("failures").num_rows == 0
    assert gpuqrs.evaluate(short, tmp_path / "out", **ON_GPU).done == 3


def test_the_double_catches_a_pinned_buffer_that_is_let_go(gpu):
    backend = get_backend("cuda")
    uploaded = backend.upload(backend.staging(9, np.int16))
    backend._device.thread.pending_uploads.clear()
    with pytest.raises(AssertionError, match="freed before"):
        backend.download([uploaded])


def test_batches_follow_free_memory_and_the_cache_is_bounded(gpu):
    gpu.reset(memory=gpu.live + (8 << 20))
    backend, before = get_backend("cuda"), gpu.live
    assert 0 < backend.batch_samples() < (8 << 20) / 100
    for nu in np.linspace(-0.9, -0.1, 40):
        gpuqrs.denoise(np.arange(20_000.0), 360, f"fzp:nu={nu}", device="cuda")
    assert gpu.live - before < gpu.memory / 10


def test_a_gpu_that_disagrees_is_refused(gpu, monkeypatch):
    backend = get_backend("cuda")
    monkeypatch.setattr(backend, "shannon", lambda x, *_: backend.convolve(x, np.zeros(1)))
    with pytest.raises(gpuqrs.DeviceError, match="disagrees with the CPU on riesz"):
        verified_backend("cuda")


def test_no_gpu_is_a_clear_error_and_auto_says_so(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros(500))
    args, hidden = ("detect", tmp_path / "x.npy", "--fs", 250, "--device"), {"CUDA_VISIBLE_DEVICES": ""}
    assert "error: no usable GPU" in run_command(*args, "cuda", expect=2, env=hidden).stderr
    assert "device: cpu (no GPU is visible" in run_command(*args, "auto", env=hidden).stderr


def test_a_stray_host_array_is_caught(gpu, monkeypatch):
    backend = get_backend("cuda")
    monkeypatch.setattr(backend._device, "cached", lambda key, make: make())
    for call in (
        lambda: gpuqrs.detect(np.arange(900.0), 360, device="cuda"),
        lambda: gpuqrs.denoise([1, 2], 360, device="cuda"),
    ):
        with pytest.raises(TypeError, match="host"):
            call()
