"""Check that code outside the kernel language is refused with its file and line, on the CPU as on CUDA."""

import re
import textwrap
from pathlib import Path

import numpy as np
import pytest

from gpuqrs.backends import get_backend
from gpuqrs.kernels.cuda.translation import check_kernel
from kernel_sources import import_source

TEMPLATE = """
class Pair(NamedTuple):
    values: Float64Array
    count: int

@device_function
def bump(out: Float64Array) -> float:
    out[0] += 1
    return out[0]

@device_function
def first(samples: SampleArray, offset: float) -> float:
    return samples[0] + offset

@kernel
def tried(n: int, out: Float64Array, table: Int64Matrix, pair: Pair, samples: SampleArray) -> None:
{}
"""
CASES = {
    "out[n] = np.zeros(3)[0]  # here": "`zeros` is not in the kernel language",
    "out[n] = [1, 2][n]  # here": "is not in the kernel language",
    "out[n] = ~n  # here": "is not in the kernel language",
    "out[n] = n is n  # here": "`is` and `in`",
    "out[n] = n or 0.5  # here": "need the same type",
    "out[n] = n**n  # here": "exponent",
    "out[n] = out[0] & 1  # here": "need integers",
    "out[n] = 1 // 0  # here": "cannot be computed",
    "out[n] = 2**70  # here": "too large",
    "out[n] = min(out)  # here": "call of `min`",
    "out[n] = missing  # here": "not defined",
    "out[n] = out[-1]  # here": "must not be negative",
    "out[n] = out[n / 2]  # here": "signed integer is needed",
    "out[n] = out[::2][0]  # here": "without a step",
    "out[n] = table[1:][0, 0]  # here": "without a step",
    "out[n] = table.size  # here": "no attribute `size`",
    "out[n] = out + 1  # here": "a number is needed",
    "out[1:] = 0  # here": "can be assigned to",
    "out.size = 0  # here": "can be assigned to",
    "pair.count = 1  # here": "can be assigned to",
    "n = 0.5  # here": "parameter `n`",
    "out[n] = bump(table[0])  # here": "array of float64 is needed",
    "out[n] = bump(out, 1)  # here": "takes 1 arguments",
    "out[n] = first(samples, n)  # here": "needs float64, not int64",
    "out[n] = out[0] + bump(out)  # here": "a statement to itself",
    "out[0] += bump(out)  # here": "a statement to itself",
    "out[n] = 0 < bump(out) < 2  # here": "a statement to itself",
    "out[int(bump(out))] = 1  # here": "target of an assignment",
    "out[n] = 1 if True else 0.5  # here": "constant condition",
    "if n:\n    k = 1\nout[n] = k  # here": "`k` may have no value",
    "k = n\nout[k] = 1  # here\nk = 0.5": "use two variables",
    "if out:  # here\n    return": "bool is needed",
    "for k in out:  # here\n    pass": "is not in the kernel language",
    "for k in range(0.5):  # here\n    pass": "signed integer is needed",
    "for k in reversed(3):  # here\n    pass": "over `range`",
    "for k in range(3):  # here\n    pass\nelse:\n    pass": "is not in the kernel language",
    "for k in block_range(0, 9, 2):  # here\n    out[k] = 1": "no step",
    "for k in block_range(9):\n    break  # here": "left early",
    "total = 0\nfor k in block_range(9):\n    total += k  # here": "`total` may have no value",
    "for k in block_range(9):\n    out[k] = 1\nout[0] = 2  # here": "only inside that loop",
    "for k in block_range(9):\n    out[k] = 1\nbump(out)  # here": "only inside that loop",
}
FUNCTIONS = {
    "def called(n: int) -> int:\n    return called(n)  # here": "recursively",
    "def called(n: int) -> int:\n    if n:\n        return 1": "without returning",
    "def called(n) -> int:\n    return 1": "annotation is missing for n",
    "def called(n: int) -> int:\n    for k in block_range(n):\n        pass\n    return 1": "only a kernel",
}


def assert_refused_at(module, marker, reason):
    lines = Path(module.__file__).read_text().splitlines()
    (line,) = (number for number, text in enumerate(lines, 1) if marker in text)
    with pytest.raises(SyntaxError, match=f"^{re.escape(module.__file__)}, line {line}, in .*{re.escape(reason)}"):
        check_kernel(module.tried)


@pytest.mark.parametrize("body", CASES)
def test_a_statement_is_refused(tmp_path, body):
    assert_refused_at(import_source(tmp_path, TEMPLATE.format(textwrap.indent(body, "    "))), "# here", CASES[body])


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_device_function_is_refused(tmp_path, function):
    source = "@device_function  # decorator\n" + function + TEMPLATE.format("    out[n] = called(n)")
    marker = "# here" if "# here" in function else "# decorator"
    assert_refused_at(import_source(tmp_path, source), marker, FUNCTIONS[function])


def test_the_cpu_refuses_what_cuda_would(tmp_path):
    module = import_source(tmp_path, "@kernel\ndef tried(n: int, out: Float64Array) -> None:\n    out[n] = out[-1]")
    for _ in range(2):
        with pytest.raises(SyntaxError, match="must not be negative"):
            module.tried.on(get_backend("cpu"), 1)(np.zeros(1))
