"""The summaries, as SQL over the datasets.

Detectors are compared only on *shared* signals: those on which every one of them has a result, against the
same labels.
"""

from collections.abc import Sequence

from gpuqrs.results import study_views
from gpuqrs.results.schemas import FUSED
from gpuqrs.scoring.metrics import CLASS_COUNTS, RATIOS

_COUNTS = ("tp", "fp", "fn")
_SUMS = {"veb_tn": "if(count(veb_tn) = count(veb_tp), sum(veb_tn), NULL)"}  # rows from format 2 lack it
_WINDOWS_MS = [5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 200, 300]
_IS_FUSED = f"coalesce(lead = '{FUSED}', false) AS fused"


def ratio(name: str) -> str:
    return "({}) / nullif({}, 0)".format(*RATIOS[name])


def _same(columns: str, left: str, right: str) -> str:
    return " AND ".join(f"{left}.{name} IS NOT DISTINCT FROM {right}.{name}" for name in columns.split(", "))


def _marked(rows: str, table: str, contender: str, signal: str) -> str:
    """`rows` with `shared`, and with `offered`, the number of signals that any contender in its table has."""
    return f"""
        SELECT *, count(*) OVER (PARTITION BY {table}, {signal}) = contenders AS shared FROM (
            SELECT *, count(DISTINCT ({contender})) OVER (PARTITION BY {table}) AS contenders,
                count(DISTINCT ({signal})) OVER (PARTITION BY {table}) AS offered
            FROM ({rows}))"""


def _pooled(rows: str, group: str, counts: Sequence[str], more: str = "") -> str:
    """Gross statistics, from pooled counts, and average ones, over the signals where each is defined."""
    names = [name for name in RATIOS if "veb" not in name or "veb_tp" in counts]
    sums = ", ".join(f"{_SUMS.get(name, f'sum({name})')}::BIGINT AS {name}" for name in counts)
    means = ", ".join(f"avg({ratio(name)}) AS average_{name}" for name in names)
    gross = ", ".join(f"{ratio(name)} AS {name}" for name in names)
    return f"""
        SELECT * EXCLUDE (timing_sum_ms), {gross} FROM (
            SELECT {group}, string_agg(DISTINCT labels, ', ' ORDER BY labels) AS labels,
                count(DISTINCT record) AS records, count(*) AS signals, {sums},
                sum(timing_sum_ms) AS timing_sum_ms, {means},
                if(count(fitted) > 0, count(DISTINCT record) FILTER (fitted), NULL) AS fitted_records {more}
            FROM {rows} GROUP BY ALL)"""


def _coverage(table: str) -> str:
    """Of a contender's totals `own`, which are null if it has no rows, within its `table`."""
    offered = f"coalesce(max(own.offered) OVER (PARTITION BY {table}), 0)"
    return f"""
        coalesce(own.records, 0) AS records, coalesce(own.signals, 0) AS signals,
        coalesce(own.signals = own.offered, false) AS complete,
        {offered} - coalesce(own.signals, 0) AS missing_signals"""


def _spread(metric: str) -> str:
    return f"""
        SELECT "order", p, optimizer, '{metric}' AS metric, count({metric}) AS runs, min({metric}) AS best,
            max({metric}) AS worst, avg({metric}) AS mean, median({metric}) AS median, stddev_samp({metric}) AS sd
        FROM design_runs GROUP BY ALL"""


_KEY = "database, record, lead, detector"
_DETECTOR = "database, fused, detector"
_SCORED = _marked(
    f"SELECT scores.*, {_IS_FUSED}, checksum, seconds FROM scores LEFT JOIN signals USING ({_KEY})",
    table="database, fused",
    contender="detector",
    signal="record, lead, checksum",
)
# Every detector that was asked for, unless all that is known of its database is that it has no labels
_ASKED = f"""
    SELECT {_DETECTOR}, max(awaited) AS awaited FROM (
        SELECT {_DETECTOR}, awaited FROM requested WHERE step = 'evaluate'
        UNION ALL SELECT database, {_IS_FUSED}, detector, 0 FROM failures WHERE step = 'evaluate' AND detector NOT NULL
        UNION ALL SELECT DISTINCT database, {_IS_FUSED}, detector, 0 FROM scores)
    WHERE database IN (SELECT database FROM scores) OR database NOT IN (SELECT database FROM signals)
    GROUP BY ALL"""
# A failure counts against a detector until it has the rows that the failure was about.
_FAILED = f"""
    SELECT asked.database, asked.fused, asked.detector, count(DISTINCT record) AS failed_records
    FROM asked JOIN failures failure ON failure.database = asked.database AND step NOT IN ('stress', 'denoise', 'study')
        AND coalesce(failure.detector, asked.detector) = asked.detector
        AND coalesce(failure.lead = '{FUSED}', asked.fused) = asked.fused
    ANTI JOIN signals held ON held.database = asked.database AND held.detector = asked.detector
        AND held.record = failure.record AND held.lead = coalesce(failure.lead, held.lead)
        AND (held.lead = '{FUSED}') = asked.fused
    GROUP BY ALL"""
_SECONDS = ", if(count(seconds) = count(*), sum(seconds), NULL) AS seconds"
_RANKING = f"""
    WITH scored AS (FROM ({_SCORED}) WHERE shared)
    SELECT {_DETECTOR}, rank() OVER (PARTITION BY database, fused ORDER BY f1 DESC NULLS LAST) AS rank,
        pooled.* EXCLUDE ({_DETECTOR}), shared_f1_low AS f1_low, shared_f1_high AS f1_high
    FROM ({_pooled("scored", _DETECTOR, (*_COUNTS, *CLASS_COUNTS), _SECONDS)}) pooled
        LEFT JOIN intervals USING ({_DETECTOR})
    ORDER BY database, fused, rank, detector"""
_SUMMARY_EXTRAS = f", max(offered) AS offered {_SECONDS}"
_SUMMARY = f"""
    WITH scored AS ({_SCORED}), asked AS ({_ASKED}), failed AS ({_FAILED}),
        own AS ({_pooled("scored", _DETECTOR, (*_COUNTS, *CLASS_COUNTS), _SUMMARY_EXTRAS)})
    SELECT {_DETECTOR}, own.labels, {_coverage("database, fused")},
        own.* EXCLUDE ({_DETECTOR}, labels, records, signals, offered),
        intervals.* EXCLUDE ({_DETECTOR}, shared_f1_low, shared_f1_high),
        coalesce(failed_records, 0) AS failed_records, awaited > 0 AS interrupted,
        rank, coalesce(ranking.signals, 0) AS shared_signals, ranking.f1 AS shared_f1
    FROM asked LEFT JOIN own USING ({_DETECTOR}) LEFT JOIN intervals USING ({_DETECTOR})
        LEFT JOIN failed USING ({_DETECTOR}) LEFT JOIN ranking USING ({_DETECTOR})
    ORDER BY database, fused, rank NULLS LAST, detector"""
_GAPS = f"""
    WITH scored AS ({_SCORED}), asked AS ({_ASKED})
    SELECT DISTINCT database, record, lead, detector, fused
    FROM asked JOIN (SELECT DISTINCT database, fused, record, lead, checksum FROM scored) USING (database, fused)
    ANTI JOIN scored USING (database, record, lead, detector, checksum) ORDER BY ALL"""

# A curve over SNRs is a comparison too, so in a stress test each detector at each SNR is a contender.
_NOISE = "database, fused, noise, schedule"
_CASE = f"{_NOISE}, detector, snr_db"
_STRESSED = _marked(
    f"SELECT * REPLACE (coalesce(schedule, 'superseded') AS schedule), {_IS_FUSED} FROM stress",
    table=_NOISE,
    contender="detector, snr_db",
    signal="record, lead, checksum, seed",
)
_STRESS_EXTRAS = f""", count(DISTINCT seed) AS seeds, bool_or(fitted_noise) AS fitted_noise, max(offered) AS offered,
    count(*) FILTER (shared) AS shared_signals,
    {", ".join(f"(sum({name}) FILTER (shared))::BIGINT AS shared_{name}" for name in _COUNTS)}"""
_STRESS_SUMMARY = f"""
    WITH stressed AS ({_STRESSED}), own AS ({_pooled("stressed", _CASE, _COUNTS, _STRESS_EXTRAS)}),
        asked AS (
            SELECT {_CASE}, sum(awaited)::BIGINT AS awaited FROM (
                SELECT {_CASE}, awaited FROM requested WHERE step = 'stress' UNION ALL SELECT {_CASE}, 0 FROM own)
            GROUP BY ALL),
        failed AS (
            SELECT asked.*, count(DISTINCT record) AS failed_records
            FROM asked JOIN failures failure ON failure.database = asked.database AND step IN ('stress', 'ingest')
                AND coalesce(failure.detector, asked.detector) = asked.detector
                AND coalesce(failure.noise, asked.noise) = asked.noise
            ANTI JOIN stressed ON {_same(_CASE, "stressed", "asked")} AND stressed.record = failure.record
                AND stressed.lead = coalesce(failure.lead, stressed.lead)
            GROUP BY ALL)
    SELECT database, noise, detector, snr_db, own.labels, {_coverage(_NOISE)},
        own.* EXCLUDE ({_CASE}, labels, records, signals, offered, shared_signals), fused, schedule,
        coalesce(failed_records, 0) AS failed_records, asked.awaited > 0 AS interrupted,
        coalesce(shared_signals, 0) AS shared_signals,
        200.0 * shared_tp / nullif(2 * shared_tp + shared_fp + shared_fn, 0) AS shared_f1
    FROM asked LEFT JOIN own USING ({_CASE}) LEFT JOIN failed USING ({_CASE})
    ORDER BY database, fused, schedule, noise, detector, snr_db DESC"""

_DENOISED = _marked("FROM denoising", table="database, noise", contender="denoiser", signal="record, lead")

# A pair that is further apart than a narrower window counts as one false and one missed beat.
_BY_WINDOW = f"""
    WITH scored AS (
            SELECT database, record, lead, detector, {_IS_FUSED}, fs, tp, fp, fn,
                coalesce(window_ms, if(protocol = 'cpsc2019', 75, 150)) AS widest
            FROM scores JOIN signals USING (database, record, lead, detector) WHERE coalesce(beats_kept, true)),
        windows AS (
            SELECT *, unnest(list_distinct(list_append({_WINDOWS_MS}::DOUBLE[], widest))) AS window_ms FROM scored),
        offsets AS (
            SELECT database, record, lead, detector, abs(error_ms) AS offset_ms, count(*) AS pairs
            FROM beats WHERE outcome = 'tp' GROUP BY ALL),
        narrowed AS (
            SELECT {_DETECTOR}, record, lead, window_ms, tp, fp, fn,
                coalesce(sum(pairs) FILTER (round(offset_ms * fs / 1000) > window_ms * fs / 1000 + 0.5001), 0) AS lost
            FROM windows LEFT JOIN offsets USING ({_KEY}) WHERE window_ms <= widest GROUP BY ALL)
    SELECT *, {ratio("f1")} AS f1 FROM (
        SELECT {_DETECTOR}, window_ms, count(*) AS signals, sum(tp - lost)::BIGINT AS tp,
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
            count(*) = max(offered) AS complete, count(*) FILTER (shared) AS shared_signals,
            avg(snr_db) FILTER (shared) AS shared_snr_db, avg(mse) FILTER (shared) AS shared_mse
        FROM ({_DENOISED}) GROUP BY ALL ORDER BY database, noise, name, nu DESC""",
    "design_summary": " UNION ALL ".join(
        map(_spread, ("cost", "gap", "mame", "mame_db", "total_error", "evaluations_to_optimum", "seconds"))
    )
    + " ORDER BY ALL",
}
