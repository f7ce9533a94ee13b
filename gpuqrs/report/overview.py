"""What a terminal or a notebook shows of a result folder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs._util.text import counted
from gpuqrs.analysis import leaderboard
from gpuqrs.report import study_tables
from gpuqrs.report.tables import BEAT_CLASSES, DETECTION, HEART_RATES, Table, cell, tabulate
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED

_MOST_PAIRS = 15


def _detector(row: Row) -> str:
    return row["detector"] + " (fused)" * row["fused"]


def _interval(name: str, style: str) -> Callable[[Row], str]:
    def text(row: Row) -> str:
        return "-" if row[f"{name}_low"] is None else f"{row[f'{name}_low']:{style}} to {row[f'{name}_high']:{style}}"

    return text


def _notes(notes: Sequence[str]) -> Table:
    return tabulate("Notes", [], {}, notes)


def _gross(title: str, rows: list[Row], with_signals: bool) -> Iterator[Table]:
    yield tabulate(
        title,
        [{**row, "beats": row["tp"] + row["fn"] if row["signals"] else None} for row in rows],
        {
            "detector": "name",
            **({"signals": "signals:,"} if with_signals else {}),
            "beats": "beats:,",
            **DETECTION,
            "error rate": "der:.3f",
            "timing ms": "timing_error_ms:.2f",
            "seconds": "seconds:.2f",
        },
    )


def _leaderboard(board: leaderboard.Board) -> Iterator[Table]:
    yield from _gross(
        f"{board.title}. Gross statistics, %", board.rows, any(r["signals"] != r["records"] for r in board.rows)
    )
    yield from _gross(f"{'' if board.rows else f'{board.title}. '}{leaderboard.APART}, %", board.apart, True)
    yield _notes(board.notes)
    scored = [row for row in board.rows if row["signals"]]
    averages = {"mean Se": "average_se:.2f", "mean +P": "average_ppv:.2f", "mean F1": "average_f1:.2f"}
    yield tabulate(
        "Accuracy, uncertainty and averages over signals, %",
        scored,
        {"detector": "name", "accuracy": "accuracy:.2f", "F1, 95% interval": _interval("f1", ".2f"), **averages},
    )
    labelling = [row for row in scored if row["veb_tp"] is not None]
    yield tabulate("Ventricular and supraventricular beats, %", labelling, {"detector": "name", **BEAT_CLASSES})


def evaluation(fetch: Fetch, _: ResultFolder) -> Iterator[Table]:
    boards = leaderboard.leaderboards(fetch)
    for (database, fused), board in boards.items():
        yield from _leaderboard(board)
        pairs = fetch("FROM comparisons WHERE database = ? AND fused = ? LIMIT ?", database, fused, _MOST_PAIRS)
        yield tabulate(
            "Paired by record",
            pairs,
            {
                "detector": _detector,
                "against": "other_detector",
                "records": "records:,",
                "F1 gain": "f1_difference:+.3f",
                "95% interval": _interval("f1_difference", "+.3f"),
                "p (Holm)": "p_holm:.2g",
            },
        )
    for rows in grouped(fetch("FROM rhythm_summary WHERE labels = 'absent'"), "database").values():
        database = rows[0]["database"]
        yield tabulate(f"{database}: no beat labels, so no sensitivity", rows, {"detector": _detector, **HEART_RATES})
        yield _notes(leaderboard.record_notes(fetch, database) if (database, False) not in boards else ())
        yield tabulate(
            "Agreement, %",
            fetch("FROM agreement_summary WHERE database = ?", database),
            {
                "between": "between",
                "detector": "detector",
                "and": "other_detector",
                "pairs": "pairs:,",
                "agreement": "agreement:.2f",
            },
        )


def _pivot(title: str, rows: list[Row], down: Mapping[str, str], across: str, value: str) -> Iterator[Table]:
    if not rows:
        return
    levels = sorted({row[across] for row in rows}, reverse=not isinstance(rows[0][across], str))
    lines: dict[tuple[str, ...], dict[Any, str]] = {}
    for row in rows:
        lines.setdefault(tuple(cell(row, spec) for spec in down.values()), {})[row[across]] = cell(row, value)
    headings = [*down, *(level if isinstance(level, str) else f"{level:g} dB" for level in levels)]
    body = ([*key, *(line.get(level, "-") for level in levels)] for key, line in lines.items())
    yield Table(title, headings, list(body), [True] * len(down) + [False] * len(levels))


def stress(fetch: Fetch, _: ResultFolder) -> Iterator[Table]:
    down = {"noise": "noise", "detector": "name"}
    for board in leaderboard.stress_boards(fetch):
        yield from _pivot(f"{board.title}. F1 against SNR, %", board.rows, down, "snr_db", "f1:.2f")
        yield from _pivot(f"{board.title}. {leaderboard.APART}: F1, %", board.apart, down, "snr_db", "f1:.2f")
        yield _notes(board.notes)


def denoising(fetch: Fetch, _: ResultFolder) -> Iterator[Table]:
    for board in leaderboard.denoising_boards(fetch):
        for what, value in (("SNR, dB", "snr_db:.2f"), ("MSE, mV²", "mse:.4f")):
            yield from _pivot(f"{board.title}: mean {what}", board.rows, {"denoiser": "denoiser"}, "noise", value)
        yield _notes(board.notes)


def design(fetch: Fetch, _: ResultFolder) -> Iterator[Table]:
    spread = {name: f"{name}:.6f" for name in ("best", "worst", "mean", "median")}
    problems = grouped(fetch("FROM design_summary WHERE metric = 'cost'"), "order", "p").values()
    for rows in problems:
        at, here = (rows[0]["order"], rows[0]["p"]), 'WHERE "order" = ? AND p = ?'
        references = fetch(f"FROM design_references {here}", *at)
        title = f"Order {at[0]}, p = {at[1]:g}: cost. The optimum is {references[0]['cost']:.6f}"
        yield tabulate(title, rows, {"optimizer": "optimizer", "runs": "runs:d", **spread, "SD": "sd:.1e"})
        typical = fetch(
            f"""
            SELECT optimizer, count(*) FILTER (gap <= 0.001) || '/' || count(*) AS reached,
                median(evaluations_to_optimum) AS evaluations, median(mame) AS mame, median(mame_db) AS mame_db,
                median(total_error) AS total_error, median(seconds) AS seconds
            FROM design_runs {here} GROUP BY ALL ORDER BY ALL""",
            *at,
        )
        errors = {"MAME": "mame:.4f", "dB": "mame_db:.2f", "total error": "total_error:.2f"}
        yield tabulate(
            "Medians",
            typical,
            {
                "optimizer": "optimizer",
                "within 0.1%": "reached:s",
                "evaluations to it": "evaluations:,.0f",
                **errors,
                "s a run": "seconds:.3f",
            },
        )
        if len(problems) == 1:
            yield tabulate("Direct designs", references, {"design": "optimizer", "cost": "cost:.6f", **errors})
            yield tabulate(
                "Rank-sum tests on cost",
                fetch("FROM design_tests WHERE metric = 'cost'"),
                {
                    "optimizer": "optimizer",
                    "against": "other_optimizer",
                    "p (Holm)": "p_holm:.2g",
                    "Cliff's delta": "effect:+.2f",
                },
            )


def tuning(_: Fetch, results: ResultFolder) -> Iterator[Table]:
    if not (results.holds("tuning") and results.folder.exists(TUNED)):
        return
    report = results.folder.read_json(TUNED)
    rows = [
        {"side": side.replace("_", " "), "records": len(report[side]["records"])}
        | {when: report[side][when]["fp"] + report[side][when]["fn"] for when in ("before", "after")}
        for side in ("fitted", "held_out")
    ]
    columns = {"": "side", "records": "records:,", "FP + FN before": "before:,", "FP + FN after": "after:,"}
    folds, spread = report.get("folds"), report.get("spread", {})
    notes = [f"Cross-validated in {folds} folds of patients. The parameters are fitted on all."] * bool(folds)
    yield tabulate(report["label"], rows, columns, notes)
    if spread and (folds or spread["runs"] > 1):
        errors = {"FP + FN, fitted": spread["fitted_errors"], "FP + FN, held out": spread["held_out_errors"]}
        lines = [{"name": name, **own} for name, own in (errors | spread["parameters"]).items()]
        ends = {name: f"{name}:.5g" for name in ("least", "median", "most")}
        yield tabulate(f"The spread over {counted(spread['runs'], 'run')}", lines, {"": "name", **ends})


TOPICS: dict[str, Callable[[Fetch, ResultFolder], Iterator[Table]]] = {
    "design": design,
    "study": lambda fetch, _: study_tables.tables(fetch),
    "evaluate": evaluation,
    "stress": stress,
    "denoise": denoising,
    "tune": tuning,
}
