"""Provide the jobs as Python functions. Each command of the same name calls one of these.

Their keywords are declared in `gpuqrs.config`, from where `document_options` writes them into the docstrings. Each
imports its job when it is called, so that a command does not wait for the others.
"""

from __future__ import annotations  # so that help() shows aliases such as ArrayLike, and not their expansion

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from gpuqrs._util.files import PathOrUrl
from gpuqrs.api.docstrings import document_options
from gpuqrs.api.options import COMMON_KEYWORDS, COMMON_OPTIONS, Sources, cluster_keys, make_spec
from gpuqrs.api.results import Results, StoreContents
from gpuqrs.config import specs
from gpuqrs.config.cluster import Cluster, PythonOnly
from gpuqrs.errors import FailureWarning, InputError
from gpuqrs.jobs import auto_device
from gpuqrs.results.failures import describe_failure
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter, default_reporter

if TYPE_CHECKING:
    from gpuqrs.jobs.pipeline import Pipeline

Outcome = TypeVar("Outcome", Results, StoreContents)


class NoUsableRecordsError(InputError):
    """Report that no record could be used. `outcome` is the folder as it stands, with each record's failure."""

    def __init__(self, message: str, outcome: Results | StoreContents | None = None) -> None:
        super().__init__(message)
        self.outcome = outcome


def _make_pool(options: Mapping[str, Any], cluster: Cluster | None = None) -> Pool:
    """Return the pool of workers that a job's keywords ask for. `cluster` replaces their cluster keywords."""
    shows_progress = options.get("progress", PythonOnly.declaration("progress").default)
    reporter = default_reporter() if shows_progress else Reporter()
    spec, client = cluster or Cluster.of(cluster_keys(options)), options.get("client")
    is_local = not (spec.scheduler or spec.slurm or client is not None)
    if spec.device == "auto" and is_local and auto_device.has_local_gpus():
        from gpuqrs.jobs import gpu_speedup

        return auto_device.AutoPool(spec, reporter, gpu_speedup.time_sample)
    return Pool(spec, reporter, client)


def _report_failures(outcome: Outcome) -> Outcome:
    """Return a job's outcome, after warning of any failures, or raise if no record could be used."""
    if outcome.failures:
        message = describe_failure(outcome.failures[0])
        if len(outcome.failures) > 1:
            message += f"; {len(outcome.failures) - 1:,} more failures"
        if not outcome.done + outcome.reused + outcome.failed:
            raise NoUsableRecordsError(message, outcome)
        warnings.warn(f"{message} (see .failures)", FailureWarning, stacklevel=3)
    return outcome


@document_options(*specs.Evaluate.options(), *COMMON_OPTIONS)
def evaluate(sources: Sources, out: PathOrUrl, **options: Any) -> Results:
    """Run detectors over records, score them, and write the results as Parquet.

    A second call does only what is missing. A result folder holds one choice of `protocol`, `window` and `species`.

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Evaluate`, and those that say where the job runs.

    Returns
    -------
    Results
        The result folder, which prints as a summary of the scores.

    Raises
    ------
    InputError
        If an argument is unusable, or every record is.

    Warns
    -----
    FailureWarning
        If some records or detectors fail. The rest are written.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
    >>> def tallest(signal, fs):
    ...     return np.flatnonzero(signal > 0.99)[1:]
    >>> results = gpuqrs.evaluate((ecg, 250, beats), "results", detectors=["riesz", tallest], progress=False)
    >>> results.query("SELECT detector, tp, fn FROM summary").to_pylist()
    [{'detector': 'riesz', 'tp': 10, 'fn': 0}, {'detector': 'tallest', 'tp': 9, 'fn': 1}]
    """
    from gpuqrs.jobs import evaluate as evaluate_job

    spec = make_spec(specs.Evaluate, {**options, "sources": sources})
    with _make_pool(options) as pool:
        summary = evaluate_job.evaluate(spec, os.fspath(out), pool)
    return _report_failures(Results(out, [summary], ["evaluate"]))


@document_options(*specs.Stress.options(), *COMMON_OPTIONS)
def stress(sources: Sources, out: PathOrUrl, **options: Any) -> Results:
    """Score detectors on labelled records with noise added at several signal-to-noise ratios.

    A second call does only what is missing. Failures are reported as in `evaluate`.

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Stress`, and those that say where the job runs.

    Returns
    -------
    Results
        The result folder, with the tables ``stress`` and ``stress_summary``.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> source = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), 250, np.arange(125, 2500, 250)
    >>> results = gpuqrs.stress(source, "noisy", detectors="riesz", noise="mains", snr=[24, 12], progress=False)
    >>> results.table("stress_summary")["se"].to_pylist()
    [100.0, 100.0]
    """
    from gpuqrs.jobs import stress as stress_job

    spec = make_spec(specs.Stress, {**options, "sources": sources})
    with _make_pool(options) as pool:
        summary = stress_job.stress(spec, os.fspath(out), pool)
    return _report_failures(Results(out, [summary], ["stress"]))


@document_options(*specs.Denoise.options(), *COMMON_OPTIONS)
def denoising_study(sources: Sources, out: PathOrUrl, **options: Any) -> Results:
    """Add noise to records and compare denoisers on it, as ``gpuqrs denoise --study`` does.

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Denoise`, and those that say where the job runs.

    Returns
    -------
    Results
        The result folder, with the tables ``denoising`` and ``denoising_summary``.

    Examples
    --------
    >>> import numpy as np
    >>> from gpuqrs.api.jobs import denoising_study
    >>> source = np.sin(2 * np.pi * np.arange(3600) / 360), 360
    >>> results = denoising_study(source, "cleaned", denoisers="bzp", nu=[], noise="mains", progress=False)
    >>> results.table("denoising")["noise"].to_pylist()[0]
    'mains'
    """
    from gpuqrs.jobs import denoise as denoise_job

    spec = make_spec(specs.Denoise, {**options, "sources": sources})
    with _make_pool(options) as pool:
        summary = denoise_job.run_denoising_study(spec, os.fspath(out), pool)
    return _report_failures(Results(out, [summary], ["denoise"]))


@document_options(*specs.Tune.options(), *COMMON_OPTIONS)
def tune(sources: Sources, out: PathOrUrl, **options: Any) -> Results:
    """Fit a detector's parameters to labelled records, and check them on held-out ones.

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Tune`, and those that say where the job runs.

    Returns
    -------
    Results
        The result folder. Its `Results.tuned` holds the parameters and their scores, and
        ``evaluate(..., params=results)`` runs the tuned detector.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
    >>> sources = {"a": (ecg, 250, beats), "b": (-ecg, 250, beats)}
    >>> results = gpuqrs.tune(sources, "tuned", detector="riesz", bounds={"threshold": (0.1, 0.6)}, progress=False)
    >>> results.tuned["held_out"]["after"]
    {'tp': 10, 'fp': 0, 'fn': 0}
    """
    from gpuqrs.jobs import tune as tune_job

    spec = make_spec(specs.Tune, {**options, "sources": sources})
    with _make_pool(options) as pool:
        summary = tune_job.tune(spec, os.fspath(out), pool)
    return _report_failures(Results(out, [summary], ["tune"]))


@document_options(*specs.Design.options(), *COMMON_OPTIONS)
def design(out: PathOrUrl, **options: Any) -> Results:
    """Design filters for the Riesz detectors, and compare the optimisers that design them over many runs.

    Each pair of a filter order and a fractional order is one problem.

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Design`, and those that say where the job runs.

    Returns
    -------
    Results
        The result folder, with the table ``design_runs``. ``evaluate(..., filters=results)`` runs the best filters.

    Examples
    --------
    >>> import gpuqrs
    >>> results = gpuqrs.design("study", optimizers="mrfo", runs=3, evaluations=5000, progress=False)
    >>> results.table("design_runs")["run"].to_pylist()
    [0, 1, 2]
    """
    from gpuqrs.jobs import design as design_job

    spec = make_spec(specs.Design, options)
    with _make_pool(options) as pool:
        summary = design_job.design(spec, os.fspath(out), pool)
    return Results(out, [summary], ["design"])


@document_options(*specs.Study.options(), *COMMON_OPTIONS)
def study(out: PathOrUrl, **options: Any) -> Results:
    """Compare optimisers on problems over many runs, with equal budgets.

    A second call does only what is missing. `sources`, `ranges`, and the keywords that say how records are read and
    scored, matter only to the problem "detector:NAME".

    Parameters
    ----------
    out : path-like
        The result folder, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Study`, and those that say where the job runs.

    Returns
    -------
    Results
        The result folder, with tables such as ``study_runs``, ``study_ranks`` and ``study_tests``.

    Examples
    --------
    >>> import gpuqrs
    >>> results = gpuqrs.study("lab", problems="sphere", optimizers=["de", "fpa"], runs=5, evaluations=9000,
    ...                        progress=False)
    >>> results.query("SELECT optimizer, mean_rank FROM study_ranks").to_pylist()
    [{'optimizer': 'de', 'mean_rank': 1.0}, {'optimizer': 'fpa', 'mean_rank': 2.0}]
    """
    from gpuqrs.jobs import study as study_job

    spec = make_spec(specs.Study, options)
    with _make_pool(options) as pool:
        summary = study_job.study(spec, os.fspath(out), pool)
    return _report_failures(Results(out, [summary], ["study"]))


@document_options(*specs.Ingest.options(), *COMMON_OPTIONS, Cluster.declaration("device", default=specs.INGEST_DEVICE))
def ingest(
    sources: Sources, store: PathOrUrl, *, force: bool = specs.Ingest.declaration("force").default, **options: Any
) -> StoreContents:
    """Pack records into a Zarr store, reading only the new and changed ones.

    Parameters
    ----------
    store : path-like
        The store to create or add to, or its fsspec URL.
    **options
        The options of `gpuqrs.config.specs.Ingest`, and those that say where the job runs.

    Returns
    -------
    StoreContents
        The store, which any job takes as a source. Its ``table()`` has a row for each signal.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> store = gpuqrs.ingest({"bed 4": (np.zeros((2500, 2)), 250)}, "store", progress=False)
    >>> store.table().select(["record", "lead"]).to_pylist()
    [{'record': 'bed 4', 'lead': 'ch1'}, {'record': 'bed 4', 'lead': 'ch2'}]
    """
    from gpuqrs.jobs import ingest as ingest_job

    spec = make_spec(specs.Ingest, {**options, "sources": sources, "force": force})
    with _make_pool(options, Cluster.of({"device": specs.INGEST_DEVICE, **cluster_keys(options)})) as pool:
        summary = ingest_job.ingest(spec, os.fspath(store), pool, spec.force)
    return _report_failures(StoreContents(store, [summary]))


def load_pipeline(pipeline: PathOrUrl, out: PathOrUrl | None, options: Mapping[str, Any]) -> Pipeline:
    r"""Read and check a pipeline file, without running it.

    Parameters
    ----------
    pipeline : path-like
        The TOML file.
    out : path-like or None
        The result folder to use instead of the file's.
    options : dict
        The keywords of `run`. Those that say where it runs replace the file's.

    Returns
    -------
    Pipeline
        The file's steps and settings.

    Examples
    --------
    >>> import pathlib
    >>> from gpuqrs.api.jobs import load_pipeline
    >>> _ = pathlib.Path("plan.toml").write_text('out = "planned"\ndesign.optimizers = "ls"')
    >>> load_pipeline("plan.toml", None, {"workers": 0}).cluster.workers
    0
    """
    from gpuqrs.jobs import pipeline as pipeline_job

    if unknown := options.keys() - COMMON_KEYWORDS:
        raise InputError(f"unknown keyword {min(unknown)!r}. Valid ones: out, {', '.join(COMMON_KEYWORDS)}")
    return pipeline_job.load(Path(pipeline), {"out": out and os.fspath(out)}, cluster_keys(options))


@document_options(*COMMON_OPTIONS)
def run(pipeline: PathOrUrl, out: PathOrUrl | None = None, **options: Any) -> Results:
    r"""Run the steps of a pipeline file, and write the report unless the file turns it off.

    Keywords that are given replace the file's values, and the defaults below apply only where it has none.

    Parameters
    ----------
    pipeline : path-like
        The TOML file.
    out : path-like, optional
        The result folder to use instead of the file's.
    **options
        The options that say where the job runs.

    Returns
    -------
    Results
        The result folder, with the tables of every step.

    Examples
    --------
    >>> import pathlib, gpuqrs
    >>> _ = pathlib.Path("study.toml").write_text('out = "piped"\nreport = false\ndesign.optimizers = "ls"')
    >>> gpuqrs.run("study.toml", progress=False).table("design_runs").num_rows
    1
    """
    from gpuqrs.jobs import pipeline as pipeline_job

    loaded = load_pipeline(pipeline, out, options)
    cluster = loaded.cluster
    if options.get("client") is not None:  # the client brings its own workers, so only the file's device applies
        cluster = Cluster.of({"device": cluster.device, **cluster_keys(options)})
    with _make_pool(options, cluster) as pool:
        results = Results(loaded.out, pipeline_job.run(loaded, pool))
    if loaded.report:
        pool.reporter.say(f"report: {results.report()}")
    return _report_failures(results)
