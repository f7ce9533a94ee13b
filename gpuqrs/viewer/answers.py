"""The questions that the page asks. Every argument arrives as text."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

from gpuqrs._util.signals import Signal
from gpuqrs.analysis import leaderboard
from gpuqrs.analysis.beat_lists import BeatList, lists_of, signals_of
from gpuqrs.analysis.comparison import changed_beats
from gpuqrs.analysis.derived_tables import Explainer
from gpuqrs.analysis.session import Session
from gpuqrs.errors import InputError
from gpuqrs.viewer import window

_MOST_SIGNALS, _MOST_ERRORS, _MOST_STRETCHES = 500, 50_000, 300
_OF_SIGNAL = "database = ? AND record = ? AND lead = ?"


def _seconds(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a time in seconds")


class Answers:
    def __init__(self, session: Session) -> None:
        self._session, self._results = session, session.results
        # Naming a long record's errors takes a while, so it has its own reader, and windows do not wait for it.
        self._sql_lock, self._window_lock, self._error_lock = (threading.Lock() for _ in range(3))
        self._for_windows, self._for_errors = Explainer(self._results), Explainer(self._results)
        self._list = functools.lru_cache(maxsize=8)(self._read_list)
        self._errors = functools.lru_cache(maxsize=4)(self._name_errors)
        self._ecg = functools.lru_cache(maxsize=4)(self._find_ecg)
        self._stretches = functools.lru_cache(maxsize=8)(self._read_stretches)
        self._about = functools.lru_cache(maxsize=8)(self._read_about)
        if not self._fetch("FROM signals LIMIT 1"):
            raise InputError(f"{self._results.folder.url}: holds no evaluation to view; try `gpuqrs report`")
        self.by_name: dict[str, Callable[..., Any]] = {
            answer.__name__: answer for answer in (self.boards, self.signals, self.signal, self.errors, self.window)
        }

    def _fetch(self, statement: str, *parameters: Any) -> list[dict[str, Any]]:
        with self._sql_lock:
            return self._session.fetch(statement, *parameters)

    def _read_about(self, *signal: str) -> list[dict[str, Any]]:
        rows = self._fetch(
            f"FROM signals LEFT JOIN (SELECT database, record, lead, detector, fp, fn FROM scores)"
            f" USING (database, record, lead, detector) WHERE {_OF_SIGNAL} ORDER BY detector",
            *signal,
        )
        if not rows:
            raise InputError("these results have no {}/{}, lead {}".format(*signal))
        return rows

    def _read_list(self, database: str, record: str, lead: str, detector: str) -> BeatList:
        only = {"database": [database], "record": [record], "lead": [lead], "detector": [detector]}
        for beats in lists_of(self._results, signals_of(self._results, only)):
            return beats
        raise InputError(f"no beats of {detector} were kept for {database}/{record}, lead {lead}")

    def _find_ecg(self, *signal: str) -> Signal | None:
        return self._for_windows.recordings.find(self._about(*signal)[0])

    def _name_errors(self, *key: str) -> list[dict[str, Any]]:
        with self._error_lock:
            table = self._for_errors.errors_of(self._list(*key))
        return table.drop_columns(["database", "record", "lead", "detector"]).to_pylist()

    def _read_stretches(self, *key: str) -> list[dict[str, Any]]:
        return self._fetch(
            "SELECT kind, start, stop FROM (SELECT *, 'unreadable' AS kind FROM unreadable UNION ALL BY NAME"
            f" FROM episodes) WHERE {_OF_SIGNAL} AND detector = ? ORDER BY start",
            *key,
        )

    def boards(self) -> dict[str, Any]:
        """The leaderboards, and then the databases that have no labels."""
        columns = ("database", "fused", "detector", "name", "fp", "fn", "se", "ppv", "f1")
        boards = [
            {"title": own.title, "notes": own.notes + [leaderboard.APART] * (not own.rows)}
            | {"rows": [{name: row[name] for name in columns} for row in own.rows or own.apart]}
            for own in leaderboard.leaderboards(self._fetch).values()
        ]
        rates = self._fetch("""
            SELECT database || ': no labels' AS title, [] AS notes,
                list({'database': database, 'fused': fused, 'detector': detector, 'name': detector, 'beats': beats}
                    ORDER BY detector) AS rows
            FROM rhythm_summary WHERE database NOT IN (SELECT database FROM scores) GROUP BY ALL ORDER BY ALL""")
        return {"name": self._results.folder.url.rpartition("/")[2], "boards": boards + rates}

    def signals(self, database: str, detector: str, text: str = "") -> list[dict[str, Any]]:
        """A detector's signals whose names hold a text, worst first."""
        return self._fetch(
            f"""
            SELECT record, lead, beats, fp, fn, count(*) OVER () AS total
            FROM signals LEFT JOIN scores USING (database, record, lead, detector)
            WHERE database = ? AND detector = ? AND contains(lower(record), lower(?))
            ORDER BY fp + fn DESC NULLS LAST, record, first_lead DESC, lead LIMIT {_MOST_SIGNALS}""",
            database,
            detector,
            text,
        )

    def signal(self, database: str, record: str, lead: str) -> dict[str, Any]:
        rows = self._about(database, record, lead)
        subject = self._fetch(
            "SELECT age, sex, diagnoses FROM records WHERE database = ? AND record = ?", database, record
        )
        with self._window_lock:
            has_ecg = self._ecg(database, record, lead) is not None
        return {
            "seconds": rows[0]["samples"] / rows[0]["fs"],
            "fs": rows[0]["fs"],
            "labels": rows[0]["labels"],
            "span": 10 / self._for_windows.pace,
            "subject": subject[0] if subject else {},
            "detectors": [row["detector"] for row in rows if row["beats_kept"] is not False],
            "has_ecg": has_ecg,
        }

    def errors(self, database: str, record: str, lead: str, detector: str, other: str = "") -> dict[str, Any]:
        """With `other`, only what the detector fixed or broke against that one."""
        rows = self._errors(database, record, lead, detector)
        if other:
            sides = {"fixed": self._errors(database, record, lead, other), "broken": rows}
            known = {(change, row["sample"], row["outcome"]): row for change, own in sides.items() for row in own}
            reach = self._results.settings()["window"] * self._about(database, record, lead)[0]["fs"]
            changes = sorted(changed_beats(sides["fixed"], rows, reach), key=lambda own: own["sample"])
            rows = [known[own["change"], own["sample"], own["outcome"]] | own for own in changes]
        return {"rows": rows[:_MOST_ERRORS], "total": len(rows)}

    def window(self, database: str, record: str, lead: str, detectors: str, start: str, stop: str) -> dict[str, Any]:
        """`detectors` has a name on each line."""
        about, times = self._about(database, record, lead)[0], (_seconds(start), _seconds(stop))
        fs, last = about["fs"], about["samples"]
        first, end = (round(min(max(time * fs, 0), last)) for time in (times[0], max(times)))
        lanes = []
        for key in ((database, record, lead, name) for name in filter(None, detectors.split("\n"))):
            inside = (row for row in self._stretches(*key) if row["stop"] > first and row["start"] < end)
            stretches = [{"name": row["kind"], "start": row["start"] / fs, "stop": row["stop"] / fs} for row in inside]
            lanes.append(
                {"detector": key[-1], "stretches": stretches[:_MOST_STRETCHES]}
                | window.marks(self._list(*key), first, end)
            )
        with self._window_lock:
            ecg = self._ecg(database, record, lead)
            trace = None if ecg is None else window.trace(ecg, fs, first, end)
        episodes = [
            {"kind": kind, "name": row["name"], "start": row["start_s"], "stop": row["stop_s"]}
            for kind in ("rhythm", "quality")
            for row in self._for_windows.episodes.of(about, kind)
            if row["stop_s"] > first / fs and row["start_s"] < end / fs
        ]
        return {"trace": trace, "lanes": lanes, "episodes": episodes[:_MOST_STRETCHES]}
