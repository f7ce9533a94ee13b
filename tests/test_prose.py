"""Check the rules for names and docstrings that ruff cannot check."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("gpuqrs", "training", "benchmarks", "cluster", "notebooks", "docs", "tests")
# Ruff checks the mood of a function's docstring only when it knows the first word, and skips classes and modules.
NOT_VERBS = re.compile(
    r"an?|the|this|that|these|those|its?|our|their|each|every|all|any|some|no|none|not|one|two|both|only|also|else"
    r"|of|in|on|at|as|by|to|for|from|with|without|within|into|per|over|under|after|before|between|beyond|until|like"
    r"|if|unless|whether|when|where|while|what|which|who|why|how|and|or|but|so|since|because|here|there|true|false"
    r"|[a-z]+[^s]s|[a-z]{4,}ing"
)
VAGUE_NAMES = {"own", "e", "s", "a"}
Definition = ast.Module | ast.ClassDef | ast.FunctionDef


def docstring_faults(node, is_required):
    docstring = ast.get_docstring(node)
    if docstring is None:
        if is_required and not getattr(node, "name", "").startswith("__"):
            yield "has no docstring"
    elif not (first := re.match(r"[A-Z][a-z-]+(?=[ ,])", docstring)) or NOT_VERBS.fullmatch(first[0].lower()):
        yield "its docstring does not start with an imperative verb"


def is_repeated_by_a_condition(node):
    def is_condition(operand):
        is_bool_call = isinstance(operand, ast.Call) and ast.unparse(operand.func) == "bool"
        is_negation = isinstance(operand, ast.UnaryOp) and isinstance(operand.op, ast.Not)
        return is_bool_call or is_negation or isinstance(operand, ast.Compare | ast.BoolOp)

    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    is_text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
    return (is_text or isinstance(node.left, ast.JoinedStr | ast.List | ast.Tuple)) and is_condition(node.right)


def faults(file):
    is_source = "tests" not in file.parts
    for node in ast.walk(ast.parse(file.read_text())):
        place = f"{file}:{getattr(node, 'lineno', 1)}"
        if isinstance(node, Definition):
            yield from (f"{place}: {fault}" for fault in docstring_faults(node, is_source))
        name = node.arg if isinstance(node, ast.arg) else node.id if isinstance(node, ast.Name) else ""
        if name in (VAGUE_NAMES if is_source else {"own"}) and not isinstance(getattr(node, "ctx", 0), ast.Load):
            yield f"{place}: `{name}` does not say what it holds"
        if is_repeated_by_a_condition(node):
            yield f"{place}: multiplies text or a list by a condition; use `if`"


@pytest.mark.parametrize("folder", FOLDERS)
def test_docstrings_and_names_are_readable(folder, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert [fault for file in sorted(Path(folder).rglob("*.py")) for fault in faults(file)] == []


def test_each_kind_of_fault_is_found(tmp_path):
    file = tmp_path / "bad.py"
    file.write_text('"""Of candidates."""\ndef f(own):\n    return "s" * (own > 1)\ndef g():\n    """Gives it."""')
    assert sorted(int(fault.split(":")[1]) for fault in faults(file)) == [1, 2, 2, 3, 4]
