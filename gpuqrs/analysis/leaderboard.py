"""The tables that compare detectors, with all that a reader must know beside them.

The terminal and the report both show these, so that neither can leave a caveat out.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs._util.text import counted, listed

INCOMPLETE, FITTED = "*", "†"
APART = "Each on its own signals, so not to be compared"


@dataclass
class Board:
    """`rows` are comparable. `apart` has each detector's totals on its own signals, where those differ."""

    title: str
    rows: list[Row]
    notes: list[str]
    apart: list[Row] = field(default_factory=list)


def _has_gap(row: Row) -> bool:
    return not row["complete"] or bool(row["failed_records"] or row["interrupted"])


def _named(row: Row, about: Iterable[Row]) -> Row:
    """With a `name` that carries the marks of the notes on `about`."""
    about = list(about)
    marks = INCOMPLETE * any(map(_has_gap, about))
    marks += FITTED * any(own["fitted_records"] or own.get("fitted_noise") for own in about)
    return {**row, "name": f"{row['detector']}{' (fused)' * row['fused']} {marks}".rstrip()}


def _notes(rows: list[Row], *writers: Callable[[Row], str]) -> Iterator[str]:
    """Each writer gives a sentence with {} for the detector, or nothing. Equal sentences are said once."""
    for write in writers:
        sentences = grouped([{"text": write(row), "detector": row["detector"]} for row in rows], "text")
        for text, same in sentences.items():
            if text:
                yield text.replace("{}", listed(dict.fromkeys(row["detector"] for row in same)), 1)


def _failed(row: Row) -> str:
    count = row["failed_records"]
    text = f"{INCOMPLETE} incomplete: the totals of {{}} leave out {counted(count, 'record')} that failed"
    return text if count else ""


def _interrupted(row: Row) -> str:
    text = f"{INCOMPLETE} incomplete: a run stopped before {{}} had every signal; the same command resumes it"
    return text if row["interrupted"] else ""


def _empty(row: Row) -> str:
    unexplained = not (row["signals"] or row["failed_records"] or row["interrupted"] or row["missing_signals"])
    return f"{INCOMPLETE} incomplete: there are no scores for {{}}" if unexplained else ""


def _fitted(row: Row) -> str:
    share = f"{row['fitted_records']} of the {counted(row['records'], 'record')}"
    return f"{FITTED} {{}}: fitted on {share} scored here, so expect less on new data" if row["fitted_records"] else ""


def _fitted_noise(row: Row) -> str:
    return (
        f"{FITTED} {{}}: fitted on the noise {row['noise']}, so expect less in other noise"
        if row["fitted_noise"]
        else ""
    )


def record_notes(fetch: Fetch, database: str) -> list[str]:
    """Records that are counted although their files could not be checked, or are copies of each other."""
    sql = "SELECT DISTINCT record FROM origins WHERE database = ? AND {} ORDER BY ALL"
    unread = (
        "NOT missing AND record IN (SELECT record FROM failures WHERE step = 'ingest' AND database = origins.database)"
    )
    sentences = {
        "missing": "kept although the files are missing: {}. If they are gone for good, --prune withdraws them",
        unread: "kept from an earlier run, although the last one could not take them: {}",
    }
    found = {text: [row["record"] for row in fetch(sql.format(test), database)] for test, text in sentences.items()}
    notes = [text.format(f"{counted(len(names), 'record')}, {listed(names)}") for text, names in found.items() if names]
    copies = """
        SELECT string_agg(record, ' = ' ORDER BY record) AS names FROM origins WHERE database = ?
        GROUP BY coalesce(content, checksum) HAVING count(checksum) > 1 ORDER BY ALL"""
    if twins := [row["names"][:200] for row in fetch(copies, database)]:
        notes.append(f"each of these files counts, although they hold the same samples: {listed(twins)}")
    return notes


def _title(rows: list[Row]) -> str:
    labels = sorted({kind for row in rows if row["labels"] for kind in row["labels"].split(", ")})
    records = counted(max(row["records"] for row in rows), "record")
    place = rows[0]["database"] + ", leads fused" * rows[0]["fused"]
    return f"{place}: {records}, {', '.join(labels)} labels" if labels else f"{place}: nothing was scored"


def _leaderboard(own: list[Row], ranked: list[Row], gaps: dict[str, list[str]]) -> Board:
    def lacking(row: Row) -> str:
        whole = counted(row["signals"] + row["missing_signals"], "signal")
        text = f"{INCOMPLETE} incomplete: {{}}: missing {row['missing_signals']:,} of {whole}"
        return f"{text} ({listed(gaps.get(row['detector'], []), row['missing_signals'])})" * bool(
            row["missing_signals"]
        )

    by_name = {row["detector"]: row for row in own}
    notes = list(_notes(own, _failed, _interrupted, lacking, _empty, _fitted))
    scored = [_named(row, [row]) for row in own if row["signals"]]
    unscored = [_named(row, [row]) for row in own if not row["signals"]]
    if all(row["complete"] for row in scored):
        return Board(_title(own), scored + unscored, notes)
    apart = sorted(scored, key=lambda row: row["detector"])
    if not ranked:
        reason = "not ranked: no signal was scored by every one of these detectors against the same labels"
        return Board(_title(own), [], [reason, *notes], apart + unscored)
    title = f"{_title(ranked)}. Ranked on the {counted(ranked[0]['signals'], 'signal')} that all have"
    return Board(title, [_named(row, [by_name[row["detector"]]]) for row in ranked] + unscored, notes, apart)


def leaderboards(fetch: Fetch) -> dict[tuple[str, bool], Board]:
    """By database, and by whether leads are fused: a fused detector has seen more than the others."""
    totals = grouped(fetch("FROM summary"), "database", "fused")
    uneven = any(row["missing_signals"] for rows in totals.values() for row in rows)
    ranked = grouped(fetch("FROM ranking") if uneven else [], "database", "fused")
    examples = """
        SELECT database, fused, detector, min(record || ' ' || lead, 5) AS signals FROM gaps GROUP BY ALL"""
    gaps = grouped(fetch(examples) if uneven else [], "database", "fused")
    boards = {}
    for key, own in totals.items():
        boards[key] = _leaderboard(own, ranked.get(key, []), {r["detector"]: r["signals"] for r in gaps.get(key, [])})
        boards[key].notes += record_notes(fetch, own[0]["database"])
    return boards


_SCHEDULES = {
    "continuous": "noise throughout",
    "nst": "noise from 5:00 on, for two minutes in every four",
    "superseded": "noise throughout, on a superseded SNR scale",
}


def _one_noise(rows: list[Row]) -> Board:
    def lacking(row: Row) -> str:
        text = f"{INCOMPLETE} incomplete: {{}} in {row['noise']}: missing {counted(row['missing_signals'], 'signal')}"
        return f"{text} at {row['snr_db']:g} dB" if row["missing_signals"] else ""

    noise, by_detector = rows[0]["noise"], grouped(rows, "detector")
    notes = list(_notes(rows, _failed, _interrupted, lacking, _empty, _fitted, _fitted_noise))
    seeds, shared = max(row["seeds"] or 0 for row in rows), max(row["shared_signals"] for row in rows)
    named = [_named(row, by_detector[row["detector"]]) for row in rows]
    if seeds > 1:
        notes.append(f"{noise}: {seeds} seeds are pooled, and a signal counts once for each")
    if all(row["complete"] for row in rows if row["signals"]):
        return Board(noise, named, notes)
    if not shared:
        return Board(noise, [], [f"{noise}: not comparable: no signal is in every cell", *notes], named)
    notes.insert(0, f"{noise}: compared on the {counted(shared, 'signal')} that every detector has at every SNR")
    columns = ("signals", "fp", "fn", "f1")
    return Board(noise, [{**row, **{name: row[f"shared_{name}"] for name in columns}} for row in named], notes)


def stress_boards(fetch: Fetch) -> list[Board]:
    """By database and schedule, each with rows for every noise, detector and SNR."""
    boards = []
    for (database, _, schedule), rows in grouped(fetch("FROM stress_summary"), "database", "fused", "schedule").items():
        board = Board(f"{_title(rows)}; {_SCHEDULES[schedule]}", [], [])
        if schedule == "superseded":
            board.notes.append("gpuqrs set these SNRs on whole records, up to 4 dB too mildly; run `stress` again")
        for part in map(_one_noise, grouped(rows, "noise").values()):
            board.rows += part.rows
            board.apart += part.apart
            board.notes += [note for note in part.notes if note not in board.notes]
        board.notes += record_notes(fetch, database)
        boards.append(board)
    return boards


def denoising_boards(fetch: Fetch) -> list[Board]:
    """By database. Means are over the signals that every denoiser has in that noise."""
    boards = []
    for database, rows in grouped(fetch("FROM denoising_summary"), "database").items():
        columns = ("signals", "snr_db", "mse")
        shared: list[Row] = [{**row, **{name: row[f"shared_{name}"] for name in columns}} for row in rows]
        notes = [
            f"incomplete: in {noise}, {listed(row['denoiser'] for row in lacking)} lack some signals;"
            f" the means are over the {lacking[0]['shared_signals']:,} that all have"
            for noise, lacking in grouped([row for row in rows if not row["complete"]], "noise").items()
        ]
        boards.append(Board(database, shared, notes + record_notes(fetch, database)))
    return boards
