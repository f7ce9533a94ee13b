"""Compare two detectors on the same signals: which errors were fixed, which are new, and whether the new one passes.

An error is *fixed* if only the old detector makes it, and *broken* if only the new one does.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import PathOrUrl
from gpuqrs._util.rows import Row, group_rows_by
from gpuqrs._util.text import format_counted_noun, format_name_list
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED, SIGNAL_KEY
from gpuqrs.scoring import uncertainty

_SCORING_SETTINGS = ("protocol", "species", "window")  # two folders are comparable only if they agree on these
_COUNT_NAMES = ("tp", "fp", "fn")
_TEXT = pa.string()
_INT = pa.int64()
_FLOAT = pa.float64()
_SIGNAL_COLUMNS = dict.fromkeys(SIGNAL_KEY, _TEXT)
_COUNT_COLUMNS = {f"{side}_{name}": _INT for side in ("old", "new") for name in _COUNT_NAMES}
_CHANGE_COLUMNS = {"fixed": _INT, "broken": _INT}
_STATISTIC_COLUMNS = dict.fromkeys(
    ("old_f1", "new_f1", "f1_difference", "f1_difference_low", "f1_difference_high", "p_value"), _FLOAT
)
_COLUMNS_BY_TABLE = {
    "summary": {"database": _TEXT, "records": _INT, **_COUNT_COLUMNS, **_CHANGE_COLUMNS, **_STATISTIC_COLUMNS},
    "records": {**_SIGNAL_COLUMNS, **_COUNT_COLUMNS, **_CHANGE_COLUMNS},
    "beats": {**_SIGNAL_COLUMNS, "sample": _INT, "outcome": _TEXT, "change": _TEXT},
}
_SignalKey = tuple[str, str, str]  # database, record and lead


class _DetectorResults(NamedTuple):
    """Hold one detector's scores and errors by signal, and the reasons why its folder marks them incomplete."""

    scores: dict[_SignalKey, Row]
    errors: dict[_SignalKey, list[Row]]
    incomplete_reasons: list[str]


def _read_detector_results(folder: PathOrUrl, detector: str) -> _DetectorResults:
    """Read one detector's scores, errors, failures and interrupted runs from a result folder."""
    with sql.connect(folder) as connection:
        fetch = functools.partial(sql.fetch_all, connection)
        names = fetch("SELECT detector FROM signals UNION SELECT detector FROM summary ORDER BY ALL")
        check_choice("detector", detector, [row["detector"] for row in names])
        scores = fetch(
            "SELECT database, record, lead, tp, fp, fn, checksum, fs, coalesce(beats_kept, true) AS beats_kept"
            " FROM scores JOIN signals USING (database, record, lead, detector) WHERE detector = ?",
            detector,
        )
        errors = fetch(
            "SELECT database, record, lead, sample, outcome FROM beats"
            " WHERE detector = ? AND outcome IN ('fp', 'fn') ORDER BY ALL",
            detector,
        )
        failed = fetch(
            "SELECT DISTINCT database, record FROM failures WHERE detector = ? AND step = 'evaluate'", detector
        )
        stopped = fetch("SELECT DISTINCT database FROM summary WHERE detector = ? AND interrupted", detector)
    reasons = []
    if failed:
        reasons.append(f"it failed on {format_name_list(sorted('/'.join(row.values()) for row in failed))}")
    if stopped:
        reasons.append(f"its run stopped early on {format_name_list(row['database'] for row in stopped)}")
    scores_by_signal = {key: rows[0] for key, rows in group_rows_by(scores, *SIGNAL_KEY).items()}
    return _DetectorResults(scores_by_signal, group_rows_by(errors, *SIGNAL_KEY), reasons)


def _unmatched_samples(samples: np.ndarray, other_samples: np.ndarray, window_samples: float) -> np.ndarray:
    """Return the samples of one sorted list that have no partner in another within a window, pairing one to one."""
    unmatched, j, others = [], 0, other_samples.tolist()
    for sample in samples.tolist():
        while j < len(others) and others[j] < sample - window_samples:
            j += 1
        if j < len(others) and others[j] <= sample + window_samples:
            j += 1
        else:
            unmatched.append(sample)
    return np.array(unmatched, np.int64)


def find_changed_beats(
    old_errors: Sequence[Row], new_errors: Sequence[Row], window_samples: float
) -> Iterator[dict[str, Any]]:
    """Yield a signal's errors that only the old detector makes, as "fixed", and only the new one, as "broken".

    Two missed beats are the same error if they are the same reference beat, and two false beats if they lie within
    the window of each other.
    """
    for outcome, tolerance in (("fn", 0), ("fp", window_samples)):
        before, after = (
            np.array([row["sample"] for row in rows if row["outcome"] == outcome]) for rows in (old_errors, new_errors)
        )
        fixed, broken = _unmatched_samples(before, after, tolerance), _unmatched_samples(after, before, tolerance)
        for change, samples in (("fixed", fixed), ("broken", broken)):
            yield from ({"sample": sample, "outcome": outcome, "change": change} for sample in samples.tolist())


def _summarise_database(database: str, signals: list[Row]) -> dict[str, Any]:
    """Return a database's row of the summary: both detectors' totals, and their difference in F1 paired by record.

    The interval and the p-value need two records. `fixed` and `broken` need the beats of every signal.
    """
    records = group_rows_by(signals, "record").values()
    old_counts, new_counts = (
        np.array([[sum(row[f"{side}_{name}"] for row in leads) for name in _COUNT_NAMES] for leads in records], float)
        for side in ("old", "new")
    )
    has_beats = all(row["fixed"] is not None for row in signals)
    summed_columns = (*_COUNT_COLUMNS, *(_CHANGE_COLUMNS if has_beats else ()))
    totals = {name: sum(row[name] for row in signals) for name in summed_columns}
    scores = {
        "old_f1": uncertainty.f1_percent(old_counts.sum(axis=0)),
        "new_f1": uncertainty.f1_percent(new_counts.sum(axis=0)),
    }
    paired = uncertainty.compare_detectors(new_counts, old_counts)
    statistics = scores | (paired if len(records) > 1 else {"f1_difference": paired["f1_difference"]})
    finite_statistics = {name: float(value) for name, value in statistics.items() if np.isfinite(value)}
    return {"database": database, "records": len(records), **totals, **finite_statistics}


@dataclass(frozen=True)
class DetectorComparison:
    """Hold the outcome of comparing the detector named `new` with the one named `old`.

    The Arrow tables are "summary", "records" and "beats". `worse` and `incomplete` hold the reasons for which the new
    detector does not pass.
    """

    old: str
    new: str
    tables: dict[str, pa.Table]
    worse: list[str]
    incomplete: list[str]


def count_changes(row: Row) -> int:
    """Count the errors that were fixed or broken on a signal, from its row of the table "records".

    If its beats were not kept, add the absolute changes in FP and in FN instead.
    """
    net_change = abs(row["new_fp"] - row["old_fp"]) + abs(row["new_fn"] - row["old_fn"])
    return net_change if row["fixed"] is None else row["fixed"] + row["broken"]


def _common_window_s(old_folder: PathOrUrl, new_folder: PathOrUrl) -> float:
    """Check that two result folders were scored in the same way, and return their matching window."""
    old, new = (ResultFolder(folder).manifest()["settings"] for folder in (old_folder, new_folder))
    for name in _SCORING_SETTINGS:
        if name not in old or name not in new:
            raise InputError(f"{old_folder if name not in old else new_folder}: holds no evaluation")
        if old[name] != new[name]:
            raise InputError(
                f"{old_folder} has {name} = {old[name]} and {new_folder} {new[name]}; they cannot be compared"
            )
    return new["window"]


def _describe_regression(row: Row, margin: float) -> str:
    """Return why a row of the summary shows the new detector to be worse, or an empty string if it does not."""
    if row["f1_difference"] is None:  # There was no beat to find, and at most one of the two detected any.
        return f"it makes {row['new_fp']} false beats on {row['database']}" if row["new_fp"] > row["old_fp"] else ""
    loss = -row["f1_difference"]
    if loss > margin + 1e-9:
        return f"F1 on {row['database']} fell by {loss:.3f} points; the margin is {margin:g}"
    return ""


def compare_detectors(
    old_folder: PathOrUrl, old: str, new_folder: PathOrUrl, new: str, margin: float
) -> DetectorComparison:
    """Compare the detector `new` with `old` on the signals that `old` was scored on.

    `margin` is the number of points by which F1 may fall on any database before `new` counts as worse.
    """
    check_range("the margin", margin, 0, 100)
    window_s = _common_window_s(old_folder, new_folder)
    before, after = _read_detector_results(old_folder, old), _read_detector_results(new_folder, new)
    if not before.scores:
        raise InputError(f"{old_folder}: {old} has no scores to compare with")
    signals, beats, missing_signals = [], [], []
    for key, old_score in sorted(before.scores.items()):
        new_score, key_columns = after.scores.get(key), dict(zip(SIGNAL_KEY, key, strict=True))
        if new_score is None or new_score["checksum"] != old_score["checksum"]:
            missing_signals.append("/".join(key) + ("" if new_score is None else " (other samples or labels)"))
            continue
        sides = (("old", old_score), ("new", new_score))
        row = key_columns | {f"{side}_{name}": score[name] for side, score in sides for name in _COUNT_NAMES}
        row |= dict.fromkeys(_CHANGE_COLUMNS)
        if old_score["beats_kept"] and new_score["beats_kept"]:
            window_samples = window_s * old_score["fs"]
            changed = list(find_changed_beats(before.errors.get(key, []), after.errors.get(key, []), window_samples))
            row |= {name: sum(beat["change"] == name for beat in changed) for name in _CHANGE_COLUMNS}
            beats += [key_columns | beat for beat in sorted(changed, key=lambda beat: beat["sample"])]
        database, _, lead = key
        signals.append(row | {"group": f"{database}, leads fused" if lead == FUSED else database})
    rows_by_table = {
        "summary": [_summarise_database(group, rows) for group, rows in group_rows_by(signals, "group").items()],
        "records": sorted(signals, key=count_changes, reverse=True),
        "beats": beats,
    }
    tables = {
        name: pa.Table.from_pylist(rows_by_table[name], pa.schema(columns))
        for name, columns in _COLUMNS_BY_TABLE.items()
    }
    worse = [reason for row in tables["summary"].to_pylist() if (reason := _describe_regression(row, margin))]
    incomplete = []
    if missing_signals:
        count = format_counted_noun(len(missing_signals), "signal")
        incomplete.append(f"it lacks {count} that {old} has: {format_name_list(missing_signals)}")
    return DetectorComparison(old, new, tables, worse, incomplete + after.incomplete_reasons)
