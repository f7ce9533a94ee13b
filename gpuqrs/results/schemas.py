"""Define the schemas of a result folder's Parquet datasets, whose columns docs/results.md explains."""

import pyarrow as pa

from gpuqrs._util.signals import FUSED as FUSED
from gpuqrs.scoring.metrics import CLASS_COUNTS

FORMAT_VERSION = 4
RECORD_KEY = ("database", "record")  # the columns that identify a record
SIGNAL_KEY = (*RECORD_KEY, "lead")  # the columns that identify a signal
OUTCOMES = ("tp", "fp", "fn", "unscored")
TP, FP, FN, UNSCORED = range(len(OUTCOMES))  # the code of a beat's outcome is its index in OUTCOMES

_TEXT = pa.string()
_INT = pa.int64()
_REAL = pa.float64()

# Groups of columns that several datasets share
_SIGNAL_COLUMNS = {"database": _TEXT, "record": _TEXT, "lead": _TEXT}
_SIGNAL_AND_DETECTOR = {**_SIGNAL_COLUMNS, "detector": _TEXT}
_COUNTS = {"tp": _INT, "fp": _INT, "fn": _INT, "timing_sum_ms": _REAL}
_RATIOS = dict.fromkeys(("se", "ppv", "f1", "der", "accuracy", "timing_error_ms"), _REAL)
_PROVENANCE = {
    "checksum": pa.uint64(),
    "fingerprint": _TEXT,
    "device": _TEXT,
    "content": pa.uint64(),
    "annotator": _TEXT,
}
_NOISE_KEY = {"noise": _TEXT, "snr_db": _REAL, "seed": _INT}
_STRESS = {
    **_SIGNAL_AND_DETECTOR,
    **_NOISE_KEY,
    "protocol": _TEXT,
    "labels": _TEXT,
    **_COUNTS,
    **_RATIOS,
    **_PROVENANCE,
    "fs": _REAL,
    "schedule": _TEXT,
    "fitted": pa.bool_(),
    "fitted_noise": pa.bool_(),
    "dependencies": _TEXT,
}
_DESIGN_KEY = {"optimizer": _TEXT, "order": _INT, "p": _REAL}
_STUDY_KEY = {"optimizer": _TEXT, "problem": _TEXT, "dimension": _INT}
_DESIGN_METRICS = {
    **dict.fromkeys(("cost", "mame", "mame_db", "total_error", "phase_error_deg"), _REAL),
    **dict.fromkeys(("phase_delay", "group_delay", "gap", "seconds"), _REAL),
    "coefficients": pa.list_(_REAL),
}
_SUMMARY_KEY = {"database": _TEXT, "fused": pa.bool_(), "detector": _TEXT}

_COLUMNS: dict[str, dict[str, pa.DataType]] = {
    "scores": {
        **_SIGNAL_AND_DETECTOR,
        "protocol": _TEXT,
        "labels": _TEXT,
        **_COUNTS,
        **_RATIOS,
        **dict.fromkeys(CLASS_COUNTS, _INT),
        "fitted": pa.bool_(),
        "window_ms": _REAL,
    },
    "beats": {
        **_SIGNAL_AND_DETECTOR,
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
        **_SIGNAL_AND_DETECTOR,
        "first_lead": pa.bool_(),
        "fs": _REAL,
        "samples": _INT,
        "labels": _TEXT,
        "beats": _INT,
        **dict.fromkeys(("mean_bpm", "min_bpm", "max_bpm", "rmssd_ms"), _REAL),
        **_PROVENANCE,
        "fitted": pa.bool_(),
        "beats_kept": pa.bool_(),
        "seconds": _REAL,
        "dependencies": _TEXT,
        "classes_kept": pa.bool_(),
    },
    "failures": {
        **_SIGNAL_AND_DETECTOR,
        "step": _TEXT,
        "reason": _TEXT,
        "noise": _TEXT,
        "source": _TEXT,
        "traceback": _TEXT,
    },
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
    "reference_episodes": {**_SIGNAL_COLUMNS, "kind": _TEXT, "name": _TEXT, "start_s": _REAL, "stop_s": _REAL},
    "requested": {"step": _TEXT, **_SUMMARY_KEY, **_NOISE_KEY, "schedule": _TEXT, "awaited": _INT, "request": _TEXT},
    "confusion": {**_SIGNAL_AND_DETECTOR, "reference": _TEXT, "called": _TEXT, "beats": _INT},
    "agreement": {
        **_SIGNAL_AND_DETECTOR,
        "other_lead": _TEXT,
        "other_detector": _TEXT,
        "matched": _INT,
        "beats": _INT,
        "other_beats": _INT,
    },
    "unreadable": {**_SIGNAL_AND_DETECTOR, "start": _INT, "stop": _INT},
    "episodes": {**_SIGNAL_AND_DETECTOR, "kind": _TEXT, "start": _INT, "stop": _INT},
    "strips": {**_SIGNAL_AND_DETECTOR, "errors": _INT, "start": _INT, "step": _INT, "values": pa.list_(pa.float32())},
    "intervals": {
        **_SUMMARY_KEY,
        **{f"{name}_{end}": _REAL for name in ("se", "ppv", "f1", "shared_f1") for end in ("low", "high")},
    },
    "comparisons": {
        **_SUMMARY_KEY,
        "other_detector": _TEXT,
        "records": _INT,
        **dict.fromkeys(("f1_difference", "f1_difference_low", "f1_difference_high", "p_value", "p_holm"), _REAL),
    },
    "stress": _STRESS,
    "stress_superseded": _STRESS,
    "denoising": {
        **_SIGNAL_COLUMNS,
        "noise": _TEXT,
        "denoiser": _TEXT,
        "name": _TEXT,
        "nu": _REAL,
        "snr_db": _REAL,
        "mse": _REAL,
        **_PROVENANCE,
        "fs": _REAL,
        "labels": _TEXT,
    },
    "design_runs": {
        **_DESIGN_KEY,
        "run": _INT,
        "seed": _INT,
        "evaluations": _INT,
        "evaluations_to_optimum": _INT,
        **_DESIGN_METRICS,
        "device": _TEXT,
    },
    "design_curves": {**_DESIGN_KEY, "run": _INT, "evaluations": _INT, "cost": _REAL},
    "design_references": {**_DESIGN_KEY, **_DESIGN_METRICS},
    "design_tests": {
        **_DESIGN_KEY,
        "other_optimizer": _TEXT,
        "metric": _TEXT,
        **dict.fromkeys(("u", "p_value", "p_holm", "effect"), _REAL),
    },
    "study_runs": {
        **_STUDY_KEY,
        **dict.fromkeys(("run", "seed", "evaluations"), _INT),
        **dict.fromkeys(("cost", "optimum", "precision", "seconds"), _REAL),
        "x": pa.list_(_REAL),
        "fingerprint": _TEXT,
        "device": _TEXT,
    },
    "study_curves": {**_STUDY_KEY, "run": _INT, "evaluations": _INT, "cost": _REAL},
    "study_tests": {
        **_STUDY_KEY,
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
        **_STUDY_KEY,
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

# Each completion dataset, with the datasets that depend on it. A task writes its parts of those first, and its rows
# count as complete once its part of the completion dataset exists.
DEPENDENT_DATASETS = {
    "signals": ("beats", "scores", "confusion", "agreement", "unreadable", "episodes", "strips"),
    "stress": (),
    "denoising": (),
    "design_runs": ("design_curves",),
    "study_runs": ("study_curves",),
}
COMPLETION_DATASET_OF = {
    dataset: completion_dataset for completion_dataset, datasets in DEPENDENT_DATASETS.items() for dataset in datasets
}
# The datasets that describe the records themselves, whatever detector ran
RECORD_DATASETS = ("records", "reference_episodes")
# The completion datasets whose rows are about signals, with the columns that tell one signal's work units apart
UNIT_KEY_COLUMNS = {
    "signals": ("detector",),
    "stress": ("detector", "noise", "snr_db", "seed", "schedule"),
    "denoising": ("noise", "denoiser"),
}
# The columns of a completion dataset with which `failures` names a result that was lost
RESULT_KEY_COLUMNS = {
    "signals": (*SIGNAL_KEY, "detector"),
    "stress": (*SIGNAL_KEY, "detector", "noise"),
    "denoising": (*SIGNAL_KEY, "noise"),
    "study_runs": tuple(_STUDY_KEY),
}
# The statistics that are computed from all the tasks of a completion dataset
DERIVED_DATASETS = {
    "signals": ("intervals", "comparisons"),
    "design_runs": ("design_tests",),
    "study_runs": ("study_tests", "study_ranks", "study_posthoc", "study_bias"),
}
# The datasets that have more columns than they had in some older format
DATASETS_WITH_ADDED_COLUMNS = ("stress_superseded", "scores", "signals", "failures", "intervals", "stress", "denoising")
