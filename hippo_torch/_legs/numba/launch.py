"""Sharing the sequences of a call among threads, each with a kernel's scratch memory of its own.

Every launcher takes the samples (batch, length, channels), the carry that is read, the states (with an
empty last axis if there are none) and the carry that is written; or, for an adjoint, their gradients.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from hippo_torch._common.schemes import SCHEMES, Array, Scheme
from hippo_torch._legs.numba import kernels, rescaling, tile, zoh_foh, zoh_foh_last
from hippo_torch._numba.jit import compiled
from hippo_torch._numba.simd import BLOCK, LANES
from hippo_torch._runtime import threads

Arrays = Sequence[NDArray[Any]]

_RULES = {name: np.array(scheme.rule) for name, scheme in SCHEMES.items()}

# One compilation serves every layout.
_COMMON = "{0}[:,:,:], {0}[:,:,::1], {0}[:,:,:,:], {0}[:,:,::1]"
_REPLAY = "{0}[:,:,:], {0}[:,:,::1], {0}[:,:,::1], {0}[::1]"
_TILED = "f8[:,:], f8[:,::1], {0}[::1], i8[::1], UniTuple(i8, 4)"


def tiled(loop: Any, scheme: Scheme, growth: Array, arrays: Arrays) -> None:
    """One of `kernels`. For `growth_adjoint`, `arrays` goes on with the samples, the carry and the gradient to fill."""
    (sequences, length, order), dtype, replays = _sizes(arrays), arrays[0].dtype, loop is kernels.growth_adjoint
    width, depth = _tile_shape(order, sequences, length)
    kernel = _kernel(loop, dtype, *([_REPLAY, _TILED] if replays else [_TILED]))

    def job(first: int, stop: int) -> None:
        replay = [np.empty(kernels.replay_size(width, depth, length), dtype)] if replays else []
        work, index = np.zeros(kernels.work_size(width, depth, length), dtype), np.empty(tile.FIELDS * LANES, np.int64)
        kernel(*arrays, *replay, growth, _RULES[scheme.name], work, index, (first, stop, width, depth))

    threads.share(job, sequences, width, sequences * length * order)


def exact(all_states: Any, last_state: Any, scheme: Scheme, growth: Array, arrays: Arrays) -> None:
    """A kernel of `zoh_foh`, or its twin in `zoh_foh_last` if there are no states."""
    (sequences, length, order), dtype = _sizes(arrays), arrays[0].dtype
    tables = [rescaling.constants(order)]
    if arrays[2].shape[3]:
        sharing = sequences if len(growth) == 1 else arrays[0].shape[2]
        most = min(sharing, zoh_foh.MOST_MEMBERS, -(-sequences // torch.get_num_threads()))
        size, cost = zoh_foh.work_size(order, most), length * order * max(1, order // BLOCK)
        kernel = _kernel(all_states, dtype, "f8[:,:], f8[::1], f8[::1], UniTuple(i8, 4)")
    else:
        most, size, cost = 1, zoh_foh_last.work_size(order), order * (length + order)
        tables.append(zoh_foh_last.constants(order))
        kernel = _kernel(last_state, dtype, "f8[:,:], f8[::1], f8[:,::1], f8[::1], UniTuple(i8, 4)")

    def job(first: int, stop: int) -> None:
        kernel(*arrays, growth, *tables, np.zeros(size), (first, stop, most, scheme.hold))

    threads.share(job, sequences, most, sequences * cost)


def _sizes(arrays: Arrays) -> tuple[int, int, int]:
    (batch, length, channels), order = arrays[0].shape, arrays[1].shape[2] // 2
    return batch * channels, length, order


@functools.cache
def _kernel(loop: Any, dtype: np.dtype[Any], *rest: str) -> Callable[..., None]:
    return compiled(loop, f"void({', '.join([_COMMON, *rest])})".format(f"f{dtype.itemsize}"))


@functools.lru_cache(256)
def _tile_shape(order: int, sequences: int, length: int) -> tuple[int, int]:
    """A tile's `width` and `depth`."""
    segments = 1
    while segments < LANES and segments * BLOCK < order:
        lanes_idle = 2 * segments * sequences <= LANES
        # Fewer sequences at a time write to fewer places at once; but each segment adds a tick.
        if not (lanes_idle or (4 * segments * BLOCK <= order and 32 * segments <= length)):
            break
        segments *= 2
    return LANES // segments, -(-order // (segments * BLOCK)) * BLOCK
