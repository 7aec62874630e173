"""Single steps on the CPU, with as little overhead as Python allows."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hippo_torch._backends.base import Plan
from hippo_torch._backends.numba import dilation, holds, single
from hippo_torch._backends.numba.jit import compiled
from hippo_torch._math import legendre
from hippo_torch._math.schemes import SCHEMES, Array


class Stepper:
    """See `base.Stepper`. A clock is the step's growth: a contiguous array of one number, or one for each row."""

    def __init__(self, method: str, order: int, batch: int, channels: int, dtype: torch.dtype, _: torch.device) -> None:
        scheme, real, sequences = SCHEMES[method], f"f{dtype.itemsize}", batch * channels
        self.constants: tuple[Any, ...]
        self.loops: tuple[Any, Any]
        if scheme.hold is None:
            degrees = np.array([np.arange(1, order + 1), legendre.roots(order)], real)
            self.constants = sequences, channels, degrees, np.array(scheme.rule)
            self.work = single.work_size(order), np.dtype(real)
            self.loops = single.forward, single.adjoint
            rest = f"{real}[::1], i8, i8, {real}[:,::1], f8[:,::1]"
        else:
            most = min(sequences, holds.MOST_MEMBERS)
            job = 0, sequences, most, scheme.hold
            self.constants = (batch, channels, order), dilation.constants(order), np.empty(0, real), job
            self.work = holds.work_size(order, most), np.dtype("f8")
            self.loops = holds.step, holds.step_back
            rest = f"f8[::1], UniTuple(i8, 3), f8[::1], {real}[::1], UniTuple(i8, 4)"
        self.arguments = f"(i8, i8, i8, i8, f8[::1], {rest})"
        self.forward_kernel = compiled(self.loops[0], "b1" + self.arguments)

    @functools.cached_property
    def adjoint_kernel(self) -> Any:
        return compiled(self.loops[1], "void" + self.arguments)

    def clocks(self, plan: Plan) -> Sequence[Array]:
        return list(np.ascontiguousarray(plan.growth().T))

    def forward(self, clock: Array, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        addresses = x.data_ptr(), before.data_ptr(), c.data_ptr(), after.data_ptr()
        return self.forward_kernel(*addresses, clock, np.zeros(*self.work), *self.constants)

    def adjoint(self, clock: Array, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor) -> None:
        addresses = grad_x.data_ptr(), grad_before.data_ptr(), grad_c.data_ptr(), grad_after.data_ptr()
        self.adjoint_kernel(*addresses, clock, np.zeros(*self.work), *self.constants)
