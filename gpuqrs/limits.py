"""How much one call may ask for. Beyond these, a typing mistake would look like a hang or fill the memory."""

import os

from gpuqrs.errors import InputError

VARIANTS = 10_000  # of detectors or optimisers, from one grid of settings
STRESS_CASES = 100_000  # variants times noises times SNRs
DESIGN_EVALUATIONS = 100_000_000
DESIGN_POPULATION = 100_000
DESIGN_RUNS = 100_000
TUNE_EVALUATIONS = 1_000_000
TUNE_POPULATION = 10_000
TUNE_RUNS = 100
TUNE_FOLDS = 100
SLURM_WORKERS = 10_000
FEEDERS = 8  # workers that share one GPU; with more, switching between them costs more than it hides
_WORKERS_PER_CORE, _WORKERS_ANYWHERE = 4, 32
_EXPANDED_BYTES, _EXPANSION = 1 << 30, 20


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_workers() -> int:
    return max(_WORKERS_PER_CORE * core_count(), _WORKERS_ANYWHERE)


def check_count(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} were asked for; the limit is {limit:,}")


def expanded_bytes(compressed: int) -> int:
    """The most that a compressed file of this size may hold. Real ECG shrinks by less than ten times."""
    return max(_EXPANDED_BYTES, _EXPANSION * compressed)


def check_expansion(path: str | os.PathLike[str], compressed: int, expanded: int) -> None:
    if expanded > expanded_bytes(compressed):
        raise InputError(
            f"{path}: expands from {compressed:,} to at least {expanded:,} bytes; the limit for a compressed file is"
            f" {_EXPANDED_BYTES >> 30} GiB, or {_EXPANSION} times its size if that is more. Save it uncompressed"
        )
