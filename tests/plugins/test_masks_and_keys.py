"""Check that a mask is never taken for sample indices, and that ignored keys are reported."""

import numpy as np
import pandas as pd
import pytest

import gpuqrs
from gpuqrs.errors import IgnoredInputWarning
from gpuqrs.plugins.outputs import validate_batch_output, validate_output
from gpuqrs.readers.annotations import read_annotations
from helpers import evaluate, run_command

MASK = np.arange(2500) % 250 == 100
MASKS = [MASK, MASK.tolist(), MASK.astype(int), MASK.astype(np.float32), 255 * MASK, 0 * MASK, 1 - MASK]


@pytest.mark.parametrize("mask", MASKS)
def test_a_mask_is_refused_wherever_beats_are_taken(mask, tmp_path):
    signal = np.sin(np.arange(2500) / 9)
    for call in (
        lambda: validate_output(mask, 2500),
        lambda: validate_output({"sample": mask}, 2500),
        lambda: validate_batch_output(np.array([mask]), np.array([2500])),
        lambda: gpuqrs.score(mask, [100], 250),
        lambda: gpuqrs.score([100], mask, 250),
        lambda: evaluate((signal, 250, mask), tmp_path / "a"),
        lambda: evaluate(gpuqrs.Recording(signal, 250, mask), tmp_path / "b"),
    ):
        with pytest.raises(gpuqrs.InputError, match=r"a mask.*flatnonzero"):
            call()


@pytest.mark.parametrize("columns", [["peak"], ["sample", "peak"], ["time_s", "beat_here"]])
def test_a_file_of_a_mask_is_refused(columns, tmp_path):
    values = {"sample": np.arange(2500), "time_s": np.arange(2500) / 250, "peak": 1 * MASK, "beat_here": 1 * MASK}
    pd.DataFrame(values)[columns].to_csv(tmp_path / "r.csv", index=False)
    with pytest.raises(gpuqrs.InputError, match=r"r\.csv: holds a mask"):
        read_annotations(tmp_path / "r.csv", 250)


@pytest.mark.parametrize("beats", [[], [0], [1], [0, 1], [0, 1, 300]])
def test_beats_at_the_first_samples_are_indices(beats):
    assert validate_output(beats, 2500).sample.tolist() == beats
    assert gpuqrs.score(beats, beats, 250)["fp"] == 0


def test_unknown_keys_warn_in_python(short, tmp_path):
    def misspelt(signal, fs):
        return pd.DataFrame({"sample": [100], "labels": ["V"]})

    with pytest.warns(IgnoredInputWarning, match="misspelt returned keys that are ignored: labels"):
        gpuqrs.evaluate(short, tmp_path / "out", detectors=misspelt, workers=0, progress=False)


@pytest.mark.parametrize("workers", [0, 2])
def test_unknown_keys_warn_once_in_a_command(short, tmp_path, workers):
    (tmp_path / "mine.py").write_text("def f(signal, fs):\n    return {'sample': [100], 'score': [1]}\n")
    args = ("--detector", f"{tmp_path}/mine.py:f", "--workers", workers, "--out", tmp_path / "out")
    (line,) = (line for line in run_command("evaluate", short, *args).stderr.splitlines() if "ignored" in line)
    assert line.startswith("warning: ")
    assert "ignored: score" in line
