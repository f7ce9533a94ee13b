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


def max_expanded_bytes(compressed_size: int) -> int:
    """Return how many bytes a compressed file of `compressed_size` bytes may expand to.

    Real ECG compresses by a factor of less than ten.
    """
    return max(_ALWAYS_ALLOWED_BYTES, _MAX_EXPANSION_RATIO * compressed_size)


def check_expansion(path: str | os.PathLike[str], compressed_size: int, expanded_size: int) -> None:
    """Raise `InputError` if a compressed file expands beyond the limit for its size. Both sizes are in bytes."""
    if expanded_size > max_expanded_bytes(compressed_size):
        raise InputError(
            f"{path}: expands from {compressed_size:,} to at least {expanded_size:,} bytes;"
            f" the limit for a compressed file is {_ALWAYS_ALLOWED_BYTES >> 30} GiB,"
            f" or {_MAX_EXPANSION_RATIO} times its size if that is more. Save it uncompressed"
        )
