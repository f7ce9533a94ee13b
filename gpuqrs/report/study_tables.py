"""Build the tables of an optimiser study, which the terminal and the report both show."""

from collections.abc import Iterator

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs._util.text import format_counted_noun, format_name_list
from gpuqrs.report.tables import Table, tabulate

_SIGN_OF_OUTCOME = {"win": "+", "tie": "=", "loss": "−"}
_OPPOSITE_OUTCOME = {"win": "loss", "tie": "tie", "loss": "win"}


def _mean_cost_table(fetch: FetchRows, optimizers: list[str]) -> Table:
    """Tabulate each optimiser's mean final cost on each problem, with a sign for its test against the first one.

    The first of `optimizers` is the control: + marks one that is significantly better, and − worse.
    """
    control, outcomes = optimizers[0], {}
    for row in fetch("FROM study_tests WHERE ? IN (optimizer, other_optimizer)", control):
        if row["optimizer"] == control:
            outcomes[row["problem"], row["dimension"], row["other_optimizer"]] = _OPPOSITE_OUTCOME[row["outcome"]]
        else:
            outcomes[row["problem"], row["dimension"], row["optimizer"]] = row["outcome"]

    def format_cost(row: Row | None) -> str:
        """Format a row of `study_summary` as its mean ± SD and its sign, or as a dash if there is no row."""
        if row is None:
            return "-"
        sign = _SIGN_OF_OUTCOME.get(outcomes.get((row["problem"], row["dimension"], row["optimizer"]), ""), " ")
        return f"{row['mean']:.6g}" + ("" if row["sd"] is None else f" ± {row['sd']:.2g}") + f" {sign}"

    summary, body, notes = fetch("FROM study_summary"), [], []
    for (problem, dimension), rows in group_rows_by(summary, "problem", "dimension").items():
        by_optimizer = {row["optimizer"]: row for row in rows}
        budget = f"{max(row['evaluations'] for row in rows):,}"
        body.append([problem, str(dimension), budget, *(format_cost(by_optimizer.get(name)) for name in optimizers)])
    if outcomes:
        tallies = []
        for name in optimizers[1:]:
            against_control = [outcome for (_, _, optimizer), outcome in outcomes.items() if optimizer == name]
            tallies.append(" / ".join(str(against_control.count(outcome)) for outcome in _SIGN_OF_OUTCOME))
        body.append(["+ / = / −", "", "", "", *tallies])
        notes.append(f"+ and − are better and worse than {control}, by a rank-sum test at 5% with Holm's correction.")
    if len(run_counts := {row["runs"] for row in summary}) > 1:
        notes.append(f"The cells have from {min(run_counts)} to {max(run_counts)} runs.")
    title = f"Final cost: mean ± SD of {format_counted_noun(max(run_counts), 'run')}"
    headings = ["problem", "dimension", "evaluations", *optimizers]
    return Table(title, headings, body, [True] + [False] * (len(optimizers) + 2), notes)


def _rank_tables(fetch: FetchRows, ranks: list[Row]) -> Iterator[Table]:
    """Yield the optimisers' mean ranks with Friedman's test, and then the post-hoc tests."""
    first = ranks[0]
    if not first["problems"]:
        yield tabulate("Ranks", [], {}, ["Not ranked: there is no problem that every optimiser has."])
        return
    notes = []
    if first["friedman_p"] is not None:
        notes.append(
            f"Friedman's χ² is {first['friedman_statistic']:.2f}, p = {first['friedman_p']:.2g}."
            f" Nemenyi's critical difference at 5% is {first['critical_difference']:.2f}."
        )
    tally_columns = {name: f"{name}:," for name in ("wins", "ties", "losses")}
    columns = {"optimizer": "optimizer", "mean rank": "mean_rank:.2f", **tally_columns}
    yield tabulate(
        f"Ranks over {format_counted_noun(first['problems'], 'problem')}; wins are against all others",
        ranks,
        columns,
        notes,
    )
    pair_columns = {"optimizer": "optimizer", "against": "other_optimizer", "ranks apart": "rank_difference:+.2f"}
    test_columns = {"p (Nemenyi)": "p_nemenyi:.2g", "p (Holm)": "p_holm:.2g"}
    yield tabulate("Post-hoc tests", fetch("FROM study_posthoc"), pair_columns | test_columns)


def _centre_bias_table(fetch: FetchRows) -> Table:
    """Tabulate how much each optimiser's error grows, as a geometric mean, when optima are moved off the origin."""
    rows = fetch("""
        SELECT optimizer, count(*) AS problems, exp(avg(ln(ratio))) AS ratio,
            coalesce(list(DISTINCT problem) FILTER (biased), []) AS biased
        FROM study_bias GROUP BY ALL ORDER BY ratio DESC""")
    columns = {"optimizer": "optimizer", "problems": "problems:,", "error, shifted over centred": "ratio:.3g"}
    return tabulate(
        "Bias towards the origin",
        rows,
        {**columns, "biased on": lambda row: format_name_list(sorted(row["biased"])) or "-"},
    )


def tabulate_study(fetch: FetchRows) -> Iterator[Table]:
    """Yield an optimiser study's tables of mean costs, ranks and bias; nothing if the folder holds no study."""
    ranks = fetch("""
        FROM (SELECT DISTINCT optimizer FROM study_runs) LEFT JOIN study_ranks USING (optimizer)
            LEFT JOIN study_wins USING (optimizer)
        ORDER BY mean_rank, optimizer""")
    if ranks:
        yield _mean_cost_table(fetch, [row["optimizer"] for row in ranks])
        if len(ranks) > 1:
            yield from _rank_tables(fetch, ranks)
        yield _centre_bias_table(fetch)
