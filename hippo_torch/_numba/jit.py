"""Compiling kernels, and keeping them on disk between processes."""

import functools
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from hippo_torch._numba import kinds, sources, waiting
from hippo_torch._numba.pipeline import FlushingPipeline, HelperPipeline, Pipeline
from hippo_torch._numba.simd import LANES, lane_sum, load, pointer
from hippo_torch._runtime.errors import KernelError

# Kernels are handed their memory, so they need none of Numba's reference counts.
_SHARED: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "fastmath": {"contract"}}
OPTIONS = _SHARED | {"no_cpython_wrapper": True, "pipeline_class": HelperPipeline}  # of what only kernels call


def helper(function: Callable[..., object], **options: bool) -> Dispatcher:
    """`function`, for kernels to call."""
    dispatcher = numba.njit(**OPTIONS, **options)(function)
    # Numba would compile it again for each constant that it is given.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: resolve(tuple(map(numba.types.unliteral, given)), named)
    return dispatcher


inlined = functools.partial(helper, forceinline=True)


@functools.cache
def compiled(function: Callable[..., object], signature: str, keep_subnormals: bool = False) -> Callable[..., Any]:
    """`function`, to be called past Numba's dispatcher, which would only check the types again."""
    # Numba names its cache after the function, and watches only the file that defines it. A name that
    # depends on all its sources keeps it from running a kernel whose helpers have changed.
    # The signature is in it too, or two processes that compile different ones could write the same file.
    named = types.FunctionType(function.__code__, function.__globals__)
    pipeline = Pipeline if keep_subnormals else FlushingPipeline
    options = _SHARED | {"nogil": True, "pipeline_class": pipeline}
    try:
        try:
            variant = f"{signature} with subnormals" if keep_subnormals else signature
            named.__qualname__ = f"{function.__qualname__}_{sources.fingerprint(function, variant)}"
            dispatcher = _cached(named, signature, options)
        except (RuntimeError, OSError):  # no folder to cache in, or no sources to name the kernel after
            dispatcher = _compile(numba.njit(**options)(named), signature)
        return dispatcher.get_overload(dispatcher.signatures[0])
    except Exception as error:
        raise KernelError("numba", error) from error


@functools.cache
def kernel(
    function: Callable[..., object], dtype: np.dtype[Any], *, keep_subnormals: bool = False, **chosen: object
) -> Callable[..., Any]:
    """`function`, compiled for its annotations, with floats of `dtype`. See `kinds.signature` for `chosen`."""
    return compiled(function, kinds.signature(function, dtype, **chosen), keep_subnormals)


def _cached(function: Callable[..., object], signature: str, options: dict[str, Any]) -> Dispatcher:
    dispatcher = numba.njit(cache=True, **options)(function)
    try:
        return _compile(dispatcher, signature)
    except Exception:  # a damaged file can raise whatever unpickling it does
        dispatcher.recompile()  # with nothing compiled yet, this only empties the cache
        return _compile(dispatcher, signature)


def _compile(dispatcher: Dispatcher, signature: str) -> Dispatcher:
    with waiting.announced(lambda: bool(dispatcher.stats.cache_misses)), waiting.without_collection():
        dispatcher.compile(signature)
    return dispatcher


def _add_up(values: kinds.ContiguousDoubles1) -> float:
    return lane_sum(load(pointer(values, 0), 0))


def _self_check() -> None:
    """Numba can import where it cannot compile, or run what it has compiled."""
    if numba.config.DISABLE_JIT:
        raise ImportError("NUMBA_DISABLE_JIT is set")
    ones = np.ones(LANES)
    if kernel(_add_up, ones.dtype)(ones) != LANES:
        raise ImportError("its code gives wrong numbers")


_self_check()
