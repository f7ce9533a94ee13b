"""Build the report's section on an optimiser study.

A run's *error* is its cost less the optimum, or less the best cost found if the optimum is unknown. *Targets* are fixed
levels of error, from 100 down to 1e-8.
"""

from typing import Any

import numpy as np

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs.report import study_tables, style
from gpuqrs.report.blocks import Block, Section, image_block, terminal_table_block

_MAX_PANELS = 12
_MAX_OPTIMIZERS = 20


def _find_cliques(ranks: list[float], critical_difference: float) -> list[tuple[int, int]]:
    """Return the first and last index of each maximal run of sorted ranks that lie within the critical difference."""
    last_within = [max(k for k, other in enumerate(ranks) if other - rank < critical_difference) for rank in ranks]
    return [(k, last) for k, last in enumerate(last_within) if last > k and (k == 0 or last > last_within[k - 1])]


def _critical_difference_block(rows: list[Row], line_style: style.LineStyles) -> Block:
    """Draw the critical-difference diagram of rows of `study_ranks`, which are sorted by mean rank.

    The better half of the optimisers is labelled on the left. A bar joins those that do not differ significantly.
    """
    ranks, difference, count = [row["mean_rank"] for row in rows], rows[0]["critical_difference"], len(rows)
    cliques, left_count = _find_cliques(ranks, difference), (count + 1) // 2
    figure, (panel,) = style.make_panels(1, 1, 0.9 + 0.22 * (left_count + len(cliques) / 2))
    for k, row in enumerate(rows):
        is_left = k < left_count
        label_x = 0.8 if is_left else count + 0.2
        label_y = 0.8 + len(cliques) / 2 + (k if is_left else count - 1 - k)
        colour = line_style(row["optimizer"])["color"]
        panel.plot([ranks[k], ranks[k], label_x], [0, label_y, label_y], "-", color=colour, clip_on=False)
        label = f" {style.shorten(row['optimizer'], 28)} ({ranks[k]:.2f}) "
        panel.text(label_x, label_y, label, ha="right" if is_left else "left", va="center")
    for level, (first, last) in enumerate(cliques, 1):
        bar_x = [ranks[first] - 0.02, ranks[last] + 0.02]
        panel.plot(bar_x, [level / 2] * 2, "-", color=style.INK_COLOUR, lw=3, clip_on=False)
    panel.set(xlim=(1, count), ylim=(left_count + len(cliques) / 2 + 0.3, 0), yticks=[], xticks=range(1, count + 1))
    panel.xaxis.tick_top()
    panel.spines[["left", "bottom"]].set_visible(False)
    panel.spines["top"].set_visible(True)
    panel.set_title(f"Mean rank. A bar joins those within the critical difference, {difference:.2f}", loc="center")
    return image_block(figure, "Critical-difference diagram")


def _convergence_block(fetch: FetchRows, line_style: style.LineStyles) -> Block:
    """Plot each optimiser's median error and its quartiles against evaluations, in a panel for each problem."""
    problems = group_rows_by(fetch("FROM study_convergence"), "problem", "dimension")
    figure, axes = style.make_panels(min(len(problems), _MAX_PANELS), 2 if len(problems) in (2, 4) else 3, 2.4)
    for panel, ((problem, dimension), rows) in zip(axes, problems.items(), strict=False):
        for name, curve in list(group_rows_by(rows, "optimizer").items())[:_MAX_OPTIMIZERS]:
            evaluations, low, median, high = (
                np.array([row[column] for row in curve]) for column in ("evaluations", "low", "median", "high")
            )
            panel.plot(evaluations, median, marker="o" if len(curve) < 3 else "", **line_style(name))
            panel.fill_between(evaluations, low, high, color=line_style(name)["color"], alpha=0.18, lw=0)
        title = style.shorten(f"{problem}, {dimension} dimensions")
        panel.set(title=title, xlabel="evaluations", ylabel="error", yscale="log")
        _use_plain_ticks(panel.xaxis, panel.yaxis)
    style.add_legend_below(figure)
    return image_block(figure, "Median error against evaluations, with a band between the quartiles")


def _use_plain_ticks(*axes: Any) -> None:
    """Label the major ticks of some axes with plain numbers, such as 20k, and leave the minor ticks unlabelled."""
    for axis in axes:
        axis.set_major_formatter(lambda value, _: f"{value / 1000:g}k" if 1000 <= value < 1e6 else f"{value:g}")
        axis.set_minor_formatter("")


def _runtime_distribution_block(fetch: FetchRows, line_style: style.LineStyles) -> Block:
    """Plot the share of runs and targets that each optimiser reaches against evaluations, for each dimension."""
    by_dimension = group_rows_by(fetch("FROM study_runtimes"), "dimension")
    figure, axes = style.make_panels(min(len(by_dimension), _MAX_PANELS), 3, 2.6, sharey=True)
    for panel, (dimension, rows) in zip(axes, by_dimension.items(), strict=False):
        max_evaluations = max(row["evaluations"] for row in rows)
        for name, curve in list(group_rows_by(rows, "optimizer").items())[:_MAX_OPTIMIZERS]:
            evaluations, solved = ([row[column] for row in curve] for column in ("evaluations", "solved"))
            panel.step([*evaluations, max_evaluations], [*solved, solved[-1]], where="post", **line_style(name))
        panel.set(
            title=f"Targets reached in {dimension} dimensions", xlabel="evaluations", xscale="log", ylim=(0, 1.02)
        )
        panel.grid()
        _use_plain_ticks(panel.xaxis)
    axes[0].set_ylabel("share of runs and targets")
    style.add_legend_below(figure)
    return image_block(figure, "Run-time distributions over targets")


def study_section(fetch: FetchRows) -> Section | None:
    """Build the section with an optimiser study's tables and figures, or return None if there is no study."""
    tables = [table for table in study_tables.tabulate_study(fetch) if table.rows or table.notes]
    if not tables:
        return None
    line_style = style.LineStyles(row["optimizer"] for row in fetch("SELECT DISTINCT optimizer FROM study_runs"))
    blocks = [terminal_table_block(tables[0])]
    if ranked := fetch("FROM study_ranks WHERE critical_difference IS NOT NULL ORDER BY mean_rank"):
        blocks.append(_critical_difference_block(ranked, line_style))
    blocks += map(terminal_table_block, tables[1:])
    blocks += [_convergence_block(fetch, line_style), _runtime_distribution_block(fetch, line_style)]
    problem_count = len(fetch("SELECT DISTINCT problem, dimension FROM study_runs"))
    note = "The error is the cost less the optimum, or less the best found. Targets run from 100 down to 1e-8."
    if problem_count > _MAX_PANELS:
        note += f" Convergence is drawn for {_MAX_PANELS} of the {problem_count} problems."
    return Section("Optimiser study", note, blocks)
