"""Numba's compiler, without the work that a kernel has no use for.

Numba optimizes each function and makes machine code of it, and then does both again in every caller.
Here a helper stays plain LLVM code, which is optimized once, as part of the kernel that calls it.
The libraries only override Numba's methods, so a release that renames one costs time and nothing else.
"""

import inspect
from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes


class _Kernel(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # the passes over the whole module do the rest


class _Helper(_Kernel):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class Pipeline(Compiler):
    library: Any = _Kernel

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        idle = {NopythonRewrites}  # for expressions on whole arrays
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            idle.add(InlineClosureLikes)
        (manager,) = super().define_pipelines()
        manager.passes = [step for step in manager.passes if step[0] not in idle]
        return [manager]


class HelperPipeline(Pipeline):
    library = _Helper
