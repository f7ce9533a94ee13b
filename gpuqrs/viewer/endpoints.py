"""Implement the JSON endpoints that the viewer's page calls. Every argument arrives as text."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

from gpuqrs._util.signals import Signal
from gpuqrs.analysis.beat_lists import BeatBatch, read_beat_batches, select_signals
from gpuqrs.analysis.comparison import find_changed_beats
from gpuqrs.analysis.derived_tables import DerivedTableBuilder
from gpuqrs.analysis.leaderboard import UNRANKED_CAPTION, detection_leaderboards
from gpuqrs.analysis.session import Session
from gpuqrs.errors import InputError
from gpuqrs.results.sql import explained_errors
from gpuqrs.viewer.window import beat_markers, ecg_trace

_MAX_SIGNALS = 500
_MAX_ERRORS = 50_000
_MAX_EPISODES = 300  # in a window, for the reference and for each detector
_DEFAULT_WINDOW_S = 10  # for a human
_SIGNAL_CONDITION = "database = ? AND record = ? AND lead = ?"


def _parse_seconds(text: str) -> float:
    """Parse a time in seconds, and raise `InputError` unless it is a finite number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a time in seconds")


class Endpoints:
    """Answer the page's requests about one result folder, from any of the server's threads.

    `by_name` maps the NAME in /api/NAME to its method, whose parameters are those of the query string. A signal's key
    is its database, record and lead; a beat list's key has the detector too.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._results = session, session.results
        # Explaining a long record's errors takes a while. It has its own reader and lock, so that windows do not wait.
        self._sql_lock, self._window_lock, self._error_lock = (threading.Lock() for _ in range(3))
        self._window_builder = DerivedTableBuilder(self._results)
        self._error_builder = DerivedTableBuilder(self._results)
        self._cached_beat_list = functools.lru_cache(maxsize=8)(self._read_beat_list)
        self._cached_errors = functools.lru_cache(maxsize=4)(self._explain_errors)
        self._cached_ecg = functools.lru_cache(maxsize=4)(self._find_ecg)
        self._cached_detected_episodes = functools.lru_cache(maxsize=8)(self._read_detected_episodes)
        self._cached_signal_rows = functools.lru_cache(maxsize=8)(self._read_signal_rows)
        if not self._fetch("FROM signals LIMIT 1"):
            raise InputError(f"{self._results.folder.url}: holds no evaluation to view; try `gpuqrs report`")
        methods = (self.leaderboards, self.signals, self.signal, self.errors, self.window)
        self.by_name: dict[str, Callable[..., Any]] = {method.__name__: method for method in methods}

    def _fetch(self, statement: str, *parameters: Any) -> list[dict[str, Any]]:
        """Run SQL on the session, one thread at a time, and return the rows."""
        with self._sql_lock, explained_errors(self._results):
            return self._session.fetch(statement, *parameters)

    def _read_signal_rows(self, *signal_key: str) -> list[dict[str, Any]]:
        """Return a signal's rows of `signals`, one for each detector, with the counts of false and missed beats."""
        rows = self._fetch(
            f"FROM signals LEFT JOIN (SELECT database, record, lead, detector, fp, fn FROM scores)"
            f" USING (database, record, lead, detector) WHERE {_SIGNAL_CONDITION} ORDER BY detector",
            *signal_key,
        )
        if not rows:
            raise InputError("these results have no {}/{}, lead {}".format(*signal_key))
        return rows

    def _read_beat_list(self, database: str, record: str, lead: str, detector: str) -> BeatBatch:
        """Read one detector's beats on one signal, and raise `InputError` if they were not kept."""
        signal_filter = {"database": [database], "record": [record], "lead": [lead], "detector": [detector]}
        for beats in read_beat_batches(self._results, select_signals(self._results, signal_filter)):
            return beats
        raise InputError(f"no beats of {detector} were kept for {database}/{record}, lead {lead}")

    def _find_ecg(self, *signal_key: str) -> Signal | None:
        """Return a signal's samples in millivolts, or None if no store holds them."""
        return self._window_builder.ecg_finder.find(self._cached_signal_rows(*signal_key)[0])

    def _explain_errors(self, *key: str) -> list[dict[str, Any]]:
        """Return the false and missed beats of one beat list, each with its likely cause and its context."""
        with self._error_lock:
            table = self._error_builder.errors_of(self._cached_beat_list(*key))
        return table.drop_columns(["database", "record", "lead", "detector"]).to_pylist()

    def _read_detected_episodes(self, *key: str) -> list[dict[str, Any]]:
        """Return the episodes and unreadable stretches that a detector reported on a signal, with times in samples."""
        return self._fetch(
            "SELECT kind, start, stop FROM (SELECT *, 'unreadable' AS kind FROM unreadable UNION ALL BY NAME"
            f" FROM episodes) WHERE {_SIGNAL_CONDITION} AND detector = ? ORDER BY start",
            *key,
        )

    def leaderboards(self) -> dict[str, Any]:
        """Return the folder's name and its leaderboards, followed by beat counts for databases without labels."""
        columns = ("database", "fused", "detector", "name", "fp", "fn", "se", "ppv", "f1")
        labelled = [
            {
                "title": leaderboard.title,
                "notes": leaderboard.notes if leaderboard.rows else [*leaderboard.notes, UNRANKED_CAPTION],
                "rows": [
                    {name: row[name] for name in columns} for row in leaderboard.rows or leaderboard.unranked_rows
                ],
            }
            for leaderboard in detection_leaderboards(self._fetch).values()
        ]
        unlabelled = self._fetch("""
            SELECT database || ': no labels' AS title, [] AS notes,
                list({'database': database, 'fused': fused, 'detector': detector, 'name': detector, 'beats': beats}
                    ORDER BY detector) AS rows
            FROM rhythm_summary WHERE labels = 'absent' AND database NOT IN (SELECT DISTINCT database FROM scores)
            GROUP BY ALL ORDER BY ALL""")
        return {"name": self._results.folder.url.rpartition("/")[2], "leaderboards": labelled + unlabelled}

    def signals(self, database: str, detector: str, text: str = "") -> list[dict[str, Any]]:
        """Return a detector's signals in a database whose record's name contains `text`, most errors first.

        There are at most `_MAX_SIGNALS` rows, and each one's `total` is the number that match.
        """
        return self._fetch(
            f"""
            SELECT record, lead, beats, fp, fn, count(*) OVER () AS total
            FROM signals LEFT JOIN scores USING (database, record, lead, detector)
            WHERE database = ? AND detector = ? AND contains(lower(record), lower(?))
            ORDER BY fp + fn DESC NULLS LAST, record, first_lead DESC, lead LIMIT {_MAX_SIGNALS}""",
            database,
            detector,
            text,
        )

    def signal(self, database: str, record: str, lead: str) -> dict[str, Any]:
        """Return a signal's duration, rate, subject and detectors, and whether a store holds its samples."""
        rows = self._cached_signal_rows(database, record, lead)
        subject = self._fetch(
            "SELECT age, sex, diagnoses FROM records WHERE database = ? AND record = ?", database, record
        )
        with self._window_lock:
            has_ecg = self._cached_ecg(database, record, lead) is not None
        return {
            "seconds": rows[0]["samples"] / rows[0]["fs"],
            "fs": rows[0]["fs"],
            "labels": rows[0]["labels"],
            "span": _DEFAULT_WINDOW_S / self._window_builder.time_scale,
            "subject": subject[0] if subject else {},
            "detectors": [row["detector"] for row in rows if row["beats_kept"] is not False],
            "has_ecg": has_ecg,
        }

    def errors(self, database: str, record: str, lead: str, detector: str, other: str = "") -> dict[str, Any]:
        """Return a detector's errors on a signal, at most `_MAX_ERRORS` of them, and their total.

        With the detector `other`, return instead the errors that only `other` makes, as "fixed", and those that only
        `detector` makes, as "broken".
        """
        rows = self._cached_errors(database, record, lead, detector)
        if other:
            other_rows = self._cached_errors(database, record, lead, other)
            # A fixed beat is an error of the other detector, and a broken one is an error of this detector.
            error_by_change = {
                (change, row["sample"], row["outcome"]): row
                for change, error_rows in (("fixed", other_rows), ("broken", rows))
                for row in error_rows
            }
            fs = self._cached_signal_rows(database, record, lead)[0]["fs"]
            window_samples = self._results.settings()["window"] * fs
            changed = sorted(find_changed_beats(other_rows, rows, window_samples), key=lambda beat: beat["sample"])
            rows = [error_by_change[beat["change"], beat["sample"], beat["outcome"]] | beat for beat in changed]
        return {"rows": rows[:_MAX_ERRORS], "total": len(rows)}

    def window(self, database: str, record: str, lead: str, detectors: str, start: str, stop: str) -> dict[str, Any]:
        """Return what the chart draws between two times: the ECG, a lane for each detector, and reference episodes.

        A lane holds a detector's beat markers and the episodes that it reported. `detectors` has one name on each line.
        `start` and `stop` are in seconds, and are clipped to the signal.
        """
        signal_row = self._cached_signal_rows(database, record, lead)[0]
        start_s, stop_s = _parse_seconds(start), _parse_seconds(stop)
        fs, length = signal_row["fs"], signal_row["samples"]
        first, end = (round(min(max(time_s * fs, 0), length)) for time_s in (start_s, max(start_s, stop_s)))
        lanes = []
        for detector in filter(None, detectors.split("\n")):
            key = database, record, lead, detector
            stretches = [
                {"name": row["kind"], "start": row["start"] / fs, "stop": row["stop"] / fs}
                for row in self._cached_detected_episodes(*key)
                if row["stop"] > first and row["start"] < end
            ]
            lanes.append(
                {"detector": detector, "stretches": stretches[:_MAX_EPISODES]}
                | beat_markers(self._cached_beat_list(*key), first, end)
            )
        with self._window_lock:
            ecg = self._cached_ecg(database, record, lead)
            trace = None if ecg is None else ecg_trace(ecg, fs, first, end)
        episodes = [
            {"kind": kind, "name": row["name"], "start": row["start_s"], "stop": row["stop_s"]}
            for kind in ("rhythm", "quality")
            for row in self._window_builder.episodes.for_signal(signal_row, kind)
            if row["stop_s"] > first / fs and row["start_s"] < end / fs
        ]
        return {"trace": trace, "lanes": lanes, "episodes": episodes[:_MAX_EPISODES]}
