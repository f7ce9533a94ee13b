"""The report's sections on detectors."""

import json
from typing import Any

import numpy as np

from gpuqrs.report import style
from gpuqrs.report.blocks import Block, Section, image, table
from gpuqrs.results import standings
from gpuqrs.results.display import BEAT_CLASSES, DETECTION, HEART_RATES, Fetch, Row, grouped
from gpuqrs.scoring.annotations import CLASSES

_NAME = "detector || if(lead = 'fused', ' (fused)', '')"
_MOST_PANELS = 12
_MOST_COLUMNS = 16
_MOST_BYTES = 5_000_000


def _ranking(boards: dict[str, list[Row]]) -> Block:
    shown = dict(list(boards.items())[:6])
    figure, axes = style.panels(len(shown), 2, 0.9 + 0.2 * min(max(map(len, shown.values())), 20))
    for panel, (database, rows) in zip(axes, shown.items(), strict=True):
        rows = [row for row in rows if row["f1"] is not None][:20]
        for place, row in enumerate(rows):
            if row["f1_low"] is not None:
                panel.plot([row["f1_low"], row["f1_high"]], [place] * 2, "-", color=style.TRUE, alpha=0.45, lw=3)
            panel.plot(row["f1"], place, "o", color=style.TRUE)
        panel.set_yticks(range(len(rows)), [style.short(row["name"], 36) for row in rows])
        panel.set(title=style.short(database), xlabel="F1, %", ylim=(len(rows) - 0.4, -0.6))
        panel.grid(axis="x")
    return image(figure, "Gross F1 of each detector, with its 95% interval")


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


def leaderboard(fetch: Fetch) -> Section | None:
    boards = standings.leaderboards(fetch)
    if not boards:
        return None
    ranked = {
        database + ", leads fused" * fused: board.rows
        for (database, fused), board in boards.items()
        if any(row["signals"] for row in board.rows)
    }
    blocks = [_ranking(ranked)] if ranked else []
    for board in list(boards.values())[:40]:
        blocks.append(_totals(board.rows, board.title) if board.rows else Block(board.title))
        blocks[-1].caveats = board.notes
        if board.apart:
            blocks.append(_totals(board.apart, "", f"{standings.APART}."))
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
            )
        )
    return Section("Leaderboard", "Gross statistics in percent. Intervals are 95%, by bootstrap over records.", blocks)


def record_matrix(fetch: Fetch) -> dict[str, Any] | None:
    """Errors, or beats where there are no labels, for each record and detector. The page sorts it."""
    names = [row["name"] for row in fetch(f"SELECT DISTINCT {_NAME} AS name FROM signals ORDER BY ALL")]
    if not names:
        return None
    shown = names[:_MOST_COLUMNS]
    # A sum over fewer leads than the others have would look like a better result.
    cell = "if(count(*) {own} = max(leads) {own}, sum(value) {own}, NULL)::BIGINT"
    cells = ", ".join(cell.format(own=f"FILTER (name = ${k})") for k in range(1, len(shown) + 1))
    rows = fetch(
        f"""
        SELECT database, record, bool_or(tp IS NOT NULL) AS labelled, [{cells}] AS cells FROM (
            SELECT database, record, tp, {_NAME} AS name,
                if(bool_or(tp IS NOT NULL) OVER (PARTITION BY database, record), fp + fn, beats) AS value,
                count(DISTINCT lead) OVER (PARTITION BY database, record, lead = 'fused') AS leads
            FROM signals LEFT JOIN scores USING (database, record, lead, detector))
        GROUP BY ALL ORDER BY labelled DESC, if(labelled, list_sum(cells), 0) DESC, database, record""",
        *shown,
    )
    kept, size = [], 0
    for row in rows:
        line = [row["database"], row["record"], "FP + FN" if row["labelled"] else "beats", *row["cells"]]
        size += len(json.dumps(line))
        if size > _MOST_BYTES:
            break
        kept.append(line)
    whole = len(kept) == len(rows) and shown == names
    cut = f"Only {len(kept):,} of {len(rows):,} records and {len(shown)} of {len(names)} detectors fit on this page."
    return {"columns": ["database", "record", "count of", *shown], "rows": kept, "note": "" if whole else cut}


def worst_errors(fetch: Fetch) -> Section | None:
    # Detectors take turns, and a record is shown once for each, so that one bad case cannot fill the page.
    strips = fetch(f"""
        WITH ranked AS (
            SELECT *, row_number() OVER (PARTITION BY detector ORDER BY fp + fn DESC, database, record, lead) AS turn
            FROM (SELECT * FROM scores WHERE fp + fn > 0
                  QUALIFY row_number() OVER (PARTITION BY detector, database, record ORDER BY fp + fn DESC, lead) = 1)
            ORDER BY turn, fp + fn, detector LIMIT {_MOST_PANELS})
        SELECT database, record, lead, detector, fp, fn, fs, start, step, "values"
        FROM ranked JOIN strips USING (database, record, lead, detector)
            JOIN signals USING (database, record, lead, detector) ORDER BY turn, fp + fn, detector""")
    if not strips:
        return None
    figure, axes = style.panels(len(strips), 2, 1.75)
    for panel, strip in zip(axes, strips, strict=True):
        fs, key = strip["fs"], [strip[name] for name in ("database", "record", "lead", "detector")]
        sample = strip["start"] + strip["step"] * np.arange(len(strip["values"]))
        marks = grouped(
            fetch(
                "SELECT outcome, sample, error_ms FROM beats WHERE database = ? AND record = ? AND lead = ?"
                " AND detector = ? AND sample BETWEEN ? AND ?",
                *key,
                strip["start"],
                int(sample.max(initial=0)),
            ),
            "outcome",
        )
        at = {name: [row["sample"] / fs for row in marks.get(name, ())] for name in ("tp", "fp", "fn", "unscored")}
        reference = [row["sample"] / fs - row["error_ms"] / 1000 for row in marks.get("tp", ())]
        panel.plot(sample / fs, np.array(strip["values"], float), "-", color=style.INK, lw=0.8)
        style.mark_beats(panel, reference, at["tp"] + at["unscored"], at["fp"], at["fn"])
        where = style.short("{}/{} {}".format(*key), 36)
        panel.set(title=f"{where}, {style.short(key[3], 24)}: FP {strip['fp']}, FN {strip['fn']}", ylabel="mV")
    figure.supxlabel("time, s\n\n", size=9)
    style.legend_below(figure)
    note = "Each detector's worst records, at the six seconds with the most errors."
    return Section("Worst errors", note, [image(figure, "ECG strips with reference and detected beats")])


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
    return Section(
        "Timing", f"Matched beats, on a logarithmic scale.{note}", [image(figure, "Histograms of timing error")]
    )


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
    return Section("Beat classes", note, blocks, side_by_side=True) if blocks else None


def rhythm(fetch: Fetch) -> Section | None:
    rates = fetch("SELECT *, detector || if(fused, ' (fused)', '') AS name FROM rhythm_summary")
    if not rates:
        return None
    blocks = [table(rates, {"database": "database", "detector": "name", "labels": "labels", **HEART_RATES})]
    for database in sorted({row["database"] for row in rates if row["labels"] == "absent"}):
        blocks[0].caveats += [f"{database}: {note}" for note in standings.record_notes(fetch, database)]
    pairs = fetch("FROM agreement_summary")
    if pairs:
        blocks.append(
            table(
                pairs,
                {
                    "database": "database",
                    "between": "between",
                    "detector": "detector",
                    "and": "other_detector",
                    "pairs of signals": "pairs:,",
                    "agreement, %": "agreement:.2f",
                },
                "Agreement",
                "The share of beats that two lists have in common. Each lead is set against the first.",
            )
        )
    return Section("Heart rates", "These need no labels, and say nothing of sensitivity.", blocks)


def failures(fetch: Fetch) -> Section | None:
    rows = fetch("FROM failures")
    columns = {name: name for name in ("database", "record", "lead", "detector", "step", "reason")}
    return (
        Section("Failures", "Totals leave these out, unless an earlier run has their results.", [table(rows, columns)])
        if rows
        else None
    )
