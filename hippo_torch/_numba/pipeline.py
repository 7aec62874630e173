"""Numba's compiler, without the work that a kernel has no use for.

Numba optimizes each function and makes machine code of it, and then does both again in every caller.
Here a helper stays plain LLVM code, which is optimized once, as part of the kernel that calls it.
The libraries only override Numba's methods, so a release that renames one costs time and nothing else.
"""

import inspect
import platform
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

_SUBNORMALS_ARE_ZERO = 0x8040  # the bits of the register MXCSR for results, and for operands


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


class _FlushingKernel(_Kernel):
    """Takes subnormal numbers for zero, since x86 is many times slower on them, and restores the caller's mode."""

    def add_ir_module(self, module: Any) -> None:
        kernel, word, address = module.functions[0], ir.IntType(32), ir.IntType(8).as_pointer()
        if not kernel.is_declaration:  # as it is in the module of its wrapper for Python
            access = ir.FunctionType(ir.VoidType(), [address])
            read, write = (ir.Function(module, access, f"llvm.x86.sse.{name}") for name in ("stmxcsr", "ldmxcsr"))
            builder = ir.IRBuilder()
            builder.position_at_start(kernel.entry_basic_block)
            callers, ours = builder.alloca(word), builder.alloca(word)
            builder.call(read, [builder.bitcast(callers, address)])
            builder.store(builder.or_(builder.load(callers), word(_SUBNORMALS_ARE_ZERO)), ours)
            builder.call(write, [builder.bitcast(ours, address)])
            for block in kernel.blocks:
                if isinstance(block.terminator, ir.Ret):
                    builder.position_before(block.terminator)
                    builder.call(write, [builder.bitcast(callers, address)])
        super().add_ir_module(module)


class Pipeline(Compiler):
    """For a kernel that keeps subnormal numbers."""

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


class FlushingPipeline(Pipeline):
    library = _FlushingKernel if platform.machine().lower() in ("x86_64", "amd64") else _Kernel


class HelperPipeline(Pipeline):
    library = _Helper
