"""Numba's compiler, without the work that a kernel has no use for.

Numba optimizes each function and makes machine code of it, and then does both again in every caller.
Here a helper stays unoptimized LLVM code, which is optimized once, as part of the kernel that calls it.
The libraries only override Numba's methods, so a release that renames one costs time and nothing else.
"""

import inspect
import platform
from types import SimpleNamespace

from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

_SUBNORMALS_ARE_ZERO = 0x8040  # the bits of the register MXCSR for results, and for operands


class _Kernel(JITCodeLibrary):
    def _optimize_functions(self, module: binding.ModuleRef) -> None:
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

    def add_ir_module(self, module: ir.Module) -> None:
        kernel = module.functions[0]
        if not kernel.is_declaration:  # the module of its wrapper for Python only declares it
            _flush_subnormals(module, kernel)
        super().add_ir_module(module)


def _flush_subnormals(module: ir.Module, kernel: ir.Function) -> None:
    """Set the processor's mode at the start of `kernel`, and set it back before each return."""
    word = ir.IntType(32)
    address = ir.IntType(8).as_pointer()
    access = ir.FunctionType(ir.VoidType(), [address])
    read_mode = ir.Function(module, access, "llvm.x86.sse.stmxcsr")
    write_mode = ir.Function(module, access, "llvm.x86.sse.ldmxcsr")

    builder = ir.IRBuilder()
    builder.position_at_start(kernel.entry_basic_block)
    callers_mode = builder.alloca(word)
    our_mode = builder.alloca(word)
    builder.call(read_mode, [builder.bitcast(callers_mode, address)])
    builder.store(builder.or_(builder.load(callers_mode), word(_SUBNORMALS_ARE_ZERO)), our_mode)
    builder.call(write_mode, [builder.bitcast(our_mode, address)])
    for block in kernel.blocks:
        if isinstance(block.terminator, ir.Ret):
            builder.position_before(block.terminator)
            builder.call(write_mode, [builder.bitcast(callers_mode, address)])


class Pipeline(Compiler):
    """For a kernel that keeps subnormal numbers."""

    library: type[_Kernel] = _Kernel

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        idle = {NopythonRewrites}  # it rewrites expressions on whole arrays, which no kernel has
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            idle.add(InlineClosureLikes)
        (manager,) = super().define_pipelines()
        manager.passes = [step for step in manager.passes if step[0] not in idle]
        return [manager]


class FlushingPipeline(Pipeline):
    library = _FlushingKernel if platform.machine().lower() in ("x86_64", "amd64") else _Kernel


class HelperPipeline(Pipeline):
    library = _Helper
