"""Build the report's sections on noise stress, denoising, filter design and tuning."""

from typing import Any

import numpy as np

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs.analysis.leaderboard import UNRANKED_CAPTION, denoising_leaderboards, stress_leaderboards
from gpuqrs.filters.riesz import FREQUENCY_GRID, frequency_response
from gpuqrs.report import figures, style
from gpuqrs.report.blocks import Block, Cell, Section, image_block, pivot_block, table_block
from gpuqrs.scoring import uncertainty

_MAX_PANELS = 12
_MAX_DESIGN_FIGURES = 4
_MAX_DESIGN_OPTIMIZERS = 12  # in one figure
_MAX_STRESS_INTERVALS = 1000
_STRESS_KEY_COLUMNS = ("database", "fused", "schedule", "noise", "detector", "snr_db")
_MIN_GAP = 1e-6  # a smaller gap to the optimum is rounding, since the search ranks costs in float32


def _stress_intervals(fetch: FetchRows) -> dict[tuple[Any, ...], dict[str, float]]:
    """Compute bootstrap intervals over records for each detector in each noise at each SNR of the stress tests.

    They are keyed by `_STRESS_KEY_COLUMNS`, and only the first `_MAX_STRESS_INTERVALS` keys get any.
    """
    rows = fetch(f"""
        SELECT {", ".join(_STRESS_KEY_COLUMNS)}, list([tp, fp, fn] ORDER BY record) AS counts FROM (
            SELECT database, lead = 'fused' AS fused, coalesce(schedule, 'superseded') AS schedule, noise, detector,
                snr_db, record, sum(tp)::DOUBLE AS tp, sum(fp)::DOUBLE AS fp, sum(fn)::DOUBLE AS fn
            FROM stress GROUP BY ALL)
        GROUP BY ALL ORDER BY ALL LIMIT {_MAX_STRESS_INTERVALS}""")
    by_key = group_rows_by(rows, *_STRESS_KEY_COLUMNS)
    return {key: uncertainty.bootstrap_intervals(np.array(row["counts"])) for key, (row,) in by_key.items()}


def _stress_block(heading: str, note: str, rows: list[Row], intervals: dict[Any, dict[str, float]]) -> Block:
    """Tabulate F1 and its interval for each noise and detector against SNR.

    An interval covers all of a detector's signals, and so is left out where only the shared signals count.
    """
    cells: dict[tuple[str, str], dict[str, Cell]] = {}
    for row in rows:
        bounds = intervals.get(tuple(row[name] for name in _STRESS_KEY_COLUMNS), {})
        has_interval = row["complete"] and row["signals"] == row["shared_signals"] and "f1_low" in bounds
        interval = f" ({bounds['f1_low']:.1f} to {bounds['f1_high']:.1f})" if has_interval else ""
        cell = Cell("–") if row["f1"] is None else Cell(f"{row['f1']:.2f}{interval}", np.log10(101 - row["f1"]) / 2)
        cells.setdefault((row["noise"], row["name"]), {})[f"{row['snr_db']:g} dB"] = cell
    return pivot_block(heading, note, ["noise", "detector"], cells)


def stress_section(fetch: FetchRows) -> Section | None:
    """Build the section on detectors in added noise, or return None if the folder holds no stress test."""
    leaderboards = stress_leaderboards(fetch)
    if not leaderboards:
        return None
    plot, intervals = figures.plot_error_against_snr(fetch, leaderboards), _stress_intervals(fetch)
    blocks = [image_block(*plot)] if plot else []
    for leaderboard in leaderboards:
        title = leaderboard.title
        blocks.append(_stress_block(title, "", leaderboard.rows, intervals) if leaderboard.rows else Block(title))
        blocks[-1].caveats = leaderboard.notes
        if leaderboard.unranked_rows:
            blocks.append(_stress_block("", f"{UNRANKED_CAPTION}.", leaderboard.unranked_rows, {}))
    return Section("Noise stress", "Gross F1 in percent with noise added, and its 95% interval over records.", blocks)


def denoising_section(fetch: FetchRows) -> Section | None:
    """Build the section on the SNR that each denoiser reaches, or return None if there is no denoising study."""
    leaderboards = denoising_leaderboards(fetch)
    rows = [row for leaderboard in leaderboards for row in leaderboard.rows]
    if not rows:
        return None
    by_noise = group_rows_by(rows, "database", "noise")
    figure, axes = style.make_panels(min(len(by_noise), _MAX_PANELS), 3, 2.5)
    for panel, ((database, noise), noise_rows) in zip(axes, by_noise.items(), strict=False):
        sweep = [row for row in noise_rows if row["name"] == "fzp"]
        panel.plot([row["nu"] for row in sweep], [row["snr_db"] for row in sweep], "o-", ms=3, label="fzp")
        for row in (row for row in noise_rows if row["name"] == "none" and row["signals"]):
            panel.axhline(row["snr_db"], color=style.FALSE_COLOUR, ls="--", label="no filter")
        panel.set(title=style.shorten(f"{database}, {noise} noise"), xlabel="order ν", ylabel="SNR, dB")
    style.add_legend_below(figure)
    columns = {"database": "database", "noise": "noise", "denoiser": "denoiser", "signals": "signals:,"}
    means = table_block(rows, {**columns, "SNR, dB": "snr_db:.2f", "MSE, mV²": "mse:.4f"})
    means.caveats = [f"{leaderboard.title}: {note}" for leaderboard in leaderboards for note in leaderboard.notes]
    return Section(
        "Denoising",
        "Means over signals. Below the dashed line, filtering does harm.",
        [image_block(figure, "SNR against the fractional order"), means],
    )


def _design_figure_block(fetch: FetchRows, order: int, p: float) -> Block:
    """Plot each optimiser's best response, its error, its convergence and its final gaps on one design problem.

    The problem is to design a filter of this order whose magnitude follows ω to the power `p`. A run's gap is its cost
    over the optimum's, less one.
    """
    where_problem = 'WHERE "order" = ? AND p = ?'
    runs = group_rows_by(fetch(f"FROM design_runs {where_problem} ORDER BY optimizer, cost", order, p), "optimizer")
    (optimum,) = fetch(f"FROM design_references {where_problem} AND optimizer = 'cvxo'", order, p)
    curves = fetch(
        "SELECT optimizer, evaluations, median(cost) AS cost"
        f" FROM design_curves {where_problem} GROUP BY ALL ORDER BY ALL",
        order,
        p,
    )
    names = list(runs)[:_MAX_DESIGN_OPTIMIZERS]
    figure, (response_panel, error_panel, convergence_panel, gap_panel) = style.make_panels(4, 2, 2.7)
    line_style = style.LineStyles(names)
    response_panel.plot(
        FREQUENCY_GRID / np.pi, FREQUENCY_GRID**p, "--", color=style.INK_COLOUR, label="ideal", zorder=5, lw=0.9
    )
    for name in names:
        magnitude = np.abs(frequency_response(np.array(runs[name][0]["coefficients"])))
        response_panel.plot(FREQUENCY_GRID / np.pi, magnitude, **line_style(name))
        error_panel.plot(FREQUENCY_GRID / np.pi, magnitude - FREQUENCY_GRID**p, **line_style(name))
        curve = [row for row in curves if row["optimizer"] == name]
        log_gaps = [np.log10(max(row["cost"] / optimum["cost"] - 1, _MIN_GAP)) for row in curve]
        convergence_panel.plot([row["evaluations"] / 1000 for row in curve], log_gaps, **line_style(name))
    gap_panel.boxplot(
        [np.log10([max(run["gap"], _MIN_GAP) for run in runs[name]]) for name in names],
        medianprops={"color": style.FALSE_COLOUR},
    )
    gap_panel.set_xticks(
        range(1, len(names) + 1), [style.shorten(name, 16) for name in names], rotation=30 if len(names) > 5 else 0
    )
    response_panel.set(title=f"Order {order}, p = {p:g}: the best run's response", xlabel="ω / π", ylabel="magnitude")
    error_panel.set(title="Its error", xlabel="ω / π")
    convergence_panel.set(
        title="Convergence of the median run", xlabel="thousands of evaluations", ylabel="log10 of the gap"
    )
    gap_panel.set(title="Final gap to the optimum", ylabel="log10 of the gap")
    style.add_legend_below(figure)
    return image_block(figure, f"Responses, convergence and final gaps at order {order}, p = {p:g}")


def design_section(fetch: FetchRows) -> Section | None:
    """Build the section that compares optimisers on filter design, or return None if there are no such runs."""
    problems = fetch('SELECT "order", p FROM design_runs GROUP BY 1, 2 ORDER BY count(*) DESC, abs(p - 0.5), "order"')
    if not problems:
        return None
    key_columns = {"order": "order:d", "p": "p:g", "optimizer": "optimizer"}
    blocks = [_design_figure_block(fetch, row["order"], row["p"]) for row in problems[:_MAX_DESIGN_FIGURES]]
    for metric, title, digits in (("cost", "Cost", 6), ("mame_db", "MAME, dB", 2)):
        spread_columns = {name: f"{name}:.{digits}f" for name in ("best", "worst", "mean", "median")}
        rows = fetch("FROM design_summary WHERE metric = ?", metric)
        blocks.append(table_block(rows, {**key_columns, "runs": "runs:d", **spread_columns, "SD": "sd:.1e"}, title))
    if tests := fetch("FROM design_tests"):
        test_columns = {
            **key_columns,
            "against": "other_optimizer",
            "on": "metric",
            "p (Holm)": "p_holm:.2g",
            "Cliff's delta": "effect:+.2f",
        }
        test_note = "A delta of -1 means that every run of the first is lower."
        blocks.append(table_block(tests, test_columns, "Rank-sum tests", test_note))
    references = fetch('FROM design_references ORDER BY "order", p, cost')
    error_columns = {"cost": "cost:.6f", "MAME": "mame:.4f", "dB": "mame_db:.2f", "total error": "total_error:.2f"}
    blocks.append(table_block(references, {**key_columns, **error_columns}, "Direct designs"))
    note = "The gap is a run's cost over the optimum's, less one; under 1e-6 it is rounding."
    if len(problems) > _MAX_DESIGN_FIGURES:
        note += f" Figures are for {_MAX_DESIGN_FIGURES} of the {len(problems)} problems."
    return Section("Filter design", note, blocks)


def tuning_section(fetch: FetchRows) -> Section | None:
    """Build the section that lists each improvement during tuning, or return None if nothing was tuned."""
    rows = fetch("FROM tuning QUALIFY errors != coalesce(lag(errors) OVER (ORDER BY step), -1) ORDER BY step")
    columns = {"detector": "detector", "step": "step:d", "FP + FN": "errors:,", "parameters": "parameters"}
    note = "Each improvement on the fitted records. The held-out score is in tuned.json."
    return Section("Tuning", note, [table_block(rows, columns)]) if rows else None
