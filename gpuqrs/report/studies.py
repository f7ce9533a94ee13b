"""The report's sections on noise, denoising, filter design and tuning."""

from typing import Any

import numpy as np

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs.analysis import leaderboard
from gpuqrs.filters.riesz import GRID, response
from gpuqrs.report import figures, style
from gpuqrs.report.blocks import Block, Cell, Section, image, pivot, table
from gpuqrs.scoring import uncertainty

_MOST_PANELS = 12
_MOST_PROBLEMS = 4
_MOST_INTERVALS = 1000
_CASE = ("database", "fused", "schedule", "noise", "detector", "snr_db")
_RESOLUTION = 1e-6  # of a gap, since the search ranks costs in float32


def _stress_intervals(fetch: Fetch) -> dict[tuple[Any, ...], dict[str, float]]:
    rows = fetch(f"""
        SELECT {", ".join(_CASE)}, list([tp, fp, fn] ORDER BY record) AS counts FROM (
            SELECT database, lead = 'fused' AS fused, coalesce(schedule, 'superseded') AS schedule, noise, detector,
                snr_db, record, sum(tp)::DOUBLE AS tp, sum(fp)::DOUBLE AS fp, sum(fn)::DOUBLE AS fn
            FROM stress GROUP BY ALL)
        GROUP BY ALL ORDER BY ALL LIMIT {_MOST_INTERVALS}""")
    return {key: uncertainty.intervals(np.array(row["counts"])) for key, (row,) in grouped(rows, *_CASE).items()}


def _stress_pivot(heading: str, note: str, rows: list[Row], intervals: dict[Any, dict[str, float]]) -> Block:
    """An interval is of all a detector's signals, and so is left out where only the shared ones count."""
    cells: dict[tuple[str, str], dict[str, Cell]] = {}
    for row in rows:
        own = intervals.get(tuple(row[name] for name in _CASE), {})
        is_whole = row["complete"] and row["signals"] == row["shared_signals"] and "f1_low" in own
        span = f" ({own['f1_low']:.1f} to {own['f1_high']:.1f})" if is_whole else ""
        cell = Cell("–") if row["f1"] is None else Cell(f"{row['f1']:.2f}{span}", np.log10(101 - row["f1"]) / 2)
        cells.setdefault((row["noise"], row["name"]), {})[f"{row['snr_db']:g} dB"] = cell
    return pivot(heading, note, ["noise", "detector"], cells)


def stress(fetch: Fetch) -> Section | None:
    boards = leaderboard.stress_boards(fetch)
    if not boards:
        return None
    drawing, intervals = figures.against_noise(fetch, boards), _stress_intervals(fetch)
    blocks = [image(*drawing)] if drawing else []
    for board in boards:
        blocks.append(_stress_pivot(board.title, "", board.rows, intervals) if board.rows else Block(board.title))
        blocks[-1].caveats = board.notes
        if board.apart:
            blocks.append(_stress_pivot("", f"{leaderboard.APART}.", board.apart, {}))
    return Section("Noise stress", "Gross F1 in percent with noise added, and its 95% interval over records.", blocks)


def denoising(fetch: Fetch) -> Section | None:
    boards = leaderboard.denoising_boards(fetch)
    rows = [row for board in boards for row in board.rows]
    if not rows:
        return None
    cases = grouped(rows, "database", "noise")
    figure, axes = style.panels(min(len(cases), _MOST_PANELS), 3, 2.5)
    for panel, ((database, noise), own) in zip(axes, cases.items(), strict=False):
        sweep = [row for row in own if row["name"] == "fzp"]
        panel.plot([row["nu"] for row in sweep], [row["snr_db"] for row in sweep], "o-", ms=3, label="fzp")
        for row in (row for row in own if row["name"] == "none" and row["signals"]):
            panel.axhline(row["snr_db"], color=style.FALSE, ls="--", label="no filter")
        panel.set(title=style.short(f"{database}, {noise} noise"), xlabel="order ν", ylabel="SNR, dB")
    style.legend_below(figure)
    columns = {"database": "database", "noise": "noise", "denoiser": "denoiser", "signals": "signals:,"}
    means = table(rows, {**columns, "SNR, dB": "snr_db:.2f", "MSE, mV²": "mse:.4f"})
    means.caveats = [f"{board.title}: {note}" for board in boards for note in board.notes]
    return Section(
        "Denoising",
        "Means over signals. Below the dashed line, filtering does harm.",
        [image(figure, "SNR against the fractional order"), means],
    )


def _problem(fetch: Fetch, order: int, p: float) -> Block:
    here = 'WHERE "order" = ? AND p = ?'
    runs = grouped(fetch(f"FROM design_runs {here} ORDER BY optimizer, cost", order, p), "optimizer")
    (optimum,) = fetch(f"FROM design_references {here} AND optimizer = 'cvxo'", order, p)
    curves = fetch(
        f"SELECT optimizer, evaluations, median(cost) AS cost FROM design_curves {here} GROUP BY ALL ORDER BY ALL",
        order,
        p,
    )
    names, (figure, (shape, error, progress, boxes)) = list(runs)[:12], style.panels(4, 2, 2.7)
    look = style.Looks(names)
    shape.plot(GRID / np.pi, GRID**p, "--", color=style.INK, label="ideal", zorder=5, lw=0.9)
    for name in names:
        magnitude = np.abs(response(np.array(runs[name][0]["coefficients"])))
        shape.plot(GRID / np.pi, magnitude, **look(name))
        error.plot(GRID / np.pi, magnitude - GRID**p, **look(name))
        own = [row for row in curves if row["optimizer"] == name]
        gaps = [np.log10(max(row["cost"] / optimum["cost"] - 1, _RESOLUTION)) for row in own]
        progress.plot([row["evaluations"] / 1000 for row in own], gaps, **look(name))
    boxes.boxplot(
        [np.log10([max(run["gap"], _RESOLUTION) for run in runs[name]]) for name in names],
        medianprops={"color": style.FALSE},
    )
    boxes.set_xticks(
        range(1, len(names) + 1), [style.short(name, 16) for name in names], rotation=30 * (len(names) > 5)
    )
    shape.set(title=f"Order {order}, p = {p:g}: the best run's response", xlabel="ω / π", ylabel="magnitude")
    error.set(title="Its error", xlabel="ω / π")
    progress.set(title="Convergence of the median run", xlabel="thousands of evaluations", ylabel="log10 of the gap")
    boxes.set(title="Final gap to the optimum", ylabel="log10 of the gap")
    style.legend_below(figure)
    return image(figure, f"Responses, convergence and final gaps at order {order}, p = {p:g}")


def design(fetch: Fetch) -> Section | None:
    problems = fetch('SELECT "order", p FROM design_runs GROUP BY 1, 2 ORDER BY count(*) DESC, abs(p - 0.5), "order"')
    if not problems:
        return None
    key = {"order": "order:d", "p": "p:g", "optimizer": "optimizer"}
    blocks = [_problem(fetch, row["order"], row["p"]) for row in problems[:_MOST_PROBLEMS]]
    for metric, title, digits in (("cost", "Cost", 6), ("mame_db", "MAME, dB", 2)):
        spread = {name: f"{name}:.{digits}f" for name in ("best", "worst", "mean", "median")}
        rows = fetch("FROM design_summary WHERE metric = ?", metric)
        blocks.append(table(rows, {**key, "runs": "runs:d", **spread, "SD": "sd:.1e"}, title))
    tests = fetch("FROM design_tests")
    if tests:
        blocks.append(
            table(
                tests,
                {
                    **key,
                    "against": "other_optimizer",
                    "on": "metric",
                    "p (Holm)": "p_holm:.2g",
                    "Cliff's delta": "effect:+.2f",
                },
                "Rank-sum tests",
                "A delta of -1 means that every run of the first is lower.",
            )
        )
    blocks.append(
        table(
            fetch('FROM design_references ORDER BY "order", p, cost'),
            {**key, "cost": "cost:.6f", "MAME": "mame:.4f", "dB": "mame_db:.2f", "total error": "total_error:.2f"},
            "Direct designs",
        )
    )
    note = f" Figures are for {_MOST_PROBLEMS} of the {len(problems)} problems." * (len(problems) > _MOST_PROBLEMS)
    return Section(
        "Filter design",
        f"The gap is a run's cost over the optimum's, less one; under 1e-6 it is rounding.{note}",
        blocks,
    )


def tuning(fetch: Fetch) -> Section | None:
    rows = fetch("FROM tuning QUALIFY errors != coalesce(lag(errors) OVER (ORDER BY step), -1) ORDER BY step")
    columns = {"detector": "detector", "step": "step:d", "FP + FN": "errors:,", "parameters": "parameters"}
    note = "Each improvement on the fitted records. The held-out score is in tuned.json."
    return Section("Tuning", note, [table(rows, columns)]) if rows else None
