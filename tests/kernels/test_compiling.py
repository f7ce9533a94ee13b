"""Check the cache of compiled code, compilation in the background, and the debug mode."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import gpuqrs
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.kernels import precompile

DEVICE_FUNCTION = """
from typing import NamedTuple
from gpuqrs.kernels import device_function
FACTOR = 2
class Line(NamedTuple):
    x: int
    offset: int
@device_function
def scaled(line: Line) -> int:
    return FACTOR * line.x + line.offset
"""
MAIN = """
from collections.abc import Sequence
import numpy as np
from gpuqrs.backends import get_backend
from gpuqrs.kernels import Int64Array, kernel
from gpuqrs.kernels.cpu import jit
from scaling import Line, scaled
@kernel
def fill(n: int, lines: Sequence[Line], out: Int64Array) -> None:
    out[n] = scaled(lines[n])
misses, out = [], np.zeros(1, np.int64)
jit.ON_CACHE_MISS.append(lambda: misses.append(1))
fill.on(get_backend(), 1)(np.array([[2, 1]]), out)
print(out[0], len(misses))
"""


def environment(folder, **more):
    return {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache"), **more}


def run_python(code, folder, **more):
    (folder / "main.py").write_text(code)
    command = [sys.executable, folder / "main.py"]
    return subprocess.run(command, env=environment(folder, **more), capture_output=True, text=True)


def test_processes_compile_once_between_them_and_again_when_anything_that_is_used_changes(tmp_path):
    def answers(source, count=1):
        (tmp_path / "scaling.py").write_text(source)
        command, env = [sys.executable, tmp_path / "main.py"], environment(tmp_path, PYTHONDONTWRITEBYTECODE="1")
        children = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) for _ in range(count)]
        return sorted(child.communicate()[0].strip() for child in children)

    (tmp_path / "main.py").write_text(MAIN)
    assert answers(DEVICE_FUNCTION, 3) == ["5 0", "5 0", "5 1"]
    assert answers(DEVICE_FUNCTION.replace("+ line", "- line")) == ["3 1"]
    assert answers(DEVICE_FUNCTION.replace("= 2", "= 3")) == ["7 1"]
    assert answers(DEVICE_FUNCTION.replace("x: int\n    offset", "offset: int\n    x")) == ["4 1"]


def test_only_the_kernels_of_the_detector_that_runs_are_compiled_ahead():
    def modules(name):
        return {kernel.function.__module__ for kernel in precompile.reachable_kernels(type(DETECTORS[name]), set())}

    assert "gpuqrs.engine.peak_rules" in modules("riesz")
    assert not any("learned" in module for module in modules("riesz"))
    assert {module.split(".")[3] for module in modules("learned") if "learned" in module} >= {"context", "decoding"}


BACKGROUND = """
from gpuqrs import limits
from gpuqrs.kernels import precompile
from gpuqrs.kernels.cpu import jit
from gpuqrs.scoring import matching
import gpuqrs
limits.core_count = lambda: 2
precompile.expect(matching.GroundTruth)
jit.warm_up()
print([process.wait() for process in precompile._processes])
misses = []
jit.ON_CACHE_MISS.append(lambda: misses.append(1))
print(gpuqrs.score([10, 500], [12], 250)["tp"], len(misses))
"""


def test_a_cache_miss_starts_one_process_for_a_free_core_and_the_job_uses_its_work(tmp_path):
    for started in ("[0]", "[]"):
        done = run_python(BACKGROUND, tmp_path, TMPDIR=str(tmp_path))
        assert done.stdout.split() == [started, "1", "0"], done.stderr


def test_only_documented_parts_of_numba_are_imported():
    documented = {
        "numba",
        "numba.extending",
        "numba.types",
        "numba.from_dtype",
        "numba.core.cgutils",
        "numba.core.event",
    }
    for file in Path(gpuqrs.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module != "numba.extending":
                names = {f"{node.module}.{alias.name}" for alias in node.names}
            else:
                names = {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
            assert {name for name in names if name.startswith("numba")} <= documented, file


DETECT = """
import sys, numpy as np, gpuqrs
time = np.arange(3000) / 250
pulses = 200 * np.exp(-(((time % 0.8 - 0.4) / 0.015) ** 2)) + 40 * np.exp(-(((time % 0.8 - 0.65) / 0.05) ** 2))
for dtype, fs in ((np.float64, 250), (np.int16, 360)):
    beats = gpuqrs.detect((pulses + 3 * np.sin(70 * time)).astype(dtype), fs, sys.argv[1])
    print(beats.tolist(), gpuqrs.score(np.arange(100, 3000, 200), beats, fs)["tp"])
print(gpuqrs.minimize(gpuqrs.problem("sphere", 3), [(-9, 9)] * 3, population=4, evaluations=24).cost.round(3))
"""


@pytest.mark.parametrize("detector", [name for name in DETECTORS if not name.endswith("-paper")])
def test_the_debug_mode_finds_the_same_beats(detector):
    def output(**more):
        command = [sys.executable, "-W", "error::RuntimeWarning", "-c", DETECT, detector]
        done = subprocess.run(command, env={**os.environ, **more}, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    compiled = output()
    assert compiled.count(",") > 15
    assert output(NUMBA_DISABLE_JIT="1") == compiled


@pytest.mark.parametrize("expression", ["values[n + 1]", "values[n - 1]", "values[n + 4 :].size", "simd_max(values)"])
def test_the_debug_mode_names_the_line_that_leaves_an_array(tmp_path, expression):
    code = f"""import numpy as np
from gpuqrs.backends import get_backend
from gpuqrs.kernels import Float32Array, kernel
from gpuqrs.kernels.library import simd_max
@kernel
def stray(n: int, values: Float32Array) -> None:
    values[n] = {expression}
stray.on(get_backend(), 3)(np.zeros(3, np.float32))"""
    error = run_python(code, tmp_path, NUMBA_DISABLE_JIT="1").stderr
    assert 'main.py", line 7, in stray' in error
    assert error.splitlines()[-1].startswith("IndexError")
