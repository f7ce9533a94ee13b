"""Try the package as a new user meets it: the README, the examples, the notebooks and a wheel."""

import doctest
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbclient
import nbformat
import pytest

import gpuqrs
from gpuqrs.detectors.learned import Learned
from helpers import find_errors, run_command

ROOT = Path(__file__).parents[1]
BIN = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options).stdout


def imported_by(*args):
    """Return the modules that a command loads, and "compiled" if Numba compiled anything for it."""
    code = f"""
import atexit, gc, sys
def report():
    misses = sum(sum(k.stats.cache_misses.values()) for k in gc.get_objects() if type(k).__name__ == "CPUDispatcher")
    print("\\n", *sys.modules, "compiled" if misses else "")
atexit.register(report)
sys.argv = ["gpuqrs", *{list(map(str, args))!r}]
from gpuqrs.cli import main
main()"""
    return set(python(code).splitlines()[-1].split())


def test_help_imports_nothing_heavy():
    assert not imported_by("evaluate", "--help") & {"numpy", "numba", "scipy", "pyarrow", "dask"}


def test_a_second_detect_compiles_nothing_and_starts_no_cluster(synthetic):
    run_command("detect", synthetic / "sinus")
    assert not imported_by("detect", synthetic / "sinus") & {
        "compiled",
        "dask",
        "distributed",
        "zarr",
        "pandas",
        "cupy",
        "pyarrow",
        "fsspec",
    }


@pytest.mark.parametrize("job", ["evaluate", "design"])
def test_a_small_job_imports_neither_pandas_nor_other_jobs(job, synthetic, tmp_path):
    args = [synthetic / "sinus"] if job == "evaluate" else ["--optimizer", "mrfo", "--runs", 2, "--evaluations", 500]
    run_command(job, *args, "--device", "cpu", "--out", tmp_path / "first")
    imported = imported_by(job, *args, "--device", "cpu", "--out", tmp_path / "second")
    jobs = {f"gpuqrs.jobs.{name}" for name in ("evaluate", "design", "stress", "denoise", "study", "tune", "pipeline")}
    assert imported & jobs == {f"gpuqrs.jobs.{job}"}
    assert not imported & {"compiled", "distributed", "pandas"}


def test_a_users_detector_can_pass_data_frames_to_arrow_in_a_command(synthetic, tmp_path):
    (tmp_path / "mine.py").write_text("""
import pandas, pyarrow
def detect(signal, fs):
    return pyarrow.table(pandas.DataFrame({"sample": [100, 400]}))["sample"].to_numpy()
""")
    imported_by("evaluate", synthetic / "sinus", "--detector", f"{tmp_path}/mine.py:detect", "--out", tmp_path / "out")


def test_looking_for_gpus_without_a_driver_does_not_import_cupy(tmp_path):
    (tmp_path / "cupy.py").write_text("raise SystemExit('imported')")
    code = f"""
import ctypes, sys
from gpuqrs import DeviceError
from gpuqrs.backends import cuda
def missing(name):
    raise OSError(name)
ctypes.CDLL, sys.platform, sys.path[0] = missing, "linux", {str(tmp_path)!r}
try:
    cuda.list_gpus()
except DeviceError as error:
    print(error)"""
    assert "cannot load NVIDIA's driver: libcuda.so.1" in python(code)


ON_CORES = """
import sys
from gpuqrs import limits
from gpuqrs.cli import main
limits.core_count, limits.MIN_SEARCH_TASK_WORK = lambda: {cores}, 1000
sys.argv = ["gpuqrs", "design", "--optimizer=mrfo", "--runs=4", "--evaluations=1000", "--device=cpu", "--out", {out!r}]
try:
    main()
finally:
    print("distributed" in sys.modules)
"""


def test_a_design_on_one_core_starts_no_cluster_and_finds_the_same_filters(tmp_path):
    costs = []
    for cores in (1, 2):
        out = str(tmp_path / str(cores))
        assert python(ON_CORES.format(cores=cores, out=out)).split()[-1] == str(cores > 1)
        costs.append(gpuqrs.query(out, "SELECT cost FROM design_runs ORDER BY run").to_pylist())
    assert costs[0] == costs[1]


def test_detect_prints_csv_and_writes_annotations_that_score(few, tmp_path):
    printed = run_command("detect", few / "bigeminy.hea", "--annotations", tmp_path / "b.det").stdout
    assert printed.startswith("sample,time_s,label,confidence\n")
    samples = [int(line.split(",")[0]) for line in printed.splitlines()[1:]]
    assert samples == gpuqrs.detect(*gpuqrs.read_signal(few / "bigeminy")).tolist()
    (tmp_path / "b.csv").write_text(printed)
    assert (
        len({run_command("score", few / "bigeminy", tmp_path / name, "--json").stdout for name in ("b.det", "b.csv")})
        == 1
    )


def test_list_and_doctor():
    listed = run_command("list").stdout
    assert all(name in listed for name in ("fractional-pt", "search_back", "fzp", "somersault", "motion", "unaudited"))
    assert "numba" in run_command("doctor", "--device", "cpu").stdout


@pytest.mark.parametrize("name", [name for name in gpuqrs.__all__ if ">>>" in getattr(gpuqrs, name).__doc__])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (examples,) = doctest.DocTestFinder(recurse=False).find(getattr(gpuqrs, name))
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_the_readme_runs(tmp_path):
    """Run every command that needs neither an installation step nor a download, and the Python example."""
    readme = (ROOT / "README.md").read_text()
    lines = [line for block in re.findall(r"```sh\n(.*?)```", readme, re.DOTALL) for line in block.splitlines()]
    offline = [line for line in lines if line.startswith("gpuqrs ") and not re.search("downloads|Ctrl-C", line)]
    assert len(offline) >= 6
    printed = ""
    for line in offline:
        words, _, target = line.partition(" > ")
        args = shlex.split(words, comments=True)[1:]
        no_cluster = ["--workers", 0] if args[0] in ("evaluate", "stress", "design") else []  # the demo starts one
        stdout = run_command(*args, *no_cluster, cwd=tmp_path).stdout
        (tmp_path / (target or "stdout")).write_text(stdout)
        printed += stdout
    assert "These records are synthetic" in printed
    for page in ("README.md", "docs/python.md"):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
        assert len(python("\n".join(blocks), cwd=tmp_path).splitlines()) >= len(blocks)


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("cluster/*.md")):
        for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.name)
def test_notebooks_run(file, tmp_path, monkeypatch):
    def kinds(notebook):
        return {
            kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", {})
        }

    monkeypatch.setenv("PATH", BIN["PATH"])
    assert file.stat().st_size < 150_000
    assert kinds(nbformat.read(file, 4)) >= {"image/png", "text/html"}, "commit it with its outputs: make notebooks"
    notebook = nbclient.execute(nbformat.read(file, 4), cwd=tmp_path, timeout=600)
    assert "image/png" in kinds(notebook)
    assert "<progress" in nbformat.writes(notebook)


def test_a_wheel_runs_outside_the_checkout_with_nowhere_to_write_beside_it(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-compile"]
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    subprocess.run([*pip, "--target", tmp_path / "site", *tmp_path.glob("*.whl")], check=True)
    for folder in {file.parent for file in (tmp_path / "site").rglob("*.py")}:
        (folder / "__pycache__").touch()  # a file in the way stops even root
    code = """
import numpy as np, gpuqrs
from gpuqrs.backends.cuda.sources import module_source
from gpuqrs.detectors.learned import Learned
print(gpuqrs.__file__, gpuqrs.score([10, 500], [12], 250)["tp"])
print(len(Learned().model.networks), bool(module_source("dense", None)))"""
    paths = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    env = {**os.environ, "PYTHONPATH": paths, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert python(code, cwd=tmp_path, env=env).split() == [str(tmp_path / "site/gpuqrs/__init__.py"), "1", "7", "True"]
    assert list((tmp_path / "cache").rglob("*.nbi"))
    for file in ("report/page.html", "viewer/static/page.js", "detectors/data/ramanujan-labels.json"):
        assert (tmp_path / "site/gpuqrs" / file).exists()


@pytest.mark.slow
def test_training_rebuilds_usable_weights(data, real, tmp_path):
    args = [sys.executable, "-m", "training", (data / "svdb").parent, "--effort", "0.01", "--out", tmp_path / "w.npz"]
    subprocess.run(args, cwd=ROOT, check=True, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"})
    signal, beats, fs = real("mitdb/100", 300)
    assert sum(map(len, find_errors(beats, gpuqrs.detect(signal, fs, weights=str(tmp_path / "w.npz")), fs))) <= 2
    assert (tmp_path / "w.npz").stat().st_size < 1_000_000
    assert Learned(weights=str(tmp_path / "w.npz")).model.digest != Learned().model.digest
