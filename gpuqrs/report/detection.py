"""Build the report's sections on detectors: leaderboard, records, timing, beat classes, heart rates and failures."""

import json
from typing import Any

import numpy as np

from gpuqrs._util.rows import FetchRows, Row, group_rows_by
from gpuqrs.analysis.leaderboard import UNRANKED_CAPTION, Leaderboard, record_notes
from gpuqrs.report import figures, style
from gpuqrs.report.blocks import Block, Cell, Section, image_block, pivot_block, table_block
from gpuqrs.report.tables import BEAT_CLASS_COLUMNS, DETECTION_COLUMNS, HEART_RATE_COLUMNS
from gpuqrs.scoring.annotations import CLASSES

_DETECTOR_NAME_SQL = "detector || if(lead = 'fused', ' (fused)', '')"
_MAX_LEADERBOARDS = 40
_MAX_CONFUSION_MATRICES = 24
_MAX_PANELS = 12
_MAX_DETECTOR_COLUMNS = 16
_MAX_RECORD_MATRIX_BYTES = 5_000_000  # as JSON in the page
_TIMING_BIN_MS = 8.3334  # three samples at 360 Hz


def _totals_block(rows: list[Row], heading: str, note: str = "") -> Block:
    """Tabulate the gross statistics in some rows of a leaderboard, with beat classes if any detector assigns them."""
    columns = {
        "detector": "name",
        "signals": "signals:,",
        "beats": "beats:,",
        **DETECTION_COLUMNS,
        "F1 interval": "f1_range:.2f",
        "error rate": "der:.3f",
        "timing, ms": "timing_error_ms:.2f",
        **(BEAT_CLASS_COLUMNS if any(row["veb_tp"] is not None for row in rows) else {}),
    }
    with_beats = [{**row, "beats": row["tp"] + row["fn"] if row["signals"] else None} for row in rows]
    return table_block(with_beats, columns, heading, note)


def leaderboard_section(fetch: FetchRows, leaderboards: list[Leaderboard]) -> Section | None:
    """Build the section with the leaderboards and the paired tests, or return None if there is no leaderboard."""
    if not leaderboards:
        return None
    blocks = [image_block(*plot)] if (plot := figures.plot_error_rates(fetch, leaderboards)) else []
    for leaderboard in leaderboards[:_MAX_LEADERBOARDS]:
        block = _totals_block(leaderboard.rows, leaderboard.title) if leaderboard.rows else Block(leaderboard.title)
        block.caveats = leaderboard.notes
        blocks.append(block)
        if leaderboard.unranked_rows:
            blocks.append(_totals_block(leaderboard.unranked_rows, "", f"{UNRANKED_CAPTION}."))
    pairs = fetch("SELECT * REPLACE (database || if(fused, ', leads fused', '') AS database) FROM comparisons")
    if pairs:
        columns = {
            "database": "database",
            "detector": "detector",
            "against": "other_detector",
            "records": "records:,",
            "F1 gain": "f1_difference:+.3f",
            "interval": "f1_difference_range:+.3f",
            "p (Holm)": "p_holm:.2g",
        }
        note = "Wilcoxon's signed-rank test on each record's errors."
        blocks.append(table_block(pairs, columns, "Paired comparisons", note).collapsed())
    note = "Gross statistics in percent. Intervals are 95%, by bootstrap over records."
    return Section(
        "Leaderboard", note + figures.truncation_note(len(leaderboards), _MAX_LEADERBOARDS, "leaderboards"), blocks
    )


def record_matrix(fetch: FetchRows) -> dict[str, Any] | None:
    """Return the data of the report's table of records against detectors, or None if there are no signals.

    A row has the database, the record and a cell for each detector: [tp, fp, fn], or [beats] where there are no
    labels. The page's script formats, sorts and filters them. Records with the most errors come first.
    """
    detectors = [
        row["name"] for row in fetch(f"SELECT DISTINCT {_DETECTOR_NAME_SQL} AS name FROM signals ORDER BY ALL")
    ]
    if not detectors:
        return None
    shown_detectors = detectors[:_MAX_DETECTOR_COLUMNS]
    # A detector that lacks one of a record's leads gets no counts, since its sum would look like a better result.
    counts_sql = f"""
        SELECT database, record, name, labelled,
            if(labelled, count(tp), count(beats)) = max(leads) AS has_all_leads,
            sum(tp)::BIGINT AS tp, sum(fp)::BIGINT AS fp, sum(fn)::BIGINT AS fn, sum(beats)::BIGINT AS beats
        FROM (SELECT *, {_DETECTOR_NAME_SQL} AS name, lead = 'fused' AS fused FROM (
            SELECT database, record, lead, detector, beats FROM signals
            UNION ALL BY NAME SELECT database, record, lead, detector, tp, fp, fn FROM scores))
        LEFT JOIN record_leads USING (database, record, fused) GROUP BY database, record, name, labelled"""
    max_records = _MAX_RECORD_MATRIX_BYTES // len('["",""' + ",[0]" * len(shown_detectors))  # no more can fit
    records = fetch(
        f"""
        WITH record_leads AS (
                SELECT database, record, lead = 'fused' AS fused, count(DISTINCT lead) AS leads,
                    bool_or(bool_or(labels != 'absent')) OVER (PARTITION BY database, record) AS labelled
                FROM signals GROUP BY database, record, fused),
            worst AS (
                SELECT database, record, bool_or(labelled) AS labelled, count(*) OVER () AS total,
                    coalesce(sum(fp + fn) FILTER (has_all_leads), 0) AS errors
                FROM ({counts_sql}) GROUP BY database, record
                ORDER BY labelled DESC, errors DESC, database, record LIMIT {max_records})
        SELECT database, record, total, list(name) AS names,
            list(if(has_all_leads, if(worst.labelled, [tp, fp, fn], [beats]), NULL)) AS counts
        FROM worst LEFT JOIN (FROM ({counts_sql}) WHERE list_contains(?, name)) USING (database, record)
        GROUP BY database, record, total, worst.labelled, errors
        ORDER BY worst.labelled DESC, errors DESC, database, record""",
        shown_detectors,
    )
    rows, size_bytes = [], 0
    for record in records:
        counts_by_detector = dict(zip(record["names"], record["counts"], strict=True))
        row = [record["database"], record["record"], *map(counts_by_detector.get, shown_detectors)]
        size_bytes += len(json.dumps(row, separators=(",", ":")))
        if size_bytes > _MAX_RECORD_MATRIX_BYTES:
            break
        rows.append(row)
    note, total = "", records[0]["total"]
    if len(rows) < total or shown_detectors != detectors:
        note = (
            f"Only {len(rows):,} of {total:,} records and {len(shown_detectors)} of {len(detectors)} detectors"
            " fit on this page."
        )
    return {"columns": ["database", "record", *shown_detectors], "rows": rows, "note": note}


def timing_section(fetch: FetchRows) -> Section | None:
    """Build the section on the timing errors of matched beats, or return None if there are no such beats."""
    bins = fetch(f"""
        SELECT database, {_DETECTOR_NAME_SQL} AS name, round(error_ms / {_TIMING_BIN_MS})::INT AS bin, count(*) AS beats
        FROM beats WHERE outcome = 'tp' GROUP BY ALL ORDER BY ALL""")
    histograms = group_rows_by(bins, "database", "name")
    if not histograms:
        return None
    figure, axes = style.make_panels(min(len(histograms), _MAX_PANELS), 4, 1.9, sharex=True, sharey=True)
    for panel, ((database, name), rows) in zip(axes, histograms.items(), strict=False):
        centres_ms = [row["bin"] * _TIMING_BIN_MS for row in rows]
        panel.bar(centres_ms, [row["beats"] for row in rows], 7.5, color=style.DETECTED_COLOUR, log=True)
        panel.set(title=f"{style.shorten(database, 26)}\n{style.shorten(name, 26)}", ylim=(0.5, None), xlim=(-160, 160))
        panel.yaxis.set_major_formatter("{x:,.0f}")
    axes[0].set_ylim(0.5, 2 * max(row["beats"] for row in bins))
    figure.supxlabel("detection minus reference, ms", size=9)
    figure.supylabel("beats", size=9)
    note = "Matched beats, on a logarithmic scale."
    if len(histograms) > _MAX_PANELS:
        note += f" The first {_MAX_PANELS} of {len(histograms)} are shown."
    blocks = [image_block(figure, "Histograms of timing error")]
    if plot := figures.plot_error_against_window(fetch):
        blocks.append(image_block(*plot))
    return Section("Timing", note, blocks, is_collapsed=True)


def confusion_section(fetch: FetchRows) -> Section | None:
    """Build the section with the confusion matrices of beat classes, or return None if no detector assigns any."""
    cells = fetch(
        f"SELECT database, {_DETECTOR_NAME_SQL} AS name, reference, called, sum(beats) AS beats"
        " FROM confusion ANTI JOIN (SELECT DISTINCT database, detector FROM signals WHERE NOT classes_kept)"
        " USING (database, detector) GROUP BY ALL ORDER BY ALL"
    )
    blocks, all_classes = [], [*CLASSES, "none"]
    matrices = list(group_rows_by(cells, "database", "name").items())
    for (database, name), rows in matrices[:_MAX_CONFUSION_MATRICES]:
        counts = {(row["reference"], row["called"]): row["beats"] for row in rows}
        reference_classes, called_classes = (
            [beat_class for beat_class in all_classes if any(row[side] == beat_class for row in rows)]
            for side in ("reference", "called")
        )
        matrix = np.array(
            [[counts.get((reference, called), 0) for called in called_classes] for reference in reference_classes]
        )
        blocks.append(
            Block(
                heading=f"{database}, {name}",
                columns=[
                    ("reference", False),
                    *((called.replace("none", "missed"), True) for called in called_classes),
                ],
                rows=[
                    [reference.replace("none", "no beat"), *(f"{count:,}" for count in row_counts)]
                    for reference, row_counts in zip(reference_classes, matrix, strict=True)
                ],
                shades=[[0.0, *row_counts / row_counts.sum()] for row_counts in matrix],
            )
        )
    note = "Rows are reference classes, and columns what the detector called them; shading is the share of the row."
    note += figures.truncation_note(len(matrices), _MAX_CONFUSION_MATRICES, "matrices")
    return Section("Beat classes", note, blocks, side_by_side=True, is_collapsed=True) if blocks else None


def _agreement_block(database: str, rows: list[Row]) -> Block:
    """Tabulate one database's rows of `agreement_summary` as a symmetric matrix of detectors."""
    names = sorted({row[side] for row in rows for side in ("detector", "other_detector")})
    truncation = figures.truncation_note(len(names), _MAX_DETECTOR_COLUMNS, "detectors")
    names = names[:_MAX_DETECTOR_COLUMNS]
    by_pair = {}
    for row in (row for row in rows if row["agreement"] is not None):
        cell = Cell(f"{row['agreement']:.2f}", min(np.log10(1 + 10 * (100 - row["agreement"])) / 3, 1))
        by_pair[row["detector"], row["other_detector"]] = by_pair[row["other_detector"], row["detector"]] = cell
    cells = {name: {other: by_pair.get((name, other), Cell("–")) for other in names} for name in names}
    note = "The percentage of beats that two lists share. On the diagonal, a detector's other leads meet its first."
    return pivot_block(f"{database}: agreement", note + truncation, [""], cells)


def _hrv_error_blocks(fetch: FetchRows) -> list[Block]:
    """Tabulate how far each detector's SDNN and RMSSD are from the reference's; return no block if there are none."""
    rows = fetch(f"""
        SELECT database, {_DETECTOR_NAME_SQL} AS name, count(sdnn_error_ms) AS signals,
            median(abs(sdnn_error_ms)) AS sdnn, max(abs(sdnn_error_ms)) AS worst_sdnn,
            median(abs(rmssd_error_ms)) AS rmssd, max(abs(rmssd_error_ms)) AS worst_rmssd
        FROM hrv WHERE sdnn_error_ms IS NOT NULL GROUP BY ALL ORDER BY database, rmssd, name""")
    columns = {"database": "database", "detector": "name", "signals": "signals:,"}
    columns |= {"SDNN, median": "sdnn:.2f", "SDNN, worst": "worst_sdnn:.1f"}
    columns |= {"RMSSD, median": "rmssd:.2f", "RMSSD, worst": "worst_rmssd:.1f"}
    note = "How far each measure of normal-to-normal intervals lies from the reference's, in ms."
    return [table_block(rows, columns, "Error in heart-rate variability", note)] if rows else []


def heart_rate_section(fetch: FetchRows) -> Section | None:
    """Build the section on heart rates, HRV and agreement between detectors, or return None if there are no signals."""
    rates = fetch("SELECT *, detector || if(fused, ' (fused)', '') AS name FROM rhythm_summary")
    if not rates:
        return None
    blocks = [
        table_block(rates, {"database": "database", "detector": "name", "labels": "labels", **HEART_RATE_COLUMNS})
    ]
    for database in sorted({row["database"] for row in rates if row["labels"] == "absent"}):
        blocks[0].caveats += [f"{database}: {note}" for note in record_notes(fetch, database)]
    blocks[0].note = "These need no labels, and say nothing of sensitivity."
    has_labels = any(row["labels"] != "absent" for row in rates)
    if has_labels:
        blocks += _hrv_error_blocks(fetch)
    for database, rows in group_rows_by(fetch("FROM agreement_summary"), "database").items():
        blocks.append(_agreement_block(database, rows))
    return Section("Heart rates and agreement", "", blocks, is_collapsed=has_labels)


def failures_section(fetch: FetchRows) -> Section | None:
    """Build the section that lists what failed and why, or return None if nothing did."""
    rows = fetch("FROM failures")
    if not rows:
        return None
    columns = {name: name for name in ("database", "record", "lead", "detector", "step", "reason")}
    note = "Totals leave these out, unless an earlier run has their results."
    return Section("Failures", note, [table_block(rows, columns)])
