"""The CPU's filler for the time-invariant memories: O(order) for each step, where the system has bands."""

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common.schemes import Array
from hippo_torch._numba import jit
from hippo_torch._numba.simd import LANES
from hippo_torch._runtime import buffers, threads
from hippo_torch._runtime.transfer import array
from hippo_torch._windows import banded_kernels
from hippo_torch._windows.chunk_starts import Flags
from hippo_torch._windows.system import System, bands
from hippo_torch._windows.tables import Tables

_NO_FLAGS = np.zeros((0, 0), np.bool_)


def build(system: System, dtype: torch.dtype) -> "Banded | None":
    """The compiled filler, or None if `system` has no step in O(order)."""
    found = bands(system)
    return None if found is None else Banded(found, dtype)


class Banded:
    """Fills in the states within each chunk, from those at the chunks' starts, as `stepwise` does with products."""

    LEVEL = 6  # longer chunks would spare products in `chunk_starts`, but let rounding gather for longer

    def __init__(self, rows: Array, dtype: torch.dtype) -> None:
        self.bands = np.ascontiguousarray(rows.T, f"f{dtype.itemsize}")
        self.kernel = jit.kernel(banded_kernels.run, self.bands.dtype)

    def fill(self, tables: Tables, x: Tensor, starts: Tensor, flags: Flags, states: Tensor) -> None:
        wide = states if states.dtype == x.dtype else buffers.empty(states.shape, x)
        self._run(x, starts.contiguous(), flags, wide, backwards=False)
        if wide is not states:
            states.copy_(wide)

    def fill_adjoint(
        self, tables: Tables, grad_x: Tensor, grad_starts: Tensor, flags: Flags, grad_states: Tensor
    ) -> None:
        if grad_states.dtype != grad_x.dtype or grad_states.stride(3) != 1:
            grad_states = buffers.empty(grad_states.shape, grad_x).copy_(grad_states)
        self._run(grad_x, grad_starts, flags, grad_states, backwards=True)

    def _run(self, x: Tensor, starts: Tensor, flags: Flags, states: Tensor, *, backwards: bool) -> None:
        order = len(self.bands)
        runs = starts.shape[0] * starts.shape[1]
        real, restart = (_NO_FLAGS if given is None else array(given) for given in flags)
        arrays = array(x), array(starts), real, restart, array(states), self.bands

        def job(first: int, stop: int) -> None:
            # Torch aligns its memory to the cache's lines, which NumPy does not.
            work = array(x.new_zeros(banded_kernels.scratch_size(order)))
            index = np.empty(banded_kernels.INDEX_SHAPE, np.int64)
            self.kernel(*arrays, work, index, first, stop, 1 << self.LEVEL, backwards)

        threads.share(job, runs, LANES, states.numel())
