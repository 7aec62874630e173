"""The CPU backend: kernels for all six schemes, with no tables."""

from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._block.numba_kernels import normalize
from hippo_torch._common import jit, legendre
from hippo_torch._common.schemes import Array, Scheme
from hippo_torch._common.simd import LANES, lane_sum, load, pointer
from hippo_torch._legs.interface import Backend, Plan, working_dtype
from hippo_torch._legs.numba import launch
from hippo_torch._legs.numba.stepper import Stepper
from hippo_torch._rnn import numba_loop as cell
from hippo_torch._runtime import buffers
from hippo_torch._runtime.transfer import array


def check(order: int, device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"backend 'numba' runs on the CPU only, but the input is on {device}; use backend='auto'")


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    x = x.to(working_dtype(x.dtype))
    wide = states if states is None or states.dtype == x.dtype else buffers.empty(states.shape, x)
    samples, shape = array(x), (len(x), x.shape[2], 2 * plan.order + 1)
    first = np.zeros(shape, samples.dtype) if carry is None else array(carry.contiguous())
    final = np.empty(shape, samples.dtype)
    launch.forward(plan.scheme, plan.growth(), (samples, first, _states(wide, samples), final))
    if states is not None and wide is not None and wide is not states:
        states.copy_(wide)
    return torch.from_numpy(final)


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    gradients = _gradients(grad_x, grad_carry, grad_states)
    launch.adjoint(plan.scheme, plan.growth(), gradients)
    return torch.from_numpy(gradients[-1])


def growth_adjoint(
    plan: Plan, x: Tensor, carry: Tensor, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None
) -> tuple[Tensor, Tensor]:
    gradients, samples = _gradients(grad_x, grad_carry, grad_states), array(x.to(grad_x.dtype))
    grad_growth = np.empty(samples.shape, samples.dtype)
    launch.growth_adjoint(plan.scheme, plan.growth(), (*gradients, samples, array(carry.contiguous()), grad_growth))
    return torch.from_numpy(gradients[-1]), torch.from_numpy(grad_growth)


def decay(scheme: Scheme, order: int, growth: Array) -> Array:
    """`quadrature.decay`, by the kernel."""
    rows, length = growth.shape
    carry, result = np.zeros((rows, 1, 2 * order + 1)), np.empty((rows, 1 + length, 1, order))
    carry[..., :order] = result[:, 0] = legendre.roots(order)
    launch.forward(scheme, growth, (np.zeros((rows, length, 1)), carry, result[:, 1:], np.empty_like(carry)))
    return result[:, :, 0].transpose(2, 0, 1)


def _states(states: Tensor | None, samples: NDArray[Any]) -> NDArray[Any]:
    return np.empty((*samples.shape, 0), samples.dtype) if states is None else array(states)


def _gradients(grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> list[NDArray[Any]]:
    samples, given = array(grad_x), array(grad_carry.contiguous())
    states = _states(None if grad_states is None else grad_states.to(grad_x.dtype), samples)
    return [samples, given, states, np.empty(given.shape, given.dtype)]


def _add_up(values: Any) -> float:
    return lane_sum(load(pointer(values, 0), 0))


def _prove() -> None:
    """Numba can import where it cannot compile, or run what it has compiled."""
    if numba.config.DISABLE_JIT:
        raise ImportError("NUMBA_DISABLE_JIT is set")
    if jit.compiled(_add_up, "f8(f8[::1])")(np.ones(LANES)) != LANES:
        raise ImportError("its code gives wrong numbers")


_prove()
BACKEND = Backend("numba", check, forward, adjoint, growth_adjoint, decay, Stepper, cell.prepare, normalize)
