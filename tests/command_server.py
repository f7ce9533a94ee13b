"""Runs the command in forks of one process that has done the imports, which saves two seconds a test."""

import gc
import json
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import aiobotocore.session  # noqa: F401
import distributed  # noqa: F401
import fsspec.config
import matplotlib.backends.backend_agg
import matplotlib.figure  # noqa: F401
import pyarrow.dataset  # noqa: F401
import scipy.signal  # noqa: F401
import wfdb  # noqa: F401
import zarr  # noqa: F401

import gpuqrs.api.jobs
import gpuqrs.report.page
from gpuqrs.cli import main

gpuqrs.detect([0.0] * 99, 360, "riesz")  # starts Numba
gc.freeze()


def become_the_command(args, cwd, env, stdout, stderr):
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, path in enumerate((stdout, stderr), 1):
        os.dup2(os.open(path, os.O_WRONLY), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    fsspec.config.set_conf_env(fsspec.config.conf)  # as its import would have
    sys.argv, sys.path[0] = ["gpuqrs", *args], cwd
    main()


if __name__ == "__main__":
    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        else:
            become_the_command(**json.loads(line))
