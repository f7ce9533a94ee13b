"""The report's sections on detectors."""

import json
from typing import Any

import numpy as np

from gpuqrs._util.rows import Fetch, Row, grouped
from gpuqrs.analysis import leaderboard
from gpuqrs.report import figures, style
from gpuqrs.report.blocks import Block, Cell, Section, image, pivot, table
from gpuqrs.report.tables import BEAT_CLASSES, DETECTION, HEART_RATES
from gpuqrs.scoring.annotations import CLASSES

_NAME = "detector || if(lead = 'fused', ' (fused)', '')"
_MOST_PANELS = 12
_MOST_COLUMNS = 16
_MOST_BYTES = 5_000_000


def _totals(rows: list[Row], heading: str, note: str = "") -> Block:
    columns = {
        "detector": "name",
        "signals": "signals:,",
        "beats": "beats:,",
        **DETECTION,
        "F1 interval": "f1_range:.2f",
        "error rate": "der:.3f",
        "timing, ms": "timing_error_ms:.2f",
        **(BEAT_CLASSES if any(row["veb_tp"] is not None for row in rows) else {}),
    }
    counted = [{**row, "beats": row["tp"] + row["fn"] if row["signals"] else None} for row in rows]
    return table(counted, columns, heading, note)


def leaderboard_section(fetch: Fetch, boards: list[leaderboard.Board]) -> Section | None:
    if not boards:
        return None
    blocks = [image(*drawing)] if (drawing := figures.error_rates(fetch, boards)) else []
    for board in boards[:40]:
        blocks.append(_totals(board.rows, board.title) if board.rows else Block(board.title))
        blocks[-1].caveats = board.notes
        if board.apart:
            blocks.append(_totals(board.apart, "", f"{leaderboard.APART}."))
    pairs = fetch("SELECT * REPLACE (database || if(fused, ', leads fused', '') AS database) FROM comparisons")
    if pairs:
        blocks.append(
            table(
                pairs,
                {
                    "database": "database",
                    "detector": "detector",
                    "against": "other_detector",
                    "records": "records:,",
                    "F1 gain": "f1_difference:+.3f",
                    "interval": "f1_difference_range:+.3f",
                    "p (Holm)": "p_holm:.2g",
                },
                "Paired comparisons",
                "Wilcoxon's signed-rank test on each record's errors.",
            ).folded()
        )
    return Section("Leaderboard", "Gross statistics in percent. Intervals are 95%, by bootstrap over records.", blocks)


def record_matrix(fetch: Fetch) -> dict[str, Any] | None:
    """For each record and detector [tp, fp, fn], or where there are no labels [beats]. The page does the rest."""
    names = [row["name"] for row in fetch(f"SELECT DISTINCT {_NAME} AS name FROM signals ORDER BY ALL")]
    if not names:
        return None
    shown = names[:_MOST_COLUMNS]
    # A sum over fewer leads than the others have would look like a better result.
    rows = fetch(f"""
        SELECT database, record, bool_or(labelled) AS labelled, list(name) AS names, list(counts) AS counts,
            coalesce(sum(counts[2] + counts[3]), 0) AS errors
        FROM (
            SELECT database, record, name, labelled,
                if(count(if(labelled, tp, beats)) = max(leads),
                    if(labelled, [sum(tp), sum(fp), sum(fn)], [sum(beats)])::BIGINT[], NULL) AS counts
            FROM (
                SELECT database, record, tp, fp, fn, beats, {_NAME} AS name,
                    bool_or(tp IS NOT NULL) OVER (PARTITION BY database, record) AS labelled,
                    count(DISTINCT lead) OVER (PARTITION BY database, record, lead = 'fused') AS leads
                FROM signals LEFT JOIN scores USING (database, record, lead, detector))
            GROUP BY database, record, name, labelled)
        GROUP BY database, record ORDER BY labelled DESC, errors DESC, database, record""")
    kept, size = [], 0
    for row in rows:
        line = [row["database"], row["record"], *map(dict(zip(row["names"], row["counts"], strict=True)).get, shown)]
        size += len(json.dumps(line, separators=(",", ":")))
        if size > _MOST_BYTES:
            break
        kept.append(line)
    whole = len(kept) == len(rows) and shown == names
    cut = f"Only {len(kept):,} of {len(rows):,} records and {len(shown)} of {len(names)} detectors fit on this page."
    return {"columns": ["database", "record", *shown], "rows": kept, "note": "" if whole else cut}


def timing(fetch: Fetch) -> Section | None:
    bins = grouped(
        fetch(f"""
        SELECT database, {_NAME} AS name, round(error_ms / 8.3334)::INT AS bin, count(*) AS beats
        FROM beats WHERE outcome = 'tp' GROUP BY ALL ORDER BY ALL"""),
        "database",
        "name",
    )
    if not bins:
        return None
    figure, axes = style.panels(min(len(bins), _MOST_PANELS), 4, 1.9, sharex=True, sharey=True)
    for panel, ((database, name), rows) in zip(axes, bins.items(), strict=False):
        panel.bar(
            [row["bin"] * 8.3334 for row in rows], [row["beats"] for row in rows], 7.5, color=style.TRUE, log=True
        )
        panel.set(title=f"{style.short(database, 26)}\n{style.short(name, 26)}", ylim=(0.5, None), xlim=(-160, 160))
        panel.yaxis.set_major_formatter("{x:,.0f}")
    axes[0].set_ylim(0.5, 2 * max(row["beats"] for rows in bins.values() for row in rows))
    figure.supxlabel("detection minus reference, ms", size=9)
    figure.supylabel("beats", size=9)
    note = f" The first {_MOST_PANELS} of {len(bins)} are shown." * (len(bins) > _MOST_PANELS)
    blocks = [image(figure, "Histograms of timing error")]
    blocks += [image(*drawing)] if (drawing := figures.against_window(fetch)) else []
    return Section("Timing", f"Matched beats, on a logarithmic scale.{note}", blocks, is_folded=True)


def confusion(fetch: Fetch) -> Section | None:
    cells = fetch(
        f"SELECT database, {_NAME} AS name, reference, called, sum(beats) AS beats"
        " FROM confusion GROUP BY ALL ORDER BY ALL"
    )
    blocks, order = [], [*CLASSES, "none"]
    for (database, name), rows in list(grouped(cells, "database", "name").items())[: 2 * _MOST_PANELS]:
        counts = {(row["reference"], row["called"]): row["beats"] for row in rows}
        down, across = ([c for c in order if any(row[side] == c for row in rows)] for side in ("reference", "called"))
        matrix = np.array([[counts.get((a, b), 0) for b in across] for a in down])
        blocks.append(
            Block(
                f"{database}, {name}",
                "",
                [("reference", False), *((c.replace("none", "missed"), True) for c in across)],
                [
                    [a.replace("none", "no beat"), *(f"{n:,}" for n in line)]
                    for a, line in zip(down, matrix, strict=True)
                ],
                [[0.0, *line / line.sum()] for line in matrix],
            )
        )
    note = "Rows are reference classes, and columns what the detector called them; shading is the share of the row."
    return Section("Beat classes", note, blocks, side_by_side=True, is_folded=True) if blocks else None


def _agreement(database: str, rows: list[Row]) -> Block:
    names = sorted({row[side] for row in rows for side in ("detector", "other_detector")})[:_MOST_COLUMNS]
    shares = {}
    for row in (row for row in rows if row["agreement"] is not None):
        cell = Cell(f"{row['agreement']:.2f}", min(np.log10(1 + 10 * (100 - row["agreement"])) / 3, 1))
        shares[row["detector"], row["other_detector"]] = shares[row["other_detector"], row["detector"]] = cell
    cells = {name: {other: shares.get((name, other), Cell("–")) for other in names} for name in names}
    note = "The percentage of beats that two lists share. On the diagonal, a detector's other leads meet its first."
    return pivot(f"{database}: agreement", note, [""], cells)


def _variability(fetch: Fetch) -> list[Block]:
    rows = fetch(f"""
        SELECT database, {_NAME} AS name, count(sdnn_error_ms) AS signals,
            median(abs(sdnn_error_ms)) AS sdnn, max(abs(sdnn_error_ms)) AS worst_sdnn,
            median(abs(rmssd_error_ms)) AS rmssd, max(abs(rmssd_error_ms)) AS worst_rmssd
        FROM hrv WHERE sdnn_error_ms IS NOT NULL GROUP BY ALL ORDER BY database, rmssd, name""")
    columns = {"database": "database", "detector": "name", "signals": "signals:,"}
    columns |= {"SDNN, median": "sdnn:.2f", "SDNN, worst": "worst_sdnn:.1f"}
    columns |= {"RMSSD, median": "rmssd:.2f", "RMSSD, worst": "worst_rmssd:.1f"}
    note = "How far each measure of normal-to-normal intervals lies from the reference's, in ms."
    return [table(rows, columns, "Error in heart-rate variability", note)] * bool(rows)


def rhythm(fetch: Fetch) -> Section | None:
    rates = fetch("SELECT *, detector || if(fused, ' (fused)', '') AS name FROM rhythm_summary")
    if not rates:
        return None
    blocks = [table(rates, {"database": "database", "detector": "name", "labels": "labels", **HEART_RATES})]
    for database in sorted({row["database"] for row in rates if row["labels"] == "absent"}):
        blocks[0].caveats += [f"{database}: {note}" for note in leaderboard.record_notes(fetch, database)]
    blocks[0].note = "These need no labels, and say nothing of sensitivity."
    has_labels = any(row["labels"] != "absent" for row in rates)
    blocks += _variability(fetch) if has_labels else []
    blocks += [_agreement(*own) for own in grouped(fetch("FROM agreement_summary"), "database").items()]
    return Section("Heart rates and agreement", "", blocks, is_folded=has_labels)


def failures(fetch: Fetch) -> Section | None:
    rows = fetch("FROM failures")
    columns = {name: name for name in ("database", "record", "lead", "detector", "step", "reason")}
    return (
        Section("Failures", "Totals leave these out, unless an earlier run has their results.", [table(rows, columns)])
        if rows
        else None
    )
