"""Translate the statements of one function into C++."""

import ast
import contextlib
import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuqrs.kernels.cpu.functions import DeviceFunction
from gpuqrs.kernels.cuda.arithmetic import UNSIGNED, Value, as_index, cast
from gpuqrs.kernels.cuda.declarations import Declarations, UnsupportedCode, identifier
from gpuqrs.kernels.cuda.expressions import Access, Expressions, Translated, without_scratch
from gpuqrs.kernels.cuda.variables import Bindings, Variables, join, types_differ
from gpuqrs.kernels.types import fields_of, is_bundle, is_number, parameters_of, takes_samples


def uses_block_range(function: Callable[..., Any]) -> bool:
    """Return whether a function has a loop that the threads of a CUDA block share."""
    return "block_range" in function.__code__.co_names


@contextlib.contextmanager
def located(function: Callable[..., Any], line: int) -> Iterator[None]:
    """Turn a refusal into a SyntaxError that names the function, its file and the line."""
    try:
        yield
    except UnsupportedCode as error:
        raise SyntaxError(f"{inspect.getfile(function)}, line {line}, in {function.__name__}: {error}") from None


@dataclasses.dataclass
class _Loop:
    """Hold the variables' types at the `break` and `continue` statements of a loop that is being translated.

    `is_shared` says that it is a loop over `block_range`, whose iterations the threads of a CUDA block share.
    """

    is_shared: bool
    at_break: Bindings = None
    at_continue: Bindings = None


class FunctionTranslator:
    """Translate one kernel or device function."""

    def __init__(
        self, function: Any, declarations: Declarations, translate_callee: Callable[[DeviceFunction], Translated]
    ) -> None:
        if missing := {*inspect.signature(function).parameters, "return"} - fields_of(function).keys():
            raise UnsupportedCode(f"an annotation is missing for {', '.join(sorted(missing))}")
        self._function, self._declarations, self._result_type = function, declarations, fields_of(function)["return"]
        self._variables = Variables({name: without_scratch(kind) for name, kind in parameters_of(function).items()})
        self._expressions = Expressions(function, self._variables, declarations, translate_callee)
        self._loops: list[_Loop] = []  # those around the current statement
        self._at_loop_end: dict[ast.stmt, Bindings] = {}  # what each loop passes on to its next iteration
        self._writes = False

    def translate(self, name: str, cuda_expression: str | None = None) -> Translated:
        """Return the C++ function `name`, whose body is the Python one's or else evaluates `cuda_expression`."""
        parameters, type_name = self._variables.parameters, self._declarations.type_name
        if cuda_expression:
            body = [f"auto {parameter} = {identifier(parameter)};" for parameter in parameters]
            body.append(f"return {cuda_expression};")
            self._writes = "out" in parameters
        else:
            body = self._body()
        stored = self._variables.stored.items()
        variables = [f"{type_name(kind)} {identifier(key)}{{}};" for key, kind in stored if key not in parameters]
        signature = ", ".join(f"{type_name(kind)} {identifier(parameter)}" for parameter, kind in parameters.items())
        lines = textwrap.indent("\n".join([*variables, *body]), "    ")
        return Translated(
            name, f"INLINE {type_name(self._result_type)} {name}({signature}) {{\n{lines}\n}}", self._writes
        )

    def _body(self) -> list[str]:
        """Translate the function's body again and again, until its loops no longer change any variable's type."""
        lines, first_line = inspect.getsourcelines(self._function)
        (definition,) = ast.increment_lineno(ast.parse(textwrap.dedent("".join(lines))), first_line - 1).body
        assert isinstance(definition, ast.FunctionDef)
        variables = self._variables
        while True:
            before = dict(variables.stored), dict(self._at_loop_end)
            variables.restart()
            body = self._block(definition.body)
            if variables.types_are_final:
                break
            variables.types_are_final = before == (variables.stored, self._at_loop_end)
        if variables.current is not None and self._result_type is not None:
            raise UnsupportedCode("the function may end without returning a value")
        return body

    def _block(self, statements: Sequence[ast.stmt]) -> list[str]:
        """Translate a block of statements, leaving out those that cannot be reached."""
        lines = []
        for statement in statements:
            if self._variables.current is not None:
                with located(self._function, statement.lineno):
                    lines += self._statement(statement)
                    self._note_calls()
        return lines

    def _note_write(self) -> None:
        """Record that the current statement writes to an array.

        In a kernel that uses `block_range`, refuse a write outside such a loop, since every thread of the block would
        make it.
        """
        self._writes = True
        if uses_block_range(self._function) and not any(loop.is_shared for loop in self._loops):
            raise UnsupportedCode("a kernel that uses `block_range` may write to arrays only inside that loop")

    def _note_calls(self) -> None:
        """Record any write by a function that the expressions translated so far call."""
        if self._expressions.take_access() is Access.WRITE:
            self._note_write()

    def _nested(self, head: str, statements: Sequence[ast.stmt], first_lines: Sequence[str] = ()) -> list[str]:
        """Translate a block, in braces after the line `head`, with the C++ `first_lines` before its statements."""
        self._note_calls()
        return [f"{head} {{", *(f"    {line}" for line in (*first_lines, *self._block(statements))), "}"]

    def _statement(self, node: ast.stmt) -> list[str]:
        """Translate one statement."""
        value = self._expressions.value
        match node:
            case ast.Expr(ast.Constant()) | ast.Pass():
                return []
            case ast.Expr(ast.Call() as call):
                return [f"{value(call).code};"]
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)) if len(targets) == len(sources):
                return self._assign_several(targets, [value(source) for source in sources])
            case ast.Assign([target], source):
                return [self._assign(target, value(source))]
            case ast.Assign(targets, source):
                return self._assign_several(targets, [value(source)])
            case ast.AugAssign(target, operator, source):
                return [self._assign(target, value(ast.BinOp(target, operator, source)))]
            case ast.If():
                return self._if(node)
            case ast.While(_, _, []):
                return self._while(node)
            case ast.For(ast.Name() as target, ast.Call(ast.Name() as function, limits, []), _, []):
                return self._for(node, target, function, [value(limit) for limit in limits])
            case ast.Return(result):
                return [self._return(value(result) if result else Value("", None))]
            case ast.Break() | ast.Continue():
                return [self._leave_iteration(node)]
        raise UnsupportedCode(f"`{ast.unparse(node).splitlines()[0]}` is not in the kernel language")

    def _assign(self, target: ast.expr, value: Value) -> str:
        """Translate an assignment to a variable, to an array's item or to a struct's field."""
        if isinstance(target, ast.Name):
            return self._variables.assign(target, value)
        self._note_calls()
        place = self._expressions.value(target)
        if self._expressions.take_access() is Access.WRITE:
            raise UnsupportedCode("the target of an assignment must not call a function that writes to an array")
        owner = self._expressions.value(target.value).kind if isinstance(target, ast.Attribute) else None
        if not is_number(place.kind) or is_bundle(owner) or hasattr(owner, "ndim") or place.is_constant:
            raise UnsupportedCode("only a variable, a number in an array, or a number in a struct can be assigned to")
        self._note_write()
        return f"{place.code} = {cast(value, place.kind)};"

    def _assign_several(self, targets: Sequence[ast.expr], values: list[Value]) -> list[str]:
        """Translate `x, y = v, w` or `x = y = v`. As in Python, every value is computed before the first is stored."""
        copies = [value._replace(code=f"copy{k}") for k, value in enumerate(values)]
        lines = [
            f"{self._declarations.type_name(value.kind)} copy{k} = {value.code};" for k, value in enumerate(values)
        ]
        lines += map(self._assign, targets, copies if len(copies) > 1 else copies * len(targets))
        return [f"{{ {' '.join(lines)} }}"]

    def _if(self, node: ast.If) -> list[str]:
        """Translate an `if` statement."""
        variables, test = self._variables, self._expressions.condition(node.test)
        before = variables.current
        lines = self._nested(f"if ({test.code})", node.body)
        after_body, variables.current = variables.current, before
        if node.orelse:
            lines += self._nested("else", node.orelse)
        if self._expressions.may_be_pruned(test) and types_differ(after_body, variables.current):
            raise UnsupportedCode("under a constant condition, both branches must give a variable the same type")
        variables.current = join(after_body, variables.current)
        return lines

    def _loop_body(self, node: ast.While | ast.For, loop: _Loop, head: str, first_lines: Sequence[str]) -> list[str]:
        """Translate a loop's body, and record the types that it passes on to the next iteration."""
        self._note_calls()
        self._loops.append(loop)
        lines = self._nested(head, node.body, first_lines)
        self._loops.pop()
        self._at_loop_end[node] = join(self._at_loop_end.get(node), join(self._variables.current, loop.at_continue))
        return lines

    def _while(self, node: ast.While) -> list[str]:
        """Translate a `while` loop."""
        variables, loop = self._variables, _Loop(is_shared=False)
        at_test = variables.current = join(variables.current, self._at_loop_end.get(node))
        lines = self._loop_body(node, loop, f"while ({self._expressions.condition(node.test).code})", ())
        is_endless = isinstance(node.test, ast.Constant) and bool(node.test.value)
        variables.current = loop.at_break if is_endless else join(at_test, loop.at_break)
        return lines

    def _for(self, node: ast.For, target: ast.Name, function: ast.Name, limits: list[Value]) -> list[str]:
        """Translate a loop over `range` or `block_range`."""
        variables, loop = self._variables, _Loop(is_shared=function.id == "block_range")
        if self._expressions.global_value(function) is not range or not 1 <= len(limits) <= 3:
            raise UnsupportedCode("a `for` loop must be over `range` or `block_range`")
        if any(limit.kind in UNSIGNED for limit in limits):
            raise UnsupportedCode("the limits of a loop must be signed; convert them with np.int64")
        codes = [as_index(limit) for limit in limits]
        start, stop, step = ("0", *codes, "1") if len(codes) == 1 else (*codes, "1")[:3]
        at_test = join(variables.current, self._at_loop_end.get(node))
        if loop.is_shared:
            if len(limits) == 3 or any(outer.is_shared for outer in self._loops):
                raise UnsupportedCode("`block_range` takes no step, and cannot be nested")
            start, step = f"{start} + threadIdx.x", "BLOCK"
            # A thread runs only some iterations, so a variable cannot carry a value from one to the next, or out.
            names = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
            assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
            at_test = {name: binding for name, binding in (at_test or {}).items() if name not in assigned}
        variables.current = at_test
        goes_on = "step > 0 ? turn < stop : turn > stop"
        head = f"for (i64 turn = {start}, stop = {stop}, step = {step}; {goes_on}; turn += step)"
        lines = self._loop_body(node, loop, head, [variables.assign(target, Value("turn", np.int64))])
        variables.current = join(at_test, loop.at_break)
        return lines

    def _leave_iteration(self, node: ast.Break | ast.Continue) -> str:
        """Translate `break` or `continue`."""
        variables, loop = self._variables, self._loops[-1]
        if isinstance(node, ast.Continue):
            loop.at_continue = join(loop.at_continue, variables.current)
        elif loop.is_shared:
            raise UnsupportedCode("a loop over `block_range` cannot be left early")
        else:
            loop.at_break = join(loop.at_break, variables.current)
        variables.current = None
        return f"{ast.unparse(node)};"

    def _return(self, value: Value) -> str:
        """Translate a `return` statement."""
        if any(loop.is_shared for loop in self._loops):
            raise UnsupportedCode("a loop over `block_range` cannot be left early")
        if takes_samples(self._variables.parameters) and self._variables.types_are_final:
            self._check_exact_result(value)
        self._variables.current = None
        return f"return {cast(value, self._result_type)};"

    def _check_exact_result(self, value: Value) -> None:
        """Refuse a result that needs converting, which the CPU does not do if a function takes a `SampleArray`."""
        if value.kind != self._result_type:
            raise UnsupportedCode("a function that takes samples must return exactly its annotated type")
