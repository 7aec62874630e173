"""What the trainable layers share: checks on their input, and reading a memory at any length."""

import torch
from torch import Tensor, nn

from hippo_torch import inputs
from hippo_torch.backends.base import working_dtype
from hippo_torch.inputs import Values

_FLOOR = 1e-6  # a mean square below this is faded out rather than blown up


def check(x: Tensor, ranks: tuple[int, ...], form: str, size: int) -> None:
    if inputs.real_tensor("x", x).ndim not in ranks or x.shape[-1] != size:
        raise ValueError(f"x must be {form} with {size} features, but has shape {tuple(x.shape)}")


def real_positions(x: Tensor, batch_first: bool, lengths: Values | None, mask: Values | None) -> Tensor | None:
    """Booleans that broadcast against `x` (batch, length, features), or None if all are real."""
    layout = inputs.layout(x, batch_first)
    real = None if mask is None else inputs.mask(mask, layout).to(x.device)
    if lengths is not None:
        within = torch.arange(layout.length, device=x.device) < inputs.lengths(lengths, layout).to(x.device)[:, None]
        real = within if real is None else real & within
    return None if real is None else layout.swap(real).unsqueeze(2)


def read(linear: nn.Linear, c: Tensor) -> Tensor:
    """`linear` of the coefficients `c` (..., channels, order), scaled so that the length does not matter.

    The first coefficient is the running mean, and is left alone. The others shrink as the history
    grows, like ``1 / sqrt(t)`` for noise and ``1 / t`` for a lone event, so they are divided by
    their joint root mean square.
    """
    rest = c[..., 1:].to(working_dtype(c.dtype))
    scale = (rest.square().sum((-2, -1), keepdim=True) / max(1, rest.shape[-2] * rest.shape[-1]) + _FLOOR).rsqrt()
    return linear(torch.cat([c[..., :1], (rest * scale).to(c.dtype)], -1).flatten(-2))
