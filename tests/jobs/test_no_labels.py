"""Test `evaluate --no-labels`: what it leaves out, and resuming with and without it."""

from pathlib import Path

import numpy as np
import pytest

import gpuqrs
from gpuqrs.report.detection import confusion_section
from gpuqrs.scoring.metrics import CLASS_COUNTS
from helpers import digest_results, evaluate, query_rows, read_rows, run_command

DETECTORS = ["learned", "ramanujan", "riesz"]
CLASS_FIGURES = "SELECT DISTINCT COLUMNS('veb') FROM "


def has_class_figures(folder):
    rows = [row for view in ("summary", "ranking") for row in query_rows(folder, CLASS_FIGURES + view)]
    in_summaries = any(value is not None for row in rows for value in row)

    def fetch(sql):
        return gpuqrs.query(folder, sql).to_pylist()

    page = Path(gpuqrs.open_results(folder).report()).read_text()
    assert ("V Se" in page) == bool(confusion_section(fetch)) == in_summaries
    return in_summaries


@pytest.mark.parametrize("options", [{"detectors": DETECTORS}, {"detectors": "learned", "leads": "fused"}])
def test_only_classes_and_episodes_are_left_out(few, tmp_path, options):
    whole, lean = tmp_path / "whole", tmp_path / "lean"
    evaluate(few, whole, **options)
    evaluate(few, lean, labels=False, **options)
    for sql in (
        "* EXCLUDE (label) FROM beats",
        f"* EXCLUDE ({', '.join(CLASS_COUNTS)}) FROM scores",
        "* FROM agreement",
    ):
        assert query_rows(lean, f"SELECT {sql} ORDER BY ALL") == query_rows(whole, f"SELECT {sql} ORDER BY ALL")
    assert set(read_rows(lean, "beats", "label")) == {(None,)}
    assert set(read_rows(lean, "scores", *CLASS_COUNTS)) == {(None,) * len(CLASS_COUNTS)}
    assert not any(read_rows(lean, dataset) for dataset in ("confusion", "episodes", "unreadable"))
    assert has_class_figures(whole)
    assert not has_class_figures(lean)


@pytest.mark.parametrize("beats", [True, False])
def test_a_run_with_labels_redoes_only_the_detectors_that_give_them(few, tmp_path, beats):
    whole, lean, options = tmp_path / "whole", tmp_path / "lean", {"detectors": DETECTORS, "beats": beats}
    evaluate(few, whole, **options)
    assert evaluate(few, whole, labels=False, **options).done == 0
    evaluate(few, lean, labels=False, **options)
    assert evaluate(few, lean, labels=False, **options).done == 0
    outcome = evaluate(few, lean, **options)
    assert (outcome.done, outcome.reused) == (6, 3)
    assert digest_results(lean) == digest_results(whole)


def test_class_figures_are_not_pooled_over_only_some_records(few, tmp_path):
    evaluate(few, tmp_path / "out", detectors="learned", records="bigeminy")
    assert evaluate(few, tmp_path / "out", detectors="learned", labels=False).done == 2
    assert not has_class_figures(tmp_path / "out")
    assert evaluate(few, tmp_path / "out", detectors="learned").done == 2
    assert has_class_figures(tmp_path / "out")


def test_an_external_detector_loses_its_labels_and_keeps_its_confidence(short, tmp_path):
    def plain(signal, fs):
        return np.arange(50, signal.size, 100)

    def labelling(signal, fs):
        sample = np.arange(50, signal.size, 100)
        return {"sample": sample, "label": ["V"] * sample.size, "confidence": np.full(sample.size, 0.5)}

    out, detected = tmp_path / "out", "FROM beats WHERE outcome != 'fn' AND detector = 'labelling'"
    evaluate(short, out, detectors=[plain, labelling], labels=False)
    assert query_rows(out, f"SELECT DISTINCT label, confidence {detected}") == [(None, 0.5)]
    outcome = evaluate(short, out, detectors=[plain, labelling])
    assert (outcome.done, outcome.reused) == (3, 3)
    assert query_rows(out, f"SELECT DISTINCT label, confidence {detected}") == [("V", 0.5)]


def test_the_commands_show_no_class_figures(few, tmp_path):
    out = tmp_path / "out"
    printed = run_command("evaluate", few, "--detector", "learned,riesz", "--no-labels", "--out", out).stdout
    printed += run_command("compare", out, "riesz", "learned").stdout
    run_command("paper", out, "--out", tmp_path / "paper")
    written = [file.read_text() for file in (tmp_path / "paper").rglob("*") if file.suffix in (".tex", ".md", ".csv")]
    assert written
    assert not any("V Se" in text for text in (printed, *written))
