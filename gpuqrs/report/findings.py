"""Write the sentences that open the report: who leads, whether that is significant, and where and why each errs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs._util.text import format_counted_noun
from gpuqrs.analysis.causes import CAUSE_PHRASES, OTHER_CAUSE
from gpuqrs.analysis.leaderboard import FITTED_MARK, INCOMPLETE_MARK, Leaderboard, stress_leaderboards
from gpuqrs.scoring.ranks import SIGNIFICANCE_LEVEL

_MAX_DATABASES = 6
_MAX_WEAKNESSES = 8  # over all databases
_MIN_CAUSE_SHARE = 0.05  # a cause is named if it accounts for this share of a detector's errors
# A rhythm is named if it has enough beats and errors, and its error rate is this many times that of the others.
_MIN_RHYTHM_BEATS = 200
_MIN_RHYTHM_ERRORS = 10
_MIN_RHYTHM_ERROR_RATIO = 3.0


class Finding(NamedTuple):
    """Hold one bullet point at the top of the report, and the points that are nested under it."""

    sentence: str
    details: Sequence[str] = ()


def _describe_significance(fetch: FetchRows, first: Row, second: Row) -> str:
    """Return a sentence on whether one detector's lead over another is significant by their paired test."""
    tests = fetch(
        "FROM comparisons WHERE database = ? AND fused = ? AND detector = ? AND other_detector = ?",
        *(first[name] for name in ("database", "fused", "detector")),
        second["detector"],
    )
    if not tests or tests[0]["p_holm"] is None:
        return "That lead has not been tested, for want of records."
    verdict = "is significant" if tests[0]["p_holm"] < SIGNIFICANCE_LEVEL else "is not significant"
    return (
        f"That lead {verdict} (p = {tests[0]['p_holm']:.2g} over {format_counted_noun(tests[0]['records'], 'record')})."
    )


def _describe_leader(fetch: FetchRows, rows: list[Row]) -> str:
    """Return sentences on the first detector in a leaderboard's rows, and on its lead over the second."""
    first, *others = rows
    database = f"{first['database']}, leads fused," if first["fused"] else first["database"]
    errors = format_counted_noun(first["fp"] + first["fn"], "error")
    score = f"F1 {first['f1']:.2f}, {errors} in {first['tp'] + first['fn']:,} beats"
    if "complete" not in first:  # The row is from the view `ranking`, and covers only the shared signals.
        score += f" of the {format_counted_noun(first['signals'], 'signal')} that all have"
    if not others:
        return f"On {database} {first['name']} has {score}."
    second = others[0]
    if second["f1"] == first["f1"]:
        return f"On {database} {first['name']} and {second['name']} tie for the lead: {score}."
    runner_up = f"{second['name']} ({second['fp'] + second['fn']:,})"
    significance = _describe_significance(fetch, first, second)
    return f"On {database} {first['name']} leads ({score}), ahead of {runner_up}. {significance}"


def _describe_weakness(fetch: FetchRows, row: Row) -> str:
    """Return sentences on a detector's main causes of error, worst record and worst rhythm; empty without errors."""
    key = row["database"], row["detector"], row["fused"]

    def error_shares_by(column: str) -> list[Row]:
        """Return each value of a column of `errors` with its share of the detector's errors, commonest first."""
        return fetch(
            f"SELECT {column} AS name, count(*) / sum(count(*)) OVER () AS share FROM errors"
            " WHERE database = ? AND detector = ? AND (lead = 'fused') = ? GROUP BY 1 ORDER BY 2 DESC, 1",
            *key,
        )

    causes, records = error_shares_by("cause"), error_shares_by("record")
    if not causes:
        return ""
    notable = [cause for cause in causes if cause["name"] != OTHER_CAUSE and cause["share"] >= _MIN_CAUSE_SHARE]
    main_causes = notable[:2] or causes[:1]
    reasons = " and ".join(f"{CAUSE_PHRASES[cause['name']]} ({cause['share']:.0%})" for cause in main_causes)
    text = f"{row['detector']} errs through {reasons}, and most on record {records[0]['name']}"
    text += f" ({records[0]['share']:.0%} of its errors)."
    rhythms = fetch(
        """
        SELECT *, (sum(errors) OVER () - errors) / nullif(sum(beats) OVER () - beats, 0) AS elsewhere
        FROM (SELECT rhythm, fp + fn AS errors, tp + fn AS beats FROM scores_by_rhythm
            WHERE database = ? AND detector = ? AND fused = ? AND rhythm IS NOT NULL)
        QUALIFY beats >= ? AND errors >= ? AND errors / beats >= ? * elsewhere ORDER BY errors / beats DESC LIMIT 1""",
        *(*key, _MIN_RHYTHM_BEATS, _MIN_RHYTHM_ERRORS, _MIN_RHYTHM_ERROR_RATIO),
    )
    for worst in rhythms:
        rates = f"{worst['errors'] / worst['beats']:.1%}, against {worst['elsewhere']:.2%} in the others"
        text += f" Its error rate in the rhythm {worst['rhythm']} is {rates}."
    return text


def _describe_hardest_noise(fetch: FetchRows) -> Iterator[str]:
    """Yield a sentence for each stress test, on the noise and SNR at which the best detector's F1 is lowest."""
    for leaderboard in stress_leaderboards(fetch)[:_MAX_DATABASES]:
        conditions = group_rows_by(
            [row for row in leaderboard.rows if row["f1"] is not None], "noise", "snr_db"
        ).values()
        if conditions:
            hardest = min(conditions, key=lambda rows: max(row["f1"] for row in rows))
            best = max(hardest, key=lambda row: row["f1"])
            opening = f"The hardest noise on {best['database']} is {best['noise']} at {best['snr_db']:g} dB"
            verb = "does best, with" if len(hardest) > 1 else "has"
            yield f"{opening}, where {best['name']} {verb} F1 {best['f1']:.2f}."


def _describe_best_optimizer(fetch: FetchRows) -> Iterator[str]:
    """Yield a finding on the optimiser with the best mean rank, if the folder holds a study that ranks several."""
    ranks = fetch("FROM study_ranks WHERE critical_difference IS NOT NULL ORDER BY mean_rank, optimizer")
    if ranks:
        first, second = ranks[:2]
        is_significant = second["mean_rank"] - first["mean_rank"] > first["critical_difference"]
        verdict = "significant" if is_significant else "not significant"
        yield (
            f"Over {first['problems']} problems {first['optimizer']} has the best mean rank, {first['mean_rank']:.2f}."
            f" Its lead over {second['optimizer']} is {verdict} by Nemenyi's test."
        )


def collect_findings(fetch: FetchRows, leaderboards: list[Leaderboard]) -> list[Finding]:
    """Return the findings on the leaderboards, then on the stress tests, and then on the optimiser study."""
    rows_with_f1 = ([row for row in leaderboard.rows if row["f1"] is not None] for leaderboard in leaderboards)
    rankings = list(filter(None, rows_with_f1))[:_MAX_DATABASES]
    findings = []
    for rows in rankings:
        weaknesses = (_describe_weakness(fetch, row) for row in rows[: _MAX_WEAKNESSES // len(rankings)])
        findings.append(Finding(_describe_leader(fetch, rows), list(filter(None, weaknesses))))
    return findings + list(map(Finding, (*_describe_hardest_noise(fetch), *_describe_best_optimizer(fetch))))


def footnote_legend(findings: list[Finding]) -> str:
    """Return a line that explains the footnote marks which appear in the findings."""
    meanings = {INCOMPLETE_MARK: "Incomplete", FITTED_MARK: "Fitted on some of these records or on this noise"}
    used_marks = (mark for mark in meanings if any(mark in finding.sentence for finding in findings))
    return " ".join(f"{mark} {meanings[mark]}." for mark in used_marks)
