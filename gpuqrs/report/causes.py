"""The report's section on why detectors err: causes, context, and strips of ECG."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs.analysis import leaderboard
from gpuqrs.analysis.beat_lists import KEY
from gpuqrs.analysis.causes import TITLES
from gpuqrs.analysis.session import Session
from gpuqrs.report import style
from gpuqrs.report.blocks import Block, Cell, Section, image, pivot

_MOST_DETECTORS, _MOST_STRIPS, _SECONDS = 8, 8, 5.0
_NAME = "detector || if(fused, ' (fused)', '')"
# A heading, the view and its column, and how that is shown
_FACETS = (
    ("By rhythm", "scores_by_rhythm", "rhythm", "{}"),
    ("By beat type", "scores_by_beat_type", "beat_type", "{}"),
    ("By heart rate", "scores_by_heart_rate", "from_bpm", "from {:g}"),
)
_BY_NOISE = ("By noise level", "scores_by_noise", "from_noise", "from {:g}")
_MOST_SAMPLES = 200_000_000  # for that, which reads them all


class _Strip(NamedTuple):
    error: Row
    sample: np.ndarray
    values: np.ndarray


def explained(boards: list[leaderboard.Board]) -> list[str]:
    """The leading detectors; a large sweep's every variant would take long and fill the page."""
    ranked = itertools.zip_longest(*(board.rows or board.apart for board in boards))
    return list(dict.fromkeys(row["detector"] for rows in ranked for row in rows if row))[:_MOST_DETECTORS]


def _causes(fetch: Fetch) -> Block:
    rows = fetch(f"""
        SELECT database, {_NAME} AS name, cause, count(*) AS errors
        FROM (SELECT *, lead = 'fused' AS fused FROM errors) GROUP BY ALL ORDER BY ALL""")
    present, cells = [name for name in TITLES if any(row["cause"] == name for row in rows)], {}
    for key, own in grouped(rows, "database", "name").items():
        counts = dict.fromkeys(present, 0) | {row["cause"]: row["errors"] for row in own}
        cells[key] = {name: Cell(f"{count:,}", count / sum(counts.values())) for name, count in counts.items()}
    return pivot(
        "Likely causes", "False and missed beats, shaded by their share of the row.", ["database", "detector"], cells
    )


def _by_facet(fetch: Fetch, heading: str, view: str, column: str, form: str) -> list[Block]:
    rows = fetch(
        f"SELECT *, {_NAME} AS name FROM {view} WHERE {column} IS NOT NULL AND tp + fn > 0 ORDER BY database, {column}"
    )
    cells = {}
    for (database, value), own in grouped(rows, "database", column).items():
        rates = {row["name"]: 100 * (row["fp"] + row["fn"]) / (row["tp"] + row["fn"]) for row in own}
        cells[database, form.format(value)] = {"beats": Cell(f"{max(row['tp'] + row['fn'] for row in own):,}")} | {
            name: Cell(f"{rate:.2f}", min(math.log10(1 + 10 * rate) / 3, 1)) for name, rate in sorted(rates.items())
        }
    note = "Errors as a percentage of the reference beats."
    return [pivot(heading, note, ["database", heading.removeprefix("By ")], cells).folded()] * bool(rows)


def _chosen(fetch: Fetch) -> list[Row]:
    """Databases take turns, each with its commonest causes, and with causes and detectors that are not yet shown first.

    A cause is shown by the middle error of the signal that has most of it.
    """
    rows = fetch(f"""
        SELECT * FROM (
            SELECT *, sum(here) OVER (PARTITION BY database, cause) AS total FROM (
                SELECT {", ".join(KEY)}, cause, count(*) AS here, quantile_disc(sample, 0.5) AS sample
                FROM errors GROUP BY ALL))
            JOIN signals USING ({", ".join(KEY)})
        QUALIFY row_number() OVER (PARTITION BY database, cause, detector ORDER BY here DESC, record, lead) = 1
        ORDER BY total DESC, database, cause, here DESC, detector""")
    waiting, chosen = grouped(rows, "database"), list[Row]()

    def repeats(row: Row) -> tuple[int, ...]:
        same_cause, same_detector = (
            sum(row[name] == shown[name] for shown in chosen) for name in ("cause", "detector")
        )
        return same_cause, -row["total"], same_detector

    while len(chosen) < min(_MOST_STRIPS, len(rows)):
        for own in filter(None, waiting.values()):
            chosen.append(min(own, key=repeats))
            own.remove(chosen[-1])
    return chosen[:_MOST_STRIPS]


def _strip(session: Session, error: Row) -> _Strip | None:
    """Without a store there is only the one strip that the results keep of each signal, whatever its causes."""
    span = round(_SECONDS / session.explainer.pace * error["fs"])
    if (ecg := session.explainer.recordings.find(error)) is not None:
        first = max(min(error["sample"] - span // 2, len(ecg) - span), 0)
        values = ecg[first : first + span]
        return _Strip(error, first + np.arange(values.size), values)
    for kept in session.fetch(f"FROM strips WHERE ({', '.join(KEY)}) = (?, ?, ?, ?)", *(error[name] for name in KEY)):
        sample = kept["start"] + kept["step"] * np.arange(len(kept["values"]))
        return _Strip({**error, "cause": "most errors"}, sample, np.array(kept["values"], float))
    return None


def _draw(fetch: Fetch, panel: Any, strip: _Strip) -> None:
    fs, key = strip.error["fs"], [strip.error[name] for name in KEY]
    rows = fetch(
        "SELECT outcome, sample, error_ms FROM beats WHERE database = ? AND record = ? AND lead = ?"
        " AND detector = ? AND sample BETWEEN ? AND ?",
        *key,
        *strip.sample[[0, -1]].tolist(),
    )
    marks = grouped(rows, "outcome")
    at = {name: [row["sample"] / fs for row in marks.get(name, ())] for name in ("tp", "fp", "fn", "unscored")}
    reference = [row["sample"] / fs - row["error_ms"] / 1000 for row in marks.get("tp", ())]
    panel.plot(strip.sample / fs, strip.values, "-", color=style.INK, lw=0.8)
    style.mark_beats(panel, reference, at["tp"] + at["unscored"], at["fp"], at["fn"])
    where = style.short("{}/{} {}".format(*key), 32)
    panel.set(title=f"{strip.error['cause']}: {style.short(key[-1], 22)} on {where}", ylabel="mV")


def _strips(session: Session) -> list[Block]:
    strips = [strip for error in _chosen(session.fetch) if (strip := _strip(session, error))]
    if not strips:
        return []
    figure, axes = style.panels(len(strips), 2, 1.55)
    for panel, strip in zip(axes, strips, strict=True):
        _draw(session.fetch, panel, strip)
    figure.supxlabel("time, s\n\n", size=9)
    style.legend_below(figure)
    return [image(figure, "Examples of each database's commonest causes. `gpuqrs view` shows every error.")]


def section(session: Session, boards: list[leaderboard.Board]) -> Section | None:
    fetch = session.fetch
    if not boards or not fetch("FROM errors LIMIT 1"):
        return None
    blocks = [_causes(fetch), *_strips(session), *(block for facet in _FACETS for block in _by_facet(fetch, *facet))]
    (size,) = fetch("""
        SELECT sum(samples) AS samples
        FROM (SELECT DISTINCT database, record, lead, samples FROM signals WHERE labels != 'absent')""")
    too_long = Block(note="Scores by noise level would take long here; the table scores_by_noise has them.")
    blocks += _by_facet(fetch, *_BY_NOISE) if size["samples"] <= _MOST_SAMPLES else [too_long]
    blocks[0].caveats = list(filter(None, [session.explainer.caveat]))
    is_cut = len({row["detector"] for board in boards for row in board.rows}) > _MOST_DETECTORS
    note = (
        "Causes are assigned by rules, and are a guide."
        + f" These are the {_MOST_DETECTORS} leading detectors." * is_cut
    )
    return Section("Where and why", note, blocks)
