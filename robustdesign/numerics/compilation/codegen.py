"""A numba pipeline that optimises each function once, and so halves the time to compile.

numba optimises every function three times and generates its machine code, then does all that
again inside each caller. Here only kernels are optimised, once, with their callees linked in.

Importing this module raises ImportError or AttributeError on a numba that it was not tested on.
"""

from __future__ import annotations

import gc
from operator import attrgetter
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

if numba.version_info.short != (0, 68):
    raise ImportError("the lean pipeline is made for numba 0.68")
attrgetter("_optimize_functions", "_optimize_final_module", "enable_object_caching")(JITCodeLibrary)
attrgetter("compile_extra")(Compiler)
attrgetter(
    "create_pipeline_tuning_options", "create_pass_builder", "create_new_module_pass_manager"
)(llvm)


class _KernelLibrary(JITCodeLibrary):
    def _builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        # The loops are short: unrolling them costs time to compile and gains nothing.
        options.loop_interleaving = options.loop_unrolling = False
        return llvm.create_pass_builder(self._codegen._tm, options)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._builder())

    def _optimize_final_module(self) -> None:
        builder = self._builder()
        builder.getModulePassManager().run(self._final_module, builder)


class _CalleeLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Set the code aside for callers to link, and leave none to turn into machine code."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._builder())


class LeanCompiler(Compiler):
    """numba's compiler, with the libraries above in place of its own."""

    def compile_extra(self, func: Any) -> Any:
        """Compile `func`, with the garbage collector paused: it would take a tenth of the time."""
        state = self.state
        kind = _CalleeLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), func.__qualname__)
        state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()
