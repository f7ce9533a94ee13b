"""On one core: a study on Rastrigin's function beside mealpy, and tuning beside a loop over `gpuqrs.detect`."""

import functools
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from mealpy import DE, MRFO, PSO, FloatVar

import gpuqrs
from benchmarks.common import DATA, fastest, publish
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs.tuning.folds import FoldScorer
from gpuqrs.readers.record import Options

DIMENSION, RUNS, POPULATION, EVALUATIONS, EPOCHS = 30, 50, 50, 60_000, 100
PEERS = {"mrfo": MRFO.OriginalMRFO, "de": DE.OriginalDE, "pso": PSO.OriginalPSO}
RECORDS, SETS = 12, {"population": 50, "evaluations": 2000, "runs": 10}
QUIETLY = {"workers": 0, "device": "cpu", "progress": False}


def with_mealpy(name: str, counts: dict[str, int]) -> None:
    problem, counts[name] = gpuqrs.problem("rastrigin", DIMENSION), 0

    def cost(x: np.ndarray) -> float:
        counts[name] += 1
        z = (x - problem.function.shift) @ problem.function.rotation
        return 10 * z.size + (z**2 - 10 * np.cos(2 * np.pi * z)).sum()

    task = {"obj_func": cost, "bounds": FloatVar(*problem.bounds.T), "minmax": "min", "log_to": None}
    PEERS[name](epoch=EPOCHS, pop_size=POPULATION).solve(task, seed=0)


def rastrigin(places: Iterator[Path]) -> None:
    def study(name: str) -> None:
        sizes = {"dimensions": DIMENSION, "runs": RUNS, "population": POPULATION, "evaluations": EVALUATIONS}
        gpuqrs.study(next(places), problems="rastrigin", optimizers=name, **sizes, **QUIETLY)

    rows, counts = [], dict[str, int]()
    for name in PEERS:
        jobs = {"peer": functools.partial(with_mealpy, name, counts), "ours": functools.partial(study, name)}
        seconds = fastest(jobs, rounds=1)
        peer, ours = counts[name] / seconds["peer"], RUNS * EVALUATIONS / seconds["ours"]
        rows.append([name, f"{peer:,.0f}", f"{ours:,.0f}", f"{ours / peer:.0f}"])
    publish("performance.md", "rastrigin", ["evaluations a second", "mealpy", "`study`", "× mealpy"], rows)


def tuning(places: Iterator[Path]) -> None:
    """The loop scores only the records that `tune` fits on. A set that a step holds twice counts once."""
    names = [path.stem for path in sorted((DATA / "mitdb").glob("*.hea"))][:RECORDS]
    store, rows = gpuqrs.ingest(DATA / "mitdb", next(places), workers=0, progress=False), []
    for detector in ("learned", "riesz"):

        def tune(detector: str = detector, **sizes: int) -> gpuqrs.Results:
            return gpuqrs.tune(store, next(places), detector=detector, records=names, **sizes, **QUIETLY)

        fitted = [DATA / name for name in tune(evaluations=20).tuned["fitted"]["records"]]
        records = [(*gpuqrs.read_signal(path), read_record(path, Options()).annotations.beats()) for path in fitted]

        def loop(detector: str = detector, records: list = records) -> None:
            for signal, fs, beats in records:
                gpuqrs.score(beats, gpuqrs.detect(signal, fs, detector, refractory=0.21), fs)

        with mock.patch.object(FoldScorer, "score", autospec=True, side_effect=FoldScorer.score) as score:
            tune(**SETS)
        sets = sum(len(points) for (_, points, _, *exactly), _ in score.call_args_list if exactly == [False])
        seconds = fastest({"loop": loop, "tune": functools.partial(tune, **SETS)}, rounds=1)
        slow, fast = 1 / seconds["loop"], sets / seconds["tune"]
        rows.append([f"`{detector}`", f"{slow:.1f}", f"{fast:,.0f}", f"{fast / slow:.0f}"])
    publish("performance.md", "tuning", ["parameter sets a second", "a loop", "`tune`", "× the loop"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        folders = (Path(temporary, str(number)) for number in itertools.count())
        rastrigin(folders)
        tuning(folders)
