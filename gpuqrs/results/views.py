"""Define the summary tables as SQL views over a result folder's datasets.

A *contender* is one side of a comparison: a detector, a detector at one SNR, or a denoiser. Contenders are compared
only on *shared* signals: those on which every one of them has a result, against the same labels.

A dataset may have tens of millions of rows. So the views group it first and join the small totals, and give it to no
window function or ordered aggregate, which would hold all its rows in memory.
"""

from collections.abc import Sequence

from gpuqrs.results import study_views
from gpuqrs.results.failures import LOST_REASON
from gpuqrs.results.schemas import FUSED
from gpuqrs.scoring.metrics import CLASS_COUNTS, RATIOS

_COUNTS = ("tp", "fp", "fn")
_SPECIAL_SUMS = {"veb_tn": "if(count(veb_tn) = count(veb_tp), sum(veb_tn), NULL)"}  # rows from format 2 lack it
_WINDOWS_MS = [5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 200, 300]
_LOST = f"SELECT database FROM failures WHERE reason = '{LOST_REASON}'"  # the databases with results yet to be remade
_IS_FUSED = f"coalesce(lead = '{FUSED}', false) AS fused"


def ratio_sql(name: str) -> str:
    """Return the SQL expression for a metric such as `se` or `f1`, which is null where its denominator is zero."""
    return "({}) / nullif({}, 0)".format(*RATIOS[name])


def _same_values_sql(columns: str, left: str, right: str) -> str:
    """Return the SQL condition that tables `left` and `right` agree in `columns`, with nulls counted as equal."""
    return " AND ".join(f"{left}.{name} IS NOT DISTINCT FROM {right}.{name}" for name in columns.split(", "))


def _shared_signals_sql(rows: str, comparison: str, contender: str, signal: str, version: str = "") -> str:
    """Return SQL with a row for each signal of each comparison in the query `rows`, and columns `shared` and `offered`.

    The other arguments are comma-separated columns that identify a comparison, a contender within it, a signal, and
    the version of its samples and labels. `shared` says whether every contender has the same version of the signal,
    and `offered` is the number of versions of signals that any of them has.
    """
    return f"""
        SELECT {comparison}, {signal}, max(results) = max(contenders) AS shared,
            (sum(count(*)) OVER (PARTITION BY {comparison}))::BIGINT AS offered
        FROM (SELECT {comparison}, {signal}, count(*) AS results FROM ({rows})
                GROUP BY {", ".join(filter(None, (comparison, signal, version)))})
            JOIN (SELECT {comparison}, count(*) AS contenders
                FROM (SELECT DISTINCT {comparison}, {contender} FROM ({rows})) GROUP BY ALL) USING ({comparison})
        GROUP BY {comparison}, {signal}"""


def _mark_shared_sql(rows: str, shared_signals: str, key: str) -> str:
    """Return SQL that adds `shared` and `offered` to the query `rows`, from the table `shared_signals` by its `key`."""
    return f"""
        SELECT result.*, shared, offered FROM ({rows}) result
        LEFT JOIN {shared_signals} marks ON {_same_values_sql(key, "result", "marks")}"""


def _if_classes_kept_sql(name: str, aggregate: str) -> str:
    """Return an SQL aggregate that, for a figure of beat classes, is null if `--no-labels` made any of the rows."""
    return f"if(bool_or(NOT classes_kept), NULL, {aggregate})" if "veb" in name else aggregate


def _pool_counts_sql(rows: str, group: str, counts: Sequence[str], extra_columns: str = "") -> str:
    """Return SQL that sums the `counts` of `rows` for each `group`, with gross and average metrics.

    Gross metrics come from the summed counts. Average ones are means over the signals where each is defined.
    `extra_columns` is more of the SELECT list, and starts with a comma.
    """
    names = [name for name in RATIOS if "veb" not in name or "veb_tp" in counts]
    totals = {name: _SPECIAL_SUMS.get(name, f"sum({name})") + "::BIGINT" for name in counts}
    sums = ", ".join(f"{_if_classes_kept_sql(name, total)} AS {name}" for name, total in totals.items())
    means = ", ".join(f"{_if_classes_kept_sql(name, f'avg({ratio_sql(name)})')} AS average_{name}" for name in names)
    gross = ", ".join(f"{ratio_sql(name)} AS {name}" for name in names)
    return f"""
        SELECT * EXCLUDE (timing_sum_ms), {gross} FROM (
            SELECT {group}, list_aggregate(list_sort(list(DISTINCT labels)), 'string_agg', ', ') AS labels,
                count(DISTINCT record) AS records, count(*) AS signals, {sums},
                sum(timing_sum_ms) AS timing_sum_ms, {means},
                if(count(fitted) > 0, count(DISTINCT record) FILTER (fitted), NULL) AS fitted_records {extra_columns}
            FROM {rows} GROUP BY ALL)"""


def _coverage_sql(comparison: str) -> str:
    """Return the SQL columns that say how many of a comparison's signals a contender has, and how many it lacks.

    They read the table `totals`, whose columns are null for a contender with no rows.
    """
    offered = f"coalesce(max(totals.offered) OVER (PARTITION BY {comparison}), 0)"
    return f"""
        coalesce(totals.records, 0) AS records, coalesce(totals.signals, 0) AS signals,
        coalesce(totals.signals = totals.offered, false)
            AND (failed_records IS NULL OR database NOT IN ({_LOST})) AS complete,
        {offered} - coalesce(totals.signals, 0) AS missing_signals"""


def _design_statistics_sql(metric: str) -> str:
    """Return SQL for the best, worst, mean, median and standard deviation of a metric over each design's runs."""
    return f"""
        SELECT "order", p, optimizer, '{metric}' AS metric, count({metric}) AS runs, min({metric}) AS best,
            max({metric}) AS worst, avg({metric}) AS mean, median({metric}) AS median, stddev_samp({metric}) AS sd
        FROM design_runs GROUP BY ALL"""


_RESULT_KEY = "database, record, lead, detector"
_SUMMARY_KEY = "database, fused, detector"
_LABELLED = f"SELECT *, {_IS_FUSED} FROM signals WHERE labels != 'absent'"  # a row for each row of `scores`
_SHARED_SIGNALS = _shared_signals_sql(_LABELLED, "database, fused", "detector", "record, lead", "checksum")
_SCORED = _mark_shared_sql(f"SELECT *, {_IS_FUSED} FROM scores", "shared_signals", "database, record, lead")


def _detector_totals_sql(condition: str, extra_columns: str = "") -> str:
    """Return SQL that pools each detector's scores on the signals that meet `condition`, which may name `shared`.

    The total time is null unless every signal has one.
    """
    rows = f"""(
        FROM ({_SCORED}) LEFT JOIN (
            SELECT {_SUMMARY_KEY}, if(count(seconds) = count(*), sum(seconds), NULL) AS seconds,
                bool_and(classes_kept) AS classes_kept
            FROM ({_mark_shared_sql(_LABELLED, "shared_signals", "database, record, lead")})
            WHERE {condition} GROUP BY ALL) USING ({_SUMMARY_KEY})
        WHERE {condition})"""
    return _pool_counts_sql(rows, _SUMMARY_KEY, (*_COUNTS, *CLASS_COUNTS), f"{extra_columns}, max(seconds) AS seconds")


# Every detector that was asked for, except in a database that has been evaluated and has no labels
_ASKED = f"""
    SELECT {_SUMMARY_KEY}, max(awaited) AS awaited FROM (
        SELECT {_SUMMARY_KEY}, awaited FROM requested WHERE step = 'evaluate'
        UNION ALL SELECT database, {_IS_FUSED}, detector, 0 FROM failures WHERE step = 'evaluate' AND detector NOT NULL
        UNION ALL SELECT DISTINCT database, {_IS_FUSED}, detector, 0 FROM scores)
    WHERE database IN (SELECT DISTINCT database FROM scores) OR database NOT IN (SELECT DISTINCT database FROM signals)
    GROUP BY ALL"""
# A failure counts against a detector until it has the rows that the failure was about.
_FAILED = f"""
    SELECT asked.database, asked.fused, asked.detector, count(DISTINCT record) AS failed_records
    FROM asked JOIN failures failure ON failure.database = asked.database AND step NOT IN ('stress', 'denoise', 'study')
        AND coalesce(failure.detector, asked.detector) = asked.detector
        AND coalesce(failure.lead = '{FUSED}', asked.fused) = asked.fused
    ANTI JOIN signals completed ON completed.database = asked.database AND completed.detector = asked.detector
        AND completed.record = failure.record AND completed.lead = coalesce(failure.lead, completed.lead)
        AND (completed.lead = '{FUSED}') = asked.fused
    GROUP BY ALL"""
_RANK = "rank() OVER (PARTITION BY database, fused ORDER BY f1 DESC NULLS LAST) AS rank"
_RANKING = f"""
    WITH shared_signals AS ({_SHARED_SIGNALS})
    SELECT {_SUMMARY_KEY}, {_RANK},
        pooled.* EXCLUDE ({_SUMMARY_KEY}), shared_f1_low AS f1_low, shared_f1_high AS f1_high
    FROM ({_detector_totals_sql("shared")}) pooled
        LEFT JOIN intervals USING ({_SUMMARY_KEY})
    ORDER BY database, fused, rank, detector"""
# The few columns of `ranking` that `summary` has, for a fraction of the time that it takes to plan that view
_RANKS = f"""
    SELECT {_SUMMARY_KEY}, signals, {ratio_sql("f1")} AS f1, {_RANK} FROM (
        SELECT {_SUMMARY_KEY}, count(*) AS signals, {", ".join(f"sum({name})::BIGINT AS {name}" for name in _COUNTS)}
        FROM ({_SCORED}) WHERE shared GROUP BY ALL)"""
_SUMMARY = f"""
    WITH shared_signals AS ({_SHARED_SIGNALS}), asked AS ({_ASKED}), failed AS ({_FAILED}), ranks AS ({_RANKS}),
        totals AS ({_detector_totals_sql("true", ", max(offered) AS offered")})
    SELECT {_SUMMARY_KEY}, totals.labels, {_coverage_sql("database, fused")},
        totals.* EXCLUDE ({_SUMMARY_KEY}, labels, records, signals, offered),
        intervals.* EXCLUDE ({_SUMMARY_KEY}, shared_f1_low, shared_f1_high),
        coalesce(failed_records, 0) AS failed_records, awaited > 0 AS interrupted,
        rank, coalesce(ranks.signals, 0) AS shared_signals, ranks.f1 AS shared_f1
    FROM asked LEFT JOIN totals USING ({_SUMMARY_KEY}) LEFT JOIN intervals USING ({_SUMMARY_KEY})
        LEFT JOIN failed USING ({_SUMMARY_KEY}) LEFT JOIN ranks USING ({_SUMMARY_KEY})
    ORDER BY database, fused, rank NULLS LAST, detector"""
# The signals that another detector was scored on, but this one was not
_GAPS = f"""
    WITH asked AS ({_ASKED}), lacking AS (
        FROM (SELECT database, fused, record, lead, checksum, count(*) AS results FROM ({_LABELLED}) GROUP BY ALL)
        JOIN (SELECT database, fused, count(*) AS detectors FROM asked GROUP BY ALL) USING (database, fused)
        WHERE results < detectors)
    SELECT DISTINCT database, record, lead, detector, fused FROM asked JOIN lacking USING (database, fused)
    ANTI JOIN (FROM ({_LABELLED}) SEMI JOIN lacking USING (database, record, lead))
        USING (database, record, lead, detector, checksum)
    ORDER BY ALL"""

# A curve over SNRs is a comparison too, so in a stress test each detector at each SNR is a contender.
_NOISE_KEY = "database, fused, noise, schedule"
_CASE_KEY = f"{_NOISE_KEY}, detector, snr_db"
_STRESS_ROWS = f"SELECT * REPLACE (coalesce(schedule, 'superseded') AS schedule), {_IS_FUSED} FROM stress"
_STRESSED = _mark_shared_sql(
    _STRESS_ROWS,
    f"({_shared_signals_sql(_STRESS_ROWS, _NOISE_KEY, 'detector, snr_db', 'record, lead, seed', 'checksum')})",
    f"{_NOISE_KEY}, record, lead, seed",
)
_STRESS_EXTRAS = f""", count(DISTINCT seed) AS seeds, bool_or(fitted_noise) AS fitted_noise, max(offered) AS offered,
    count(*) FILTER (shared) AS shared_signals,
    {", ".join(f"(sum({name}) FILTER (shared))::BIGINT AS shared_{name}" for name in _COUNTS)}"""
_STRESS_SUMMARY = f"""
    WITH totals AS ({_pool_counts_sql(f"({_STRESSED})", _CASE_KEY, _COUNTS, _STRESS_EXTRAS)}),
        asked AS (
            SELECT {_CASE_KEY}, sum(awaited)::BIGINT AS awaited FROM (
                SELECT {_CASE_KEY}, awaited FROM requested WHERE step = 'stress'
                UNION ALL SELECT {_CASE_KEY}, 0 FROM totals)
            GROUP BY ALL),
        failed AS (
            SELECT asked.*, count(DISTINCT record) AS failed_records
            FROM asked JOIN failures failure ON failure.database = asked.database AND step IN ('stress', 'ingest')
                AND coalesce(failure.detector, asked.detector) = asked.detector
                AND coalesce(failure.noise, asked.noise) = asked.noise
            ANTI JOIN ({_STRESS_ROWS}) stressed ON {_same_values_sql(_CASE_KEY, "stressed", "asked")}
                AND stressed.record = failure.record AND stressed.lead = coalesce(failure.lead, stressed.lead)
            GROUP BY ALL)
    SELECT database, noise, detector, snr_db, totals.labels, {_coverage_sql(_NOISE_KEY)},
        totals.* EXCLUDE ({_CASE_KEY}, labels, records, signals, offered, shared_signals), fused, schedule,
        coalesce(failed_records, 0) AS failed_records, asked.awaited > 0 AS interrupted,
        coalesce(shared_signals, 0) AS shared_signals,
        200.0 * shared_tp / nullif(2 * shared_tp + shared_fp + shared_fn, 0) AS shared_f1
    FROM asked LEFT JOIN totals USING ({_CASE_KEY}) LEFT JOIN failed USING ({_CASE_KEY})
    ORDER BY database, fused, schedule, noise, detector, snr_db DESC"""

_DENOISED = _mark_shared_sql(
    "FROM denoising",
    f"({_shared_signals_sql('FROM denoising', 'database, noise', 'denoiser', 'record, lead')})",
    "database, noise, record, lead",
)

# F1 for narrower matching windows. A matched pair that is further apart than the window counts as one false and one
# missed beat.
_BY_WINDOW = f"""
    WITH scored AS (
            SELECT database, record, lead, detector, {_IS_FUSED}, fs, tp, fp, fn,
                coalesce(window_ms, if(protocol = 'cpsc2019', 75, 150)) AS widest
            FROM scores JOIN signals USING (database, record, lead, detector) WHERE coalesce(beats_kept, true)),
        windows AS (
            SELECT *, unnest(list_distinct(list_append({_WINDOWS_MS}::DOUBLE[], widest))) AS window_ms FROM (
                SELECT {_SUMMARY_KEY}, fs, widest, count(*) AS signals, sum(tp) AS tp, sum(fp) AS fp, sum(fn) AS fn
                FROM scored GROUP BY ALL)),
        offsets AS (
            SELECT {_SUMMARY_KEY}, fs, widest, round(abs(error_ms) * fs / 1000) AS offset_samples, count(*) AS pairs
            FROM beats JOIN scored USING ({_RESULT_KEY}) WHERE outcome = 'tp' GROUP BY ALL),
        narrowed AS (
            SELECT {_SUMMARY_KEY}, fs, widest, window_ms, signals, tp, fp, fn,
                coalesce(sum(pairs) FILTER (offset_samples > window_ms * fs / 1000 + 0.5001), 0) AS lost
            FROM windows LEFT JOIN offsets USING ({_SUMMARY_KEY}, fs, widest) WHERE window_ms <= widest GROUP BY ALL)
    SELECT *, {ratio_sql("f1")} AS f1 FROM (
        SELECT {_SUMMARY_KEY}, window_ms, sum(signals)::BIGINT AS signals, sum(tp - lost)::BIGINT AS tp,
            sum(fp + lost)::BIGINT AS fp, sum(fn + lost)::BIGINT AS fn
        FROM narrowed GROUP BY ALL)
    ORDER BY ALL"""

VIEWS = {
    **study_views.VIEWS,
    "f1_by_window": _BY_WINDOW,
    "ranking": _RANKING,
    "summary": _SUMMARY,
    "gaps": _GAPS,
    "rhythm_summary": f"""
        SELECT database, {_IS_FUSED}, detector, labels, count(DISTINCT record) AS records,
            count(*) AS signals, sum(samples / fs) / 3600 AS hours, sum(beats)::BIGINT AS beats,
            median(mean_bpm) AS median_bpm, min(mean_bpm) AS slowest_bpm, max(mean_bpm) AS fastest_bpm
        FROM signals GROUP BY ALL ORDER BY ALL""",
    "agreement_summary": f"""
        SELECT database, if(lead = other_lead, 'detectors', 'leads') AS "between", detector, other_detector,
            count(*) AS pairs, 200.0 * sum(matched) / nullif(sum(beats + other_beats), 0) AS agreement
        FROM agreement WHERE lead != '{FUSED}' OR other_lead = lead GROUP BY ALL ORDER BY ALL""",
    "stress_summary": _STRESS_SUMMARY,
    "denoising_summary": f"""
        SELECT database, noise, denoiser, name, nu, count(*) AS signals, avg(snr_db) AS snr_db, avg(mse) AS mse,
            count(*) = max(offered) AND bool_and(database NOT IN ({_LOST} AND step = 'denoise')) AS complete,
            count(*) FILTER (shared) AS shared_signals,
            avg(snr_db) FILTER (shared) AS shared_snr_db, avg(mse) FILTER (shared) AS shared_mse
        FROM ({_DENOISED}) GROUP BY ALL ORDER BY database, noise, name, nu DESC""",
    "design_summary": " UNION ALL ".join(
        map(
            _design_statistics_sql,
            ("cost", "gap", "mame", "mame_db", "total_error", "evaluations_to_optimum", "seconds"),
        )
    )
    + " ORDER BY ALL",
}
