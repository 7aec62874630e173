"""The block's normalization: its definition, and the same in place with its adjoint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs import routing
from hippo_torch._legs.interface import Settings

_FLOOR = 1e-6  # a mean square below this is faded out rather than blown up


def normalized(c: Tensor) -> Tensor:
    """The coefficients `c` (..., channels, order) as one axis, scaled so that the length does not matter.

    The first coefficient is the running mean, and is left alone. The others shrink as the history
    grows, like ``1 / sqrt(t)`` for noise and ``1 / t`` for a lone event, so they are divided by
    their joint root mean square.
    """
    rest = c[..., 1:].to(working_dtype(c.dtype))
    scale = (rest.square().sum((-2, -1), keepdim=True) / _scaled(c) + _FLOOR).rsqrt()
    return torch.cat([c[..., :1], (rest * scale).to(c.dtype)], -1).flatten(-2)


def normalize(c: Tensor, settings: Settings) -> Tensor:
    """`normalized`, in place, for contiguous `c` (batch, length, channels, order). Returns the scale."""
    if (kernel := _kernel(c, settings)) is not None:
        scale = c.new_empty(*c.shape[:2], 1, 1)
        kernel(c, _FLOOR, None, scale)
        return scale
    means = c[..., 0].clone()
    c[..., 0] = 0
    scale = (torch.linalg.vector_norm(c.flatten(2), dim=2).square_() / _scaled(c) + _FLOOR).rsqrt_()[..., None, None]
    c.mul_(scale)[..., 0] = means
    return scale


def normalize_adjoint(gradient: Tensor, result: Tensor, scale: Tensor, settings: Settings) -> Tensor:
    """The gradient of what `normalize` was given, in place of that of its `result`, which is spoiled."""
    if (kernel := _kernel(result, settings)) is not None:
        kernel(result, _FLOOR, gradient, scale)
        return gradient
    to_means = gradient[..., 0].clone()
    result[..., 0] = 0
    along = torch.linalg.vecdot(gradient.flatten(2), result.flatten(2))[..., None, None]
    gradient.addcmul_(result, along / -_scaled(result)).mul_(scale)[..., 0] = to_means
    return gradient


def _scaled(c: Tensor) -> int:
    return max(1, c.shape[-2] * (c.shape[-1] - 1))


def _kernel(c: Tensor, settings: Settings) -> Callable[..., Any] | None:
    """That of the backend which made `c`, if it has one."""
    if not c.is_cpu or routing.route(settings, c, "all").backend.name != "numba":
        return None
    from hippo_torch._block import numba_kernels

    try:
        numba_kernels.load_for(c.dtype)
    except KernelError as error:
        kernels.give_up(error, c.device, settings.backend)
        return None
    return numba_kernels.normalize
