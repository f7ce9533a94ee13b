"""Draw the figures on detectors that the report shows as bitmaps and a paper takes as vector graphics."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs.analysis.leaderboard import Leaderboard, database_title, stress_leaderboards
from gpuqrs.report import style

_MAX_DATABASES = 6
_MAX_DETECTORS = 20
_MAX_PANELS = 12


class CaptionedFigure(NamedTuple):
    """Hold a Matplotlib figure and the caption that goes under it."""

    figure: Figure
    caption: str


def _set_error_axis(panel: Any, axis: str, errors: list[float], label: str) -> None:
    """Give a panel's "x" or "y" axis a logarithmic scale that spans the error rates in `errors`.

    If one is zero, the scale is linear below the smallest other one, so that zero can be shown.
    """
    lowest = 10 ** np.floor(np.log10(min((error for error in errors if error > 0), default=1)))
    scale = {"value": "symlog", "linthresh": lowest, "linscale": 0.3} if 0 in errors else {"value": "log"}
    limits = (-0.3 * lowest if 0 in errors else lowest, 10 ** np.ceil(np.log10(max(*errors, lowest) * 1.05)))
    getattr(panel, f"set_{axis}scale")(**scale)
    panel.set(**{f"{axis}lim": limits, f"{axis}label": label})
    getattr(panel, f"{axis}axis").set_major_formatter("{x:g}")
    getattr(panel, f"{axis}axis").set_minor_formatter("")
    panel.grid(axis=axis)


def truncation_note(count: int, limit: int, plural_noun: str) -> str:
    """Return a sentence, after a space, that says that only the first items are shown; or an empty string."""
    return f" The first {limit} of {count} {plural_noun} are shown." if count > limit else ""


def plot_error_rates(fetch: FetchRows, leaderboards: list[Leaderboard]) -> CaptionedFigure | None:
    """Plot each detector's 100 − F1 with its interval, in a panel for each leaderboard; return None without scores."""
    rows_with_f1 = ([row for row in leaderboard.rows if row["f1"] is not None] for leaderboard in leaderboards)
    scored = [rows for rows in rows_with_f1 if rows]
    if not scored:
        return None
    shown, line_style = scored[:_MAX_DATABASES], style.LineStyles(fetch)
    most_rows = min(max(len(rows) for rows in shown), _MAX_DETECTORS)
    figure, axes = style.make_panels(len(shown), 2, 0.9 + 0.22 * most_rows)
    for panel, all_rows in zip(axes, shown, strict=True):
        rows, plotted_errors = all_rows[:_MAX_DETECTORS], []
        for y, row in enumerate(rows):
            colour, error = line_style(row["detector"])["color"], 100 - row["f1"]
            interval = [error] if row["f1_low"] is None else [100 - row["f1_high"], 100 - row["f1_low"]]
            panel.plot(interval, [y] * len(interval), "-", color=colour, alpha=0.45, lw=3)
            panel.plot(error, y, "o", color=colour)
            plotted_errors += [error, *interval]
        panel.set_yticks(range(len(rows)), [style.shorten(row["name"], 36) for row in rows])
        title = style.shorten(database_title(rows[0]["database"], rows[0]["fused"]))
        panel.set(title=title, ylim=(len(rows) - 0.4, -0.6))
        _set_error_axis(panel, "x", plotted_errors, "error, 100 − F1, %")
    caption = "Each detector's error on a logarithmic axis, with its 95% interval."
    return CaptionedFigure(
        figure,
        caption
        + truncation_note(len(scored), _MAX_DATABASES, "tables")
        + truncation_note(max(map(len, shown)), _MAX_DETECTORS, "detectors"),
    )


def _plot_error_curves(fetch: FetchRows, rows_by_title: dict[str, list[Row]], x_column: str, x_label: str) -> Figure:
    """Plot 100 − F1 against a column, with a panel for each title and a curve for each detector."""
    count, line_style = min(len(rows_by_title), _MAX_PANELS), style.LineStyles(fetch)
    figure, axes = style.make_panels(count, 2 if count in (2, 4) else 3, 2.6)
    for panel, (title, rows) in zip(axes, rows_by_title.items(), strict=False):
        for name, curve in list(group_rows_by(rows, "detector").items())[:_MAX_DETECTORS]:
            errors = [100 - row["f1"] for row in curve]
            panel.plot([row[x_column] for row in curve], errors, marker="o", ms=3, **line_style(name))
        panel.set(title=style.shorten(title), xlabel=x_label)
        _set_error_axis(panel, "y", [100 - row["f1"] for row in rows], "error, 100 − F1, %")
    style.add_legend_below(figure)
    return figure


def plot_error_against_window(fetch: FetchRows) -> CaptionedFigure | None:
    """Plot each detector's 100 − F1 against the matching window, or return None if no scored beats were kept."""
    rows = fetch("FROM f1_by_window WHERE f1 IS NOT NULL")
    if not rows:
        return None
    rows_by_title = {
        database_title(*key): panel_rows for key, panel_rows in group_rows_by(rows, "database", "fused").items()
    }
    caption = "Error against the matching window." + truncation_note(len(rows_by_title), _MAX_PANELS, "panels")
    return CaptionedFigure(_plot_error_curves(fetch, rows_by_title, "window_ms", "window, ms"), caption)


def plot_error_against_snr(fetch: FetchRows, leaderboards: list[Leaderboard]) -> CaptionedFigure | None:
    """Plot each detector's 100 − F1 against the SNR of a stress test, or return None if there are no scores."""
    rows = [row for leaderboard in leaderboards for row in leaderboard.rows if row["f1"] is not None]
    if not rows:
        return None
    rows_by_title = {}
    by_noise = group_rows_by(rows, "database", "fused", "schedule", "noise")
    for (database, is_fused, schedule, noise), panel_rows in by_noise.items():
        title = f"{database}, {noise} noise"
        if is_fused:
            title += ", fused"
        if schedule != "continuous":
            title += f", {schedule}"
        rows_by_title[title] = panel_rows
    caption = "Error against the signal-to-noise ratio." + truncation_note(len(rows_by_title), _MAX_PANELS, "panels")
    return CaptionedFigure(_plot_error_curves(fetch, rows_by_title, "snr_db", "SNR, dB"), caption)


def paper_figures(fetch: FetchRows, leaderboards: list[Leaderboard]) -> dict[str, CaptionedFigure]:
    """Draw those figures for a paper that the results allow, and return them by the stem of their file's name."""
    plots = {
        "error-rates": plot_error_rates(fetch, leaderboards),
        "window": plot_error_against_window(fetch),
        "noise": plot_error_against_snr(fetch, stress_leaderboards(fetch)),
    }
    return {name: plot for name, plot in plots.items() if plot}
