"""The datasets that are derived from a whole folder's rows: intervals and tests."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from gpuqrs._keys import keys, numbered
from gpuqrs.results.folder import Results, table_of
from gpuqrs.results.schemas import FUSED
from gpuqrs.scoring import uncertainty

_MOST_PAIRWISE = 12  # of more detectors than this, each is compared only with the best


def _with_holm(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    adjusted = uncertainty.holm([row["p_value"] for row in rows])
    return [{**row, "p_holm": p} for row, p in zip(rows, adjusted, strict=True)]


def _per_record(record: np.ndarray, counts: np.ndarray, used: np.ndarray) -> np.ndarray:
    totals = np.zeros((record.max() + 1, 3))
    np.add.at(totals, record[used], counts[used])
    return totals[np.unique(record[used])]


def _one_database(scores: pa.Table, group: dict[str, Any]) -> tuple[list[Any], list[Any]]:
    signal, record = numbered(keys(scores, ("record", "lead"))), np.zeros(scores.num_rows, np.int64)
    record[signal] = numbered(keys(scores, ("record",)))
    record, names = record[: signal.max() + 1], np.array(scores["detector"].to_pylist())
    counts, have = {}, {}
    for name in np.unique(names).tolist():
        own = names == name
        counts[name], have[name] = np.zeros((record.size, 3)), np.zeros(record.size, bool)
        counts[name][signal[own]] = np.stack([scores[c].to_numpy()[own] for c in ("tp", "fp", "fn")], axis=1)
        have[name][signal[own]] = True
    bounds = [
        {**group, "detector": name, **uncertainty.intervals(_per_record(record, counts[name], have[name]))}
        for name in counts
    ]
    ranked = sorted(counts, key=lambda name: counts[name][:, 1:].sum() / max(counts[name].sum(), 1))
    pairs = list(itertools.combinations(ranked, 2))[: None if len(ranked) <= _MOST_PAIRWISE else len(ranked) - 1]
    tests = []
    for a, b in pairs:
        first, second = (_per_record(record, counts[name], have[a] & have[b]) for name in (a, b))
        if len(first) > 1:
            pair = {"detector": a, "other_detector": b, "records": len(first)}
            tests.append({**group, **pair, **uncertainty.compare(first, second)})
    return bounds, _with_holm(tests)


def write_detector_statistics(results: Results) -> None:
    scores = results.read("scores").sort_by([("database", "ascending"), ("record", "ascending")])
    databases, fused = scores["database"].to_numpy(), scores["lead"].to_numpy() == FUSED
    bounds, tests = [], []
    for database, is_fused in sorted(set(zip(databases, fused.tolist(), strict=True))):
        own = scores.filter((databases == database) & (fused == is_fused))
        new_bounds, new_tests = _one_database(own, {"database": database, "fused": is_fused})
        bounds += new_bounds
        tests += new_tests
    results.replace("intervals", table_of("intervals", bounds))
    results.replace("comparisons", table_of("comparisons", tests))


def write_design_tests(results: Results) -> None:
    """Each pair of optimisers with several runs, on cost and on MAME, corrected within each problem."""
    problems: dict[tuple[int, float], dict[str, list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for run in results.read("design_runs").to_pylist():
        problems[run["order"], run["p"]][run["optimizer"]].append(run)
    rows = []
    for ((order, p), runs), metric in itertools.product(sorted(problems.items()), ("cost", "mame")):
        values = {name: np.array([run[metric] for run in own]) for name, own in runs.items() if len(own) > 1}
        family = {"order": order, "p": p, "metric": metric}
        rows += _with_holm(
            [
                {**family, "optimizer": a, "other_optimizer": b, **uncertainty.rank_sum(values[a], values[b])}
                for a, b in itertools.combinations(sorted(values), 2)
            ]
        )
    results.replace("design_tests", table_of("design_tests", rows))
