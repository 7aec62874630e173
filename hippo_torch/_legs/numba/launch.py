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
from hippo_torch._numba.jit import kernel
from hippo_torch._numba.simd import BLOCK, LANES
from hippo_torch._runtime import threads

Arrays = Sequence[NDArray[Any]]
Loop = Callable[..., None]  # a kernel before it is compiled

_RULES = {name: np.array(scheme.rule) for name, scheme in SCHEMES.items()}


def tiled(loop: Loop, scheme: Scheme, growth: Array, arrays: Arrays) -> None:
    """One of `kernels`. For `growth_adjoint`, `arrays` goes on with the samples, the carry and the gradient to fill."""
    sequences, length, order = _sizes(arrays)
    dtype = arrays[0].dtype
    replays = loop is kernels.growth_adjoint
    width, depth = _tile_shape(order, sequences, length)
    compiled = kernel(loop, dtype)

    def job(first: int, stop: int) -> None:
        replay = [np.empty(kernels.replay_size(width, depth, length), dtype)] if replays else []
        work = np.zeros(kernels.work_size(width, depth, length), dtype)
        index = np.empty(tile.FIELDS * LANES, np.int64)
        compiled(*arrays, *replay, growth, _RULES[scheme.name], work, index, (first, stop, width, depth))

    threads.share(job, sequences, width, sequences * length * order)


def exact(all_states: Loop, last_state: Loop, scheme: Scheme, growth: Array, arrays: Arrays) -> None:
    """A kernel of `zoh_foh`, or its twin in `zoh_foh_last` if there are no states."""
    sequences, length, order = _sizes(arrays)
    dtype = arrays[0].dtype
    tables = [rescaling.constants(order)]
    if arrays[2].shape[3]:
        on_one_clock = sequences if len(growth) == 1 else arrays[0].shape[2]
        per_thread = -(-sequences // torch.get_num_threads())
        most = min(on_one_clock, zoh_foh.MOST_MEMBERS, per_thread)
        size = zoh_foh.work_size(order, most)
        cost = length * order * max(1, order // BLOCK)
        compiled = kernel(all_states, dtype)
    else:
        most = 1
        size = zoh_foh_last.work_size(order)
        cost = order * (length + order)
        tables.append(zoh_foh_last.constants(order))
        compiled = kernel(last_state, dtype)

    def job(first: int, stop: int) -> None:
        compiled(*arrays, growth, *tables, np.zeros(size), (first, stop, most, scheme.hold))

    threads.share(job, sequences, most, sequences * cost)


def _sizes(arrays: Arrays) -> tuple[int, int, int]:
    batch, length, channels = arrays[0].shape
    order = arrays[1].shape[2] // 2
    return batch * channels, length, order


@functools.lru_cache(256)
def _tile_shape(order: int, sequences: int, length: int) -> tuple[int, int]:
    """A tile's `width` and `depth`."""
    segments = 1
    while segments < LANES and segments * BLOCK < order:
        lanes_idle = 2 * segments * sequences <= LANES
        # Fewer sequences at a time write to fewer places at once; but each segment adds a tick.
        repays_ticks = 4 * segments * BLOCK <= order and 32 * segments <= length
        if not (lanes_idle or repays_ticks):
            break
        segments *= 2
    blocks = -(-order // (segments * BLOCK))  # in a segment
    return LANES // segments, blocks * BLOCK
