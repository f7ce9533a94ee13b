"""Build the tables that a terminal or a notebook shows of a result folder."""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs._util.text import format_counted_noun
from gpuqrs.analysis.leaderboard import (
    UNRANKED_CAPTION,
    Leaderboard,
    denoising_leaderboards,
    detection_leaderboards,
    detector_title,
    record_notes,
    stress_leaderboards,
)
from gpuqrs.report import study_tables
from gpuqrs.report.tables import BEAT_CLASS_COLUMNS, DETECTION_COLUMNS, HEART_RATE_COLUMNS, Table, format_cell, tabulate
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.ownership import TUNED_FILE

_MAX_PAIRS = 15
_MAX_DETECTORS = 50  # with more detectors than this, a table shows only a few
_FEW_DETECTORS = 10


def _few_detectors(rows: list[Row], view: str, results: ResultFolder, order: str) -> tuple[list[Row], list[str]]:
    """Return the rows to show, and a note on how to see the rest if those are only the first few detectors' rows.

    `view` has all the rows. `order` says what the first detectors are, such as "best".
    """
    names = list(dict.fromkeys(row["detector"] for row in rows))
    if len(names) <= _MAX_DETECTORS:
        return rows, []
    command = f'gpuqrs query {shlex.quote(results.folder.url)} "FROM {view}" --format csv'
    note = f"the {order} {_FEW_DETECTORS} of {len(names):,} detectors are shown; for all: {command}"
    return [row for row in rows if row["detector"] in names[:_FEW_DETECTORS]], [note]


def _shortened(leaderboard: Leaderboard, view: str, results: ResultFolder) -> Leaderboard:
    """Return a leaderboard whose rows are best first, cut down to a few detectors if it has many."""
    rows, notes = _few_detectors(leaderboard.rows, view, results, "best")
    unranked_rows, unranked_notes = _few_detectors(leaderboard.unranked_rows, view, results, "first")
    if notes and unranked_notes:
        names = {row["detector"] for row in rows}
        unranked_rows = [row for row in leaderboard.unranked_rows if row["detector"] in names]
    return Leaderboard(leaderboard.title, rows, leaderboard.notes + (notes or unranked_notes), unranked_rows)


def _interval_formatter(name: str, number_format: str) -> Callable[[Row], str]:
    """Return a function that formats a row's columns NAME_low and NAME_high as an interval."""

    def format_interval(row: Row) -> str:
        """Format the row's interval, with a dash if it has none."""
        low = row[f"{name}_low"]
        return "-" if low is None else f"{low:{number_format}} to {row[f'{name}_high']:{number_format}}"

    return format_interval


def _notes_table(notes: Sequence[str]) -> Table:
    """Return a table without rows, which prints as just its notes."""
    return tabulate("Notes", [], {}, notes)


def _gross_statistics_table(title: str, rows: list[Row], with_signal_count: bool) -> Table:
    """Tabulate the gross statistics in some rows of a leaderboard."""
    return tabulate(
        title,
        [{**row, "beats": row["tp"] + row["fn"] if row["signals"] else None} for row in rows],
        {
            "detector": "name",
            **({"signals": "signals:,"} if with_signal_count else {}),
            "beats": "beats:,",
            **DETECTION_COLUMNS,
            "error rate": "der:.3f",
            "timing ms": "timing_error_ms:.2f",
            "seconds": "seconds:.2f",
        },
    )


def _leaderboard_tables(leaderboard: Leaderboard) -> Iterator[Table]:
    """Yield a leaderboard's gross statistics, its notes, its averages over signals and its scores on beat classes."""
    has_several_leads = any(row["signals"] != row["records"] for row in leaderboard.rows)
    yield _gross_statistics_table(f"{leaderboard.title}. Gross statistics, %", leaderboard.rows, has_several_leads)
    title_prefix = "" if leaderboard.rows else f"{leaderboard.title}. "
    yield _gross_statistics_table(f"{title_prefix}{UNRANKED_CAPTION}, %", leaderboard.unranked_rows, True)
    yield _notes_table(leaderboard.notes)
    scored = [row for row in leaderboard.rows if row["signals"]]
    columns: dict[str, Any] = {"detector": "name", "accuracy": "accuracy:.2f"}
    columns["F1, 95% interval"] = _interval_formatter("f1", ".2f")
    columns |= {"mean Se": "average_se:.2f", "mean +P": "average_ppv:.2f", "mean F1": "average_f1:.2f"}
    yield tabulate("Accuracy, uncertainty and averages over signals, %", scored, columns)
    classifiers = [row for row in scored if row["veb_tp"] is not None]
    yield tabulate("Ventricular and supraventricular beats, %", classifiers, {"detector": "name", **BEAT_CLASS_COLUMNS})


def _evaluation_tables(fetch: FetchRows, results: ResultFolder) -> Iterator[Table]:
    """Yield the leaderboards with their paired tests, and then heart rates and agreement where there are no labels."""
    leaderboards = detection_leaderboards(fetch)
    for (database, is_fused), leaderboard in leaderboards.items():
        yield from _leaderboard_tables(_shortened(leaderboard, "summary", results))
        pairs = fetch("FROM comparisons WHERE database = ? AND fused = ? LIMIT ?", database, is_fused, _MAX_PAIRS)
        yield tabulate(
            "Paired by record",
            pairs,
            {
                "detector": detector_title,
                "against": "other_detector",
                "records": "records:,",
                "F1 gain": "f1_difference:+.3f",
                "95% interval": _interval_formatter("f1_difference", "+.3f"),
                "p (Holm)": "p_holm:.2g",
            },
        )
    unlabelled = group_rows_by(fetch("FROM rhythm_summary WHERE labels = 'absent'"), "database")
    agreement_sql = "FROM agreement_summary WHERE list_contains(?, database)"
    agreement = group_rows_by(fetch(agreement_sql, list(unlabelled)) if unlabelled else [], "database")
    for database, rows in unlabelled.items():
        title = f"{database}: no beat labels, so no sensitivity"
        shown, notes = _few_detectors(rows, "rhythm_summary", results, "first")
        yield tabulate(title, shown, {"detector": detector_title, **HEART_RATE_COLUMNS}, notes)
        names = {row["detector"] for row in shown}
        pairs = [
            row for row in agreement.get(database, []) if not notes or {row["detector"], row["other_detector"]} <= names
        ]
        yield _notes_table(record_notes(fetch, database) if (database, False) not in leaderboards else ())
        yield tabulate(
            "Agreement, %",
            pairs,
            {
                "between": "between",
                "detector": "detector",
                "and": "other_detector",
                "pairs": "pairs:,",
                "agreement": "agreement:.2f",
            },
        )


def _pivot_table(
    title: str, rows: list[Row], key_columns: Mapping[str, str], pivot_column: str, value_spec: str
) -> Iterator[Table]:
    """Yield a table with a row for each key and a column for each value of `pivot_column`, unless there are no rows.

    Pivot values that are text are sorted upwards. Numbers are taken to be SNRs in dB, and are sorted downwards.
    """
    if not rows:
        return
    levels = sorted({row[pivot_column] for row in rows}, reverse=not isinstance(rows[0][pivot_column], str))
    cells_by_key: dict[tuple[str, ...], dict[Any, str]] = {}
    for row in rows:
        key = tuple(format_cell(row, spec) for spec in key_columns.values())
        cells_by_key.setdefault(key, {})[row[pivot_column]] = format_cell(row, value_spec)
    headings = [*key_columns, *(level if isinstance(level, str) else f"{level:g} dB" for level in levels)]
    body = [[*key, *(cells.get(level, "-") for level in levels)] for key, cells in cells_by_key.items()]
    yield Table(title, headings, body, [True] * len(key_columns) + [False] * len(levels))


def _stress_tables(fetch: FetchRows, results: ResultFolder) -> Iterator[Table]:
    """Yield the tables of each stress test: F1 for each noise and detector against SNR."""
    key_columns = {"noise": "noise", "detector": "name"}
    for whole in stress_leaderboards(fetch):
        by_detector = group_rows_by(whole.rows, "detector").values()
        if len(by_detector) > _MAX_DETECTORS:  # The best have the highest F1, summed over noises and SNRs.
            best_first = sorted(by_detector, key=lambda rows: -sum(row["f1"] or 0 for row in rows))
            whole.rows = [row for rows in best_first for row in rows]
        leaderboard = _shortened(whole, "stress_summary", results)
        title = f"{leaderboard.title}. F1 against SNR, %"
        yield from _pivot_table(title, leaderboard.rows, key_columns, "snr_db", "f1:.2f")
        unranked_title = f"{leaderboard.title}. {UNRANKED_CAPTION}: F1, %"
        yield from _pivot_table(unranked_title, leaderboard.unranked_rows, key_columns, "snr_db", "f1:.2f")
        yield _notes_table(leaderboard.notes)


def _denoising_tables(fetch: FetchRows, _: ResultFolder) -> Iterator[Table]:
    """Yield the tables of a denoising study: the mean SNR and MSE of each denoiser in each noise."""
    for leaderboard in denoising_leaderboards(fetch):
        for metric, value_spec in (("SNR, dB", "snr_db:.2f"), ("MSE, mV²", "mse:.4f")):
            title = f"{leaderboard.title}: mean {metric}"
            yield from _pivot_table(title, leaderboard.rows, {"denoiser": "denoiser"}, "noise", value_spec)
        yield _notes_table(leaderboard.notes)


def _design_tables(fetch: FetchRows, _: ResultFolder) -> Iterator[Table]:
    """Yield the optimisers' costs and medians for each order and p of a filter design.

    If there is only one such problem, the direct designs and the rank-sum tests follow.
    """
    spread_columns = {name: f"{name}:.6f" for name in ("best", "worst", "mean", "median")}
    problems = group_rows_by(fetch("FROM design_summary WHERE metric = 'cost'"), "order", "p")
    where_problem = 'WHERE "order" = ? AND p = ?'
    for (order, p), rows in problems.items():
        references = fetch(f"FROM design_references {where_problem}", order, p)
        title = f"Order {order}, p = {p:g}: cost. The optimum is {references[0]['cost']:.6f}"
        yield tabulate(title, rows, {"optimizer": "optimizer", "runs": "runs:d", **spread_columns, "SD": "sd:.1e"})
        medians = fetch(
            f"""
            SELECT optimizer, count(*) FILTER (gap <= 0.001) || '/' || count(*) AS reached,
                median(evaluations_to_optimum) AS evaluations, median(mame) AS mame, median(mame_db) AS mame_db,
                median(total_error) AS total_error, median(seconds) AS seconds
            FROM design_runs {where_problem} GROUP BY ALL ORDER BY ALL""",
            order,
            p,
        )
        error_columns = {"MAME": "mame:.4f", "dB": "mame_db:.2f", "total error": "total_error:.2f"}
        yield tabulate(
            "Medians",
            medians,
            {
                "optimizer": "optimizer",
                "within 0.1%": "reached:s",
                "evaluations to it": "evaluations:,.0f",
                **error_columns,
                "s a run": "seconds:.3f",
            },
        )
        if len(problems) == 1:
            yield tabulate("Direct designs", references, {"design": "optimizer", "cost": "cost:.6f", **error_columns})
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


def _tuning_tables(_: FetchRows, results: ResultFolder) -> Iterator[Table]:
    """Yield a tuned detector's errors before and after tuning, and their spread if there were several runs."""
    if not (results.has_dataset("tuning") and results.folder.exists(TUNED_FILE)):
        return
    tuned = results.folder.read_json(TUNED_FILE)
    rows = [
        {"split": split.replace("_", " "), "records": len(tuned[split]["records"])}
        | {when: tuned[split][when]["fp"] + tuned[split][when]["fn"] for when in ("before", "after")}
        for split in ("fitted", "held_out")
    ]
    columns = {"": "split", "records": "records:,", "FP + FN before": "before:,", "FP + FN after": "after:,"}
    folds, spread = tuned.get("folds"), tuned.get("spread", {})
    notes = [f"Cross-validated in {folds} folds of patients. The parameters are fitted on all."] if folds else []
    yield tabulate(tuned["label"], rows, columns, notes)
    if spread and (folds or spread["runs"] > 1):
        errors = {"FP + FN, fitted": spread["fitted_errors"], "FP + FN, held out": spread["held_out_errors"]}
        spread_rows = [{"name": name, **quantiles} for name, quantiles in (errors | spread["parameters"]).items()]
        spread_columns = {name: f"{name}:.5g" for name in ("least", "median", "most")}
        yield tabulate(
            f"The spread over {format_counted_noun(spread['runs'], 'run')}", spread_rows, {"": "name", **spread_columns}
        )


# From the name of a job to the function that yields the tables of its results
TABLES_BY_JOB: dict[str, Callable[[FetchRows, ResultFolder], Iterator[Table]]] = {
    "design": _design_tables,
    "study": lambda fetch, _: study_tables.tabulate_study(fetch),
    "evaluate": _evaluation_tables,
    "stress": _stress_tables,
    "denoise": _denoising_tables,
    "tune": _tuning_tables,
}
