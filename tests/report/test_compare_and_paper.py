"""Test `gpuqrs compare`, `gpuqrs paper`, and that only labelled stretches are scored."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gpuqrs
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.scoring.annotations import SYMBOLS, Annotations
from helpers import copy_records, evaluate, need_program, query_rows, read_rows, run_command

FS = 100
BEATS = np.arange(100, 2000, 100)
AWKWARD_NAME = "[a]_b & 5% {c} $d# ~^\\ <é|ж>--x"


def write_beats(folder, name, samples, labels=None):
    folder.mkdir(parents=True, exist_ok=True)
    lines = [f"{sample},{label}" for sample, label in zip(samples, labels or "N" * len(samples), strict=True)]
    (folder / name).write_text("\n".join(["sample,label", *lines]))


@pytest.fixture
def planted(tmp_path):
    """Write a database `db` and two folders of beats: `old` misses a beat of a, and `new` fixes that but breaks b."""
    for k, record in enumerate(("a", "b", AWKWARD_NAME)):
        write_beats(tmp_path / "db", f"{record}.beats.csv", BEATS)
        np.savez(tmp_path / "db" / f"{record}.npz", ecg=np.full(2000, k), fs=FS)
        write_beats(tmp_path / "old", f"{record}.csv", [*BEATS[record == "a" :], 1950])
        write_beats(tmp_path / "new", f"{record}.csv", [*BEATS[: -2 if record == "b" else None] + 3, 1955])
    return tmp_path


def evaluate_planted(folder, out="out", **options):
    """Evaluate the folders of beats `old` and `new`, or other detectors, on the database `db`."""
    options.setdefault("detectors", {name: str(folder / name) for name in ("old", "new")})
    return evaluate(folder / "db", folder / out, **options)


def test_compare_lists_what_was_fixed_and_broken_and_gates(planted):
    change = gpuqrs.compare(evaluate_planted(planted), "old", "new")
    beats = [(row["record"], row["sample"], row["change"]) for row in change.table("beats").to_pylist()]
    assert beats == [("a", 100, "fixed"), ("b", 1800, "broken"), ("b", 1900, "broken")]
    assert change.table("records")["record"][0].as_py() == "b"
    (summary,) = change.table().to_pylist()
    assert summary["f1_difference_low"] < summary["f1_difference"] < 0 < summary["f1_difference_high"]
    args = ("compare", planted / "out", "old", "new")
    assert "FAILED: new is worse" in run_command(*args, expect=3).stdout
    assert "passed" in run_command(*args, "--margin", 1, "--beats", planted / "b.csv").stdout
    assert (planted / "b.csv").read_text().count("broken") == 2
    assert "Did you mean 'new'" in run_command(*args[:3], "nwe", expect=2).stderr


def test_compare_across_folders_fails_what_is_incomplete(planted):
    evaluate_planted(planted)
    (planted / "new/b.csv").unlink()
    later = evaluate_planted(planted, "later", detectors={"old": str(planted / "new")})
    change = gpuqrs.compare(later, "old", "old", baseline=planted / "out")
    assert (change.passed, change.worse) == (False, [])
    assert "lacks 1 signal" in change.incomplete[0]
    with pytest.raises(gpuqrs.InputError, match="window"):
        gpuqrs.compare(evaluate_planted(planted, "narrow", window=0.02), "old", "old", baseline=planted / "out")


def test_f1_against_the_window_equals_scoring_with_that_window(planted):
    curve = dict(query_rows(evaluate_planted(planted), "SELECT window_ms, f1 FROM f1_by_window WHERE detector = 'new'"))
    assert max(curve) == 150 and curve[20] == 0 < curve[25]
    for window in (20, 25, 150):
        results = evaluate_planted(planted, f"out{window}", window=window / 1000)
        assert query_rows(results, "SELECT f1 FROM summary WHERE detector = 'new'") == [(pytest.approx(curve[window]),)]


def test_only_labelled_stretches_are_scored(planted):
    options = {"detectors": str(planted / "new"), "records": "a"}
    (planted / "db/a.scored.csv").write_text("start,stop\n402,901\n1200,1301\n")
    assert query_rows(evaluate_planted(planted, **options), "SELECT tp, fp, fn FROM scores") == [(7, 0, 0)]
    (planted / "db/a.scored.csv").unlink()
    write_beats(planted / "db", "a.beats.csv", BEATS[3:9])
    assert query_rows(evaluate_planted(planted, **options), "SELECT tp, fp FROM scores") == [(6, 14)]
    assert query_rows(
        evaluate_planted(planted, "between", protocol="labelled", **options), "SELECT tp, fp FROM scores"
    ) == [(6, 0)]
    (planted / "db/a.scored.csv").write_text("start,stop\n900,400\n")
    assert "a.scored.csv: each row" in evaluate_planted(planted, **options).failures[0]["reason"]


def test_beats_are_preferred_to_quality_marks(planted):
    marks = Annotations(np.array([5, 900]), np.full(2, SYMBOLS.index("~"), np.uint8), FS)
    for record in "ab":
        (planted / f"db/{record}.atr").write_bytes(encode_annotations(marks))
    (planted / "db/b.beats.csv").unlink()
    evaluate_planted(planted, records=["a", "b"])
    assert set(read_rows(planted / "out", "signals", "record", "annotator")) == {("a", "beats.csv"), ("b", None)}


def test_the_ventricular_false_positive_rate(planted):
    write_beats(planted / "db", "a.beats.csv", BEATS, "VVFN" + "N" * 15)
    write_beats(planted / "new", "a.csv", [*BEATS, 1950], "VNVV" + "N" * 15 + "V")
    found = query_rows(evaluate_planted(planted, records="a"), "SELECT veb_fpr FROM summary WHERE detector = 'new'")
    assert found == [(pytest.approx(100 * 2 / (2 + 15)),)]


def test_mitdbs_subsets_and_partly_labelled_real_records(data, tmp_path):
    folder = copy_records(data / "mitdb", tmp_path / "mitdb", "100", "101", "102")
    for subset, records in (("ds2", ["100"]), ("unpaced", ["100", "101"])):
        assert (
            sorted(evaluate(folder, tmp_path / "out", records=subset).table("scores")["record"].to_pylist()) == records
        )
    assert query_rows(evaluate(data / "fit/ludb", tmp_path / "ludb"), "SELECT records, fp + fn < 15 FROM summary") == [
        (100, True)
    ]


def compile_latex(folder, name):
    args = [need_program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", name]
    done = subprocess.run(args, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


def test_the_tables_compile_and_names_stay_text(planted):
    results = evaluate_planted(
        planted, detectors={AWKWARD_NAME: str(planted / "new"), "\\input{x}": str(planted / "old")}
    )
    folder = Path(run_command("paper", results.path).stdout.strip())
    assert "| Total |  | 57 | 55 | 3 | 2 | 96.49 | 94.83 | 95.65 | 8.772 |" in (folder / "records.md").read_text()
    assert "within 150 ms" in (folder / "method.md").read_text()
    assert b"<svg" in (folder / "window.svg").read_bytes()
    run_command("query", results.path, "SELECT detector, record, f1 FROM scores", "--out", folder / "query.tex")
    document = folder / "all.tex"
    document.write_text(document.read_text().replace(r"\clearpage", r"\input{query}"))
    compile_latex(folder, "all.tex")
    printed = run_command("query", results.path, "SELECT 'a|*b*' AS x, 1 AS y", "--format", "markdown").stdout
    assert printed == "| x | y |\n| --- | ---: |\n| a\\|\\*b\\* | 1 |\n"
    (planted / "summary.tex").write_text("mine")
    assert "would be lost" in run_command("paper", results.path, "--out", planted, expect=2).stderr


def test_the_page_on_your_own_detector_runs(synthetic, tmp_path):
    page = (Path(__file__).parents[2] / "docs/your-detector.md").read_text()
    copy_records(synthetic, tmp_path / "gpuqrs-demo/synthetic", "sinus", "ectopic-noisy")
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    for line in (line for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) for line in block.splitlines()):
        args = shlex.split(line, comments=True)[1:]
        no_cluster = ["--workers", 0] if args[0] in ("evaluate", "tune") else []
        run_command(*args, *no_cluster, cwd=tmp_path, expect=3 if "exits with 3" in line else 0)
    summary = (tmp_path / "results/paper/summary.md").read_text()
    assert all(name in summary for name in ("mine", "sleepecg", "learned"))
    compile_latex(tmp_path / "results/paper", "all.tex")
