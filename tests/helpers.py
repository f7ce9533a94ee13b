"""Provide what several test files need: ways to run jobs and commands, to write records and to read results."""

import functools
import hashlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow.dataset
import pytest

import gpuqrs
from gpuqrs.cli.outcomes import call_job
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.writing import write_wfdb
from gpuqrs.results.schemas import DEPENDENT_DATASETS
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import UNMATCHED, match
from gpuqrs.synthetic.ecg import Heart, generate

DATA = Path(os.environ.get("GPUQRS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")).resolve()
# Tests that suit any ECG run on generated records, and also on real ones if these are present, as they must be in CI.
ORIGINS = ["generated", "real"] if (DATA / "mitdb").is_dir() or os.environ.get("CI") else ["generated"]
GPUQRS = [sys.executable, "-m", "gpuqrs"]  # the start of a command line


def skip_or_fail(requirement):
    """Skip the test because `requirement` is missing, or fail it in CI, which must have everything."""
    if os.environ.get("CI"):
        pytest.fail(f"needs {requirement}")
    pytest.skip(f"needs {requirement}")


def need_program(*names):
    """Return the path of the first of these programs that is installed. With none, skip the test, or fail in CI."""
    return next(filter(None, map(shutil.which, names)), None) or skip_or_fail(" or ".join(names))


def find_errors(reference, detected, fs):
    """Match detected beats with the reference, and return the samples of the false beats and of the missed ones."""
    pairs = match(Annotations.from_beats(np.asarray(reference), fs), Annotations.from_beats(detected, fs), 0)
    return detected[pairs.test_partners == UNMATCHED], np.asarray(reference)[pairs.reference_partners == UNMATCHED]


@functools.cache
def _command_server():
    """Return the process that runs `command_server.py`, starting it on first use."""
    script = Path(__file__).with_name("command_server.py")
    return subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _run_in_fork(args, cwd, env):
    """Run `gpuqrs` in a fork of the command server, and return its exit status and output."""
    with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
        request = {
            "args": args,
            "cwd": str(cwd or Path.cwd()),
            "env": env,
            "stdout": stdout.name,
            "stderr": stderr.name,
        }
        print(json.dumps(request), file=_command_server().stdin, flush=True)
        status = int(_command_server().stdout.readline())
        return subprocess.CompletedProcess(args, status, stdout.read(), stderr.read())


def run_command(*args, expect=0, cwd=None, env=None):
    """Run `gpuqrs` as a user would, check that it exits with `expect` and no traceback, and return the process.

    `env` adds to the environment. With a PYTHONPATH in it, the command gets a fresh interpreter instead of a fork.
    """
    args = list(map(str, args))
    environment = {**os.environ, "COLUMNS": "200", **(env or {})}
    if "PYTHONPATH" in (env or {}) or os.environ.get("GPUQRS_TEST_NO_FORK"):
        process = subprocess.run([*GPUQRS, *args], capture_output=True, text=True, env=environment, cwd=cwd)
    else:
        process = _run_in_fork(args, cwd, environment)
    assert process.returncode == expect, process.stdout + process.stderr
    assert "Traceback" not in process.stderr, process.stderr
    return process


def read_rows(folder, dataset, *columns):
    """Read a dataset of a result folder with PyArrow alone, and return its rows as tuples in a fixed order."""
    table = pyarrow.dataset.dataset(folder / dataset).to_table(columns=list(columns) or None)
    if dataset == "signals" and not columns and "seconds" in table.column_names:  # no two runs take the same time
        table = table.drop_columns("seconds")
    return sorted((tuple(row.values()) for row in table.to_pylist()), key=repr)


def copy_records(source, target, *names):
    """Copy every file of the named records from one folder to another, and return the target folder."""
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        for file in source.glob(f"{name}.*"):
            shutil.copyfile(file, target / file.name)
    return target


def run_quietly(job, *args, **options):
    """Run a job in this process, on the CPU and with no progress display. Failed records are returned, not raised."""
    return call_job(job, *args, **{"workers": 0, "device": "cpu", "progress": False, **options})


def evaluate(source, out, **options):
    """Run `gpuqrs.evaluate` in this process, by default with the `riesz` detector."""
    return run_quietly(gpuqrs.evaluate, source, out, **{"detectors": "riesz", **options})


def stress(source, out, **options):
    """Run `gpuqrs.stress` in this process, by default with the `riesz` detector and white noise at 6 dB."""
    return run_quietly(gpuqrs.stress, source, out, **{"detectors": "riesz", "noise": "white", "snr": 6, **options})


def write_record(folder, name, seed, seconds=20, fs=125):
    """Write a generated two-lead record and its labels as NAME.hea, NAME.dat and NAME.syn, and return the folder."""
    rng = np.random.default_rng(seed)
    leads, annotations = generate(Heart(), seconds, fs, rng, leads=2)
    leads += 0.02 * rng.standard_normal(leads.shape)
    write_wfdb(folder / f"{name}.hea", list(leads), fs, ["II", "V1"], ["mV", "mV"])
    (folder / f"{name}.syn").write_bytes(encode_annotations(annotations))
    return folder


def move_record(source, target, name):
    """Move every file of a record from one folder to another."""
    target.mkdir(parents=True, exist_ok=True)
    for file in list(source.glob(f"{name}.*")):
        file.rename(target / file.name)


def interrupt_after(owner, name, allowed_calls):
    """Return a patch under which the function `owner.name` runs `allowed_calls` times, and then acts as Ctrl-C."""
    function, calls = getattr(owner, name), itertools.count()

    def call_or_interrupt(*args, **kwargs):
        if next(calls) >= allowed_calls:
            raise KeyboardInterrupt
        return function(*args, **kwargs)

    return mock.patch.object(owner, name, call_or_interrupt)


def read_files(folder):
    """Return the bytes of every file under a folder, by relative path."""
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def digest_results(folder):
    """Return a digest of the rows of each dataset that an evaluation writes, for comparing two result folders.

    The digest is of the rows' text, since NaN does not equal itself.
    """
    datasets = ("signals", *DEPENDENT_DATASETS["signals"], "failures", "intervals", "comparisons")
    return {name: hashlib.sha256(repr(read_rows(folder, name)).encode()).hexdigest() for name in datasets}


def query_rows(folder, sql, *parameters):
    """Run an SQL query on a result folder, and return its rows as tuples."""
    return [tuple(row.values()) for row in gpuqrs.query(folder, sql, *parameters).to_pylist()]
