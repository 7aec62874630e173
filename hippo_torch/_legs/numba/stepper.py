"""Single steps on the CPU, with as little overhead as Python allows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common import legendre
from hippo_torch._common.schemes import SCHEMES, Array
from hippo_torch._legs.interface import Plan
from hippo_torch._legs.numba import rescaling, single, zoh_foh
from hippo_torch._numba.jit import compiled


class Setup(NamedTuple):
    """The kernels for one step, and what they take after the addresses and the growth. Types are in Numba's words."""

    forward: Any
    adjoint: Any
    real: str
    work: Callable[[], NDArray[Any]]
    work_type: str
    constants: tuple[Any, ...]
    constant_types: str


@functools.lru_cache(64)
def setup(method: str, order: int, batch: int, channels: int, dtype: torch.dtype) -> Setup:
    scheme, real, sequences = SCHEMES[method], f"f{dtype.itemsize}", batch * channels
    constants: tuple[Any, ...]
    if scheme.hold is None:
        degrees = np.array([np.arange(1, order + 1), legendre.roots(order)], real)
        constants, types = (sequences, channels, degrees, np.array(scheme.rule)), f"i8, i8, {real}[:,::1], f8[:,::1]"
        work = functools.partial(np.zeros, single.work_size(order), np.dtype(real))
        return Setup(single.forward, single.adjoint, real, work, real, constants, types)
    most = min(sequences, zoh_foh.MOST_MEMBERS)
    job = 0, sequences, most, scheme.hold
    constants = (batch, channels, order), rescaling.constants(order), np.empty(0, real), job
    types = f"UniTuple(i8, 3), f8[::1], {real}[::1], UniTuple(i8, 4)"
    work = functools.partial(np.zeros, zoh_foh.work_size(order, most), np.dtype("f8"))
    return Setup(zoh_foh.step, zoh_foh.step_back, real, work, "f8", constants, types)


class Stepper:
    """See `interface.Stepper`. A clock is the step's growth: one number or one for each row, contiguous."""

    def __init__(self, method: str, order: int, batch: int, channels: int, dtype: torch.dtype, _: torch.device) -> None:
        self.setup = step = setup(method, order, batch, channels, dtype)
        self.work, self.constants = step.work, step.constants
        self.arguments = f"(i8, i8, i8, i8, f8[::1], {step.work_type}[::1], {step.constant_types})"
        # A step has no time to look for `tiny` sequences, so it keeps the subnormal numbers that they need.
        self.forward_kernel = compiled(step.forward, "b1" + self.arguments, keep_subnormals=True)

    @functools.cached_property
    def adjoint_kernel(self) -> Any:
        return compiled(self.setup.adjoint, "void" + self.arguments, keep_subnormals=True)

    def clocks(self, plan: Plan) -> Sequence[Array]:
        return list(np.ascontiguousarray(plan.growth().T))

    def forward(self, clock: Array, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        addresses = x.data_ptr(), before.data_ptr(), c.data_ptr(), after.data_ptr()
        return self.forward_kernel(*addresses, clock, self.work(), *self.constants)

    def adjoint(self, clock: Array, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor) -> None:
        addresses = grad_x.data_ptr(), grad_before.data_ptr(), grad_c.data_ptr(), grad_after.data_ptr()
        self.adjoint_kernel(*addresses, clock, self.work(), *self.constants)
