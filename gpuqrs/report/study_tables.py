"""The tables of an optimiser study, which the terminal and the report both show."""

from collections.abc import Iterator

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs._util.text import counted, listed
from gpuqrs.report.tables import Table, tabulate

_SIGNS = {"win": "+", "tie": "=", "loss": "−"}
_MIRRORED = {"win": "loss", "tie": "tie", "loss": "win"}


def _means(fetch: Fetch, names: list[str]) -> Table:
    """Each optimiser is set against the first."""
    outcomes = {}
    for row in fetch("FROM study_tests WHERE ? IN (optimizer, other_optimizer)", names[0]):
        is_first = row["optimizer"] == names[0]
        other = row["other_optimizer" if is_first else "optimizer"]
        outcomes[row["problem"], row["dimension"], other] = _MIRRORED[row["outcome"]] if is_first else row["outcome"]

    def cell(row: Row | None) -> str:
        if row is None:
            return "-"
        sign = _SIGNS.get(outcomes.get((row["problem"], row["dimension"], row["optimizer"]), ""), " ")
        return f"{row['mean']:.6g}" + ("" if row["sd"] is None else f" ± {row['sd']:.2g}") + f" {sign}"

    summary, lines = fetch("FROM study_summary"), []
    for (problem, dimension), rows in grouped(summary, "problem", "dimension").items():
        by_name = {row["optimizer"]: row for row in rows}
        budget = f"{max(row['evaluations'] for row in rows):,}"
        lines.append([problem, str(dimension), budget, *(cell(by_name.get(name)) for name in names)])
    counts = (
        [sum(key[2] == name and own == kind for key, own in outcomes.items()) for kind in _SIGNS] for name in names[1:]
    )
    lines += [["+ / = / −", "", "", "", *(" / ".join(map(str, own)) for own in counts)]] * bool(outcomes)
    notes = [f"+ and − are better and worse than {names[0]}, by a rank-sum test at 5% with Holm's correction."] * bool(
        outcomes
    )
    if len(runs := {row["runs"] for row in summary}) > 1:
        notes.append(f"The cells have from {min(runs)} to {max(runs)} runs.")
    headings = ["problem", "dimension", "evaluations", *names]
    return Table(
        f"Final cost: mean ± SD of {counted(max(runs), 'run')}",
        headings,
        lines,
        [True] + [False] * (len(names) + 2),
        notes,
    )


def _ranks(fetch: Fetch, ranks: list[Row]) -> Iterator[Table]:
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
    tallies = {name: f"{name}:," for name in ("wins", "ties", "losses")}
    columns = {"optimizer": "optimizer", "mean rank": "mean_rank:.2f", **tallies}
    yield tabulate(
        f"Ranks over {counted(first['problems'], 'problem')}; wins are against all others", ranks, columns, notes
    )
    pair = {"optimizer": "optimizer", "against": "other_optimizer", "ranks apart": "rank_difference:+.2f"}
    tests = {"p (Nemenyi)": "p_nemenyi:.2g", "p (Holm)": "p_holm:.2g"}
    yield tabulate("Post-hoc tests", fetch("FROM study_posthoc"), pair | tests)


def _bias(fetch: Fetch) -> Table:
    rows = fetch("""
        SELECT optimizer, count(*) AS problems, exp(avg(ln(ratio))) AS ratio,
            coalesce(list(DISTINCT problem) FILTER (biased), []) AS biased
        FROM study_bias GROUP BY ALL ORDER BY ratio DESC""")
    columns = {"optimizer": "optimizer", "problems": "problems:,", "error, shifted over centred": "ratio:.3g"}
    return tabulate(
        "Bias towards the origin", rows, {**columns, "biased on": lambda row: listed(sorted(row["biased"])) or "-"}
    )


def tables(fetch: Fetch) -> Iterator[Table]:
    ranks = fetch("""
        FROM (SELECT DISTINCT optimizer FROM study_runs) LEFT JOIN study_ranks USING (optimizer)
            LEFT JOIN study_wins USING (optimizer)
        ORDER BY mean_rank, optimizer""")
    if ranks:
        yield _means(fetch, [row["optimizer"] for row in ranks])
        if len(ranks) > 1:
            yield from _ranks(fetch, ranks)
        yield _bias(fetch)
