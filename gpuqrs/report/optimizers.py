"""The report's section on an optimiser study."""

from typing import Any

import numpy as np

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs.report import study_tables, style
from gpuqrs.report.blocks import Block, Section, image, of_table

_MOST_PANELS, _MOST_OPTIMIZERS = 12, 20


def cliques(ranks: list[float], difference: float) -> list[tuple[int, int]]:
    """The first and last of each longest run of ordered ranks that lie within the critical difference."""
    reach = [max(k for k, other in enumerate(ranks) if other - rank < difference) for rank in ranks]
    return [(k, last) for k, last in enumerate(reach) if last > k and (k == 0 or last > reach[k - 1])]


def _critical_difference(rows: list[Row], look: style.Looks) -> Block:
    ranks, difference, count = [row["mean_rank"] for row in rows], rows[0]["critical_difference"], len(rows)
    bars, half = cliques(ranks, difference), (count + 1) // 2
    figure, (panel,) = style.panels(1, 1, 0.9 + 0.22 * (half + len(bars) / 2))
    for k, row in enumerate(rows):
        is_left = k < half
        edge, depth = 0.8 if is_left else count + 0.2, 0.8 + len(bars) / 2 + (k if is_left else count - 1 - k)
        panel.plot(
            [ranks[k], ranks[k], edge], [0, depth, depth], "-", color=look(row["optimizer"])["color"], clip_on=False
        )
        text = f" {style.short(row['optimizer'], 28)} ({ranks[k]:.2f}) "
        panel.text(edge, depth, text, ha="right" if is_left else "left", va="center")
    for level, (first, last) in enumerate(bars, 1):
        panel.plot(
            [ranks[first] - 0.02, ranks[last] + 0.02], [level / 2] * 2, "-", color=style.INK, lw=3, clip_on=False
        )
    panel.set(xlim=(1, count), ylim=(half + len(bars) / 2 + 0.3, 0), yticks=[], xticks=range(1, count + 1))
    panel.xaxis.tick_top()
    panel.spines[["left", "bottom"]].set_visible(False)
    panel.spines["top"].set_visible(True)
    panel.set_title(f"Mean rank. A bar joins those within the critical difference, {difference:.2f}", loc="center")
    return image(figure, "Critical-difference diagram")


def _convergence(fetch: Fetch, look: style.Looks) -> Block:
    cases = grouped(fetch("FROM study_convergence"), "problem", "dimension")
    figure, axes = style.panels(min(len(cases), _MOST_PANELS), 2 if len(cases) in (2, 4) else 3, 2.4)
    for panel, ((problem, dimension), rows) in zip(axes, cases.items(), strict=False):
        for name, curve in list(grouped(rows, "optimizer").items())[:_MOST_OPTIMIZERS]:
            spent, low, middle, high = (
                np.array([row[key] for row in curve]) for key in ("evaluations", "low", "median", "high")
            )
            panel.plot(spent, middle, marker="o" * (len(curve) < 3), **look(name))
            panel.fill_between(spent, low, high, color=look(name)["color"], alpha=0.18, lw=0)
        panel.set(
            title=style.short(f"{problem}, {dimension} dimensions"), xlabel="evaluations", ylabel="error", yscale="log"
        )
        _plain_ticks(panel.xaxis, panel.yaxis)
    style.legend_below(figure)
    return image(figure, "Median error against evaluations, with a band between the quartiles")


def _plain_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_formatter(lambda value, _: f"{value / 1000:g}k" if 1000 <= value < 1e6 else f"{value:g}")
        axis.set_minor_formatter("")


def _run_times(fetch: Fetch, look: style.Looks) -> Block:
    cases = grouped(fetch("FROM study_runtimes"), "dimension")
    figure, axes = style.panels(min(len(cases), _MOST_PANELS), 3, 2.6, sharey=True)
    for panel, (dimension, rows) in zip(axes, cases.items(), strict=False):
        last = max(row["evaluations"] for row in rows)
        for name, curve in list(grouped(rows, "optimizer").items())[:_MOST_OPTIMIZERS]:
            spent, solved = ([row[key] for row in curve] for key in ("evaluations", "solved"))
            panel.step([*spent, last], [*solved, solved[-1]], where="post", **look(name))
        panel.set(
            title=f"Targets reached in {dimension} dimensions", xlabel="evaluations", xscale="log", ylim=(0, 1.02)
        )
        panel.grid()
        _plain_ticks(panel.xaxis)
    axes[0].set_ylabel("share of runs and targets")
    style.legend_below(figure)
    return image(figure, "Run-time distributions over targets")


def study(fetch: Fetch) -> Section | None:
    tables = [table for table in study_tables.tables(fetch) if table.rows or table.notes]
    if not tables:
        return None
    look = style.Looks(row["optimizer"] for row in fetch("SELECT DISTINCT optimizer FROM study_runs"))
    ranked = fetch("FROM study_ranks WHERE critical_difference IS NOT NULL ORDER BY mean_rank")
    blocks = [
        of_table(tables[0]),
        *([_critical_difference(ranked, look)] if ranked else []),
        *map(of_table, tables[1:]),
    ]
    cases = len(fetch("SELECT DISTINCT problem, dimension FROM study_runs"))
    note = "The error is the cost less the optimum, or less the best found. Targets run from 100 down to 1e-8."
    note += f" Convergence is drawn for {_MOST_PANELS} of the {cases} problems." * (cases > _MOST_PANELS)
    return Section("Optimiser study", note, [*blocks, _convergence(fetch, look), _run_times(fetch, look)])
