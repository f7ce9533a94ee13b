"""Build the report's section on why detectors err: causes, error rates by context, and strips of ECG."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs.analysis.beat_lists import KEY_COLUMNS
from gpuqrs.analysis.causes import CAUSE_PHRASES
from gpuqrs.analysis.leaderboard import Leaderboard
from gpuqrs.analysis.session import Session
from gpuqrs.report import style
from gpuqrs.report.blocks import Block, Cell, Section, image_block, pivot_block

_MAX_DETECTORS = 8
_MAX_STRIPS = 8
_STRIP_S = 5.0  # for a human
_DETECTOR_NAME_SQL = "detector || if(fused, ' (fused)', '')"
_KEY_SQL = ", ".join(KEY_COLUMNS)
# Each breakdown has a heading, a view, the column of the view to group by, and the format of that column's values.
_BREAKDOWNS = (
    ("By rhythm", "scores_by_rhythm", "rhythm", "{}"),
    ("By beat type", "scores_by_beat_type", "beat_type", "{}"),
    ("By heart rate", "scores_by_heart_rate", "from_bpm", "from {:g}"),
)
_NOISE_BREAKDOWN = ("By noise level", "scores_by_noise", "from_noise", "from {:g}")
_MAX_NOISE_BREAKDOWN_SAMPLES = 200_000_000  # that breakdown reads every sample of the labelled signals


class _Strip(NamedTuple):
    """Hold a few seconds of ECG around an error: the error's row, and the sample numbers and values to plot."""

    error: Row
    sample: np.ndarray
    millivolts: np.ndarray


def leading_detectors(leaderboards: list[Leaderboard]) -> list[str]:
    """Return the few best detectors, whose errors the report explains.

    The leaderboards take turns, best first, up to `_MAX_DETECTORS` in all. Explaining every variant of a large sweep
    would take long and fill the page.
    """
    by_rank = itertools.zip_longest(*(leaderboard.rows or leaderboard.unranked_rows for leaderboard in leaderboards))
    return list(dict.fromkeys(row["detector"] for rows in by_rank for row in rows if row))[:_MAX_DETECTORS]


def _causes_block(fetch: FetchRows) -> Block:
    """Tabulate the number of errors of each likely cause, for each database and detector."""
    rows = fetch(f"""
        SELECT database, {_DETECTOR_NAME_SQL} AS name, cause, count(*) AS errors
        FROM (SELECT *, lead = 'fused' AS fused FROM errors) GROUP BY ALL ORDER BY ALL""")
    causes, cells = [cause for cause in CAUSE_PHRASES if any(row["cause"] == cause for row in rows)], {}
    for key, detector_rows in group_rows_by(rows, "database", "name").items():
        counts = dict.fromkeys(causes, 0) | {row["cause"]: row["errors"] for row in detector_rows}
        cells[key] = {cause: Cell(f"{count:,}", count / sum(counts.values())) for cause, count in counts.items()}
    return pivot_block(
        "Likely causes", "False and missed beats, shaded by their share of the row.", ["database", "detector"], cells
    )


def _breakdown_blocks(fetch: FetchRows, heading: str, view: str, column: str, value_format: str) -> list[Block]:
    """Tabulate each detector's error rate for each value of a view's column; return no block if it has no values."""
    rows = fetch(
        f"SELECT *, {_DETECTOR_NAME_SQL} AS name FROM {view}"
        f" WHERE {column} IS NOT NULL AND tp + fn > 0 ORDER BY database, {column}"
    )
    if not rows:
        return []
    cells = {}
    for (database, value), value_rows in group_rows_by(rows, "database", column).items():
        error_rates = {row["name"]: 100 * (row["fp"] + row["fn"]) / (row["tp"] + row["fn"]) for row in value_rows}
        beat_count = max(row["tp"] + row["fn"] for row in value_rows)
        cells[database, value_format.format(value)] = {"beats": Cell(f"{beat_count:,}")} | {
            name: Cell(f"{rate:.2f}", min(math.log10(1 + 10 * rate) / 3, 1))
            for name, rate in sorted(error_rates.items())
        }
    note = "Errors as a percentage of the reference beats."
    return [pivot_block(heading, note, ["database", heading.removeprefix("By ")], cells).collapsed()]


def _choose_example_errors(fetch: FetchRows) -> list[Row]:
    """Choose the errors to show as strips of ECG, each with the columns of its row of `signals`.

    Databases take turns. Each offers its commonest causes, and prefers causes and detectors that are not yet shown.
    The example of a cause is the middle error of the signal that has most errors of that cause.
    """
    rows = fetch(f"""
        SELECT * FROM (
            SELECT *, sum(in_signal) OVER (PARTITION BY database, cause) AS total FROM (
                SELECT {_KEY_SQL}, cause, count(*) AS in_signal, quantile_disc(sample, 0.5) AS sample
                FROM errors GROUP BY ALL))
            JOIN signals USING ({_KEY_SQL})
        QUALIFY row_number() OVER (PARTITION BY database, cause, detector ORDER BY in_signal DESC, record, lead) = 1
        ORDER BY total DESC, database, cause, in_signal DESC, detector""")
    remaining_by_database, chosen = group_rows_by(rows, "database"), list[Row]()

    def preference(row: Row) -> tuple[int, ...]:
        """Return a sort key that puts first the least shown cause, the commonest, and the least shown detector."""
        same_cause, same_detector = (
            sum(row[name] == example[name] for example in chosen) for name in ("cause", "detector")
        )
        return same_cause, -row["total"], same_detector

    while len(chosen) < min(_MAX_STRIPS, len(rows)):
        for remaining in filter(None, remaining_by_database.values()):
            chosen.append(min(remaining, key=preference))
            remaining.remove(chosen[-1])
    return chosen[:_MAX_STRIPS]


def _read_strip(session: Session, error: Row) -> _Strip | None:
    """Read the ECG around an error, or return None if there is none to show.

    If no store holds the signal, return instead the strip that the dataset `strips` keeps of it. That need not hold
    this error, so its cause is given as "most errors".
    """
    length = round(_STRIP_S / session.table_builder.time_scale * error["fs"])
    if (ecg := session.table_builder.ecg_finder.find(error)) is not None:
        first = max(min(error["sample"] - length // 2, len(ecg) - length), 0)
        values = ecg[first : first + length]
        return _Strip(error, first + np.arange(values.size), values)
    for saved in session.fetch(
        f"FROM strips WHERE ({_KEY_SQL}) = (?, ?, ?, ?)", *(error[name] for name in KEY_COLUMNS)
    ):
        sample = saved["start"] + saved["step"] * np.arange(len(saved["values"]))
        return _Strip({**error, "cause": "most errors"}, sample, np.array(saved["values"], float))
    return None


def _draw_strip(fetch: FetchRows, panel: Any, strip: _Strip) -> None:
    """Plot a strip of ECG, with marks for the reference beats, the detections and the errors in it."""
    fs, key = strip.error["fs"], [strip.error[name] for name in KEY_COLUMNS]
    rows = fetch(
        "SELECT outcome, sample, error_ms FROM beats WHERE database = ? AND record = ? AND lead = ?"
        " AND detector = ? AND sample BETWEEN ? AND ?",
        *key,
        *strip.sample[[0, -1]].tolist(),
    )
    by_outcome = group_rows_by(rows, "outcome")
    times_s = {
        outcome: [row["sample"] / fs for row in by_outcome.get(outcome, ())]
        for outcome in ("tp", "fp", "fn", "unscored")
    }
    reference_s = [row["sample"] / fs - row["error_ms"] / 1000 for row in by_outcome.get("tp", ())]
    panel.plot(strip.sample / fs, strip.millivolts, "-", color=style.INK_COLOUR, lw=0.8)
    style.mark_beats(panel, reference_s, times_s["tp"] + times_s["unscored"], times_s["fp"], times_s["fn"])
    signal_name = style.shorten("{}/{} {}".format(*key), 32)
    panel.set(title=f"{strip.error['cause']}: {style.shorten(key[-1], 22)} on {signal_name}", ylabel="mV")


def _strip_blocks(session: Session) -> list[Block]:
    """Draw the example errors on their ECG in one figure; return no block if there is no ECG to show."""
    strips = [strip for error in _choose_example_errors(session.fetch) if (strip := _read_strip(session, error))]
    if not strips:
        return []
    figure, axes = style.make_panels(len(strips), 2, 1.55)
    for panel, strip in zip(axes, strips, strict=True):
        _draw_strip(session.fetch, panel, strip)
    figure.supxlabel("time, s\n\n", size=9)
    style.add_legend_below(figure)
    return [image_block(figure, "Examples of each database's commonest causes. `gpuqrs view` shows every error.")]


def causes_section(session: Session, leaderboards: list[Leaderboard]) -> Section | None:
    """Build the section on where and why the detectors err, or return None if there are no errors."""
    fetch = session.fetch
    if not leaderboards or not fetch("FROM errors LIMIT 1"):
        return None
    blocks = [_causes_block(fetch), *_strip_blocks(session)]
    for breakdown in _BREAKDOWNS:
        blocks += _breakdown_blocks(fetch, *breakdown)
    (labelled,) = fetch("""
        SELECT sum(samples) AS samples
        FROM (SELECT DISTINCT database, record, lead, samples FROM signals WHERE labels != 'absent')""")
    if labelled["samples"] <= _MAX_NOISE_BREAKDOWN_SAMPLES:
        blocks += _breakdown_blocks(fetch, *_NOISE_BREAKDOWN)
    else:
        blocks.append(Block(note="Scores by noise level would take long here; the table scores_by_noise has them."))
    blocks[0].caveats = list(filter(None, [session.table_builder.missing_ecg_note]))
    note = "Causes are assigned by rules, and are a guide."
    if len({row["detector"] for leaderboard in leaderboards for row in leaderboard.rows}) > _MAX_DETECTORS:
        note += f" These are the {_MAX_DETECTORS} leading detectors."
    return Section("Where and why", note, blocks)
