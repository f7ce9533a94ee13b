"""Limit how much one call may ask for, so that a typing mistake cannot look like a hang or fill the memory."""

import os

from gpuqrs.errors import InputError

MAX_VARIANTS = 10_000  # of detectors or optimisers, from one grid of settings
MAX_STRESS_CASES = 100_000  # variants times noises times SNRs
MAX_DESIGN_EVALUATIONS = 100_000_000
MAX_DESIGN_POPULATION = 100_000
MAX_DESIGN_RUNS = 100_000
MAX_TUNE_EVALUATIONS = 1_000_000
MAX_TUNE_POPULATION = 10_000
MAX_TUNE_RUNS = 100
MAX_TUNE_FOLDS = 100
MAX_NESTING = 64  # levels of XML, JSON, MAT cells and structures, HDF5 groups, or folders in an archive
MAX_FILE_ELEMENTS = 1 << 22  # of an XML or MAT file, each of which becomes a Python object
MAX_JSON_CHARACTERS = 1 << 20
MAX_ANNOTATIONS = 1 << 24  # lines or 16-bit words of one file: five months of human beats
MAX_COMMENT_LINES = 1_000_000  # among the rows of a table, with its settings and repeated headers
MAX_SLURM_WORKERS = 10_000
MAX_TASKS_PER_GPU = 8  # at once, so that some read and write while others compute
MIN_SEARCH_TASK_WORK = 2_000_000  # evaluations; a job with no more than this does not repay starting a cluster
DEFAULT_TIMEOUT_S = 300.0  # for one call of an external detector
_MAX_WORKERS_PER_CORE = 4
_WORKERS_ALWAYS_ALLOWED = 32  # however few cores there are
_ALWAYS_ALLOWED_BYTES = 1 << 30  # a compressed file of any size may expand to this
_MAX_EXPANSION_RATIO = 20


def core_count() -> int:
    """Return the number of CPU cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def max_local_workers() -> int:
    """Return the largest number of workers that may be started on this machine."""
    return max(_MAX_WORKERS_PER_CORE * core_count(), _WORKERS_ALWAYS_ALLOWED)


def check_count(plural_noun: str, count: int, limit: int) -> None:
    """Raise `InputError` if `count` exceeds `limit`, saying what is counted with `plural_noun`."""
    if count > limit:
        raise InputError(f"{count:,} {plural_noun} were asked for; the limit is {limit:,}")


def check_file_limit(path: str | os.PathLike[str], plural_noun: str, count: int, limit: int) -> None:
    """Raise `InputError` if a file has more of something than `limit`, saying what is counted with `plural_noun`."""
    if count > limit:
        raise InputError(f"{path}: has more {plural_noun} than the limit of {limit:,}")


def check_nesting(path: str | os.PathLike[str], depth: int) -> None:
    """Raise `InputError` if a file's content is nested more deeply than the limit."""
    check_file_limit(path, "levels of nesting", depth, MAX_NESTING)


def max_expanded_count(compressed_size: int, always_allowed: int) -> int:
    """Return how many bytes or lines a compressed file may expand to, if any file may have `always_allowed`.

    Real ECG compresses by a factor of less than ten.
    """
    return max(always_allowed, _MAX_EXPANSION_RATIO * compressed_size)


def check_expansion(path: str | os.PathLike[str], compressed_size: int, expanded_size: int) -> None:
    """Raise `InputError` if a compressed file expands beyond the limit for its size. Both sizes are in bytes."""
    if expanded_size > max_expanded_count(compressed_size, _ALWAYS_ALLOWED_BYTES):
        raise InputError(
            f"{path}: expands from {compressed_size:,} to at least {expanded_size:,} bytes;"
            f" the limit for a compressed file is {_ALWAYS_ALLOWED_BYTES >> 30} GiB,"
            f" or {_MAX_EXPANSION_RATIO} times its size if that is more. Save it uncompressed"
        )
