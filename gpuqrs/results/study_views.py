"""Define the SQL views that summarise an optimiser study."""

_CASE = "problem, dimension"
# The error at each point of each run's convergence curve: its cost above the optimum, but at least the precision.
# Where the optimum is not known, the best that any run found stands in for it.
_ERRORS = f"""
    SELECT optimizer, {_CASE}, run, evaluations, greatest(cost - least_cost, floor) AS error
    FROM study_curves JOIN (
        SELECT {_CASE}, coalesce(max(optimum), min(cost)) AS least_cost, max("precision") AS floor
        FROM study_runs GROUP BY ALL) USING ({_CASE})"""
# Target errors as in COCO: five to a decade, from 100 down to 1e-8, but none below a problem's precision
_TARGETS = f"""
    SELECT {_CASE}, pow(10, 2 - k / 5) * 1.000001 AS target
    FROM (SELECT {_CASE}, max("precision") AS floor FROM study_runs GROUP BY ALL), range(51) steps(k)
    WHERE target >= floor"""

VIEWS = {
    "study_summary": f"""
        SELECT {_CASE}, optimizer, count(*) AS runs, max(evaluations) AS evaluations, avg(cost) AS mean,
            stddev_samp(cost) AS sd, min(cost) AS best, median(cost) AS median, max(cost) AS worst,
            avg(seconds) AS seconds
        FROM study_runs GROUP BY ALL ORDER BY ALL""",
    "study_wins": """
        SELECT optimizer, count(*) FILTER (outcome = won) AS wins, count(*) FILTER (outcome = 'tie') AS ties,
            count(*) FILTER (outcome NOT IN (won, 'tie')) AS losses
        FROM (SELECT optimizer, outcome, 'win' AS won FROM study_tests
            UNION ALL SELECT other_optimizer, outcome, 'loss' FROM study_tests)
        GROUP BY ALL ORDER BY ALL""",
    # Imported runs may each be logged at different evaluation counts, so every run is read off at all the counts
    # that its optimiser has.
    "study_convergence": f"""
        WITH errors AS ({_ERRORS}), points AS (
            FROM (SELECT DISTINCT optimizer, {_CASE}, evaluations FROM errors)
            JOIN (SELECT optimizer, {_CASE}, run FROM study_runs) USING (optimizer, {_CASE}))
        SELECT {_CASE}, optimizer, evaluations, quantile_cont(error, 0.25) AS low, median(error) AS median,
            quantile_cont(error, 0.75) AS high
        FROM points ASOF JOIN errors USING (optimizer, {_CASE}, run, evaluations) GROUP BY ALL ORDER BY ALL""",
    # The share of (run, target) pairs that are solved within each number of evaluations
    "study_runtimes": f"""
        WITH hits AS (
            SELECT optimizer, {_CASE}, run, target, min(evaluations) FILTER (error <= target) AS evaluations
            FROM ({_ERRORS}) JOIN ({_TARGETS}) USING ({_CASE}) GROUP BY ALL),
        counts AS (
            SELECT dimension, optimizer, evaluations, count(evaluations) AS pairs,
                sum(count(*)) OVER (PARTITION BY dimension, optimizer) AS total
            FROM hits GROUP BY dimension, optimizer, evaluations)
        SELECT dimension, optimizer, evaluations,
            sum(pairs) OVER (PARTITION BY dimension, optimizer ORDER BY evaluations) / total AS solved
        FROM counts WHERE evaluations IS NOT NULL ORDER BY ALL""",
}
