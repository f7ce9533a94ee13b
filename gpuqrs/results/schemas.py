"""The Parquet datasets of a result folder. docs/results.md explains every column."""

import pyarrow as pa

from gpuqrs.scoring.metrics import CLASS_COUNTS

FORMAT_VERSION = 3
RECORD = ("database", "record")
SIGNAL = (*RECORD, "lead")
FUSED = "fused"  # the `lead` of beats that come from all of a record's leads
OUTCOMES = ("tp", "fp", "fn", "unscored")
TP, FP, FN, UNSCORED = range(len(OUTCOMES))

_TEXT, _INT, _REAL = pa.string(), pa.int64(), pa.float64()
_SIGNAL = {"database": _TEXT, "record": _TEXT, "lead": _TEXT}
_KEY = {**_SIGNAL, "detector": _TEXT}
_COUNTS = {"tp": _INT, "fp": _INT, "fn": _INT, "timing_sum_ms": _REAL}
_RATIOS = dict.fromkeys(("se", "ppv", "f1", "der", "accuracy", "timing_error_ms"), _REAL)
_ORIGIN = {"checksum": pa.uint64(), "fingerprint": _TEXT, "device": _TEXT, "content": pa.uint64(), "annotator": _TEXT}
_NOISE = {"noise": _TEXT, "snr_db": _REAL, "seed": _INT}
_STRESS = {
    **_KEY,
    **_NOISE,
    "protocol": _TEXT,
    "labels": _TEXT,
    **_COUNTS,
    **_RATIOS,
    **_ORIGIN,
    "fs": _REAL,
    "schedule": _TEXT,
    "fitted": pa.bool_(),
    "fitted_noise": pa.bool_(),
    "dependencies": _TEXT,
}
_DESIGN = {"optimizer": _TEXT, "order": _INT, "p": _REAL}
_STUDY = {"optimizer": _TEXT, "problem": _TEXT, "dimension": _INT}
_MERITS = {
    **dict.fromkeys(("cost", "mame", "mame_db", "total_error", "phase_error_deg"), _REAL),
    **dict.fromkeys(("phase_delay", "group_delay", "gap", "seconds"), _REAL),
    "coefficients": pa.list_(_REAL),
}
_GROUP = {"database": _TEXT, "fused": pa.bool_(), "detector": _TEXT}

_COLUMNS: dict[str, dict[str, pa.DataType]] = {
    "scores": {
        **_KEY,
        "protocol": _TEXT,
        "labels": _TEXT,
        **_COUNTS,
        **_RATIOS,
        **dict.fromkeys(CLASS_COUNTS, _INT),
        "fitted": pa.bool_(),
        "window_ms": _REAL,
    },
    "beats": {
        **_KEY,
        "sample": _INT,
        "outcome": _TEXT,
        "reference_label": _TEXT,
        "error_ms": pa.float32(),
        "label": _TEXT,
        "confidence": pa.float32(),
        "q_sample": _INT,
        "s_sample": _INT,
    },
    "signals": {
        **_KEY,
        "first_lead": pa.bool_(),
        "fs": _REAL,
        "samples": _INT,
        "labels": _TEXT,
        "beats": _INT,
        **dict.fromkeys(("mean_bpm", "min_bpm", "max_bpm", "rmssd_ms"), _REAL),
        **_ORIGIN,
        "fitted": pa.bool_(),
        "beats_kept": pa.bool_(),
        "seconds": _REAL,
        "dependencies": _TEXT,
    },
    "failures": {**_KEY, "step": _TEXT, "reason": _TEXT, "noise": _TEXT, "source": _TEXT, "traceback": _TEXT},
    "origins": {
        "database": _TEXT,
        "record": _TEXT,
        "source": _TEXT,
        "content": pa.uint64(),
        "checksum": pa.uint64(),
        "missing": pa.bool_(),
    },
    "records": {
        "database": _TEXT,
        "record": _TEXT,
        "age": _REAL,
        "sex": _TEXT,
        "diagnoses": pa.list_(_TEXT),
        "notes": pa.list_(_TEXT),
    },
    "reference_episodes": {**_SIGNAL, "kind": _TEXT, "name": _TEXT, "start_s": _REAL, "stop_s": _REAL},
    "requested": {"step": _TEXT, **_GROUP, **_NOISE, "schedule": _TEXT, "awaited": _INT, "request": _TEXT},
    "confusion": {**_KEY, "reference": _TEXT, "called": _TEXT, "beats": _INT},
    "agreement": {
        **_KEY,
        "other_lead": _TEXT,
        "other_detector": _TEXT,
        "matched": _INT,
        "beats": _INT,
        "other_beats": _INT,
    },
    "unreadable": {**_KEY, "start": _INT, "stop": _INT},
    "episodes": {**_KEY, "kind": _TEXT, "start": _INT, "stop": _INT},
    "strips": {**_KEY, "errors": _INT, "start": _INT, "step": _INT, "values": pa.list_(pa.float32())},
    "intervals": {
        **_GROUP,
        **{f"{name}_{end}": _REAL for name in ("se", "ppv", "f1", "shared_f1") for end in ("low", "high")},
    },
    "comparisons": {
        **_GROUP,
        "other_detector": _TEXT,
        "records": _INT,
        **dict.fromkeys(("f1_difference", "f1_difference_low", "f1_difference_high", "p_value", "p_holm"), _REAL),
    },
    "stress": _STRESS,
    "stress_superseded": _STRESS,
    "denoising": {
        **_SIGNAL,
        "noise": _TEXT,
        "denoiser": _TEXT,
        "name": _TEXT,
        "nu": _REAL,
        "snr_db": _REAL,
        "mse": _REAL,
        **_ORIGIN,
        "fs": _REAL,
        "labels": _TEXT,
    },
    "design_runs": {
        **_DESIGN,
        "run": _INT,
        "seed": _INT,
        "evaluations": _INT,
        "evaluations_to_optimum": _INT,
        **_MERITS,
        "device": _TEXT,
    },
    "design_curves": {**_DESIGN, "run": _INT, "evaluations": _INT, "cost": _REAL},
    "design_references": {**_DESIGN, **_MERITS},
    "design_tests": {
        **_DESIGN,
        "other_optimizer": _TEXT,
        "metric": _TEXT,
        **dict.fromkeys(("u", "p_value", "p_holm", "effect"), _REAL),
    },
    "study_runs": {
        **_STUDY,
        **dict.fromkeys(("run", "seed", "evaluations"), _INT),
        **dict.fromkeys(("cost", "optimum", "precision", "seconds"), _REAL),
        "x": pa.list_(_REAL),
        "fingerprint": _TEXT,
        "device": _TEXT,
    },
    "study_curves": {**_STUDY, "run": _INT, "evaluations": _INT, "cost": _REAL},
    "study_tests": {
        **_STUDY,
        "other_optimizer": _TEXT,
        **dict.fromkeys(("u", "p_value", "p_holm", "effect"), _REAL),
        "outcome": _TEXT,
    },
    "study_ranks": {
        "optimizer": _TEXT,
        "mean_rank": _REAL,
        "problems": _INT,
        **dict.fromkeys(("friedman_statistic", "friedman_p", "critical_difference"), _REAL),
    },
    "study_posthoc": {
        "optimizer": _TEXT,
        "other_optimizer": _TEXT,
        **dict.fromkeys(("rank_difference", "p_nemenyi", "p_value", "p_holm"), _REAL),
    },
    "study_bias": {
        **_STUDY,
        **dict.fromkeys(("shifted_error", "centred_error", "ratio", "p_value", "p_holm"), _REAL),
        "biased": pa.bool_(),
    },
    "tuning": {"detector": _TEXT, "step": _INT, "errors": _INT, "parameters": _TEXT},
    "tuning_runs": {
        "detector": _TEXT,
        "fold": _INT,
        "run": _INT,
        "parameters": _TEXT,
        **dict.fromkeys(("fitted_errors", "held_out_before", "held_out_errors"), _INT),
    },
}
SCHEMAS = {name: pa.schema(columns) for name, columns in _COLUMNS.items()}

# A task's rows count as done once its part of a ledger exists. Its parts of these datasets come first.
LEDGERS = {
    "signals": ("beats", "scores", "confusion", "agreement", "unreadable", "episodes", "strips"),
    "stress": (),
    "denoising": (),
    "design_runs": ("design_curves",),
    "study_runs": ("study_curves",),
}
LEDGER_OF = {dataset: ledger for ledger, datasets in LEDGERS.items() for dataset in datasets}
OF_RECORDS = ("records", "reference_episodes")
# The ledgers whose rows are about signals, and the columns that tell one signal's rows apart
SIGNAL_LEDGERS = {
    "signals": ("detector",),
    "stress": ("detector", "noise", "snr_db", "seed", "schedule"),
    "denoising": ("noise", "denoiser"),
}
WIDER_THAN_IN_OLDER_FORMATS = ("stress_superseded", "scores", "signals", "failures", "intervals", "stress", "denoising")
