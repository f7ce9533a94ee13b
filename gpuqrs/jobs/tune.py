"""Fit a detector's parameters to labelled records, and check them on patients that were held out."""

import json
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuqrs._util.keys import KEY_SEPARATOR, is_among, record_keys
from gpuqrs.config.search_space import Point, SearchSpace
from gpuqrs.config.specs import Tune, parse_named
from gpuqrs.config.variants import Method, Variant, find_method, make_label, parameter_values
from gpuqrs.detectors import fitting
from gpuqrs.engine.detector import Detector
from gpuqrs.engine.signals import MIN_DETECTOR_RATE_HZ
from gpuqrs.errors import InputError, check_range
from gpuqrs.ingestion.selection import Selection
from gpuqrs.jobs.auto_device import choose_for_signals
from gpuqrs.jobs.execution import start_run_and_select
from gpuqrs.jobs.summary import Summary
from gpuqrs.jobs.tuning import patients
from gpuqrs.jobs.tuning.checkpoint import CheckpointedScorer, tuning_fingerprint
from gpuqrs.jobs.tuning.folds import FoldScorer
from gpuqrs.jobs.worker.batch import Batch
from gpuqrs.jobs.worker.external import runs_on_device
from gpuqrs.jobs.worker.fitness import TUNE_STEP
from gpuqrs.optimize.search import NoFiniteCostError, minimize
from gpuqrs.optimize.strategies import get_strategy
from gpuqrs.plugins.external import resolve_target
from gpuqrs.results import ownership
from gpuqrs.results.failures import describe_failure
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED_FILE
from gpuqrs.results.parquet import table_from_rows
from gpuqrs.results.schemas import FUSED, SIGNAL_KEY
from gpuqrs.resume import failures
from gpuqrs.runtime import planning
from gpuqrs.runtime.pool import Pool

STEP_NAME = TUNE_STEP
_DATASETS = ("failures", "origins", "tuning", "tuning_runs")


def _split_into_folds(selection: Selection, spec: Tune) -> list[pa.Table]:
    """Return the labelled signals of each fold, with all of a patient's records in the same fold."""
    signals = selection.labelled_signals()
    if (count := len(record_keys(signals).unique())) < 2:
        cause = f". The first failure: {selection.failures[0]['reason']}" if selection.failures else ""
        raise InputError(f"tuning needs at least two labelled records, one to hold out; found {count}{cause}")
    names = list(zip(signals["database"].to_pylist(), signals["record"].to_pylist(), strict=True))
    fold = patients.assign_folds(patients.identify_patients(names, spec.patients), spec.folds, spec.holdout, spec.seed)
    return [signals.filter(fold == k) for k in range(fold.max() + 1)]


def _total_errors(counts: np.ndarray, is_included: np.ndarray) -> np.ndarray:
    """Sum FP + FN over the included folds, from (tp, fp, fn) of shape (..., folds, 3) and flags of (..., folds)."""
    return (counts[..., 1:].sum(axis=-1) * is_included).sum(axis=-1)


class _Finalists(NamedTuple):
    """Hold one step's top points that may become their searches' best, with the costs that the optimiser was told."""

    searches: np.ndarray
    points: list[Point]
    costs: np.ndarray


class _Searches:
    """Track independent searches that advance together, `runs` of them for each split of the folds.

    A split is a choice of the fold to hold out. The searches of the last split give the tuned parameters; in a
    cross-validation that split holds nothing out. `holds_out[search, fold]` says which fold a search must not see, and
    `start_counts` has the (tp, fp, fn) of the starting values on each fold. `best_points` and `best_costs` are each
    search's best point and its exact FP + FN, once `finish` has run; the point None stands for the starting values.
    """

    def __init__(self, spec: Tune, space: SearchSpace, folds: CheckpointedScorer) -> None:
        self.space, self.folds, self.runs = space, folds, spec.runs
        if spec.folds:
            splits = np.vstack([np.eye(spec.folds, dtype=bool), np.zeros(spec.folds, bool)])
        else:
            splits = np.array([[True, False]])
        self.holds_out = np.repeat(splits, spec.runs, axis=0)
        (self.start_counts,) = folds.score([None], np.ones((1, self.holds_out.shape[1]), bool))
        for failure in folds.scorer.failures.values():
            raise InputError(
                f"the detector must work with its starting values, but failed on {describe_failure(failure)}"
            )
        self.best_costs = _total_errors(self.start_counts, ~self.holds_out)
        self.lowest_estimates = self.best_costs.copy()  # the lowest cost that each search's optimiser has been told
        self.best_points: list[Point | None] = [None] * self.best_costs.size
        self.finalists: list[_Finalists] = []  # for each step so far
        self.history: list[dict[str, Any]] = []  # the rows of the `tuning` dataset

    def best_of_each_split(self) -> np.ndarray:
        """Return, for each split, the index of the search with the fewest errors on the folds that it is fitted on."""
        return self.best_costs.reshape(-1, self.runs).argmin(axis=1) + np.arange(0, self.best_costs.size, self.runs)

    def _costs(self, points: list[Point], searches: np.ndarray, exact: bool) -> np.ndarray:
        """Return the errors of each point on the folds that its search is fitted on, or infinity if it is invalid.

        `searches[k]` is the search of `points[k]`. A point that occurs several times is scored once.
        """
        index_of = {point: k for k, point in enumerate(dict.fromkeys(points))}
        distinct_index, is_fitted_on = np.array([index_of[point] for point in points]), ~self.holds_out[searches]
        wanted = np.zeros((len(index_of), is_fitted_on.shape[1]), bool)
        np.logical_or.at(wanted, distinct_index, is_fitted_on)
        counts = self.folds.score(list(index_of), wanted, exact)[distinct_index]
        return np.nan_to_num(_total_errors(counts, is_fitted_on), nan=np.inf)

    def step(self, positions: np.ndarray) -> np.ndarray:
        """Return the costs of positions of shape (searches, population, parameters), and note the step's finalists.

        The costs are estimates if all the points share one scan. The finalists are the top point of each search whose
        lowest cost has fallen, and of the search with this step's lowest cost.
        """
        search_count, population, _ = positions.shape
        points = self.space.round_positions(positions.reshape(search_count * population, -1))
        searches = np.repeat(np.arange(search_count), population)
        costs = self._costs(points, searches, not self.space.is_decision_only).reshape(search_count, population)
        lowest = costs.min(axis=1)
        leading = np.union1d(np.flatnonzero(lowest < self.lowest_estimates), lowest.argmin())
        top_points = [points[search * population + costs[search].argmin()] for search in leading.tolist()]
        self.finalists.append(_Finalists(leading, top_points, lowest[leading]))
        self.lowest_estimates = np.minimum(self.lowest_estimates, lowest)
        return costs

    def finish(self) -> np.ndarray:
        """Choose each search's best point by its exact errors, and return its (tp, fp, fn) on each fold.

        The optimiser never sees those errors, so all the steps' finalists can be scored together. A point that then
        fails on the fold that its search held out is invalid too, and gives way to the next best finalist.
        """
        costs = np.concatenate([step.costs for step in self.finalists])
        if self.space.is_decision_only:
            points = [point for step in self.finalists for point in step.points]
            costs = self._costs(points, np.concatenate([step.searches for step in self.finalists]), exact=True)
        invalid: set[Point | None] = set()
        while True:
            self._choose_best(costs, invalid)
            counts = self.folds.score(self.best_points, np.ones_like(self.holds_out))
            failed = {self.best_points[k] for k in np.flatnonzero(np.isnan(counts).any(axis=(1, 2)))}
            if not failed:
                return counts
            if None in failed:
                raise InputError("the detector failed with its starting values, with which it had worked before")
            invalid |= failed

    def _choose_best(self, costs: np.ndarray, invalid: set[Point | None]) -> None:
        """Set each search's best valid point, given the exact cost of every finalist, and write the history."""
        self.best_costs = _total_errors(self.start_counts, ~self.holds_out)
        self.best_points, self.history, exact_costs = [None] * self.best_costs.size, [], iter(costs)
        for step in self.finalists:
            for search, point in zip(step.searches.tolist(), step.points, strict=True):
                if (cost := next(exact_costs)) < self.best_costs[search] and point not in invalid:
                    self.best_costs[search], self.best_points[search] = cost, point
            winner = self.best_of_each_split()[-1]
            parameters = json.dumps(self.space.values_at(self.best_points[winner]))
            row = {"detector": self.space.name, "step": len(self.history), "errors": int(self.best_costs[winner])}
            self.history.append({**row, "parameters": parameters})


def _total_counts(counts: np.ndarray) -> dict[str, int]:
    """Sum rows of (tp, fp, fn), and return the totals by name."""
    return dict(zip(("tp", "fp", "fn"), counts.reshape(-1, 3).sum(axis=0).astype(int).tolist(), strict=True))


def _spread(values: Any) -> dict[str, float]:
    """Return the minimum, median and maximum of some values, under the names that `tuned.json` uses."""
    return {"least": float(np.min(values)), "median": float(np.median(values)), "most": float(np.max(values))}


def _report_results(searches: _Searches, counts: np.ndarray) -> dict[str, Any]:
    """Return the part of `tuned.json` with the errors before and after tuning, and their spread over the runs.

    `counts[search, fold]` is the (tp, fp, fn) of that search's best point on that fold.
    """
    holds_out, winners, records = searches.holds_out, searches.best_of_each_split(), searches.folds.scorer.records
    is_fitted_on, is_held_out = ~holds_out[winners[-1]], holds_out.any(axis=0)
    subsets = {
        "fitted": (is_fitted_on, counts[winners[-1]][is_fitted_on]),
        # Each held-out fold is scored with the parameters that were fitted without it.
        "held_out": (is_held_out, counts[winners][holds_out[winners]]),
    }
    report: dict[str, Any] = {
        name: {
            "records": [record for fold in np.flatnonzero(in_subset) for record in records[fold]],
            "before": _total_counts(searches.start_counts[in_subset]),
            "after": _total_counts(tuned_counts),
        }
        for name, (in_subset, tuned_counts) in subsets.items()
    }
    best_values = [searches.space.values_at(point) for point in searches.best_points]
    report["spread"] = {
        "runs": searches.runs,
        "fitted_errors": _spread(searches.best_costs[-searches.runs :]),
        "held_out_errors": _spread(_total_errors(counts, holds_out).reshape(-1, searches.runs).sum(axis=0)),
        "parameters": {
            name: _spread([values[name] for values in best_values if values[name] is not None] or [np.nan])
            for name in best_values[0]
        },
    }
    return report


def _run_rows(searches: _Searches, counts: np.ndarray) -> list[dict[str, Any]]:
    """Return a `tuning_runs` row for each search, from the (tp, fp, fn) of its best point on each fold."""
    errors_before = _total_errors(searches.start_counts, searches.holds_out)
    errors_after = _total_errors(counts, searches.holds_out)
    rows = []
    for search, holds_out in enumerate(searches.holds_out):
        row = {
            "detector": searches.space.name,
            "run": search % searches.runs,
            "parameters": json.dumps(searches.space.values_at(searches.best_points[search])),
            "fitted_errors": int(searches.best_costs[search]),
        }
        if holds_out.any():
            row["fold"] = int(holds_out.argmax())
            row["held_out_before"] = int(errors_before[search])
            row["held_out_errors"] = int(errors_after[search])
        rows.append(row)
    return rows


def _report_detector(spec: Tune, method: Method, space: SearchSpace, tuned: Method) -> dict[str, Any]:
    """Return the part of `tuned.json` from which `--params` rebuilds the tuned detector.

    A built-in detector under its own name needs no `target`, and a function that was passed from Python has None.
    """
    named = parse_named(spec.detector)
    target = resolve_target(named.thing) if isinstance(named.thing, str) else None
    return {
        "detector": named.name,
        **({} if isinstance(method, Detector) and target == named.name else {"target": target}),
        "label": make_label(named.name, method, tuned),
        "parameters": {name: parameter_values(tuned)[name] for name in (*spec.set, *space.bounds)},
        "folds": spec.folds,
    }


def _search(spec: Tune, searches: _Searches, pool: Pool) -> np.ndarray:
    """Spend the searches' budget, and return the (tp, fp, fn) of each one's best point on each fold."""
    with pool.reporter.bar(STEP_NAME) as show_progress:

        def objective(positions: np.ndarray) -> np.ndarray:
            """Advance the progress bar, and return the costs of every search's population."""
            show_progress(len(searches.finalists), spec.evaluations // spec.population)
            return searches.step(positions)

        bounds, runs = list(searches.space.bounds.values()), len(searches.best_points)
        budget = {"population": spec.population, "evaluations": spec.evaluations, "seed": spec.seed}
        try:
            minimize(objective, bounds, optimizer=spec.optimizer, runs=runs, **budget)  # type: ignore[arg-type]
        except NoFiniteCostError:  # a search whose points all failed keeps the starting values
            if not searches.folds.scorer.failures:
                raise
        return searches.finish()


def tune(spec: Tune, out: str, pool: Pool) -> Summary:
    """Search for the parameters with the fewest errors, and write `tuned.json` and the tuning datasets to `out`."""
    named, results = parse_named(spec.detector), ResultFolder(out)
    method = find_method(named, spec.timeout, spec.species)
    space = SearchSpace.for_method(named.name, method, spec.set, spec.bounds)
    if FUSED in spec.leads:
        raise InputError("tuning works on single leads")
    get_strategy(spec.optimizer)  # refuses an unknown name before any work is done
    check_range("evaluations", spec.evaluations, spec.population)
    ownership.check_can_overwrite(results.folder, TUNED_FILE)
    with start_run_and_select(STEP_NAME, _DATASETS, spec, results, pool, {}, {}) as (entry, selection):
        fold_signals = _split_into_folds(selection, spec)
        labelled, steps = pa.concat_tables(fold_signals), spec.runs * spec.evaluations // spec.population
        choose_for_signals(pool, STEP_NAME, labelled, np.full(len(labelled), steps), [Variant(named.name, method)])
        device = pool.prepare(pool.size, prefer_gpus=runs_on_device(method))
        folds = FoldScorer(fold_signals, space, spec.rules(), pool, device)
        checkpoint = CheckpointedScorer(folds, results.folder, tuning_fingerprint(spec, space, fold_signals))
        try:
            searches = _Searches(spec, space, checkpoint)
            counts = _search(spec, searches, pool)
        except BaseException:
            checkpoint.save()
            raise
        tuned = space.method_at(searches.best_points[searches.best_of_each_split()[-1]])
        assert tuned
        report = _report_detector(spec, method, space, tuned) | _report_results(searches, counts)
        report["marks"] = _content_fingerprints(selection, report["fitted"]["records"])
        results.replace_dataset("tuning", table_from_rows("tuning", searches.history))
        results.replace_dataset("tuning_runs", table_from_rows("tuning_runs", _run_rows(searches, counts)))
        results.folder.write_json(TUNED_FILE, report)
        failed = [*selection.failures, *folds.failures.values()]
        earlier_points = results.read("failures").select(["detector"]).to_pylist()  # a tuning replaces the last one
        failures.update_failures(results, STEP_NAME, selection, earlier_points, failed)
        checkpoint.delete()
        entry.update(devices=sorted(folds.devices), inputs=_checksums_by_signal(selection))
        entry["worker_seconds"] = dict(folds.worker_seconds)
        entry["tuned"] = report  # kept in the manifest too, since the next tuning in this folder replaces tuned.json
    step_count, step_size = len(searches.history), len(searches.best_points) * spec.population
    replayed = min(max(checkpoint.replayed_calls - 1, 0), step_count)  # the first call scores the starting values
    return Summary((step_count - replayed) * step_size, replayed * step_size, len(folds.failures), failed)


def _content_fingerprints(selection: Selection, records: list[str]) -> str:
    """Return the hashes by which `evaluate` recognises these records, on any lead and under any name.

    The records are named as DATABASE/RECORD. The hashes are hexadecimal, and separated by spaces.
    """
    names = pc.replace_substring(record_keys(selection.channels), KEY_SEPARATOR, "/")
    channels = selection.channels.filter(is_among(names, pa.array(records)))
    channels = channels.append_column("head", pa.repeat(True, channels.num_rows))  # each channel is an item
    fingerprints = []
    for rows, _ in planning.plan_tasks(channels, np.ones((channels.num_rows, 1), bool), 1):
        batch = Batch(channels.take(rows))
        for item in set(range(rows.size)) - batch.read().keys():
            fs = batch.fs[item]
            if fs >= MIN_DETECTOR_RATE_HZ:
                fingerprints += fitting.compute_fingerprints(
                    batch.millivolts(item)[: round(fitting.SEARCH_WINDOW_S * fs)], fs
                )
    return " ".join(f"{fingerprint:x}" for fingerprint in sorted(fingerprints))


def _checksums_by_signal(selection: Selection) -> dict[str, int]:
    """Return each selected signal's checksum, keyed by DATABASE/RECORD/LEAD, for the manifest."""
    rows = selection.signals.select([*SIGNAL_KEY, "checksum"]).to_pylist()
    return {"/".join(row[name] for name in SIGNAL_KEY): row["checksum"] for row in rows}
