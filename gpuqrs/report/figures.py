"""Figures on detectors, which the report shows as bitmaps and a paper takes as vectors."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs.analysis import leaderboard
from gpuqrs.report import style

_MOST_DATABASES, _MOST_DETECTORS, _MOST_PANELS = 6, 20, 12


class Drawing(NamedTuple):
    figure: Figure
    caption: str


def _shortfall_axis(panel: Any, axis: str, values: list[float], label: str) -> None:
    """Logarithmic, but for a linear stretch below the least error that takes in zero."""
    least = 10 ** np.floor(np.log10(min((value for value in values if value > 0), default=1)))
    scale = {"value": "symlog", "linthresh": least, "linscale": 0.3} if 0 in values else {"value": "log"}
    limits = (-0.3 * least if 0 in values else least, 10 ** np.ceil(np.log10(max(*values, least) * 1.05)))
    getattr(panel, f"set_{axis}scale")(**scale)
    panel.set(**{f"{axis}lim": limits, f"{axis}label": label})
    getattr(panel, f"{axis}axis").set_major_formatter("{x:g}")
    getattr(panel, f"{axis}axis").set_minor_formatter("")
    panel.grid(axis=axis)


def _shown_of(count: int, most: int, what: str) -> str:
    return f" The first {most} of {count} {what} are shown." * (count > most)


def error_rates(fetch: Fetch, boards: list[leaderboard.Board]) -> Drawing | None:
    scored = [(board, rows) for board in boards if (rows := [row for row in board.rows if row["f1"] is not None])]
    if not scored:
        return None
    shown, look = scored[:_MOST_DATABASES], style.Looks(fetch)
    tallest = min(max(len(rows) for _, rows in shown), _MOST_DETECTORS)
    figure, axes = style.panels(len(shown), 2, 0.9 + 0.22 * tallest)
    for panel, (_, every) in zip(axes, shown, strict=True):
        rows, ends = every[:_MOST_DETECTORS], []
        for place, row in enumerate(rows):
            colour, point = look(row["detector"])["color"], 100 - row["f1"]
            span = [point] if row["f1_low"] is None else [100 - row["f1_high"], 100 - row["f1_low"]]
            panel.plot(span, [place] * len(span), "-", color=colour, alpha=0.45, lw=3)
            panel.plot(point, place, "o", color=colour)
            ends += [point, *span]
        panel.set_yticks(range(len(rows)), [style.short(row["name"], 36) for row in rows])
        title = style.short(rows[0]["database"] + ", leads fused" * rows[0]["fused"])
        panel.set(title=title, ylim=(len(rows) - 0.4, -0.6))
        _shortfall_axis(panel, "x", ends, "error, 100 − F1, %")
    caption = "Each detector's error on a logarithmic axis, with its 95% interval."
    return Drawing(figure, caption + _shown_of(len(scored), _MOST_DATABASES, "tables"))


def _curves(fetch: Fetch, cases: dict[str, list[Row]], across: str, label: str) -> Figure:
    """100 − F1 against a column, with a panel for each case, and a band where rows have intervals."""
    count, look = min(len(cases), _MOST_PANELS), style.Looks(fetch)
    figure, axes = style.panels(count, 2 if count in (2, 4) else 3, 2.6)
    for panel, (title, rows) in zip(axes, cases.items(), strict=False):
        for name, curve in list(grouped(rows, "detector").items())[:_MOST_DETECTORS]:
            panel.plot(
                [row[across] for row in curve], [100 - row["f1"] for row in curve], marker="o", ms=3, **look(name)
            )
        panel.set(title=style.short(title), xlabel=label)
        _shortfall_axis(panel, "y", [100 - row["f1"] for row in rows], "error, 100 − F1, %")
    style.legend_below(figure)
    return figure


def against_window(fetch: Fetch) -> Drawing | None:
    rows = fetch("FROM f1_by_window WHERE f1 IS NOT NULL")
    cases = {name + ", leads fused" * fused: own for (name, fused), own in grouped(rows, "database", "fused").items()}
    caption = "Error against the matching window." + _shown_of(len(cases), _MOST_PANELS, "panels")
    return Drawing(_curves(fetch, cases, "window_ms", "window, ms"), caption) if rows else None


def against_noise(fetch: Fetch, boards: list[leaderboard.Board]) -> Drawing | None:
    rows = [row for board in boards for row in board.rows if row["f1"] is not None]
    cases = {
        f"{database}, {noise} noise" + ", fused" * fused + f", {schedule}" * (schedule != "continuous"): own
        for (database, fused, schedule, noise), own in grouped(rows, "database", "fused", "schedule", "noise").items()
    }
    caption = "Error against the signal-to-noise ratio." + _shown_of(len(cases), _MOST_PANELS, "panels")
    return Drawing(_curves(fetch, cases, "snr_db", "SNR, dB"), caption) if rows else None


def for_a_paper(fetch: Fetch) -> dict[str, Drawing]:
    drawings = {
        "error-rates": error_rates(fetch, list(leaderboard.leaderboards(fetch).values())),
        "window": against_window(fetch),
        "noise": against_noise(fetch, leaderboard.stress_boards(fetch)),
    }
    return {name: drawing for name, drawing in drawings.items() if drawing}
