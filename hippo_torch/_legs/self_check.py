"""A small case with known answers, which a compiled kernel must pass on a device before `auto` trusts it there."""

import numpy as np
import torch

from hippo_torch._common.carry import Carry, working_dtype, zero_carry
from hippo_torch._common.schemes import RESET, SCHEMES, START, Array
from hippo_torch._common.self_check import compare, rounding, varied
from hippo_torch._legs import quadrature, torch_step
from hippo_torch._legs.interface import Backend, Plan

_UNEVEN = np.array([RESET, np.inf, 0.5, 0.0, 0.3, 0.1, 0.2, RESET, np.inf, 0.7])  # one reset is within a chunk
_CHUNK = 2
_METHODS = {None: "bilinear", 0: "zoh", 1: "foh"}  # for each hold; all four-number schemes share a kernel


def prove(backend: Backend, device: torch.device, order: int, hold: int | None, dtype: torch.dtype) -> None:
    """Raise KernelError unless the kernels for these settings are right in every kind of call."""
    scheme = SCHEMES[_METHODS[hold]]
    even = Plan(scheme, order, 4, False, 0)
    uneven = Plan(scheme, order, len(_UNEVEN), False, None, torch.from_numpy(_UNEVEN[None]), chunk=_CHUNK)
    _prove_call(backend, even, device, dtype)
    _prove_call(backend, uneven, device, dtype)
    if working_dtype(dtype) != dtype:
        # Single steps, and the adjoint of the last coefficients alone, hold nothing in half precision.
        _prove_call(backend, uneven, device, working_dtype(dtype))


def _prove_call(backend: Backend, plan: Plan, device: torch.device, dtype: torch.dtype) -> None:
    x = varied(1, plan.length, 2)
    cotangent = varied(1, plan.length, 2, plan.order)
    samples = x.to(dtype).to(device)
    given = cotangent.to(dtype).to(device)
    jacobian = torch.from_numpy(_jacobian(plan))
    nothing = zero_carry(samples, plan.order)
    states = torch.zeros_like(given)
    grad_x = torch.zeros_like(samples, dtype=nothing.dtype)
    final = backend.forward(plan, samples, None, states)
    want = torch.einsum("nkj,bjc->bkcn", jacobian, x)
    compare("result", states, want, rounding(dtype))
    compare("carry", Carry.of(final).high, want[:, -1], rounding(nothing.dtype))
    backend.adjoint(plan, grad_x, nothing, given)
    compare("gradient", grad_x, torch.einsum("nkj,bkcn->bjc", jacobian, cotangent), rounding(nothing.dtype))
    if plan.scheme.rule and plan.irregular is not None:
        zeros = zero_carry(x, plan.order)
        _, want = torch_step.growth_adjoint(plan, x, zeros, torch.empty_like(x), zeros, cotangent)
        _, got = backend.growth_adjoint(plan, samples, nothing, grad_x, nothing, given)
        compare("gradient for times", got, want, rounding(nothing.dtype))


def _jacobian(plan: Plan) -> Array:
    """The weight of each sample in each state, (order, states, samples), from the quadrature."""
    growth = plan.growth()[0]
    stream = np.cumsum(growth == RESET)
    own = np.tril(stream[:, None] == stream)
    prefixes = np.where(own, np.where(growth == RESET, START, growth), 0.0)
    return quadrature.weights(plan.scheme, plan.order, prefixes)[0][..., 1:]
