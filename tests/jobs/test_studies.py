"""Test noise stress tests, the denoising study, tuning and pipeline files."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import welch

import gpuqrs
from gpuqrs.api.jobs import denoising_study
from gpuqrs.backends import get_backend
from gpuqrs.detectors.riesz import Riesz
from gpuqrs.engine.mixing import NoiseAssignment, NoiseSetup, NoisySignals
from gpuqrs.engine.signals import HostSignals, Segments
from gpuqrs.jobs import pipeline, single_record
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.error_estimate import ErrorEstimator
from gpuqrs.synthetic import mixing, noise
from gpuqrs.synthetic.tracks import NoiseTracks
from helpers import digest_results, evaluate, query_rows, read_rows, run_command, run_quietly, stress

PIPELINES = sorted((Path(__file__).parents[2] / "pipelines").glob("*.toml"))


def test_powers_are_trimmed_means():
    pulses, beats = np.zeros(40_000), np.arange(100, 40_000, 400)
    pulses[beats] = [2.0] * 96 + [50.0] * 4
    hum = np.sin(np.arange(40_000) * 2 * np.pi / 8) * np.repeat([1.0] * 96 + [50.0] * 4, 400) + 7
    assert (noise.signal_power(pulses, 400, beats), noise.noise_power(hum, 400)) == pytest.approx((0.5, 0.5))
    assert noise.gain_for_snr(pulses, hum, 400, beats, 20) == pytest.approx(0.1)


def test_stress_is_seeded_resumes_and_takes_recorded_noise(data, few, tmp_path):
    args = (
        "stress",
        data / "svdb/800",
        few / "sinus",
        "--detector",
        "learned,riesz",
        "--noise",
        f"muscle,{data / 'noise/MA.mat'}",
    )
    assert "-6 dB" in run_command(*args, "--snr", "24,-6", "--workers", 2, "--out", tmp_path / "a").stdout
    run_command(*args, "--snr", -6, "--workers", 0, "--out", tmp_path / "b")
    assert "8 run, 8 found done" in run_command(*args, "--snr", "24,-6", "--workers", 0, "--out", tmp_path / "b").stderr
    assert read_rows(tmp_path / "a", "stress") == read_rows(tmp_path / "b", "stress")
    by_snr = dict(query_rows(tmp_path / "a", "SELECT snr_db, sum(fp + fn) FROM stress GROUP BY ALL"))
    assert by_snr[24] < 20 < by_snr[-6]
    run_command(*args, "--snr", -6, "--seed", 1, "--workers", 0, "--out", tmp_path / "b")
    assert len(query_rows(tmp_path / "b", "SELECT DISTINCT sum(fp) FROM stress WHERE snr_db = -6 GROUP BY seed")) == 2


def test_stress_needs_labels_and_known_noise(data, tmp_path):
    assert (
        "no beat labels"
        in run_command("stress", data / "formats/cinc2017", "--out", tmp_path, "--workers", 0, expect=2).stderr
    )
    assert (
        "Did you mean 'motion'"
        in run_command("stress", data / "svdb", "--noise", "motoin", "--out", tmp_path, expect=2).stderr
    )


def test_the_denoising_study(data, tmp_path):
    assert "SNR" in run_command("denoise", data / "mitdb/115", "--study", "--out", tmp_path).stdout
    snr = dict(query_rows(tmp_path, "SELECT denoiser, snr_db FROM denoising WHERE noise = 'mains'"))
    assert [snr[name] for name in ("fzp-paper", "fzp", "none")] == pytest.approx([-18.7, 12.5, 20.6], abs=0.1)
    assert query_rows(
        tmp_path, "SELECT count(DISTINCT nu), count(DISTINCT name), count(DISTINCT noise) FROM denoising"
    ) == [(10, 7, 3)]


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".hea"])
def test_cleaning_a_record(few, tmp_path, suffix):
    out = tmp_path / f"clean{suffix}"
    run_command("denoise", few / "sinus", "--denoiser", "bzp:cutoff=30", "--out", out)
    expected = gpuqrs.denoise(gpuqrs.read_signal(few / "sinus")[0], 360, "bzp:cutoff=30")
    found, fs = gpuqrs.read_signal(out, fs=360 if suffix == ".npy" else None)
    assert fs == 360
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_cleaning_never_overwrites_the_record(few):
    assert "part of the record" in run_command("denoise", few / "sinus", "--out", few / "sinus.hea", expect=2).stderr


def test_tuned_parameters_score_in_evaluate_as_tune_said(synthetic, tmp_path):
    args = ("--detector", "guided", "--range", "threshold=0.1:0.8", "--range", "sigma=0.02:0.05", "--set", "boost=1")
    args += ("--population", 6, "--evaluations", 24)
    assert "held out" in run_command("tune", synthetic, *args, "--workers", 2, "--out", tmp_path / "a").stdout
    run_command("tune", synthetic, *args, "--workers", 0, "--out", tmp_path / "b")
    report, again = (json.loads((tmp_path / side / "tuned.json").read_text()) for side in "ab")
    assert report == again
    assert (
        len(report["held_out"]["records"]),
        len({*report["fitted"]["records"], *report["held_out"]["records"]}),
    ) == (3, 10)
    run_command("evaluate", synthetic, "--params", tmp_path / "a", "--out", tmp_path / "a", "--workers", 0)
    for side in (report["fitted"], report["held_out"]):
        sql = "SELECT detector, sum(fp), sum(fn) FROM scores WHERE database || '/' || record IN ? GROUP BY ALL"
        assert query_rows(tmp_path / "a", sql, side["records"]) == [
            (report["label"], side["after"]["fp"], side["after"]["fn"])
        ]
    before, after = (report["fitted"][when]["fp"] + report["fitted"][when]["fn"] for when in ("before", "after"))
    assert after <= before


@pytest.mark.parametrize("detector", ["learned", "riesz"])
def test_tuning_reports_true_errors_even_if_its_estimates_mislead(synthetic, tmp_path, monkeypatch, detector):
    estimate = ErrorEstimator.counts
    monkeypatch.setattr(ErrorEstimator, "counts", lambda self, keep: estimate(self, keep) // 2)
    results = run_quietly(gpuqrs.tune, synthetic, tmp_path, detector=detector, evaluations=60, runs=2)
    run_quietly(gpuqrs.evaluate, synthetic, tmp_path, params=tmp_path)
    sql = "SELECT sum(fp + fn) FROM scores WHERE database || '/' || record IN ?"
    true = query_rows(tmp_path, sql, results.tuned["fitted"]["records"])
    assert query_rows(tmp_path, "SELECT min(fitted_errors) FROM tuning_runs") == true
    assert query_rows(tmp_path, "SELECT min(errors) FROM tuning") == true


def test_tuning_decisions_scans_each_record_once(few, tmp_path, monkeypatch):
    scanned, scan = [], Riesz.scan
    monkeypatch.setattr(
        Riesz, "scan", lambda self, rows, details: scanned.append(rows.widths.size) or scan(self, rows, details)
    )
    run_quietly(gpuqrs.tune, few, tmp_path / "out", detector="riesz", optimizer="abc", evaluations=100)
    assert sum(scanned) == 3 * 2  # records, and rows in each


PIPELINE = """
out = "${OUT:-results}"
sources = ["few"]
[cluster]
workers = 0
[design]
orders = [10, 12]
optimizers = "fpa"
runs = 2
evaluations = 1000
[[evaluate]]
filters = "design"
[[evaluate]]
detectors = ["guided", "riesz"]
set = { guided.threshold = [0.2, 0.4] }
[stress]
detectors = "riesz"
noise = "white"
snr = 6
[denoise]
nu = []
"""


def test_a_pipeline(few, tmp_path):
    (tmp_path / "p.toml").write_text(PIPELINE)
    plan = run_command("run", "p.toml", "--dry-run", cwd=tmp_path).stdout
    assert "4 runs of 1,000" in plan
    assert "3 signals, 648,000 samples" in plan
    assert not (tmp_path / "results").exists()
    run_command("run", "p.toml", cwd=tmp_path, env={"OUT": "there"})
    sizes = [len(read_rows(tmp_path / "there", name)) for name in ("design_runs", "scores", "stress", "denoising")]
    assert sizes == [4, 3 * 5, 3, 3 * 3 * 7]
    assert "Noise stress" in (tmp_path / "there/report.html").read_text()
    assert " 0 run" in run_command("run", "p.toml", "--out", "there", cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("snr = 6", "snrr = 6", r"stress\[0\]: unknown key 'snrr' \(did you mean 'snr'"),
        ("runs = 2", "runs = 0", r"design\[0\].runs: .*greater than or equal to 1"),
        ("[10, 12]", "[10, 11]", r"design\[0\]: order must be even"),
        ('"guided", ', '"guide", ', r"evaluate\[1\]: unknown detector 'guide'"),
        ("0.2, 0.4", "0.2, 40", r"evaluate\[1\]: threshold must be between"),
        ('["few"]', '["many"]', r"evaluate\[0\]: many: no such file"),
        ("workers = 0", 'device = "tpu"', r"cluster.device: "),
        ("snr = 6", 'protocol = "ec57"', r"stress\[0\]: protocol differs"),
        ("OUT:-results", "NO_SUCH_NAME", "out: the environment variable NO_SUCH_NAME"),
        ("[cluster]", "[cluster", "not valid TOML"),
    ],
)
def test_mistakes_are_reported_by_key(few, tmp_path, monkeypatch, right, wrong, message):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PIPELINE.replace(right, wrong))
    with pytest.raises(gpuqrs.InputError, match=message):
        pipeline.load(Path("p.toml"), {}, {})


@pytest.mark.parametrize("file", PIPELINES, ids=lambda file: file.name)
def test_the_shipped_pipelines_are_valid(file, few, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DREAMER", str(few))
    assert pipeline.plan(pipeline.load(file, {}, {}))


def test_the_snr_is_set_on_the_first_300_normal_beats_and_seconds():
    fs, beats = 100, np.arange(50, 90_000, 100)
    labels = np.resize(np.frombuffer(b"NV", np.uint8), beats.size)
    pulses = np.zeros(90_000)
    pulses[beats] = np.where(labels == ord("V"), 9.0, np.where(beats < 60_000, 2.0, 5.0))
    hum = np.sin(np.arange(90_000) * 2 * np.pi / 4) * np.repeat([1.0, 7.0, 7.0], 30_000)
    assert mixing.calibrated_power(pulses, Annotations.from_beats(beats, fs, labels), fs) == pytest.approx(0.5)
    assert NoiseTracks.recorded(get_backend(), [hum], fs).power(0) == pytest.approx(0.5)


@pytest.mark.parametrize(("fs", "noise_seconds"), [(40, 900), (250, 190)])
def test_the_nst_schedule_is_silent_between_bursts_and_has_no_steps(backend, fs, noise_seconds):
    length, samples = 900 * fs, np.random.default_rng(0).standard_normal(noise_seconds * fs, np.float32)
    silence = HostSignals([np.zeros(length)], fs)
    noisy = NoisySignals(
        NoiseSetup(backend, silence, backend.put(samples), samples.size, [NoiseAssignment(0, 0, 1)], in_bursts=True), 0
    )
    pieces = Segments(np.array([0, 0]), np.array([0, 410 * fs]), np.array([length, 140 * fs]))
    mixed, piece = np.split(backend.download([noisy.fetch(backend, pieces)[0]])[0], [length])
    time, back_and_forth = np.arange(length) / fs, np.resize([*samples, *samples[::-1]], length)
    in_burst = (time >= 300) & ((time - 300) % 240 < 120)
    np.testing.assert_allclose(np.diff(mixed), (in_burst[1:] * np.diff(back_and_forth)), atol=1e-6)
    assert np.array_equal(piece, mixed[410 * fs : 550 * fs])


@pytest.mark.parametrize("kind", noise.MODELS)
def test_noise_from_a_backend_has_the_spectrum_of_its_model(kind):
    def octaves(channels):
        f, power = welch(np.asarray(channels), 360, nperseg=4096)
        bands = np.add.reduceat(power, np.searchsorted(f, 0.25 * 2.0 ** np.arange(10)), axis=1)
        return (bands / bands.sum(axis=1, keepdims=True)).mean(axis=0)

    tracks, rng = NoiseTracks.generated(get_backend(), kind, 0, 360), np.random.default_rng(0)
    assert all(map(tracks.power, range(tracks.channels)))
    expected = octaves([noise.MODELS[kind](100_000, 360, rng) for _ in range(16)])
    np.testing.assert_allclose(octaves(tracks.data.reshape(tracks.channels, -1)), expected, atol=0.08)


def test_a_sweep_can_keep_only_scores_and_get_its_beats_later(few, tmp_path):
    grid = {"set": {"threshold": [0.2, 0.4]}, "leads": "all"}
    evaluate(few, tmp_path / "whole", **grid)
    run_command(
        "evaluate",
        few,
        "--detector",
        "riesz",
        "--set",
        "threshold=0.2,0.4",
        "--leads",
        "all",
        "--no-beats",
        "--out",
        tmp_path / "lean",
    )
    assert read_rows(tmp_path / "lean", "scores") == read_rows(tmp_path / "whole", "scores")
    assert read_rows(tmp_path / "lean", "beats") == []
    assert "Leaderboard" in Path(gpuqrs.open_results(tmp_path / "lean").report()).read_text()
    assert evaluate(few, tmp_path / "whole", beats=False, **grid).done == 0
    for threshold in grid["set"]["threshold"]:
        evaluate(few, tmp_path / "lean", set={"threshold": threshold}, leads="all")
    assert digest_results(tmp_path / "lean") == digest_results(tmp_path / "whole")


@pytest.mark.parametrize("job", [evaluate, stress, functools.partial(run_quietly, gpuqrs.tune, evaluations=40)])
def test_each_job_says_where_its_workers_time_went(short, tmp_path, job):
    job(short, tmp_path / "out")
    seconds = json.loads((tmp_path / "out/gpuqrs.json").read_text())["runs"][0]["worker_seconds"]
    assert min(seconds["host"], seconds["backend"]) > 0


def test_the_nst_schedule_gives_nstdb(data, tmp_path):
    detectors = ["learned", "riesz"]
    levels = {"24": 24, "18": 18, "12": 12, "06": 6, "00": 0, "_6": -6}
    settings = {"noise": str(data / "noise/EM.mat"), "snr": list(levels.values()), "schedule": "nst"}
    stress(data / "mitdb", tmp_path, records=["118", "119"], detectors=detectors, **settings)
    evaluate(data / "nstdb", tmp_path, detectors=detectors)
    made, recorded = (
        dict(query_rows(tmp_path, f"SELECT detector, sum(fp + fn)::INT FROM {name} GROUP BY ALL"))
        for name in ("stress", "scores")
    )
    assert made == pytest.approx(recorded, rel=0.05)


def test_the_nst_schedule_refuses_a_record_that_would_get_no_noise(short, tmp_path):
    assert "ends before 5:00" in stress(short, tmp_path / "out", schedule="nst").failures[0]["reason"]


def test_long_signals_give_the_same_results_in_pieces(few, tmp_path, monkeypatch):
    def run(out):
        stress(few / "sinus", out, detectors="learned", noise="motion", snr=0, schedule="nst")
        run_quietly(denoising_study, few / "sinus", out, seconds=0, nu=[], noise="white")
        single_record.denoise_record(few / "sinus", None, ["all"], "bzp", str(out / "clean.npy"), get_backend("cpu"))
        snr = [value for (value,) in query_rows(out, "SELECT snr_db FROM denoising ORDER BY denoiser")]
        return read_rows(out, "stress"), snr, np.load(out / "clean.npy")

    whole = run(tmp_path / "whole")
    for name in (
        "_util.signals.PIECE_SAMPLES",
        "readers.writing.PIECE_SAMPLES",
        "readers.record._READ_AT_ONCE",
        "jobs.worker.batch._MAX_BUFFERED_SAMPLES",
        "synthetic.noise.PIECE_SAMPLES",
    ):
        monkeypatch.setattr(f"gpuqrs.{name}", 30_000)
    monkeypatch.setattr("gpuqrs.detectors.learned.evidence._FEATURE_BATCH_ROWS", 50)
    scores, snr, cleaned = run(tmp_path / "pieces")
    assert scores == whole[0]
    assert snr == pytest.approx(whole[1], abs=1e-3)
    np.testing.assert_allclose(cleaned, whole[2], atol=1e-5)
