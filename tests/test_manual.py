"""Check that the developer pages of the manual match the code."""

import pkgutil
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gpuqrs
from gpuqrs.detectors.registry import DETECTORS

ROOT = Path(__file__).parents[1]
DEVELOPER_PAGES = ["architecture.md", "kernels.md"]


def read_page(name):
    return (ROOT / "docs" / name).read_text()


def first_example(page):
    return re.search(r"```python\n(.*?)```", read_page(page), re.DOTALL)[1]


def code_spans(page, pattern):
    """Return the texts in backticks that match a pattern as a whole, outside code blocks."""
    prose = re.sub(r"```.*?```", "", read_page(page), flags=re.DOTALL)
    return [span for span in re.findall(r"`([^`]+)`", prose) if re.fullmatch(pattern, span)]


def test_the_kernel_example_prints_what_it_says(tmp_path):
    code = first_example("kernels.md")
    (tmp_path / "example.py").write_text(code)
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE) != []


def test_the_example_detector_finds_the_beats(tmp_path, monkeypatch):
    (tmp_path / "energy.py").write_text(first_example("architecture.md"))
    monkeypatch.setitem(DETECTORS, "energy", runpy.run_path(str(tmp_path / "energy.py"))["Energy"]())
    recording = gpuqrs.example_recordings()["ectopic"]
    found = gpuqrs.detect(recording.signal[:, 0], recording.fs, "energy", low=7)
    assert gpuqrs.score(recording.beats, found, recording.fs)["f1"] > 99


@pytest.mark.parametrize("page", DEVELOPER_PAGES)
def test_paths_exist(page):
    paths = code_spans(page, r"[\w.-]+(/[\w.-]*)+|[\w-]+\.(py|toml|md)")
    assert paths
    assert [path for path in paths if not path.startswith("build/") and not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", DEVELOPER_PAGES)
def test_dotted_names_exist(page):
    names = code_spans(page, r"gpuqrs(\.\w+)+")
    assert names
    for name in names:
        pkgutil.resolve_name(name)


def test_the_table_of_layers_is_the_import_contract():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = (contract["layers"] for contract in contracts if contract["type"] == "layers")
    first_cells = re.findall(r"^\| (`gpuqrs\.[^|]+)\|", read_page("architecture.md"), re.MULTILINE)
    assert [" | ".join(re.findall(r"gpuqrs\.(\w+)", cell)) for cell in first_cells] == layers
