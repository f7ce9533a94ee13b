"""What several test files need."""

import hashlib
import os
import shutil
import subprocess
import sys

import numpy as np
import pyarrow.dataset
import pytest

import gpuqrs
from gpuqrs.results.schemas import LEDGERS
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import UNMATCHED, match
from gpuqrs.workflows import evaluate as workflow
from gpuqrs.workflows.pool import Pool
from gpuqrs.workflows.progress import Reporter
from gpuqrs.workflows.specs import Cluster, Evaluate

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
    spec = Evaluate.of({"sources": str(source), "detectors": "riesz", **settings})
    with Pool(Cluster(device="cpu", workers=workers), Reporter()) as pool:
        return workflow.evaluate(spec, str(out), pool)


def everything(folder):
    """Every row that an evaluation leaves. Text stands in for values, since NaN does not equal itself."""
    datasets = ("signals", *LEDGERS["signals"], "failures", "intervals", "comparisons")
    return {name: hashlib.sha256(repr(rows(folder, name)).encode()).hexdigest() for name in datasets}


def ask(folder, sql, *parameters):
    return [tuple(row.values()) for row in gpuqrs.query(folder, sql, *parameters).to_pylist()]
