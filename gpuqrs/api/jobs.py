"""The jobs, as functions. Each command of the same name is a call of one of these."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, Unpack

from gpuqrs.api import options as o
from gpuqrs.api.results import Results, StoreContents
from gpuqrs.config import specs
from gpuqrs.config.cluster import Cluster
from gpuqrs.errors import FailureWarning, InputError
from gpuqrs.jobs import denoise as denoising
from gpuqrs.jobs import design as designing
from gpuqrs.jobs import evaluate as evaluating
from gpuqrs.jobs import ingest as ingesting
from gpuqrs.jobs import pipeline as pipelines
from gpuqrs.jobs import stress as stressing
from gpuqrs.jobs import study as studying
from gpuqrs.jobs import tune as tuning
from gpuqrs.results.failures import described
from gpuqrs.runtime.pool import Pool
from gpuqrs.runtime.progress import Reporter, reporter_for_here

Outcome = TypeVar("Outcome", Results, StoreContents)


class NothingUsable(InputError):
    """No record could be used. `outcome` is the folder as it stands, with each record's reason."""

    def __init__(self, message: str, outcome: Results | StoreContents | None = None) -> None:
        super().__init__(message)
        self.outcome = outcome


def _pool(options: Mapping[str, Any], cluster: Cluster | None = None) -> Pool:
    reporter = reporter_for_here() if options.get("progress", True) else Reporter()
    return Pool(cluster or Cluster.of(o.cluster_keys(options)), reporter, options.get("client"))


def _checked(outcome: Outcome) -> Outcome:
    """Failures must not pass unseen."""
    if outcome.failures:
        count = len(outcome.failures)
        message = described(outcome.failures[0]) + f"; {count - 1:,} more failures" * (count > 1)
        if not outcome.done + outcome.reused + outcome.failed:
            raise NothingUsable(message, outcome)
        warnings.warn(f"{message} (see .failures)", FailureWarning, stacklevel=3)
    return outcome


def evaluate(sources: o.Sources, out: o.Place, **options: Unpack[o.Evaluating]) -> Results:
    """Run detectors over records, score them, and write Parquet. A second call does only what is missing.

    Parameters
    ----------
    sources
        One or several of: a file, folder or store; a database's name, such as "mitdb"; a `Recording`; a tuple
        (signal, fs, beats). In a dict, each key names a folder's database or a recording.
    out : path or URL
        The result folder.
    detectors : name, function, list of those, or dict from a label to either
        By default "learned". A function takes (signal, fs) and returns sample indices. It may be a closure or
        come from a notebook's cell, and runs as a copy in another process. See also `plugin`.
    set : dict
        Parameters of the detectors, your own included. A list of values is swept.
    beats : bool
        False keeps only the scores, which makes a large sweep quicker and far smaller.
    protocol, window, species
        What is scored, within how many seconds, and whose heart it is. A folder holds one choice of these.
    leads, records, annotator, fs, denoisers, filters, params, timeout, depends, force, store, mirror, prune
        As in a pipeline file, and as the options of `gpuqrs evaluate`.
    device, workers, scheduler, slurm, tls
        Where it runs. By default on every core, and on the GPUs if there are any.
    client : dask.distributed.Client
        Run on this instead. It is left open.
    progress : bool
        False draws and says nothing.

    Raises
    ------
    InputError
        If the call or every record is unusable. If only some fail, there is a `FailureWarning`.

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
    spec = o.settings(specs.Evaluate, options, sources=sources)
    with _pool(options) as pool:
        summary = evaluating.evaluate(spec, os.fspath(out), pool)
    return _checked(Results(out, [summary], ["evaluate"]))


def stress(sources: o.Sources, out: o.Place, **options: Unpack[o.Stressing]) -> Results:
    """Score detectors on labelled records with noise added at several signal-to-noise ratios.

    It takes what `evaluate` takes, and `noise` (generated kinds or recordings), `noise_fs`, `snr` in dB,
    `schedule` and `seed`.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> source = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), 250, np.arange(125, 2500, 250)
    >>> results = gpuqrs.stress(source, "noisy", detectors="riesz", noise="mains", snr=[24, 12], progress=False)
    >>> results.table("stress_summary")["se"].to_pylist()
    [100.0, 100.0]
    """
    spec = o.settings(specs.Stress, options, sources=sources)
    with _pool(options) as pool:
        summary = stressing.stress(spec, os.fspath(out), pool)
    return _checked(Results(out, [summary], ["stress"]))


def denoising_study(sources: o.Sources, out: o.Place, **options: Unpack[o.Denoising]) -> Results:
    """What `gpuqrs denoise --study` does."""
    spec = o.settings(specs.Denoise, options, sources=sources)
    with _pool(options) as pool:
        summary = denoising.study(spec, os.fspath(out), pool)
    return _checked(Results(out, [summary], ["denoise"]))


def tune(sources: o.Sources, out: o.Place, **options: Unpack[o.Tuning]) -> Results:
    """Fit a detector's parameters to labelled records, and check them on held-out ones.

    `bounds` maps each parameter to its (low, high), and `set` holds others fixed. The outcome is in the result's
    `.tuned`, and `evaluate(..., params=result)` runs it. Sources and the cluster are as in `evaluate`.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> t = np.arange(2500) / 250
    >>> ecg, beats = np.exp(-(((t % 1 - 0.5) / 0.015) ** 2)), np.arange(125, 2500, 250)
    >>> sources = {"a": (ecg, 250, beats), "b": (-ecg, 250, beats)}
    >>> found = gpuqrs.tune(sources, "tuned", detector="riesz", bounds={"threshold": (0.1, 0.6)}, progress=False)
    >>> found.tuned["held_out"]["after"]
    {'tp': 10, 'fp': 0, 'fn': 0}
    """
    spec = o.settings(specs.Tune, options, sources=sources)
    with _pool(options) as pool:
        summary = tuning.tune(spec, os.fspath(out), pool)
    return _checked(Results(out, [summary], ["tune"]))


def design(out: o.Place, **options: Unpack[o.Designing]) -> Results:
    """Design Riesz filters with population optimisers, and compare those over many runs.

    It takes `optimizers`, `orders`, `p`, `runs`, `population`, `evaluations`, `set` and `seed`, and the cluster's
    keywords as in `evaluate`. `evaluate(..., filters=result)` runs the best filters.

    Examples
    --------
    >>> import gpuqrs
    >>> study = gpuqrs.design("study", optimizers="mrfo", runs=3, evaluations=5000, progress=False)
    >>> study.table("design_runs")["run"].to_pylist()
    [0, 1, 2]
    """
    spec = o.settings(specs.Design, options)
    with _pool(options) as pool:
        summary = designing.design(spec, os.fspath(out), pool)
    return Results(out, [summary], ["design"])


def study(out: o.Place, **options: Unpack[o.Studying]) -> Results:
    """Compare optimisers on problems over many runs, with equal budgets. A second call does only what is missing.

    Parameters
    ----------
    problems : name, `Problem` or function; a list of those; or a dict from a label to one
        A plain function of a position needs `bounds`, one (low, high) for every dimension. "detector:NAME" is that
        detector's errors on the labelled `sources`, over `ranges` of its parameters.
    optimizers : name or ask-and-tell class; a list of those; or a dict from a label to one
    dimensions, runs, population, evaluations, set, origin_bias, imports, seed
        As the options of `gpuqrs study`. The cluster's keywords are as in `evaluate`.

    Examples
    --------
    >>> import gpuqrs
    >>> found = gpuqrs.study("lab", problems="sphere", optimizers=["de", "fpa"], runs=5, evaluations=9000,
    ...                      progress=False)
    >>> found.query("SELECT optimizer, mean_rank FROM study_ranks").to_pylist()
    [{'optimizer': 'de', 'mean_rank': 1.0}, {'optimizer': 'fpa', 'mean_rank': 2.0}]
    """
    spec = o.settings(specs.Study, options)
    with _pool(options) as pool:
        summary = studying.study(spec, os.fspath(out), pool)
    return _checked(Results(out, [summary], ["study"]))


def ingest(sources: o.Sources, store: o.Place, *, force: bool = False, **options: Unpack[o.Reading]) -> StoreContents:
    """Pack records into a Zarr store. Only new and changed ones are read, unless `force` is true.

    Sources and the cluster are as in `evaluate`. What this returns can be given to any job as a source.

    Examples
    --------
    >>> import numpy as np, gpuqrs
    >>> store = gpuqrs.ingest({"bed 4": (np.zeros((2500, 2)), 250)}, "store", progress=False)
    >>> store.table().select(["record", "lead"]).to_pylist()
    [{'record': 'bed 4', 'lead': 'ch1'}, {'record': 'bed 4', 'lead': 'ch2'}]
    """
    spec = o.settings(specs.Reading, options, sources=sources)
    with _pool(options, Cluster.of({"device": "cpu", **o.cluster_keys(options)})) as pool:
        summary = ingesting.ingest(spec, os.fspath(store), pool, force)
    return _checked(StoreContents(store, [summary]))


def load_pipeline(pipeline: o.Place, out: o.Place | None, options: Mapping[str, Any]) -> pipelines.Pipeline:
    if unknown := options.keys() - o.Running.__annotations__.keys():
        raise InputError(f"unknown keyword {min(unknown)!r}. Valid ones: out, {', '.join(o.Running.__annotations__)}")
    return pipelines.load(Path(pipeline), {"out": out and os.fspath(out)}, o.cluster_keys(options))


def run(pipeline: o.Place, out: o.Place | None = None, **options: Unpack[o.Running]) -> Results:
    """Run a pipeline file. `out` and the cluster's keywords, as in `evaluate`, replace the file's own.

    Examples
    --------
    >>> import pathlib, gpuqrs
    >>> _ = pathlib.Path("study.toml").write_text('out = "piped"\\nreport = false\\ndesign.optimizers = "ls"')
    >>> gpuqrs.run("study.toml", progress=False).table("design_runs").num_rows
    1
    """
    loaded = load_pipeline(pipeline, out, options)
    cluster = loaded.cluster
    if options.get("client") is not None:
        cluster = Cluster.of({"device": cluster.device, **o.cluster_keys(options)})
    with _pool(options, cluster) as pool:
        results = Results(loaded.out, pipelines.run(loaded, pool))
    if loaded.report:
        pool.reporter.say(f"report: {results.report()}")
    return _checked(results)
