"""Test that large result folders are summarised in bounded memory and in few lines."""

import pytest
from large_folder import enlarge

import gpuqrs
from gpuqrs.analysis import statistics
from gpuqrs.analysis.session import open_session
from gpuqrs.report import paper
from gpuqrs.results import memory
from gpuqrs.results.folder import ResultFolder
from gpuqrs.viewer.endpoints import Endpoints
from helpers import evaluate, query_rows


@pytest.fixture
def folder(synthetic, tmp_path):
    evaluate(synthetic, tmp_path / "results", records="s*")
    return tmp_path / "results"


@pytest.mark.parametrize(("variants", "records"), [(2000, 100), (20, 10_000)])
def test_summaries_fit_in_little_memory(folder, monkeypatch, variants, records):
    enlarge(folder, variants, records)
    monkeypatch.setenv(memory.MEMORY_VARIABLE, "100MB")
    monkeypatch.setattr(paper, "_MAX_RECORD_ROWS", 1000)
    for view in ("summary", "ranking", "rhythm_summary"):
        assert query_rows(folder, f"SELECT records FROM {view} WHERE database = 'large'") == [(records,)] * variants
    assert query_rows(folder, "FROM gaps") == []
    results = gpuqrs.open_results(folder)
    results.report()
    results.paper()
    tables = (folder / "paper" / "records.md").read_text()
    assert "For the others" in tables
    assert tables.count("on large, record by record") == (9 if records == 100 else 0)
    with open_session(folder) as session:
        assert variants in [len(board["rows"]) for board in Endpoints(session).leaderboards()["leaderboards"]]


def test_a_large_sweep_prints_the_best_few(folder):
    enlarge(folder, 60, 5, rows_per_part=120)
    statistics.refresh_detector_statistics(ResultFolder(folder))
    assert query_rows(
        folder, "SELECT count(*) FROM summary WHERE database = 'large' AND f1 BETWEEN f1_low AND f1_high"
    ) == [(60,)]
    text = repr(gpuqrs.open_results(folder))
    assert f'the best 10 of 60 detectors are shown; for all: gpuqrs query {folder} "FROM summary"' in text
    assert "threshold=9]" in text
    assert "threshold=20]" not in text


def test_running_out_of_memory_says_how_to_allow_more(folder, monkeypatch):
    monkeypatch.setenv(memory.MEMORY_VARIABLE, "20MB")
    with pytest.raises(gpuqrs.InputError, match=r"more than its 20 MB .* GPUQRS_QUERY_MEMORY=1GB"):
        gpuqrs.query(folder, "SELECT list(i) FROM range(20000000) t(i)")


@pytest.mark.parametrize(("setting", "size"), [("500MB", 500_000_000), ("1.5 gb", 1_500_000_000), ("2GiB", 2 << 30)])
def test_the_user_sets_the_memory(monkeypatch, setting, size):
    monkeypatch.setenv(memory.MEMORY_VARIABLE, setting)
    assert memory.query_memory_bytes() == size


@pytest.mark.parametrize("setting", ["8", "0GB", "-1GB", "lots"])
def test_a_bad_size_is_refused(monkeypatch, setting):
    monkeypatch.setenv(memory.MEMORY_VARIABLE, setting)
    with pytest.raises(gpuqrs.InputError, match="GPUQRS_QUERY_MEMORY must be a size"):
        memory.query_memory_bytes()


@pytest.mark.parametrize(
    ("group", "files", "variables"),
    [
        ("0::/job/step", {"job/memory.max": 200 << 20, "job/step/memory.max": "max"}, {}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 200 << 20}, {"SLURM_MEM_PER_NODE": "900"}),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "200"}),
        ("0::/", {}, {"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4"}),
    ],
)
def test_the_default_is_half_of_the_allocation(tmp_path, monkeypatch, group, files, variables):
    contents = {"proc/self/cgroup": group} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    for name in (memory.MEMORY_VARIABLE, "SLURM_MEM_PER_NODE", *variables):
        monkeypatch.setenv(name, variables.get(name, ""))
    assert memory.query_memory_bytes(tmp_path) == 100 << 20
