"""Test the main job, its results, and resuming it."""

import json
import os

import duckdb
import numpy as np
import pandas as pd
import pytest

import gpuqrs
from gpuqrs.results.folder import ResultFolder
from gpuqrs.resume.runs import start_run
from gpuqrs.runtime import planning
from gpuqrs.store import reader
from helpers import copy_records, digest_results, evaluate, query_rows, read_rows, run_command


def test_the_main_job(data, real, tmp_path):
    args = ("evaluate", data / "mitdb", "--detector", "riesz,ramanujan", "--out", tmp_path)
    first = run_command(*args)
    assert "109,494" in first.stdout
    assert "48 ingested" in first.stderr
    assert "device: c" in first.stderr
    scores, beats = pd.read_parquet(tmp_path / "scores"), pd.read_parquet(tmp_path / "beats")
    assert len(scores) == 96 == duckdb.sql(f"SELECT count(*) FROM '{tmp_path}/scores/*.parquet'").fetchall()[0][0]
    assert all(beats.outcome.value_counts()[name] == scores[name].sum() for name in ("tp", "fp", "fn"))
    record_beats = beats[(beats.record == "203") & (beats.detector == "riesz")]
    assert record_beats["sample"].is_monotonic_increasing
    detected = record_beats[record_beats.outcome != "fn"]["sample"].tolist()
    assert detected == gpuqrs.detect(real("mitdb/203")[0], 360, "riesz").tolist()
    ((gross, average),) = query_rows(tmp_path, "SELECT se, average_se FROM summary WHERE detector = 'riesz'")
    riesz = scores[scores.detector == "riesz"]
    assert (gross, average) == pytest.approx((100 * riesz.tp.sum() / 109_494, riesz.se.mean()))
    assert pd.read_parquet(tmp_path / "failures").empty
    (run,) = json.loads((tmp_path / "gpuqrs.json").read_text())["runs"]
    assert (run["detectors"]["riesz"]["p"], run["finished"], run["packages"]["numpy"]) == (0.5, True, np.__version__)
    second = run_command(*args)
    assert second.stdout == first.stdout
    assert "48 reused" in second.stderr
    assert "0 run" in second.stderr


def test_rows_do_not_depend_on_workers_tasks_or_order(synthetic, tmp_path, monkeypatch):
    whole = {"detectors": ["learned", "ramanujan", "riesz"], "leads": "all"}
    evaluate(synthetic, tmp_path / "a", workers=2, **whole)
    monkeypatch.setattr(planning, "MIN_TASK_SAMPLES", 1)
    monkeypatch.setattr("gpuqrs.jobs.worker.batch._MAX_BUFFERED_SAMPLES", 1000)  # so signals are read in pieces
    assert evaluate(synthetic, tmp_path / "b", records=["s??us", "synthetic/slow", "bl*"], leads="V1").done == 3
    assert evaluate(synthetic, tmp_path / "b", detectors="learned").done == 10
    step = evaluate(synthetic, tmp_path / "b", **whole)
    assert (step.done, step.reused) == (47, 13)
    assert digest_results(tmp_path / "a") == digest_results(tmp_path / "b")
    assert len(read_rows(tmp_path / "a", "agreement")) == 10 * (2 * 3 + 3)


def test_several_detectors_read_each_chunk_once(synthetic, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuqrs.ingestion.species_warning.suggest_species", lambda *_: None)  # it reads signals too
    reads, chunk = [], reader._Array.chunk
    monkeypatch.setattr(
        reader._Array, "chunk", lambda self, k, *out: reads.append((self.path, k)) or chunk(self, k, *out)
    )
    evaluate(synthetic, tmp_path, detectors=["learned", "riesz-paper", "guided"], records="s*", leads="all")
    assert len(reads) == len(set(reads)) > 0


def test_a_changed_record_never_keeps_its_old_rows(few, synthetic, tmp_path):
    out, both = tmp_path / "out", {"detectors": ["riesz", "guided"]}
    evaluate(few, out, **both)
    os.utime(few / "sinus.dat")
    assert evaluate(few, out, **both).done == 0
    (few / "sinus.syn").write_bytes((synthetic / "slow.syn").read_bytes())
    assert evaluate(few, out).done == 1
    assert read_rows(out, "scores", "record", "detector").count(("sinus", "guided")) == 0
    evaluate(few, out, **both)
    evaluate(few, tmp_path / "fresh", **both)
    assert digest_results(out) == digest_results(tmp_path / "fresh")


def test_variants_stay_apart_and_protocols_never_mix(few, tmp_path):
    out = tmp_path / "out"
    args = ("evaluate", few, "--out", out, "--detector", "riesz,fractional-pt", "--workers", 0)
    run_command(
        *args, "--set", "riesz.threshold=0.3,0.6", "--set", "transform=al-alaoui", "--denoiser", "none,fzp:nu=-0.5"
    )
    plain = {"riesz", "riesz[threshold=0.6]", "fractional-pt[transform=al-alaoui]"}
    assert {name for (name,) in read_rows(out, "scores", "detector")} == plain | {
        f"fzp:nu=-0.5+{name}" for name in plain
    }
    before = digest_results(out)
    assert "must not be mixed" in run_command(*args, "--protocol", "ec57", expect=2).stderr
    assert digest_results(out) == before


def test_the_ec57_protocol_leaves_early_beats_unscored(few, tmp_path):
    evaluate(few, tmp_path / "out", protocol="ec57")
    spans = dict(query_rows(tmp_path / "out", "SELECT outcome, [min(sample), max(sample)] FROM beats GROUP BY ALL"))
    assert spans["unscored"][1] < 300 * 360 + 54
    assert spans["tp"][0] >= 300 * 360 - 54


def test_one_bad_record_does_not_stop_the_rest(few, tmp_path):
    (few / "bigeminy.dat").write_bytes(b"\0" * 99)
    np.savez(few / "slow-rate.npz", ecg=np.zeros(99), fs=10)
    done = run_command("evaluate", few, "--detector", "riesz", "--out", tmp_path / "out", expect=1)
    assert "bigeminy.dat: is truncated" in done.stderr
    assert "incomplete" in done.stdout
    assert read_rows(tmp_path / "out", "failures", "record", "step") == [
        ("bigeminy", "ingest"),
        ("slow-rate", "evaluate"),
    ]
    assert len(read_rows(tmp_path / "out", "scores")) == 2


def test_sources_without_labels(data, tmp_path):
    done = run_command(
        "evaluate",
        data / "formats/cpsc2018",
        data / "formats/twadb",
        data / "formats/wfdb/03700181",
        "--leads",
        "all",
        "--detector",
        "learned,riesz",
        "--out",
        tmp_path,
    )
    assert "cpsc2018: no beat labels" in done.stdout
    assert "twadb: 1 record, unaudited labels" in done.stdout
    assert set(read_rows(tmp_path, "scores", "database", "veb_called")) == {("twadb", None)}
    assert query_rows(tmp_path, "SELECT DISTINCT lead, outcome FROM beats WHERE database = 'wfdb'") == [
        ("MCL1", "unscored")
    ]
    assert query_rows(tmp_path, "SELECT round(mean_bpm) FROM signals WHERE database = 'wfdb'") == [(123,), (123,)]
    agreement = query_rows(tmp_path, "SELECT pairs, agreement > 93 FROM agreement_summary WHERE database = 'cpsc2018'")
    assert sorted(agreement) == [(33, True), (33, True), (36, True)]


def test_fused_leads_and_labels(few, tmp_path):
    evaluate(few, tmp_path / "out", detectors="learned", leads=["first", "fused"])
    errors = dict(query_rows(tmp_path / "out", "SELECT fused, fp + fn FROM summary"))
    assert errors[True] <= errors[False] + 1  # too few to show a gain, which the tests on mitdb do
    found = query_rows(tmp_path / "out", "SELECT sum(beats) FROM confusion WHERE reference = 'V' AND called = 'V'")
    assert found == query_rows(tmp_path / "out", "SELECT sum(veb_tp) FROM scores")
    assert found == query_rows(
        tmp_path / "out", "SELECT count(*) FROM beats WHERE label = 'V' AND reference_label = 'V'"
    )
    with pytest.raises(gpuqrs.InputError, match="only the learned detector"):
        evaluate(few, tmp_path / "out", leads="fused")


def test_designed_filters_can_be_evaluated(few, tmp_path):
    run_command(
        "design", "--order", "10,22", "--runs", 2, "--evaluations", 2000, "--optimizer", "mrfo", "--out", tmp_path / "d"
    )
    evaluate(few, tmp_path / "out", filters=str(tmp_path / "d"))
    names = [name for (name,) in query_rows(tmp_path / "out", "SELECT detector FROM summary ORDER BY ALL")]
    assert names == ["riesz[filter=mrfo-10-0.5]", "riesz[filter=mrfo-22-0.5]"]


def test_stores_and_results_as_urls(few, tmp_path):
    evaluate(few, "memory://bucket/first", store="memory://bucket/store")
    evaluate("memory://bucket/store", "memory://bucket/second")
    evaluate(few, f"file://{tmp_path}/out")
    places = ("memory://bucket/first", "memory://bucket/second", tmp_path / "out")
    first, second, local = (query_rows(place, "FROM scores ORDER BY ALL") for place in places)
    assert first == second == local != []


def test_two_runs_cannot_share_a_folder(few, tmp_path):
    with (
        start_run(ResultFolder(tmp_path / "out"), "test", {}, (), {}),
        pytest.raises(gpuqrs.InputError, match="another gpuqrs run"),
    ):
        evaluate(few, tmp_path / "out")


def test_tasks_balance_long_and_short_records():
    lengths = np.array([86_400 * 360] + [5000] * 100_000)
    names = {"database": ["d"] * lengths.size, "record": list(map(str, range(lengths.size)))}
    table = planning.pa.table({**names, "length": lengths, "head": np.ones(lengths.size, bool)})
    tasks = [rows for rows, _ in planning.plan_tasks(table, np.ones((lengths.size, 1), bool), 4)]
    sizes = [lengths[rows].sum() for rows in tasks]
    assert np.array_equal(np.concatenate(tasks), np.arange(lengths.size))
    assert 16 <= len(tasks) <= 24
    assert max(sizes) < 1.3 * np.median(sizes)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("nowhere",), "no such file, folder or store"),
        (("SOURCE", "--detector", "rieszz"), "Valid names: learned, riesz"),
        (("SOURCE", "--set", "bais=1"), "Did you mean 'bias'"),
        (("SOURCE", "--denoiser", "fpz"), "Did you mean 'fzp'"),
        (("SOURCE", "--protocol", "aami"), "'whole', 'ec57'"),
        (("SOURCE", "--leads", "V9"), "Its channels are II, V1"),
        (("SOURCE", "--records", "x"), "no record is named x"),
        (("SOURCE", "--annotator", "xyz"), "has no annotation file"),
        (("SOURCE", "--workers", -1), "workers"),
    ],
)
def test_unusable_calls(synthetic, tmp_path, args, message):
    source = copy_records(synthetic, tmp_path / "one", "sinus")
    args = [source if arg == "SOURCE" else arg for arg in args]
    assert message in run_command("evaluate", *args, "--out", tmp_path / "out", expect=2).stderr
