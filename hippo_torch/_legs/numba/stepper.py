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
from hippo_torch._numba.jit import kernel


class Setup(NamedTuple):
    """The kernels for one step, not yet compiled, and what they take after the addresses and the growth."""

    forward: Callable[..., bool]
    adjoint: Callable[..., None]
    dtype: np.dtype[Any]
    work: Callable[[], NDArray[Any]]  # makes the scratch memory for one call
    constants: tuple[object, ...]


@functools.lru_cache(64)
def setup(method: str, order: int, batch: int, channels: int, dtype: torch.dtype) -> Setup:
    scheme = SCHEMES[method]
    number_type = np.dtype(f"f{dtype.itemsize}")
    sequences = batch * channels
    constants: tuple[object, ...]
    if scheme.hold is None:
        degrees = np.array([np.arange(1, order + 1), legendre.roots(order)], number_type)
        constants = sequences, channels, degrees, np.array(scheme.rule)
        work = functools.partial(np.zeros, single.work_size(order), number_type)
        return Setup(single.forward, single.adjoint, number_type, work, constants)
    most = min(sequences, zoh_foh.MOST_MEMBERS)
    job = 0, sequences, most, scheme.hold
    constants = (batch, channels, order), rescaling.constants(order), np.empty(0, number_type), job
    work = functools.partial(np.zeros, zoh_foh.work_size(order, most), np.dtype("f8"))
    return Setup(zoh_foh.step, zoh_foh.step_back, number_type, work, constants)


class Stepper:
    """See `interface.Stepper`. A clock is the step's growth: one number or one for each row, contiguous."""

    def __init__(self, method: str, order: int, batch: int, channels: int, dtype: torch.dtype, _: torch.device) -> None:
        self.setup = setup(method, order, batch, channels, dtype)
        self.work = self.setup.work
        self.constants = self.setup.constants
        # A longer call runs very small sequences again, magnified (see `tiny`). A step has no time to look for them,
        # so it keeps the subnormal numbers that they need.
        self.forward_kernel = kernel(self.setup.forward, self.setup.dtype, keep_subnormals=True)

    @functools.cached_property
    def adjoint_kernel(self) -> Callable[..., None]:
        return kernel(self.setup.adjoint, self.setup.dtype, keep_subnormals=True)

    def clocks(self, plan: Plan) -> Sequence[Array]:
        return list(np.ascontiguousarray(plan.growth().T))

    def forward(self, clock: Array, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        addresses = x.data_ptr(), before.data_ptr(), c.data_ptr(), after.data_ptr()
        return self.forward_kernel(*addresses, clock, self.work(), *self.constants)

    def adjoint(self, clock: Array, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor) -> None:
        addresses = grad_x.data_ptr(), grad_before.data_ptr(), grad_c.data_ptr(), grad_after.data_ptr()
        self.adjoint_kernel(*addresses, clock, self.work(), *self.constants)
