"""The steps of a `LegSCell` on the CPU, with no Python between them. Each thread takes some rows of the batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._legs.numba import stepper
from hippo_torch._numba.jit import compiled
from hippo_torch._numba.simd import LANES
from hippo_torch._rnn import numba_kernels
from hippo_torch._rnn.interface import Gradients, Loop, Stretch
from hippo_torch._runtime import threads
from hippo_torch._runtime.transfer import array

_MOST_BYTES = 1 << 21  # each thread reads all the weights at each step; torch would share larger ones out

_SHARED = "f8[:,::1], b1[:,::1], {0}[:,:,::1], {0}[:,:,::1], {0}[::1], {1}[::1], Tuple(({2})), i8, i8"
_FORWARD = "b1(" + "{0}[:,:,::1], " * 5 + _SHARED + ")"
_ADJOINT = "void(" + "{0}[:,:,::1], " * 2 + "{0}[:,:,:], {0}[:,::1], " + "{0}[:,:,::1], " * 3 + _SHARED + ")"


def serves(loop: Loop) -> bool:
    return loop.write.nbytes + loop.read.nbytes <= _MOST_BYTES


class Cell:
    """See `interface.Cell`."""

    def __init__(self, loop: Loop, backwards: bool) -> None:
        self.loop, self.growth = loop, np.ascontiguousarray(loop.plan.growth().T)
        self.padded = np.zeros((loop.plan.length, loop.batch), bool)
        if loop.real is not None:
            self.padded[:] = ~array(loop.real).T
        self.panels = [_in_panels(weight if backwards else weight.T) for weight in (loop.write, loop.read)]
        step = self._step(loop.batch)
        signature = (_ADJOINT if backwards else _FORWARD).format(step.real, step.work_type, step.constant_types)
        self.kernel = compiled(numba_kernels.adjoint if backwards else numba_kernels.forward, signature)

    def forward(self, stretch: Stretch, written: Tensor, carry: Tensor) -> bool:
        return all(self._run(stretch.steps, [stretch.hiddens, stretch.gates, stretch.memories, written, carry]))

    def adjoint(self, stretch: Stretch, grad: Gradients) -> None:
        output = grad.output if grad.output.stride(2) == 1 else grad.output.contiguous()
        self._run(stretch.steps, [stretch.hiddens, stretch.gates, *grad._replace(output=output)])

    def _step(self, rows: int) -> stepper.Setup:
        plan, write = self.loop.plan, self.loop.write
        return stepper.setup(plan.scheme.name, plan.order, rows, len(write), write.dtype)

    def _run(self, steps: range, tensors: Sequence[Tensor]) -> list[bool]:
        clock = self.growth[steps.start : steps.stop], self.padded[steps.start : steps.stop]
        arrays, batch, read, results = [array(tensor) for tensor in tensors], self.loop.batch, self.loop.read, []

        def job(first: int, stop: int) -> None:
            step = self._step(stop - first)
            scratch = np.empty((stop - first) * max(read.shape) + LANES, step.real), step.work()
            results.append(self.kernel(*arrays, *clock, *self.panels, *scratch, step.constants, first, stop))

        rows = max(numba_kernels.ROWS, -(-batch // torch.get_num_threads()))
        threads.share(job, batch, rows, len(steps) * batch * read.numel() // LANES)
        return results


def _in_panels(weight: Tensor) -> NDArray[Any]:
    padded = torch.nn.functional.pad(weight, (0, -weight.shape[1] % LANES))
    return array(padded.unflatten(1, (-1, LANES)).transpose(0, 1).contiguous())
