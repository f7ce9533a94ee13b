"""Time, on one core, a study of Rastrigin's function against mealpy, and tuning against a loop of `gpuqrs.detect`."""

import functools
import inspect
import itertools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from mealpy import DE, MRFO, PSO, FloatVar

import gpuqrs
from benchmarks.common import DATA, best_times, print_table, publish
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs.tuning.folds import FoldScorer
from gpuqrs.readers.record import Options

DIMENSION = 30
POPULATION = 50
STUDY_RUNS = 50
STUDY_EVALUATIONS = 60_000  # in each run
MEALPY_EPOCHS = 100
MEALPY_OPTIMIZERS = {"mrfo": MRFO.OriginalMRFO, "de": DE.OriginalDE, "pso": PSO.OriginalPSO}
TUNE_RECORD_COUNT = 12  # including those that `tune` holds out
TUNE_BUDGET = {"population": 50, "evaluations": 2000, "runs": 10}
IN_PROCESS = {"workers": 0, "device": "cpu", "progress": False}


def run_mealpy(name: str, evaluation_counts: dict[str, int]) -> None:
    """Minimise Rastrigin's function once with an optimiser of mealpy, and set `evaluation_counts[name]`."""
    problem = gpuqrs.problem("rastrigin", DIMENSION)
    evaluation_counts[name] = 0

    def cost(x: np.ndarray) -> float:
        """Return the shifted and rotated Rastrigin function at one position, and count the call."""
        evaluation_counts[name] += 1
        z = (x - problem.function.shift) @ problem.function.rotation
        return 10 * z.size + (z**2 - 10 * np.cos(2 * np.pi * z)).sum()

    task = {"obj_func": cost, "bounds": FloatVar(*problem.bounds.T), "minmax": "min", "log_to": None}
    MEALPY_OPTIMIZERS[name](epoch=MEALPY_EPOCHS, pop_size=POPULATION).solve(task, seed=0)


def print_rastrigin(new_folders: Iterator[Path]) -> None:
    """Print the evaluations a second of a whole `study` and of mealpy, for each optimiser that both have."""

    def study(name: str) -> None:
        """Run a study of one optimiser into a new folder."""
        sizes = {
            "dimensions": DIMENSION,
            "runs": STUDY_RUNS,
            "population": POPULATION,
            "evaluations": STUDY_EVALUATIONS,
        }
        gpuqrs.study(next(new_folders), problems="rastrigin", optimizers=name, **sizes, **IN_PROCESS)

    rows, evaluation_counts = [], dict[str, int]()
    for name in MEALPY_OPTIMIZERS:
        seconds = best_times(
            {"mealpy": functools.partial(run_mealpy, name, evaluation_counts), "study": functools.partial(study, name)},
            rounds=1,
        )
        mealpy_rate = evaluation_counts[name] / seconds["mealpy"]
        study_rate = STUDY_RUNS * STUDY_EVALUATIONS / seconds["study"]
        rows.append([name, f"{mealpy_rate:,.0f}", f"{study_rate:,.0f}", f"{study_rate / mealpy_rate:.0f}"])
    print_table(["evaluations a second", "mealpy", "`study`", "× mealpy"], rows)


def count_parameter_sets(tune: Callable[[], object]) -> int:
    """Run a tuning, and return how many parameter sets its optimiser had scored.

    A set that occurs twice in one step counts once. The exact recounts of the best sets do not count.
    """
    signature = inspect.signature(FoldScorer.score)
    with mock.patch.object(FoldScorer, "score", autospec=True, side_effect=FoldScorer.score) as score:
        tune()
    count = 0
    for call in score.call_args_list:
        bound = signature.bind(*call.args, **call.kwargs)
        bound.apply_defaults()
        if not bound.arguments["exact"]:
            count += len(bound.arguments["points"])
    if not count:
        raise SystemExit("tune made no call of FoldScorer.score with exact=False, so its sets cannot be counted")
    return count


def publish_tuning(new_folders: Iterator[Path]) -> None:
    """Publish the parameter sets a second of a whole `tune`, and of a loop over the records that `tune` fits on."""
    names = [path.stem for path in sorted((DATA / "mitdb").glob("*.hea"))][:TUNE_RECORD_COUNT]
    store = gpuqrs.ingest(DATA / "mitdb", next(new_folders), workers=0, progress=False)
    rows = []
    for detector in ("learned", "riesz"):

        def tune(detector: str = detector, **budget: int) -> gpuqrs.Results:
            """Tune the detector into a new folder."""
            return gpuqrs.tune(store, next(new_folders), detector=detector, records=names, **budget, **IN_PROCESS)

        paths = [DATA / name for name in tune(evaluations=20).tuned["fitted"]["records"]]
        records = [(*gpuqrs.read_signal(path), read_record(path, Options()).annotations.beats()) for path in paths]

        def score_one_set(detector: str = detector, records: list = records) -> None:
            """Detect and score each record with one set of parameters, as a user's loop would."""
            for signal, fs, beats in records:
                gpuqrs.score(beats, gpuqrs.detect(signal, fs, detector, refractory=0.21), fs)

        full_tune = functools.partial(tune, **TUNE_BUDGET)
        set_count = count_parameter_sets(full_tune)
        seconds = best_times({"loop": score_one_set, "tune": full_tune}, rounds=1)
        loop_rate, tune_rate = 1 / seconds["loop"], set_count / seconds["tune"]
        rows.append([f"`{detector}`", f"{loop_rate:.1f}", f"{tune_rate:,.0f}", f"{tune_rate / loop_rate:.0f}"])
    publish("performance.md", "tuning", ["parameter sets a second", "a loop", "`tune`", "× the loop"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch, str(number)) for number in itertools.count())
        print_rastrigin(folders)
        publish_tuning(folders)
