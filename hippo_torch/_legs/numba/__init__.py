"""The CPU backend: kernels for all six schemes, with no tables."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common import legendre
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.schemes import Array, Scheme
from hippo_torch._legs.interface import Backend, Plan
from hippo_torch._legs.numba import kernels, launch, tiny, zoh_foh, zoh_foh_last
from hippo_torch._legs.numba.stepper import Stepper
from hippo_torch._runtime import buffers
from hippo_torch._runtime.transfer import array


def check(order: int, device: torch.device) -> None:
    if device.type != "cpu":
        raise ValueError(f"backend 'numba' runs on the CPU only, but the input is on {device}; use backend='auto'")


def forward(plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
    x = x.to(working_dtype(x.dtype))
    wide = states  # in the working dtype
    if states is not None and states.dtype != x.dtype:
        wide = buffers.empty(states.shape, x)
    samples = array(x)
    shape = len(x), x.shape[2], 2 * plan.order + 1
    first = np.zeros(shape, samples.dtype) if carry is None else array(carry.contiguous())
    final = np.empty(shape, samples.dtype)
    arrays = samples, first, _states(wide, samples), final
    if plan.scheme.rule:
        run = partial(launch.tiled, kernels.forward, plan.scheme, plan.growth())
    else:
        run = partial(launch.exact, zoh_foh.forward, zoh_foh_last.forward, plan.scheme, plan.growth())
    tiny.forward(run, arrays, wide)
    if states is not None and wide is not None and wide is not states:
        states.copy_(wide)
    return torch.from_numpy(final)


def adjoint(plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
    gradients = _gradients(grad_x, grad_carry, grad_states)
    if plan.scheme.rule:
        run = partial(launch.tiled, kernels.adjoint, plan.scheme, plan.growth())
    else:
        run = partial(launch.exact, zoh_foh.adjoint, zoh_foh_last.adjoint, plan.scheme, plan.growth())
    tiny.adjoint(run, gradients, grad_x)
    return torch.from_numpy(gradients[-1])


def growth_adjoint(
    plan: Plan, x: Tensor, carry: Tensor, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None
) -> tuple[Tensor, Tensor]:
    gradients = _gradients(grad_x, grad_carry, grad_states)
    samples = array(x.to(grad_x.dtype))
    grad_growth = np.empty(samples.shape, samples.dtype)
    arrays = *gradients, samples, array(carry.contiguous()), grad_growth
    launch.tiled(kernels.growth_adjoint, plan.scheme, plan.growth(), arrays)
    return torch.from_numpy(gradients[-1]), torch.from_numpy(grad_growth)


def decay(scheme: Scheme, order: int, growth: Array) -> Array:
    """`quadrature.decay`, by the kernel."""
    rows, length = growth.shape
    carry = np.zeros((rows, 1, 2 * order + 1))
    result = np.empty((rows, 1 + length, 1, order))
    carry[..., :order] = result[:, 0] = legendre.roots(order)
    arrays = np.zeros((rows, length, 1)), carry, result[:, 1:], np.empty_like(carry)
    launch.tiled(kernels.forward, scheme, growth, arrays)
    return result[:, :, 0].transpose(2, 0, 1)


def _states(states: Tensor | None, samples: NDArray[Any]) -> NDArray[Any]:
    if states is None:
        return np.empty((*samples.shape, 0), samples.dtype)
    return array(states)


def _gradients(grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> list[NDArray[Any]]:
    """The arrays that an adjoint's launcher takes. The last is new, for the gradient of the first carry."""
    samples = array(grad_x)
    given = array(grad_carry.contiguous())
    if grad_states is not None:
        grad_states = grad_states.to(grad_x.dtype)
    states = _states(grad_states, samples)
    return [samples, given, states, np.empty(given.shape, given.dtype)]


BACKEND = Backend("numba", check, forward, adjoint, growth_adjoint, decay, Stepper)
