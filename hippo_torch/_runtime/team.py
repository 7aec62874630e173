"""Running a task on some of torch's OpenMP workers.

OpenMP ends its spare workers when a team is smaller than the last, and starts new ones when it is larger. So, as in
torch, the team always has all threads, and those that are not needed return at once. They do so in machine code: in a
Python callback, each would queue for the GIL, and hold up the threads that have work.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import NamedTuple

from hippo_torch._runtime import torch_private

_TASK = ctypes.CFUNCTYPE(None)
_PARALLEL = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)

# What each member of the team runs: ``if thread_number() < needed: task()``, with these three from a `_Request`.
# It is LLVM's text, which compiles in milliseconds and needs no cache, unlike a function of Numba's.
_ENTRY = """
%request = type { i32 ()*, void ()*, i32 }

define void @entry(%request* %address) {
    %request = load %request, %request* %address
    %thread_number = extractvalue %request %request, 0
    %task = extractvalue %request %request, 1
    %needed = extractvalue %request %request, 2
    %number = call i32 %thread_number()
    %has_work = icmp slt i32 %number, %needed
    br i1 %has_work, label %work, label %leave
work:
    call void %task()
    br label %leave
leave:
    ret void
}
"""


class _Request(ctypes.Structure):
    _fields_ = (("thread_number", ctypes.c_void_p), ("task", _TASK), ("needed", ctypes.c_int32))


class Team(NamedTuple):
    parallel: Callable[..., None]  # `GOMP_parallel`, which GNU's, LLVM's and Intel's runtimes all have
    thread_number: int | None  # the address of `omp_get_thread_num`
    entry: int  # the address of `_ENTRY`
    engine: object  # LLVM's engine, which owns the memory at `entry` and so must be kept alive

    def run(self, task: Callable[[], None], needed: int, size: int) -> None:
        """Call `task` on up to `needed` threads of a team of `size`. The caller's is one of them."""
        request = _Request(self.thread_number, _TASK(task), needed)
        self.parallel(self.entry, ctypes.byref(request), size, 0)


@functools.cache
def find() -> Team | None:
    """The team of the OpenMP runtime that torch is linked to, or None if that runtime cannot be called."""
    if torch_private.library_file is None:
        return None
    try:
        library = ctypes.CDLL(torch_private.library_file)
        parallel = _PARALLEL(("GOMP_parallel", library))
        thread_number = ctypes.cast(library.omp_get_thread_num, ctypes.c_void_p).value
        return Team(parallel, thread_number, *_compile_entry())
    except (OSError, AttributeError, ImportError, RuntimeError):
        return None


def _compile_entry() -> tuple[int, object]:
    from llvmlite import binding as llvm  # it comes with Numba, and takes a while to import

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_ENTRY, llvm.create_context()), machine)
    engine.finalize_object()
    return engine.get_function_address("entry"), engine
