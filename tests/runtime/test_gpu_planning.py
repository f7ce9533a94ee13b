"""Test that a GPU gets few large tasks, and one worker in a search."""

import numpy as np
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster

import gpuqrs
from gpuqrs.jobs.worker import selfcheck
from gpuqrs.jobs.worker.fitness import Fitness
from gpuqrs.runtime import planning

HALF_HOUR_SAMPLES = 650_000


def records_by_task(records, variants, gpus, keeps_beats=True):
    signals = pa.table(
        {
            "database": ["db"] * records,
            "record": list(map(str, range(records))),
            "length": [HALF_HOUR_SAMPLES] * records,
            "head": [True] * records,
        }
    )
    tasks = planning.plan_tasks(
        signals, np.ones((records, variants), bool), gpus, keeps_beats=keeps_beats, on_gpus=True
    )
    return [rows.size for rows, _ in tasks]


@pytest.mark.parametrize(
    ("records", "variants", "gpus", "keeps_beats", "task_count"),
    [
        (48, 1, 1, True, 1),
        (48, 20, 1, True, 1),
        (48, 200, 1, True, 6),
        (48, 200, 1, False, 1),
        (48, 20, 4, True, 4),
        (54, 1, 1, True, 2),
        (3, 1, 4, True, 1),
        (4800, 1, 4, True, 96),
    ],
)
def test_gpus_get_few_equal_tasks_of_bounded_size(records, variants, gpus, keeps_beats, task_count):
    sizes = records_by_task(records, variants, gpus, keeps_beats)
    assert (len(sizes), sum(sizes)) == (task_count, records)
    assert max(sizes) - min(sizes) <= 2
    assert (max(sizes) - 1) * HALF_HOUR_SAMPLES <= planning.MAX_TASK_SAMPLES


def test_a_worker_with_several_threads_tunes_on_one_shard(gpu, short, tmp_path, monkeypatch):
    options = {"detector": "riesz", "population": 4, "evaluations": 16, "progress": False}
    gpuqrs.tune(short, tmp_path / "cpu", device="cpu", workers=0, **options)
    monkeypatch.setattr(selfcheck, "_trials", lambda *_: ())
    monkeypatch.setattr(planning, "MAX_TASK_SAMPLES", 1)
    scored_rows, score_built_in = set(), Fitness._score_built_in
    monkeypatch.setattr(
        Fitness,
        "_score_built_in",
        lambda self, *args: scored_rows.add((id(self), len(self.signals))) or score_built_in(self, *args),
    )
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        gpuqrs.tune(short, tmp_path / "gpu", device="cuda", client=client, **options)
    assert [rows for _, rows in scored_rows] == [3]
    assert (tmp_path / "gpu/tuned.json").read_text() == (tmp_path / "cpu/tuned.json").read_text()
