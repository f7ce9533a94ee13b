"""What several test files need."""

import hashlib
import itertools
import os
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pyarrow.dataset
import pytest

import gpuqrs
from gpuqrs.jobs import evaluate as workflow
from gpuqrs.jobs import stress as stress_workflow
from gpuqrs.jobs.specs import Evaluate, Stress
from gpuqrs.readers.annotations import encode_annotations
from gpuqrs.readers.writing import write_wfdb
from gpuqrs.results.schemas import LEDGERS
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter
from gpuqrs.runtime.specs import Cluster
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import UNMATCHED, match
from gpuqrs.synthetic.ecg import Heart, generate

GPUQRS = [sys.executable, "-m", "gpuqrs"]


def missing(what):
    """Skip for want of something, which CI must have."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_program(*names):
    return next(filter(None, map(shutil.which, names)), None) or missing(" or ".join(names))


def errors(reference, found, fs):
    """The samples of the false and of the missed beats."""
    pairs = match(Annotations.of_beats(np.asarray(reference), fs), Annotations.of_beats(found, fs), 0)
    return found[pairs.of_test == UNMATCHED], np.asarray(reference)[pairs.of_reference == UNMATCHED]


def command(*args, expect=0, **options):
    """Run the command as a user would."""
    env = {**os.environ, "COLUMNS": "200", **options.pop("env", {})}
    done = subprocess.run([*GPUQRS, *map(str, args)], capture_output=True, text=True, env=env, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def rows(folder, dataset, *columns):
    """A dataset's rows as PyArrow alone reads them, in a fixed order."""
    table = pyarrow.dataset.dataset(folder / dataset).to_table(columns=list(columns) or None)
    return sorted((tuple(row.values()) for row in table.to_pylist()), key=repr)


def copy_records(source, target, *names):
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        for file in source.glob(f"{name}.*"):
            shutil.copyfile(file, target / file.name)
    return target


def evaluate(source, out, workers=0, **settings):
    """Evaluate in this process, which is quicker than `command`."""
    sources = [str(own) for own in (source if isinstance(source, list) else [source])]
    spec = Evaluate.of({"sources": sources, "detectors": "riesz", **settings})
    with Pool(Cluster(device="cpu", workers=workers), Reporter()) as pool:
        return workflow.evaluate(spec, str(out), pool)


def stress(source, out, **settings):
    spec = Stress.of({"sources": str(source), "detectors": "riesz", "noise": "white", "snr": 6, **settings})
    with Pool(Cluster(device="cpu", workers=0), Reporter()) as pool:
        return stress_workflow.stress(spec, str(out), pool)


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
    datasets = ("signals", *LEDGERS["signals"], "failures", "intervals", "comparisons")
    return {name: hashlib.sha256(repr(rows(folder, name)).encode()).hexdigest() for name in datasets}


def ask(folder, sql, *parameters):
    return [tuple(row.values()) for row in gpuqrs.query(folder, sql, *parameters).to_pylist()]
