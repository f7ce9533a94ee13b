"""What several test files need."""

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
# Tests that suit any ECG run on generated records, and on real ones too where those are at hand.
ORIGINS = ["generated", *["real"] * bool((DATA / "mitdb").is_dir() or os.environ.get("CI"))]
GPUQRS = [sys.executable, "-m", "gpuqrs"]


def missing(what):
    """Skip for want of something, which CI must have."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_program(*names):
    return next(filter(None, map(shutil.which, names)), None) or missing(" or ".join(names))


def errors(reference, found, fs):
    """The samples of the false and of the missed beats."""
    pairs = match(Annotations.from_beats(np.asarray(reference), fs), Annotations.from_beats(found, fs), 0)
    return found[pairs.test_partners == UNMATCHED], np.asarray(reference)[pairs.reference_partners == UNMATCHED]


@functools.cache
def _command_server():
    script = Path(__file__).with_name("command_server.py")
    return subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _forked(args, cwd, env):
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


def command(*args, expect=0, cwd=None, env=None):
    """Run the command as a user would. With a PYTHONPATH in `env` it gets a fresh interpreter."""
    args, whole = list(map(str, args)), {**os.environ, "COLUMNS": "200", **(env or {})}
    if "PYTHONPATH" in (env or {}):
        done = subprocess.run([*GPUQRS, *args], capture_output=True, text=True, env=whole, cwd=cwd)
    else:
        done = _forked(args, cwd, whole)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def rows(folder, dataset, *columns):
    """A dataset's rows as PyArrow alone reads them, in a fixed order."""
    table = pyarrow.dataset.dataset(folder / dataset).to_table(columns=list(columns) or None)
    if dataset == "signals" and not columns and "seconds" in table.column_names:  # no two runs take the same time
        table = table.drop_columns("seconds")
    return sorted((tuple(row.values()) for row in table.to_pylist()), key=repr)


def copy_records(source, target, *names):
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        for file in source.glob(f"{name}.*"):
            shutil.copyfile(file, target / file.name)
    return target


def quietly(job, *args, **options):
    """Run a job in this process. What failed is in what it returns."""
    return call_job(job, *args, **{"workers": 0, "device": "cpu", "progress": False, **options})


def evaluate(source, out, **options):
    return quietly(gpuqrs.evaluate, source, out, **{"detectors": "riesz", **options})


def stress(source, out, **options):
    return quietly(gpuqrs.stress, source, out, **{"detectors": "riesz", "noise": "white", "snr": 6, **options})


def write_record(folder, name, seed, seconds=20, fs=125):
    """A short generated record with two leads and its labels, as NAME.hea, NAME.dat and NAME.syn."""
    rng = np.random.default_rng(seed)
    leads, marks = generate(Heart(), seconds, fs, rng, leads=2)
    leads += 0.02 * rng.standard_normal(leads.shape)
    write_wfdb(folder / f"{name}.hea", list(leads), fs, ["II", "V1"], ["mV", "mV"])
    (folder / f"{name}.syn").write_bytes(encode_annotations(marks))
    return folder


def move_record(source, target, name):
    target.mkdir(parents=True, exist_ok=True)
    for file in list(source.glob(f"{name}.*")):
        file.rename(target / file.name)


def stopping(owner, name, after):
    """Within this, Ctrl-C arrives once a function has been called so many times."""
    function, calls = getattr(owner, name), itertools.count()

    def counting(*args, **kwargs):
        if next(calls) >= after:
            raise KeyboardInterrupt
        return function(*args, **kwargs)

    return mock.patch.object(owner, name, counting)


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def everything(folder):
    """Every row that an evaluation leaves. Text stands in for values, since NaN does not equal itself."""
    datasets = ("signals", *DEPENDENT_DATASETS["signals"], "failures", "intervals", "comparisons")
    return {name: hashlib.sha256(repr(rows(folder, name)).encode()).hexdigest() for name in datasets}


def ask(folder, sql, *parameters):
    return [tuple(row.values()) for row in gpuqrs.query(folder, sql, *parameters).to_pylist()]
