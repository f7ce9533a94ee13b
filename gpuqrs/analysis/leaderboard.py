"""Build the leaderboards that compare detectors, each with the notes that a reader needs beside it.

The terminal and the report both show these, so that neither can leave a caveat out.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs._util.text import format_counted_noun, format_name_list

INCOMPLETE_MARK = "*"  # follows the name of a detector that lacks some results
FITTED_MARK = "†"  # follows the name of a detector that was fitted on the data that it is scored on
UNRANKED_CAPTION = "Each on its own signals, so not to be compared"
_MAX_NOTES_OF_A_KIND = 50


@dataclass
class Leaderboard:
    """Hold one table of detectors' or denoisers' totals, with its title and its notes.

    `rows` cover the same signals, and so are comparable. Where the detectors were scored on different signals,
    `unranked_rows` has each one's totals over all of its own.
    """

    title: str
    rows: list[Row]
    notes: list[str]
    unranked_rows: list[Row] = field(default_factory=list)


def database_title(database: str, is_fused: bool) -> str:
    """Return a database's name, followed by a remark if the results are those of fused leads."""
    return f"{database}, leads fused" if is_fused else database


def detector_title(row: Row) -> str:
    """Return the name of a summary row's detector, followed by a remark if it ran on fused leads."""
    return f"{row['detector']} (fused)" if row["fused"] else row["detector"]


def _is_incomplete(row: Row) -> bool:
    """Return whether a detector's totals lack signals, leave out failed records or come from a stopped run."""
    return not row["complete"] or bool(row["failed_records"] or row["interrupted"])


def _with_marked_name(row: Row, summary_rows: Iterable[Row]) -> Row:
    """Add the column `name` to a row: its detector, with the footnote marks that any of `summary_rows` calls for."""
    summary_rows = list(summary_rows)
    marks = INCOMPLETE_MARK if any(map(_is_incomplete, summary_rows)) else ""
    if any(summary["fitted_records"] or summary.get("fitted_noise") for summary in summary_rows):
        marks += FITTED_MARK
    return {**row, "name": f"{detector_title(row)} {marks}".rstrip()}


def _merged_notes(rows: list[Row], *note_writers: Callable[[Row], str]) -> Iterator[str]:
    """Yield each distinct note on some summary rows once, naming all the detectors that it applies to.

    A note writer takes a row, and returns a sentence with {} in place of the detector, or an empty string.
    """
    for write_note in note_writers:
        by_text = group_rows_by([{"text": write_note(row), "detector": row["detector"]} for row in rows], "text")
        notes = [
            text.replace("{}", format_name_list(dict.fromkeys(row["detector"] for row in same_text)), 1)
            for text, same_text in by_text.items()
            if text
        ]
        yield from notes[:_MAX_NOTES_OF_A_KIND]
        if len(notes) > _MAX_NOTES_OF_A_KIND:
            yield f"and {format_counted_noun(len(notes) - _MAX_NOTES_OF_A_KIND, 'more note')} of that kind"


def _failed_note(row: Row) -> str:
    """Return the note for a detector that failed on some records, or an empty string."""
    count = row["failed_records"]
    text = (
        f"{INCOMPLETE_MARK} incomplete: the totals of {{}} leave out {format_counted_noun(count, 'record')} that failed"
    )
    return text if count else ""


def _interrupted_note(row: Row) -> str:
    """Return the note for a detector whose run stopped early, or an empty string."""
    text = f"{INCOMPLETE_MARK} incomplete: a run stopped before {{}} had every signal; the same command resumes it"
    return text if row["interrupted"] else ""


def _no_scores_note(row: Row) -> str:
    """Return the note for a detector that has no scores although no other note explains it, or an empty string."""
    is_unexplained = not (row["signals"] or row["failed_records"] or row["interrupted"] or row["missing_signals"])
    return f"{INCOMPLETE_MARK} incomplete: there are no scores for {{}}" if is_unexplained else ""


def _fitted_records_note(row: Row) -> str:
    """Return the note for a detector that was fitted on some of the scored records, or an empty string."""
    if not row["fitted_records"]:
        return ""
    share = f"{row['fitted_records']} of the {format_counted_noun(row['records'], 'record')}"
    return f"{FITTED_MARK} {{}}: fitted on {share} scored here, so expect less on new data"


def _fitted_noise_note(row: Row) -> str:
    """Return the note for a detector that was fitted on the noise of a stress test, or an empty string."""
    if not row["fitted_noise"]:
        return ""
    return f"{FITTED_MARK} {{}}: fitted on the noise {row['noise']}, so expect less in other noise"


def record_notes(fetch: FetchRows, database: str) -> list[str]:
    """Return notes on a database's doubtful records, which count in the totals all the same.

    These are the records whose files are missing, that the last run could not ingest, or that hold the same samples as
    another.
    """
    sql = "SELECT DISTINCT record FROM origins WHERE database = ? AND {} ORDER BY ALL"
    failed_to_ingest = (
        "NOT missing AND record IN (SELECT record FROM failures WHERE step = 'ingest' AND database = origins.database)"
    )
    note_by_condition = {
        "missing": "kept although the files are missing: {}. If they are gone for good, --prune withdraws them",
        failed_to_ingest: "kept from an earlier run, although the last one could not take them: {}",
    }
    notes = []
    for condition, note in note_by_condition.items():
        if records := [row["record"] for row in fetch(sql.format(condition), database)]:
            notes.append(note.format(f"{format_counted_noun(len(records), 'record')}, {format_name_list(records)}"))
    duplicates_sql = """
        SELECT string_agg(record, ' = ' ORDER BY record) AS names FROM (
            SELECT record, coalesce(content, checksum) AS digest FROM origins WHERE database = ?
            QUALIFY count(checksum) OVER (PARTITION BY digest) > 1)
        GROUP BY digest ORDER BY ALL"""
    if duplicates := [row["names"][:200] for row in fetch(duplicates_sql, database)]:
        notes.append(f"each of these files counts, although they hold the same samples: {format_name_list(duplicates)}")
    return notes


def _leaderboard_title(rows: list[Row]) -> str:
    """Return a title that names the database of some summary rows, its number of records and its kinds of labels."""
    labels = sorted({kind for row in rows if row["labels"] for kind in row["labels"].split(", ")})
    records = format_counted_noun(max(row["records"] for row in rows), "record")
    database = database_title(rows[0]["database"], rows[0]["fused"])
    return f"{database}: {records}, {', '.join(labels)} labels" if labels else f"{database}: nothing was scored"


def _build_leaderboard(totals: list[Row], ranked: list[Row], missing_examples: dict[str, list[str]]) -> Leaderboard:
    """Build one database's leaderboard from its rows of the views `summary` and `ranking`.

    `totals` cover each detector's own signals, and `ranked` the signals that all detectors have. `missing_examples`
    names a few of the signals that each detector lacks.
    """

    def missing_signals_note(row: Row) -> str:
        """Return the note for a detector that lacks signals which others have, or an empty string."""
        if not row["missing_signals"]:
            return ""
        all_signals = format_counted_noun(row["signals"] + row["missing_signals"], "signal")
        examples = format_name_list(missing_examples.get(row["detector"], []), row["missing_signals"])
        return f"{INCOMPLETE_MARK} incomplete: {{}}: missing {row['missing_signals']:,} of {all_signals} ({examples})"

    note_writers = (_failed_note, _interrupted_note, missing_signals_note, _no_scores_note, _fitted_records_note)
    notes = list(_merged_notes(totals, *note_writers))
    scored = [_with_marked_name(row, [row]) for row in totals if row["signals"]]
    unscored = [_with_marked_name(row, [row]) for row in totals if not row["signals"]]
    if all(row["complete"] for row in scored):
        return Leaderboard(_leaderboard_title(totals), scored + unscored, notes)
    unranked = sorted(scored, key=lambda row: row["detector"])
    if not ranked:
        reason = "not ranked: no signal was scored by every one of these detectors against the same labels"
        return Leaderboard(_leaderboard_title(totals), [], [reason, *notes], unranked + unscored)
    shared_signals = format_counted_noun(ranked[0]["signals"], "signal")
    title = f"{_leaderboard_title(ranked)}. Ranked on the {shared_signals} that all have"
    totals_by_detector = {row["detector"]: row for row in totals}
    rows = [_with_marked_name(row, [totals_by_detector[row["detector"]]]) for row in ranked]
    return Leaderboard(title, rows + unscored, notes, unranked)


def detection_leaderboards(fetch: FetchRows) -> dict[tuple[str, bool], Leaderboard]:
    """Return the leaderboards of an evaluation, by database and by whether leads are fused.

    Results on fused leads are ranked separately, because such a detector has seen more than the others.
    """
    totals = group_rows_by(fetch("FROM summary"), "database", "fused")
    any_missing = any(row["missing_signals"] for rows in totals.values() for row in rows)
    ranked = group_rows_by(fetch("FROM ranking") if any_missing else [], "database", "fused")
    examples_sql = """
        SELECT database, fused, detector, min(record || ' ' || lead, 5) AS signals FROM gaps GROUP BY ALL"""
    gaps = group_rows_by(fetch(examples_sql) if any_missing else [], "database", "fused")
    leaderboards = {}
    for key, rows in totals.items():
        missing_examples = {gap["detector"]: gap["signals"] for gap in gaps.get(key, [])}
        leaderboards[key] = _build_leaderboard(rows, ranked.get(key, []), missing_examples)
        leaderboards[key].notes += record_notes(fetch, rows[0]["database"])
    return leaderboards


_SCHEDULE_DESCRIPTIONS = {
    "continuous": "noise throughout",
    "nst": "noise from 5:00 on, for two minutes in every four",
    "superseded": "noise throughout, on a superseded SNR scale",
}


def _leaderboard_for_noise(rows: list[Row]) -> Leaderboard:
    """Build the leaderboard of one noise from its rows of `stress_summary`, one for each detector and SNR.

    If some rows lack signals, the scores of all are replaced by those on the shared signals. If no signal is shared,
    all the rows are unranked.
    """

    def missing_signals_note(row: Row) -> str:
        """Return the note for a detector that lacks signals at one SNR, or an empty string."""
        if not row["missing_signals"]:
            return ""
        count = format_counted_noun(row["missing_signals"], "signal")
        return f"{INCOMPLETE_MARK} incomplete: {{}} in {row['noise']}: missing {count} at {row['snr_db']:g} dB"

    noise, by_detector = rows[0]["noise"], group_rows_by(rows, "detector")
    incomplete_writers = (_failed_note, _interrupted_note, missing_signals_note, _no_scores_note)
    notes = list(_merged_notes(rows, *incomplete_writers, _fitted_records_note, _fitted_noise_note))
    seed_count, shared_count = max(row["seeds"] or 0 for row in rows), max(row["shared_signals"] for row in rows)
    marked = [_with_marked_name(row, by_detector[row["detector"]]) for row in rows]
    if seed_count > 1:
        notes.append(f"{noise}: {seed_count} seeds are pooled, and a signal counts once for each")
    if all(row["complete"] for row in rows if row["signals"]):
        return Leaderboard(noise, marked, notes)
    if not shared_count:
        return Leaderboard(noise, [], [f"{noise}: not comparable: no signal is in every cell", *notes], marked)
    notes.insert(
        0,
        f"{noise}: compared on the {format_counted_noun(shared_count, 'signal')} that every detector has at every SNR",
    )
    columns = ("signals", "fp", "fn", "f1")
    return Leaderboard(noise, [{**row, **{name: row[f"shared_{name}"] for name in columns}} for row in marked], notes)


def stress_leaderboards(fetch: FetchRows) -> list[Leaderboard]:
    """Return a leaderboard for each database and noise schedule, with rows for every noise, detector and SNR."""
    leaderboards = []
    for (database, _, schedule), rows in group_rows_by(
        fetch("FROM stress_summary"), "database", "fused", "schedule"
    ).items():
        merged = Leaderboard(f"{_leaderboard_title(rows)}; {_SCHEDULE_DESCRIPTIONS[schedule]}", [], [])
        if schedule == "superseded":
            merged.notes.append("gpuqrs set these SNRs on whole records, up to 4 dB too mildly; run `stress` again")
        for one_noise in map(_leaderboard_for_noise, group_rows_by(rows, "noise").values()):
            merged.rows += one_noise.rows
            merged.unranked_rows += one_noise.unranked_rows
            merged.notes += [note for note in one_noise.notes if note not in merged.notes]
        merged.notes += record_notes(fetch, database)
        leaderboards.append(merged)
    return leaderboards


def denoising_leaderboards(fetch: FetchRows) -> list[Leaderboard]:
    """Return a leaderboard of denoisers for each database, with means over the signals that all have in each noise."""
    leaderboards = []
    for database, rows in group_rows_by(fetch("FROM denoising_summary"), "database").items():
        columns = ("signals", "snr_db", "mse")
        shared: list[Row] = [{**row, **{name: row[f"shared_{name}"] for name in columns}} for row in rows]
        notes = [
            f"incomplete: in {noise}, {format_name_list(row['denoiser'] for row in incomplete)} lack some signals;"
            f" the means are over the {incomplete[0]['shared_signals']:,} that all have"
            for noise, incomplete in group_rows_by([row for row in rows if not row["complete"]], "noise").items()
        ]
        leaderboards.append(Leaderboard(database, shared, notes + record_notes(fetch, database)))
    return leaderboards
