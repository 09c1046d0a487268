"""Numba's compiler, less the work that the kernels of a sweep do not need.

Numba optimises every function three times and turns it into machine code, even one that exists only
to be linked into others. It also unrolls each loop again in each caller. Without all that, a sweep
compiles in two thirds of the time and runs as fast.

The overridden methods are private. If Numba drops one, that saving is lost.
"""

from typing import Any, ClassVar

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module repeat these."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """There are no reference counts to prune, so one run is enough."""
        options = llvm.create_pipeline_tuning_options(2)
        options.loop_vectorization = True
        options.loop_interleaving = options.loop_unrolling = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _InnerLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Each caller optimises its own copy."""

    def _finalize_final_module(self) -> None:
        """Make no machine code, but for the global variable that Numba writes to."""
        whole: Any = getattr(self, "_final_module")  # noqa: B009
        names = (x.name for x in whole.global_variables if "NumbaEnv" in x.name)
        self._final_module = self._stub = llvm.parse_assembly(
            "\n".join(f'@"{name}" = common global i64 0' for name in names)
        )
        super()._finalize_final_module()
        self._final_module = whole


class Lean(Compiler):
    """For a kernel that makes no array."""

    library: ClassVar[type] = _Library

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class Inner(Lean):
    """For a function that kernels alone call."""

    library = _InnerLibrary
