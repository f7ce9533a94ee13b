"""Describe a short sample of each kind of job, by which the device `auto` compares a GPU with the CPU.

A sample is generated, so that its times hold for every job of its kind. It has about one task for each CPU worker, or
fewer if the job itself could not keep them all busy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util.keys import record_keys
from gpuqrs.config.variants import Variant, list_chains, parameter_values
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.engine.detector import Detector
from gpuqrs.jobs import workloads
from gpuqrs.jobs.workloads import Corpus, Workload
from gpuqrs.runtime.planning import MIN_TASK_SAMPLES

_MAX_SHORT_RECORD_S = 120
_MIN_LONG_RECORD_S = 2 * 3600
_SEARCH_EVALUATIONS_PER_WORKER = 1_000_000
_MAX_RUN_EVALUATIONS = 100_000
_MAX_SEARCH_RUNS = 1024


class Sample(NamedTuple):
    """Describe a job that is run to be timed.

    `title` names it for the user, `options` leave out the sources, and `corpus` describes its records, if any.
    """

    title: str
    job: str
    options: dict[str, Any]
    corpus: Corpus | None = None


def _round_down_to_power_of_two(count: int) -> int:
    """Round a positive count down to a power of two, so that jobs of similar sizes share a sample."""
    return 1 << (count.bit_length() - 1)


def _nearest_built_in(detector: Detector) -> str:
    """Return the name of the built-in detector of the same class that has the most parameter values in common."""
    values = parameter_values(detector)
    return max(
        (name for name, built_in in DETECTORS.items() if isinstance(detector, type(built_in))),
        key=lambda name: sum(value == values[key] for key, value in parameter_values(DETECTORS[name]).items()),
    )


def _corpus_like(signals: pa.Table, job: str, workers: int) -> tuple[str, Corpus]:
    """Return a word for the length of some signals, and a small corpus of records of about that length."""
    mean_duration_s = np.mean(signals["length"].to_numpy() / signals["fs"].to_numpy())
    job_records = _round_down_to_power_of_two(len(record_keys(signals).unique()))
    if mean_duration_s <= _MAX_SHORT_RECORD_S:
        length, corpus = "short", workloads.RESTING_RECORDS._replace(is_labelled=job in ("stress", "tune"))
    elif mean_duration_s < _MIN_LONG_RECORD_S:
        length, corpus = "half-hour", workloads.HALF_HOUR_RECORDS
    else:
        length, corpus = "long", workloads.HOLTER_RECORD
        share_s = max(workers // job_records, 1) * MIN_TASK_SAMPLES // corpus.rate_hz  # fewer records can be longer
        corpus = corpus._replace(duration_s=min(share_s, corpus.duration_s))
    records = min(job_records, workers * MIN_TASK_SAMPLES // corpus.record_samples)
    return length, corpus._replace(records=max(records, 2 if job == "tune" else 1))


def sample_of_signal_job(
    job: str, signals: pa.Table, variants: Sequence[Variant], keeps_beats: bool, workers: int
) -> Sample:
    """Return the sample of a job that runs these variants on these signals, leaving out any external detectors."""
    chains = set(list_chains(variants))
    detector_by_scan = {chain.scan_key(): chain.detector for chain in chains}
    detectors = sorted(set(map(_nearest_built_in, detector_by_scan.values())))
    is_sweep = len(chains) >= len(detector_by_scan) * workloads.SWEPT_VALUE_COUNT / 4 > 0
    length, corpus = _corpus_like(signals, job, workers)
    action = f"{job} with a sweep" if is_sweep else job
    title = ", ".join([action, *detectors, f"{length} records"])
    return Sample(title, job, Workload(job, corpus, is_sweep, keeps_beats).options(detectors), corpus)


def sample_of_searches(search_count: int, runs: int, workers: int) -> Sample:
    """Return the sample of a job that makes `runs` runs of each of several searches: a filter design study."""
    search_count = min(_round_down_to_power_of_two(search_count), workers)
    runs = min(_round_down_to_power_of_two(runs), _MAX_SEARCH_RUNS)
    options = {
        "optimizers": "mrfo",
        "set": {"somersault": np.linspace(2, 1, search_count).tolist()},  # each value makes one search
        "runs": runs,
        "evaluations": min(workers * _SEARCH_EVALUATIONS_PER_WORKER // (search_count * runs), _MAX_RUN_EVALUATIONS),
    }
    return Sample("optimiser searches", "design", options)
