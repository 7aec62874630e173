"""From the coefficients of a Fourier or Laguerre memory back to the signal."""

import math
import numbers
from collections.abc import Callable

import torch
from torch import Tensor

from hippo_torch._backends.base import working_dtype
from hippo_torch._calls import checks
from hippo_torch._runtime import cache
from hippo_torch._runtime.torch_private import observed

Basis = Callable[[int, Tensor], Tensor]

_ELEMENTS_AT_ONCE = 1 << 22


def coefficients(c: Tensor, order: int) -> Tensor:
    c = checks.real_tensor("c", c)
    if c.ndim == 0 or c.shape[-1] != order:
        raise ValueError(f"c must have {order} coefficients on its last axis, but has shape {tuple(c.shape)}")
    return c


def evaluate(basis: Basis, c: Tensor, points: int | checks.Values, earliest: float) -> Tensor:
    """The signal at a count of positions from 0 to 1, or at given ones from `earliest` to 1, the latest sample."""
    order, wide = c.shape[-1], c.to(working_dtype(c.dtype))

    def table(positions: Tensor) -> Tensor:
        return basis(order, 1 - positions).to(wide.dtype).to(c.device)

    if isinstance(points, numbers.Integral):
        count = checks.whole_number("points", points, 0)
        positions = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
        if count * order <= _ELEMENTS_AT_ONCE and not observed():
            key = "basis", basis, order, count, wide.dtype, c.device
            return (wide @ cache.fetch(key, lambda: (table(positions),), lasting=False)[0]).to(c.dtype)
    else:
        positions = _positions(points, earliest)
    pieces = positions.split(max(1, _ELEMENTS_AT_ONCE // order))
    return torch.cat([wide @ table(piece) for piece in pieces], -1).to(c.dtype)


def _positions(points: checks.Values, earliest: float) -> Tensor:
    given = checks.real_tensor("points", checks.as_tensor("points", points))
    if given.ndim != 1:
        raise ValueError(f"points must be a count or a 1-D array of positions, but has shape {tuple(given.shape)}")
    positions = given.cpu().double()
    if observed():
        return positions
    wrong = (~((positions >= earliest) & (positions <= 1) & positions.isfinite())).nonzero()
    if len(wrong):
        place, allowed = int(wrong[0]), f"lie in [{earliest:g}, 1]" if math.isfinite(earliest) else "be at most 1"
        raise ValueError(f"points must {allowed}, but points[{place}] = {float(positions[place].detach())}")
    return positions
