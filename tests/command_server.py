"""Run `gpuqrs` commands in forks of one process that has done the imports, which saves two seconds a test.

Each line of standard input is a JSON object with the arguments of `run_in_child`. The reply is a line with the
command's exit status.
"""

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
import gpuqrs.jobs.gpu_speedup
import gpuqrs.jobs.pipeline
import gpuqrs.report.page
from gpuqrs.cli import main

gpuqrs.detect([0.0] * 99, 360, "riesz")  # starts Numba once, for all the forks
gc.freeze()


def run_in_child(args, cwd, env, stdout, stderr):
    """Give this fork the command's folder, environment and output files, and run the command, which exits."""
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for descriptor, path in enumerate((stdout, stderr), 1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    fsspec.config.set_conf_env(fsspec.config.conf)  # fsspec reads the environment only when it is imported
    sys.argv, sys.path[0] = ["gpuqrs", *args], cwd
    main()


if __name__ == "__main__":
    for line in sys.stdin:
        if child_pid := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child_pid, 0)[1]), flush=True)
        else:
            run_in_child(**json.loads(line))
