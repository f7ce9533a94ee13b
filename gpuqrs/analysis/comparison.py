"""One detector against another on the same signals: what was fixed, what was broken, and whether to let it pass."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuqrs._util.files import Place
from gpuqrs._util.rows import Row, grouped
from gpuqrs._util.text import counted, listed
from gpuqrs.errors import InputError, check_choice, check_range
from gpuqrs.results import sql
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import FUSED, SIGNAL
from gpuqrs.scoring import uncertainty

_SCORING = ("protocol", "species", "window")
_COUNTS = ("tp", "fp", "fn")
_TEXT, _INT, _REAL = pa.string(), pa.int64(), pa.float64()
_SIGNAL = dict.fromkeys(SIGNAL, _TEXT)
_SIDES = {f"{side}_{name}": _INT for side in ("old", "new") for name in _COUNTS}
_CHANGES = {"fixed": _INT, "broken": _INT}
_STATISTICS = ("old_f1", "new_f1", "f1_difference", "f1_difference_low", "f1_difference_high", "p_value")
SCHEMAS = {
    "summary": {"database": _TEXT, "records": _INT, **_SIDES, **_CHANGES, **dict.fromkeys(_STATISTICS, _REAL)},
    "records": {**_SIGNAL, **_SIDES, **_CHANGES},
    "beats": {**_SIGNAL, "sample": _INT, "outcome": _TEXT, "change": _TEXT},
}
Signal = tuple[str, str, str]


class Side(NamedTuple):
    """One detector's scores and errors by signal, and why it is incomplete by its own account."""

    scores: dict[Signal, Row]
    errors: dict[Signal, list[Row]]
    problems: list[str]


def read_side(folder: Place, detector: str) -> Side:
    with sql.connect(folder) as connection:
        fetch = functools.partial(sql.fetch, connection)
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
    problems = [f"it failed on {listed(sorted('/'.join(row.values()) for row in failed))}"] * bool(failed)
    problems += [f"its run stopped early on {listed(row['database'] for row in stopped)}"] * bool(stopped)
    return Side({key: own[0] for key, own in grouped(scores, *SIGNAL).items()}, grouped(errors, *SIGNAL), problems)


def alone(own: np.ndarray, others: np.ndarray, window: float) -> np.ndarray:
    """The samples of one sorted list that have no partner in another within a window, pairing one to one."""
    left, j, rest = [], 0, others.tolist()
    for sample in own.tolist():
        while j < len(rest) and rest[j] < sample - window:
            j += 1
        if j < len(rest) and rest[j] <= sample + window:
            j += 1
        else:
            left.append(sample)
    return np.array(left, np.int64)


def changed_beats(old: Sequence[Row], new: Sequence[Row], window: float) -> Iterator[dict[str, Any]]:
    """A missed beat is the same if it is the same reference beat, and a false one if it lies within the window."""
    for outcome, reach in (("fn", 0), ("fp", window)):
        before, after = (np.array([row["sample"] for row in rows if row["outcome"] == outcome]) for rows in (old, new))
        for change, samples in (("fixed", alone(before, after, reach)), ("broken", alone(after, before, reach))):
            yield from ({"sample": sample, "outcome": outcome, "change": change} for sample in samples.tolist())


def _pooled(database: str, signals: list[Row]) -> dict[str, Any]:
    records = grouped(signals, "record").values()
    old, new = (
        np.array([[sum(row[f"{side}_{name}"] for row in own) for name in _COUNTS] for own in records], float)
        for side in ("old", "new")
    )
    is_known = all(row["fixed"] is not None for row in signals)
    totals = {name: sum(row[name] for row in signals) for name in (*_SIDES, *(_CHANGES if is_known else ()))}
    scores = {"old_f1": uncertainty.f1_of(old.sum(axis=0)), "new_f1": uncertainty.f1_of(new.sum(axis=0))}
    paired = uncertainty.compare(new, old)
    figures = scores | (paired if len(records) > 1 else {"f1_difference": paired["f1_difference"]})
    defined = {name: float(value) for name, value in figures.items() if np.isfinite(value)}
    return {"database": database, "records": len(records), **totals, **defined}


@dataclass(frozen=True)
class Changes:
    """`worse` and `incomplete` hold the reasons for which the new detector does not pass."""

    old: str
    new: str
    rows: dict[str, pa.Table]
    worse: list[str]
    incomplete: list[str]


def movement(row: Row) -> int:
    net = abs(row["new_fp"] - row["old_fp"]) + abs(row["new_fn"] - row["old_fn"])
    return net if row["fixed"] is None else row["fixed"] + row["broken"]


def _window(old_folder: Place, new_folder: Place) -> float:
    old, new = (ResultFolder(folder).manifest()["settings"] for folder in (old_folder, new_folder))
    for name in _SCORING:
        if name not in old or name not in new:
            raise InputError(f"{old_folder if name not in old else new_folder}: holds no evaluation")
        if old[name] != new[name]:
            raise InputError(
                f"{old_folder} has {name} = {old[name]} and {new_folder} {new[name]}; they cannot be compared"
            )
    return new["window"]


def _verdict_on(row: Row, margin: float) -> str:
    if row["f1_difference"] is None:  # nothing to find, and at most one of the two found anything
        return f"it makes {row['new_fp']} false beats on {row['database']}" * (row["new_fp"] > row["old_fp"])
    loss = -row["f1_difference"]
    return f"F1 on {row['database']} fell by {loss:.3f} points; the margin is {margin:g}" * (loss > margin + 1e-9)


def compare(old_folder: Place, old: str, new_folder: Place, new: str, margin: float) -> Changes:
    check_range("the margin", margin, 0, 100)
    window, before, after = _window(old_folder, new_folder), read_side(old_folder, old), read_side(new_folder, new)
    if not before.scores:
        raise InputError(f"{old_folder}: {old} has no scores to compare with")
    signals, beats, lacking = [], [], []
    for key, was in sorted(before.scores.items()):
        now, names = after.scores.get(key), dict(zip(SIGNAL, key, strict=True))
        if now is None or now["checksum"] != was["checksum"]:
            lacking.append("/".join(key) + " (other samples or labels)" * (now is not None))
            continue
        row = names | {f"{side}_{name}": own[name] for side, own in (("old", was), ("new", now)) for name in _COUNTS}
        row |= dict.fromkeys(_CHANGES)
        if was["beats_kept"] and now["beats_kept"]:
            own = list(changed_beats(before.errors.get(key, []), after.errors.get(key, []), window * was["fs"]))
            row |= {name: sum(beat["change"] == name for beat in own) for name in _CHANGES}
            beats += [names | beat for beat in sorted(own, key=lambda beat: beat["sample"])]
        signals.append(row | {"group": key[0] + ", leads fused" * (key[2] == FUSED)})
    found = {
        "summary": [_pooled(database, own) for database, own in grouped(signals, "group").items()],
        "records": sorted(signals, key=movement, reverse=True),
        "beats": beats,
    }
    rows = {name: pa.Table.from_pylist(found[name], pa.schema(columns)) for name, columns in SCHEMAS.items()}
    worse = [reason for row in rows["summary"].to_pylist() if (reason := _verdict_on(row, margin))]
    missing = [f"it lacks {counted(len(lacking), 'signal')} that {old} has: {listed(lacking)}"] * bool(lacking)
    return Changes(old, new, rows, worse, missing + after.problems)
