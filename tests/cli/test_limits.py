"""Check that calls and files beyond the stated limits are refused at once."""

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import gpuqrs
from gpuqrs import limits
from helpers import run_command

GRID = ",".join(str(k / 200) for k in range(1, 101))


@pytest.mark.parametrize(
    ("args", "limit"),
    [
        (("design", "--evaluations", 10**12), "100000000"),
        (("design", "--population", 10**6), "100000"),
        (("design", "--optimizer", "fpa", *(f"--set={key}={GRID}" for key in ("switch", "scale", "step"))), "10,000"),
        (("tune", "db", "--evaluations", 10**9), "1000000"),
        (("tune", "db", "--population", 10**6), "10000"),
        (
            ("evaluate", "db", "--detector", "riesz", *(f"--set={k}={GRID}" for k in ("threshold", "extra", "floor"))),
            "10,000",
        ),
        (("stress", "db", f"--set=bias={GRID}", f"--set=rhythm={GRID}"), "100,000"),
        (("evaluate", "db", "--workers", 100_000), f"{limits.max_local_workers():,}"),
    ],
)
def test_a_call_that_asks_too_much(short, tmp_path, args, limit):
    assert limit in run_command(*args, "--out", "out", cwd=tmp_path, expect=2).stderr
    assert not (tmp_path / "out").exists()


def write_flac(path, samples):
    soundfile.write(path.with_suffix(".dat"), samples, 1000, "PCM_16", format="FLAC")
    path.write_text(f"r 1 1000 {samples.size}\nr.dat 516 200 16 0 0 0 0 II\n")


WRITERS = {
    "r.npz": lambda path, samples: np.savez_compressed(path, ecg=samples, fs=1000),
    "r.mat": lambda path, samples: savemat(path, {"ecg": samples, "fs": 1000}, do_compression=True),
    "r.hea": write_flac,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_compressed_file_that_expands_too_far(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED_BYTES", 1 << 20)
    monkeypatch.setattr("gpuqrs.readers.arrays._LARGEST_IN_MEMORY", 1 << 10)
    real = np.random.default_rng(0).integers(-99, 99, 1 << 20, np.int16)
    WRITERS[name](tmp_path / name, real)
    assert np.array_equal(np.sign(gpuqrs.read_signal(tmp_path / name)[0]), np.sign(real))
    WRITERS[name](tmp_path / name, np.zeros(1 << 22, np.int16))
    with pytest.raises(gpuqrs.InputError, match=r"r\.\w+: expands from"):
        gpuqrs.read_signal(tmp_path / name)
