"""The steps of a `LegSCell` on the CPU, with no Python between them. Each thread takes some rows of the batch."""

import functools
import inspect
from collections.abc import Callable, Sequence
from types import GenericAlias
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hippo_torch._legs.numba import stepper
from hippo_torch._numba import jit
from hippo_torch._numba.panels import ROWS, in_panels
from hippo_torch._numba.simd import LANES
from hippo_torch._rnn import numba_kernels
from hippo_torch._rnn.interface import Gradients, Loop, Stretch
from hippo_torch._runtime import threads
from hippo_torch._runtime.transfer import array

_MOST_BYTES = 1 << 21  # each thread reads all the weights at each step; torch would share larger ones out


def serves(loop: Loop) -> bool:
    return loop.write.nbytes + loop.read.nbytes <= _MOST_BYTES


class Cell:
    """See `interface.Cell`."""

    def __init__(self, loop: Loop, backwards: bool) -> None:
        self.loop = loop
        self.growth = np.ascontiguousarray(loop.plan.growth().T)
        self.padded = np.zeros((loop.plan.length, loop.batch), bool)
        if loop.real is not None:
            self.padded[:] = ~array(loop.real).T
        step = self._step(loop.batch)
        if backwards:
            weights = loop.write, loop.read
            self.kernel = _kernel(numba_kernels.adjoint, step.adjoint, step.dtype)
        else:
            weights = loop.write.T, loop.read.T
            self.kernel = _kernel(numba_kernels.forward, step.forward, step.dtype)
        self.panels = [array(in_panels(weight)) for weight in weights]

    def forward(self, stretch: Stretch, written: Tensor, carry: Tensor) -> bool:
        return all(self._run(stretch.steps, [stretch.hiddens, stretch.gates, stretch.memories, written, carry]))

    def adjoint(self, stretch: Stretch, grad: Gradients) -> None:
        output = grad.output if grad.output.stride(2) == 1 else grad.output.contiguous()
        self._run(stretch.steps, [stretch.hiddens, stretch.gates, *grad._replace(output=output)])

    def _step(self, rows: int) -> stepper.Setup:
        plan = self.loop.plan
        write = self.loop.write
        return stepper.setup(plan.scheme.name, plan.order, rows, len(write), write.dtype)

    def _run(self, steps: range, tensors: Sequence[Tensor]) -> list[bool]:
        clock = self.growth[steps.start : steps.stop], self.padded[steps.start : steps.stop]
        arrays = [array(tensor) for tensor in tensors]
        batch = self.loop.batch
        read = self.loop.read
        results = []

        def job(first: int, stop: int) -> None:
            step = self._step(stop - first)
            sums = np.empty((stop - first) * max(read.shape) + LANES, step.dtype)
            results.append(self.kernel(*arrays, *clock, *self.panels, sums, step.work(), step.constants, first, stop))

        rows = max(ROWS, -(-batch // torch.get_num_threads()))
        threads.share(job, batch, rows, len(steps) * batch * read.numel() // LANES)
        return results


@functools.cache
def _kernel(loop: Callable[..., object], step: Callable[..., object], dtype: np.dtype[Any]) -> Callable[..., Any]:
    """`loop`, compiled for the `work` of the kernel `step`, and for the constants that follow it in its arguments."""
    kinds = {name: parameter.annotation for name, parameter in inspect.signature(step).parameters.items()}
    first_constant = list(kinds).index("work") + 1
    constants = tuple(kinds.values())[first_constant:]
    return jit.kernel(loop, dtype, work=kinds["work"], constants=GenericAlias(tuple, constants))
