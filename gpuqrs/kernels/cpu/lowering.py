"""A short way through Numba's compiler, for the plain loops that kernels are.

Numba optimises every function and makes machine code of it, and does both again in each caller that inlines it. It
also looks for many features that kernels lack. Leaving all that out more than halves the wait on a first run.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.imputils import lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global

CONTRACT = ("contract",)  # lets a product and a sum be one instruction
OPTIONS = {
    "error_model": "numpy",
    "fastmath": set(CONTRACT),  # the other flags would assume away the NaNs that mark missing samples
    "no_cfunc_wrapper": True,
    "_nrt": False,  # nothing allocates, and counting references would double the time to compile
}
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _ForLinking(JITCodeLibrary):
    """Holds a function as it was lowered. It is optimised, and becomes machine code, only within an entry."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Entry(JITCodeLibrary):
    """Optimised once, as a whole."""

    _optimize_functions = _ForLinking._optimize_functions

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Inherited(compiler.Flags):
    """The flags that Numba's own functions inherit. Its caches hash and compare them at every operator."""

    def __hash__(self) -> int:
        return 0

    def copy(self) -> "_Inherited":
        return _INHERITED


_INHERITED = cpu_target.options.parse_as_flags(_Inherited(), {**OPTIONS, "nopython": True})


class Short(compiler.CompilerBase):
    def compile_extra(self, function: Any) -> Any:
        self.state.flags = _Inherited(self.state.flags)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[PassManager]:
        if self.state.library is None:
            self.state.library = _Entry(self.state.targetctx.codegen(), "entry")
            self.state.library.enable_object_caching()
        manager = PassManager("short")
        for step in _PASSES:
            manager.add_pass(step, step.name())
        manager.finalize()
        return [manager]


def make_callable(function: Callable[..., Any], declared: Callable[[], Any]) -> None:
    """Let compiled code call `function`: with the signature that is `declared`, or else with whatever it is given."""

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags, target, signature = compiler.Flags(), cpu_target.target_context, declared()
        cpu_target.options.parse_as_flags(flags, {**OPTIONS, "nopython": True, "forceinline": True})
        flags.no_compile = flags.no_cpython_wrapper = True
        library, returns = _ForLinking(target.codegen(), function.__name__), signature and signature.return_type
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, arguments, returns, flags, {}, library, Short
        )

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            signature = declared()
            return compiled(signature.args if signature else tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)


def in_every_lane(builder: Any, value: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), lanes)(None))
