"""The report's sections on noise, denoising, filter design and tuning."""

import numpy as np

from gpuqrs.filters.riesz import GRID, response
from gpuqrs.report import style
from gpuqrs.report.blocks import Block, Section, image, table
from gpuqrs.results import standings
from gpuqrs.results.display import Fetch, Row, grouped

_MOST_PANELS = 12
_MOST_PROBLEMS = 4
_RESOLUTION = 1e-6  # of a gap, since the search ranks costs in float32


def _look(names: list[str], name: str) -> dict[str, str]:
    """The same colour for a name in every panel."""
    turn, place = divmod(names.index(name), len(style.PALETTE))
    return {"color": style.PALETTE[place], "linestyle": ("-", "--", ":")[turn % 3], "label": style.short(name)}


def _stress_curves(rows: list[Row]) -> Block:
    cases = grouped(rows, "database", "fused", "schedule", "noise")
    names = sorted({row["detector"] for row in rows})[:30]
    figure, axes = style.panels(min(len(cases), _MOST_PANELS), 2 if len(cases) == 4 else 3, 2.6, sharey=True)
    for panel, ((database, fused, schedule, noise), own) in zip(axes, cases.items(), strict=False):
        for name, curve in grouped(own, "detector").items():
            if name in names:
                panel.plot(
                    [r["snr_db"] for r in curve], [r["f1"] for r in curve], marker="o", ms=3, **_look(names, name)
                )
        title = f"{database}, {noise} noise" + ", fused" * fused + f", {schedule}" * (schedule != "continuous")
        panel.set(title=style.short(title), xlabel="SNR, dB", ylabel="F1, %")
        panel.grid()
    lowest = min(99, *(row["f1"] for row in rows))
    axes[0].set_ylim(lowest - 0.05 * (100 - lowest), 100 + 0.04 * (100 - lowest))
    style.legend_below(figure)
    return image(figure, "F1 against SNR for each noise")


def stress(fetch: Fetch) -> Section | None:
    boards = standings.stress_boards(fetch)
    scored = [row for board in boards for row in board.rows if row["f1"] is not None]
    blocks = [_stress_curves(scored)] if scored else []
    case = {"noise": "noise", "detector": "name", "SNR, dB": "snr_db:g"}
    columns = {**case, "signals": "signals:,", "FP": "fp:,", "FN": "fn:,", "F1": "f1:.2f"}
    for board in boards:
        blocks.append(table(board.rows, columns, board.title) if board.rows else Block(board.title))
        blocks[-1].caveats = board.notes
        if board.apart:
            blocks.append(table(board.apart, columns, "", f"{standings.APART}."))
    return Section("Noise stress", "Gross F1 in percent, with noise added.", blocks) if boards else None


def denoising(fetch: Fetch) -> Section | None:
    boards = standings.denoising_boards(fetch)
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
    shape.plot(GRID / np.pi, GRID**p, "--", color=style.INK, label="ideal", zorder=5, lw=0.9)
    for name in names:
        magnitude = np.abs(response(np.array(runs[name][0]["coefficients"])))
        shape.plot(GRID / np.pi, magnitude, **_look(names, name))
        error.plot(GRID / np.pi, magnitude - GRID**p, **_look(names, name))
        own = [row for row in curves if row["optimizer"] == name]
        gaps = [np.log10(max(row["cost"] / optimum["cost"] - 1, _RESOLUTION)) for row in own]
        progress.plot([row["evaluations"] / 1000 for row in own], gaps, **_look(names, name))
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
