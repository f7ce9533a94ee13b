"""The sentences that open the report: who leads, whether that is significant, and where and why each errs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs._util.text import counted
from gpuqrs.analysis import leaderboard
from gpuqrs.analysis.causes import OTHER, TITLES
from gpuqrs.scoring.ranks import LEVEL

_MOST_DATABASES, _MOST_WEAKNESSES = 6, 8
_WORTH_NAMING = 0.05  # share of the errors
_FEWEST_BEATS, _FEWEST_ERRORS, _WORSE = 200, 10, 3.0  # for a rhythm to be named


class Finding(NamedTuple):
    sentence: str
    details: Sequence[str] = ()


def _significance(fetch: Fetch, first: Row, second: Row) -> str:
    tests = fetch(
        "FROM comparisons WHERE database = ? AND fused = ? AND detector = ? AND other_detector = ?",
        *(first[name] for name in ("database", "fused", "detector")),
        second["detector"],
    )
    if not tests or tests[0]["p_holm"] is None:
        return "That lead has not been tested, for want of records."
    verdict = "is significant" if tests[0]["p_holm"] < LEVEL else "is not significant"
    return f"That lead {verdict} (p = {tests[0]['p_holm']:.2g} over {counted(tests[0]['records'], 'record')})."


def _standing(fetch: Fetch, rows: list[Row]) -> str:
    first, *others = rows
    place, errors = first["database"] + ", leads fused," * first["fused"], first["fp"] + first["fn"]
    score = f"F1 {first['f1']:.2f}, {counted(errors, 'error')} in {first['tp'] + first['fn']:,} beats"
    score += f" of the {counted(first['signals'], 'signal')} that all have" * ("complete" not in first)
    if not others:
        return f"On {place} {first['name']} has {score}."
    second = others[0]
    if second["f1"] == first["f1"]:
        return f"On {place} {first['name']} and {second['name']} tie for the lead: {score}."
    lead = f"On {place} {first['name']} leads ({score}), ahead of {second['name']} ({second['fp'] + second['fn']:,})."
    return f"{lead} {_significance(fetch, first, second)}"


def _weakness(fetch: Fetch, row: Row) -> str:
    own = row["database"], row["detector"], row["fused"]

    def commonest(column: str) -> list[Row]:
        return fetch(
            f"SELECT {column} AS name, count(*) / sum(count(*)) OVER () AS share FROM errors"
            " WHERE database = ? AND detector = ? AND (lead = 'fused') = ? GROUP BY 1 ORDER BY 2 DESC, 1",
            *own,
        )

    causes, records = commonest("cause"), commonest("record")
    if not causes:
        return ""
    named = [cause for cause in causes if cause["name"] != OTHER and cause["share"] >= _WORTH_NAMING][:2] or causes[:1]
    reasons = " and ".join(f"{TITLES[cause['name']]} ({cause['share']:.0%})" for cause in named)
    text = f"{row['detector']} errs through {reasons}, and most on record {records[0]['name']}"
    text += f" ({records[0]['share']:.0%} of its errors)."
    rhythms = fetch(
        """
        SELECT *, (sum(errors) OVER () - errors) / nullif(sum(beats) OVER () - beats, 0) AS elsewhere
        FROM (SELECT rhythm, fp + fn AS errors, tp + fn AS beats FROM scores_by_rhythm
            WHERE database = ? AND detector = ? AND fused = ? AND rhythm IS NOT NULL)
        QUALIFY beats >= ? AND errors >= ? AND errors / beats >= ? * elsewhere ORDER BY errors / beats DESC LIMIT 1""",
        *(*own, _FEWEST_BEATS, _FEWEST_ERRORS, _WORSE),
    )
    for worst in rhythms:
        rates = f"{worst['errors'] / worst['beats']:.1%}, against {worst['elsewhere']:.2%} in the others"
        text += f" Its error rate in the rhythm {worst['rhythm']} is {rates}."
    return text


def _in_noise(fetch: Fetch) -> Iterator[str]:
    for board in leaderboard.stress_boards(fetch)[:_MOST_DATABASES]:
        cases = grouped([row for row in board.rows if row["f1"] is not None], "noise", "snr_db").values()
        if cases:
            hardest = min(cases, key=lambda rows: max(row["f1"] for row in rows))
            best = max(hardest, key=lambda row: row["f1"])
            where = f"The hardest noise on {best['database']} is {best['noise']} at {best['snr_db']:g} dB"
            verb = "does best, with" if len(hardest) > 1 else "has"
            yield f"{where}, where {best['name']} {verb} F1 {best['f1']:.2f}."


def _optimizers(fetch: Fetch) -> Iterator[str]:
    ranks = fetch("FROM study_ranks WHERE critical_difference IS NOT NULL ORDER BY mean_rank, optimizer")
    if ranks:
        first, second = ranks[:2]
        is_clear = second["mean_rank"] - first["mean_rank"] > first["critical_difference"]
        yield (
            f"Over {first['problems']} problems {first['optimizer']} has the best mean rank, {first['mean_rank']:.2f}."
            f" Its lead over {second['optimizer']} is {'' if is_clear else 'not '}significant by Nemenyi's test."
        )


def findings_of(fetch: Fetch, boards: list[leaderboard.Board]) -> list[Finding]:
    scored = ([row for row in board.rows if row["f1"] is not None] for board in boards)
    ranked = list(filter(None, scored))[:_MOST_DATABASES]
    found = []
    for rows in ranked:
        weaknesses = (_weakness(fetch, row) for row in rows[: _MOST_WEAKNESSES // len(ranked)])
        found.append(Finding(_standing(fetch, rows), list(filter(None, weaknesses))))
    return found + list(map(Finding, (*_in_noise(fetch), *_optimizers(fetch))))


def legend_of(found: list[Finding]) -> str:
    meanings = {
        leaderboard.INCOMPLETE: "Incomplete",
        leaderboard.FITTED: "Fitted on some of these records or on this noise",
    }
    used = (mark for mark in meanings if any(mark in own.sentence for own in found))
    return " ".join(f"{mark} {meanings[mark]}." for mark in used)
