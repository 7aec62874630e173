"""The block's normalization: its definition, and the same in place with its adjoint."""

from typing import Protocol

import torch
from torch import Tensor

from hippo_torch._common import self_check
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.kernels import Fallback
from hippo_torch._legs import backends, routing
from hippo_torch._legs.interface import Settings

_FLOOR = 1e-6  # a mean square below this is faded out rather than blown up


class Kernels(Protocol):
    """What the modules `numba_kernels` and `triton_kernels` provide."""

    def normalize(self, c: Tensor, floor: float, scale: Tensor) -> None:
        """Normalize `c`, and fill `scale`."""

    def normalize_adjoint(self, gradient: Tensor, result: Tensor, scale: Tensor) -> None:
        """Take the `gradient` of the `result` back through `normalize`, in place."""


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
    scale = c.new_empty(*c.shape[:2], 1, 1)
    with Fallback(c.device, settings.backend, _prove):
        if (kernels := _kernels(c, settings)) is not None:
            kernels.normalize(c, _FLOOR, scale)
            return scale
    means = c[..., 0].clone()
    c[..., 0] = 0
    mean_square = torch.linalg.vector_norm(c.flatten(2), dim=2).square_() / _scaled(c)
    scale = (mean_square + _FLOOR).rsqrt_()[..., None, None]
    c.mul_(scale)
    c[..., 0] = means
    return scale


def normalize_adjoint(gradient: Tensor, result: Tensor, scale: Tensor, settings: Settings) -> Tensor:
    """The gradient of what `normalize` was given, in place of that of its `result`, which may be overwritten."""
    with Fallback(result.device, settings.backend, _prove):
        if (kernels := _kernels(result, settings)) is not None:
            kernels.normalize_adjoint(gradient, result, scale)
            return gradient
    to_means = gradient[..., 0].clone()
    result[..., 0] = 0
    along = torch.linalg.vecdot(gradient.flatten(2), result.flatten(2))[..., None, None]
    gradient.addcmul_(result, along / -_scaled(result)).mul_(scale)
    gradient[..., 0] = to_means
    return gradient


def _scaled(c: Tensor) -> int:
    """How many coefficients of one position are scaled."""
    return max(1, c.shape[-2] * (c.shape[-1] - 1))


def _kernels(c: Tensor, settings: Settings) -> Kernels | None:
    """Those of the backend which made `c`, if it has any that work."""
    path = routing.route(settings, c, "all")
    if path.backend.name == "numba" and not path.on_host:
        from hippo_torch._block import numba_kernels

        return numba_kernels
    if path.backend.name == "triton" and backends.passes(_prove, c.device, c.dtype):
        from hippo_torch._block import triton_kernels

        return triton_kernels
    return None


def _prove(device: torch.device, dtype: torch.dtype) -> None:
    from hippo_torch._block import triton_kernels

    c, cotangent = self_check.varied(2, 1, 2, 3, 200)
    result, gradient = (given.to(device, dtype, copy=True) for given in (c, cotangent))
    scale = result.new_empty(1, 2, 1, 1)
    triton_kernels.normalize(result, _FLOOR, scale)
    triton_kernels.normalize_adjoint(gradient, result, scale)
    on_host = Settings(0, 200, "bilinear", "dense", False)
    want_scale = normalize(c, on_host)
    want_gradient = normalize_adjoint(cotangent, c.clone(), want_scale, on_host)
    self_check.compare("normalization", result, c, self_check.rounding(dtype))
    self_check.compare("normalization's gradient", gradient, want_gradient, self_check.rounding(dtype))
