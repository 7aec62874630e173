"""A small case against the reference, which a kernel must pass on a device before `auto` trusts it there."""

import numpy as np
import torch

from hippo_torch import reference
from hippo_torch._common.carry import Carry, zero_carry
from hippo_torch._common.kernels import KernelError
from hippo_torch._common.schemes import RESET, SCHEMES, Array
from hippo_torch._legs.interface import Backend, Plan

_TOLERANCE = 1e-5
_TIMES = np.array([0.0, 1.0, 1.5, 2.5, 3.0])


def prove(backend: Backend, device: torch.device) -> None:
    """Raise KernelError unless the backend's forward and adjoint both agree with the reference."""
    length, scheme = len(_TIMES), SCHEMES["bilinear"]
    uneven = np.array([[RESET, np.inf, *(np.diff(_TIMES)[1:] / _TIMES[1:-1])]])
    # The second order takes more than one warp.
    for plan, times in (
        (Plan(scheme, 7, length, False, 0), None),
        (Plan(scheme, 130, length, False, None, torch.from_numpy(uneven)), _TIMES),
    ):
        jacobian = reference.recurrence(np.eye(length), plan.order, scheme.name, times)
        x = np.cos(np.arange(2.0 * length)).reshape(1, length, 2)
        cotangent = np.sin(np.arange(2.0 * length * plan.order)).reshape(1, length, 2, plan.order)
        try:
            states, last, grad_x = _run(backend, plan, device, x, cotangent)
        except (KernelError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise KernelError(backend.name, error) from error
        want = np.einsum("kjn,bjc->bkcn", jacobian, x)
        _compare(backend, "result", states, want)
        _compare(backend, "carry", last, want[:, -1])
        _compare(backend, "gradient", grad_x, np.einsum("kjn,bkcn->bjc", jacobian, cotangent))


def _run(backend: Backend, plan: Plan, device: torch.device, x: Array, cotangent: Array) -> list[Array]:
    samples, given = (torch.from_numpy(values).float().to(device) for values in (x, cotangent))
    states, grad_x = torch.zeros_like(given), torch.zeros_like(samples)
    final = backend.forward(plan, samples, None, states)
    backend.adjoint(plan, grad_x, zero_carry(samples, plan.order), given)
    return [result.cpu().double().numpy() for result in (states, Carry.of(final).high, grad_x)]


def _compare(backend: Backend, name: str, got: Array, want: Array) -> None:
    error = np.abs(got - want).max() / np.abs(want).max()
    if not error <= _TOLERANCE:
        raise KernelError(backend.name, f"its {name} in a self-check is off by {error:.1e}")
