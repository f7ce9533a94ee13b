"""Test that a tuning resumes after an interruption, and outlives the points at which its detector fails."""

import json

import pytest

import gpuqrs
from gpuqrs.detectors.riesz import Riesz
from gpuqrs.jobs.tuning import checkpoint
from gpuqrs.jobs.tuning.folds import FoldScorer
from helpers import read_rows, run_quietly

SEARCH = {"detector": "riesz", "bounds": {"threshold": (0.05, 2)}, "population": 4, "evaluations": 24}
CODE = """
import numpy as np

def detect(signal, fs, height=5.0):
    height *= float(open("scale.txt").read())
    if FAILS:
        raise ValueError("no good")
    middle = signal[1:-1]
    return 1 + np.flatnonzero((middle > height) & (middle > signal[2:]) & (middle >= signal[:-2]))
"""


def tune(source, out, **options):
    return run_quietly(gpuqrs.tune, source, out, **SEARCH | options)


def interrupt(source, out, **options):
    """Tune until three steps are done, with a checkpoint file for each call."""
    score, calls = FoldScorer.score, iter(range(100))

    def score_or_stop(*args):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return score(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FoldScorer, "score", score_or_stop)
        patch.setattr(checkpoint, "_SAVE_INTERVAL_S", 0)
        with pytest.raises(KeyboardInterrupt):
            tune(source, out, **options)


def outcome(out):
    return (out / "tuned.json").read_text(), *(read_rows(out, name) for name in ("tuning", "tuning_runs", "failures"))


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """Return a function that writes a detector which fails on some condition, and returns the options to tune it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scale.txt").write_text("1")

    def write(fails):
        (tmp_path / "mine.py").write_text(CODE.replace("FAILS", fails))
        return {"detector": "mine=mine.py:detect", "bounds": {"height": (0.1, 1.5)}}

    return write


@pytest.mark.parametrize("options", [{}, {"folds": 3, "runs": 2}])
def test_it_resumes_with_the_same_result(short, tmp_path, options):
    whole = tune(short, tmp_path / "whole", **options)
    interrupt(short, tmp_path / "out", **options)
    resumed = tune(short, tmp_path / "out", **options)
    assert resumed.done == resumed.reused == whole.done / 2
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")
    assert not (tmp_path / "out" / checkpoint.CHECKPOINT_FOLDER).exists()


@pytest.mark.parametrize("damage", [lambda text: "", lambda text: text[:-9], lambda text: text.replace("AAAA", "AAAB")])
def test_a_damaged_checkpoint_is_not_trusted(short, tmp_path, damage):
    tune(short, tmp_path / "whole")
    interrupt(short, tmp_path / "out")
    for file in (tmp_path / "out" / checkpoint.CHECKPOINT_FOLDER).iterdir():
        file.write_text(damage(file.read_text()))
    assert tune(short, tmp_path / "out").reused == 0
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")


@pytest.mark.parametrize("change", [{"window": 0.01}, {"set": {"p": 0.4}}, {"seed": 1}])
def test_a_checkpoint_of_other_options_is_not_used(short, tmp_path, change):
    interrupt(short, tmp_path / "out")
    assert tune(short, tmp_path / "out", **change).reused == 0


def test_a_checkpoint_of_other_records_is_not_used(short, few, tmp_path):
    interrupt(short, tmp_path / "out")
    assert tune(few, tmp_path / "out").reused == 0


@pytest.mark.parametrize("file", ["mine.py", "scale.txt"])
def test_a_checkpoint_of_other_code_is_not_used(short, mine, tmp_path, file):
    interrupt(short, tmp_path / "out", **(options := mine("False")))
    (tmp_path / file).write_text((tmp_path / file).read_text() + "0\n")
    assert tune(short, tmp_path / "out", **options).reused == 0


def test_points_that_fail_are_invalid_and_reported_also_after_resuming(short, mine, tmp_path):
    options = mine("height < 0.7")
    whole = tune(short, tmp_path / "whole", **options)
    assert 0.7 <= whole.tuned["parameters"]["height"] <= 1.5
    assert whole.failed == len(whole.failures) > 0
    assert all("no good" in row["reason"] and "mine[height=0." in row["detector"] for row in whole.failures)
    interrupt(short, tmp_path / "out", **options)
    assert tune(short, tmp_path / "out", **options).reused
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")
    tune(short, tmp_path / "out", **mine("False"))
    assert read_rows(tmp_path / "out", "failures") == []


def test_the_starting_values_must_work_and_stay_if_nothing_else_does(short, mine, tmp_path):
    assert tune(short, tmp_path / "out", **mine("height < 2")).tuned["parameters"] == {"height": 5}
    with pytest.raises(gpuqrs.InputError, match=r"starting values.*no good"):
        tune(short, tmp_path / "out", **mine("True"))


def test_a_point_that_fails_only_on_the_held_out_record_gives_way(short, mine, tmp_path):
    first = tune(short, tmp_path / "out", **mine("False")).tuned
    (held_out,), best = first["held_out"]["records"], first["parameters"]["height"]
    signal = gpuqrs.read_signal(short / held_out.partition("/")[2])[0]
    results = tune(
        short, tmp_path / "out", **mine(f"height == {best} and np.allclose(signal[:50], {signal[:50].tolist()})")
    )
    assert [row["detector"] for row in results.failures] == [f"mine[height={best}]"]
    assert results.tuned["parameters"]["height"] != best


def test_a_built_in_detector_that_raises_loses_only_those_points(short, tmp_path, monkeypatch):
    choose = Riesz.choose

    def choose_or_raise(self, candidates, detectors):
        if any(detector.threshold > 1 for detector in detectors):
            raise ValueError("too high")
        return choose(self, candidates, detectors)

    monkeypatch.setattr(Riesz, "choose", choose_or_raise)
    results = tune(short, tmp_path)
    assert results.failures
    assert all(float(row["detector"].partition("=")[2][:-1]) > 1 for row in results.failures)
    assert json.loads((tmp_path / "tuned.json").read_text())["parameters"]["threshold"] <= 1
