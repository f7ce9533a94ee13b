"""Compare the CPU and CUDA compilers on generated code: whatever the translator accepts must mean the same on both."""

import contextlib
import itertools
import math
import random
import textwrap

import numpy as np
import pytest

from gpuqrs.backends import get_backend
from gpuqrs.kernels.cuda.translation import check_kernel
from kernel_sources import import_source

TYPES = {
    "b": "bool_",
    "i8": "int8",
    "u8": "uint8",
    "i16": "int16",
    "i32": "int32",
    "i64": "int64",
    "u64": "uint64",
    "f32": "float32",
    "f64": "float64",
}
VARIABLES = [f"{side}_{name}" for side in "xy" for name in TYPES]
OPERATORS = ["+", "-", "*", "/", "//", "%", "&", "|", "^", "<", ">=", "==", "!=", "and", "or"]
FORMS_OF_TWO = [
    *(f"({{}} {operator} {{}})" for operator in OPERATORS),
    *("min({}, {})", "max({}, {})", "({} if x_i64 > y_i64 else {})", "(3 if {} and {} else 4)"),
]
FORMS_OF_ONE = [
    *("(-{})", "(not {})", "abs({})", "float({})", "np.rint({})", "np.float32({})", "np.float64({})", "np.bool_({})"),
    *("math.sqrt({})", "math.isnan({})", "math.isfinite({})", "({} ** 2)"),
]
# These are undefined for some values, so they are tried only on variables, whose values are known.
FORMS_OF_VARIABLES = ["({} << ({} & 7))", "({} >> ({} & 7))", "({} ** {})"]
FORMS_OF_A_VARIABLE = [
    *("math.exp({})", "math.log({})", "math.log2({})", "({} ** 4)", "({} ** 3)", "({} ** 2.0)", "({} ** 0.5)"),
    *(f"({name}({{0}}) if math.isfinite({{0}}) else {name}(y_i8))" for name in ("int", "np.int8", "np.int32")),
]
ROWS, PER_KERNEL = 96, 20
HEAD = """
@kernel
def {name}(n: int, {parameters}, f: Float32Array, out: Float64Matrix) -> None:
{loads}
"""
# A result's type shows in two ways: float32 loses a tiny addend, and an integer divided by zero gives zero.
PROBES = """
out[n, {0}] = result
out[n, {0} + 1] = result * f[0] + f[1] + f[2] > f[2]
out[n, {0} + 2] = result // (f[0] > 0)
"""


def inputs():
    """Draw small numbers that are exact in float32, with zeros, negatives, infinities and NaN among them."""
    rng, columns = np.random.default_rng(0), {}
    for variable in VARIABLES:
        dtype = np.dtype(TYPES[variable[2:]])
        choices = {
            "b": [0, 1],
            "u": [0, 1, 2, 5, 7, 100],
            "i": [-128, -7, -2, -1, 0, 1, 2, 3, 5, 7, 100],
            "f": [-7.75, -2, -1.5, -0.0, 0, 0.25, 1, 1.5, 2.5, 7.75, 100, math.inf, math.nan],
        }
        columns[variable] = rng.choice(choices[dtype.kind], ROWS).astype(dtype)
    return columns


def kernel_source(name, snippets):
    """Return a kernel that runs snippets, each of which sets `result`, and records that value and its type."""
    parameters = [f"{v}s: Annotated[np.ndarray, ArrayOf(np.{TYPES[v[2:]]})]" for v in VARIABLES]
    loads = "\n".join(f"    {v} = {v}s[n]" for v in VARIABLES if any(v in snippet for snippet in snippets))
    source = HEAD.format(name=name, parameters=", ".join(parameters), loads=loads)
    for k, snippet in enumerate(snippets):
        probes = "\nout[n, {0}] = result\n" if "u64" in snippet else PROBES  # uint64 mixes with no other type
        lines = (snippet + probes.format(3 * k)).replace("result", f"result{k}").replace("other", f"other{k}")
        source += textwrap.indent(lines, "    ")
    return source


def accepted(snippets, folder):
    module = import_source(folder, "".join(kernel_source(f"k{k}", [text]) for k, text in enumerate(snippets)))
    for k, snippet in enumerate(snippets):
        try:
            check_kernel(getattr(module, f"k{k}"))
        except SyntaxError as error:
            message = str(error)
        else:
            yield snippet
            continue
        assert message.startswith(f"{module.__file__}, line ")


def run_on_both(snippets, cuda, folder):
    """Assert that the backends agree on each snippet, and return its values."""
    groups = [snippets[k : k + PER_KERNEL] for k in range(0, len(snippets), PER_KERNEL)]
    module = import_source(folder, "".join(kernel_source(f"k{k}", group) for k, group in enumerate(groups)))
    arguments, values = [*inputs().values(), np.array([0, 1e-12, 1], np.float32)], {}
    different = []
    for k, group in enumerate(groups):
        outputs = []
        for backend in (get_backend("cpu"), cuda):
            out = backend.zeros((ROWS, 3 * len(group)), np.float64)
            getattr(module, f"k{k}").on(backend, ROWS)(*map(backend.put, arguments), out)
            outputs.append(backend.download([out])[0].T.reshape(len(group), 3, ROWS))
        for snippet, on_cpu, on_cuda in zip(group, *outputs, strict=True):
            if not np.allclose(on_cuda, on_cpu, rtol=1e-5, atol=1e-6, equal_nan=True):
                different.append(snippet)
            values[snippet] = on_cpu[0]
    assert not different, "\n".join(different)
    return values


def assignments(expressions):
    return [f"result = {expression}" for expression in expressions]


def random_expression(rng, leaves, depth):
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(leaves)
    form = rng.choice([*FORMS_OF_TWO, *FORMS_OF_TWO, *FORMS_OF_ONE, "({} < {} <= {})", "({} if {} else {})"])
    return form.format(*(random_expression(rng, leaves, depth - 1) for _ in range(form.count("{}"))))


def random_block(rng, depth, in_loop=False):
    """Return statements in which two variables change their types along branches and loops."""
    leaves = ["result", "other", "x_f32", "y_f32", "x_i8", "y_i32", "y_f64", "x_b"]
    test = rng.choice(["x_i64 > y_i64", "x_b", "y_i16 < 2 or not y_b"])
    heads = [f"if {test}:", f"if {test}:", "for _ in range(y_i8 % 3):"] if depth else []
    lines = []
    for _ in range(rng.randint(1, 3)):
        if heads and rng.random() < 0.5:
            head = rng.choice(heads)
            lines += [head, textwrap.indent(random_block(rng, depth - 1, in_loop or "range" in head), "    ")]
            if head.startswith("if") and rng.random() < 0.5:
                lines += ["else:", textwrap.indent(random_block(rng, depth - 1, in_loop), "    ")]
        elif in_loop and rng.random() < 0.3:
            lines += [f"if {test}:", f"    {rng.choice(['break', 'continue'])}"]
        else:
            form = rng.choice(["{}", "{}", "{} + {}", "max({}, {})"])
            lines.append(f"{rng.choice(leaves[:2])} = {form.format(*rng.sample(leaves, 2))}")
    return "\n".join(lines)


def test_operators_that_cpp_defines_differently_mean_what_they_do_in_python(cuda, tmp_path):
    cases = [("7", "or", "5"), ("7", "and", "5"), ("7.75", "%", "1.5"), ("7", "//", "-2"), ("7", "%", "-2")]
    cases += [("-7.75", "//", "1.5"), ("-7", "//", "2"), ("0.0", "or", "2.5")]
    snippets = [f"result = {left} + 0 * x_i64\nresult = result {sign} {right}" for left, sign, right in cases]
    values = run_on_both(snippets, cuda, tmp_path)
    assert [set(values[snippet]) for snippet in snippets] == [{7}, {5}, {0.25}, {-4}, {-1}, {-6}, {-4}, {2.5}]


def test_every_operation_on_every_type(cuda, tmp_path):
    expressions = [form.format(f"x_{name}") for form in FORMS_OF_ONE + FORMS_OF_A_VARIABLE for name in TYPES]
    for form in FORMS_OF_TWO + FORMS_OF_VARIABLES:
        expressions += [form.format(f"x_{left}", f"y_{right}") for left, right in itertools.product(TYPES, TYPES)]
    snippets = list(accepted(assignments(expressions), tmp_path))
    assert len(run_on_both(snippets, cuda, tmp_path)) > 0.6 * len(expressions)


def test_random_expressions(cuda, tmp_path):
    rng, leaves = random.Random(0), [*(v for v in VARIABLES if "u64" not in v), "7", "(-2)", "1.5", "0", "True"]
    snippets = list(accepted(assignments(random_expression(rng, leaves, 3) for _ in range(400)), tmp_path))
    assert len(run_on_both(snippets, cuda, tmp_path)) > 120


def test_random_expressions_of_pythons_types_equal_python(cuda, tmp_path):
    rng, leaves = random.Random(1), ["x_i64", "y_i64", "x_f64", "y_f64", "7", "(-2)", "1.5"]
    expressions = (random_expression(rng, leaves, 2) for _ in range(250))
    snippets = list(accepted(assignments(text for text in expressions if "np." not in text), tmp_path))
    columns, compared = {name: values.tolist() for name, values in inputs().items()}, 0
    for snippet, values in run_on_both(snippets, cuda, tmp_path).items():
        code = compile(snippet.removeprefix("result = "), "<test>", "eval")
        for row, value in enumerate(values):
            with contextlib.suppress(ZeroDivisionError, ValueError):  # where kernels give 0, infinity or NaN
                expected = eval(code, {"math": math}, {name: column[row] for name, column in columns.items()})
                assert value == pytest.approx(float(expected), nan_ok=True), snippet
                compared += 1
    assert compared > 100 * ROWS


@pytest.mark.parametrize("seed", range(2))
def test_random_control_flow(cuda, tmp_path, seed):
    rng = random.Random(seed)
    starts = [f"result, other = {rng.choice(['x_f32', 'x_i8', '0'])}, y_f32\n" for _ in range(60)]
    snippets = list(accepted([start + random_block(rng, 2) for start in starts], tmp_path))
    assert len(run_on_both(snippets, cuda, tmp_path)) > 30
