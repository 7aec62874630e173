"""From the coefficients of a Fourier or Laguerre memory back to the signal."""

import math
import numbers
from collections.abc import Callable

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.operators import exactly
from hippo_torch._common.products import product
from hippo_torch._runtime import cache
from hippo_torch._runtime.torch_private import is_traced

Basis = Callable[[int, Tensor], Tensor]

_ELEMENTS_AT_ONCE = 1 << 22
_product = exactly(product)


def coefficients(c: Tensor, order: int) -> Tensor:
    c = checks.real_tensor("c", c)
    if c.ndim == 0 or c.shape[-1] != order:
        raise ValueError(f"c must have {order} coefficients on its last axis, but has shape {tuple(c.shape)}")
    return c


def evaluate(basis: Basis, c: Tensor, points: int | checks.Values, earliest: float) -> Tensor:
    """The signal at a count of positions from 0 to 1, or at given ones from `earliest` to 1, the latest sample."""
    order, wide = c.shape[-1], c.to(working_dtype(c.dtype)).reshape(-1, c.shape[-1])

    def table(positions: Tensor) -> Tensor:
        return basis(order, 1 - positions).to(wide.dtype).to(c.device)

    positions = _within(checks.positions(points), earliest)
    if isinstance(points, numbers.Integral) and len(positions) * order <= _ELEMENTS_AT_ONCE and not is_traced():
        key = "basis", basis, order, len(positions), wide.dtype, c.device
        values = _product(wide, cache.fetch(key, lambda: (table(positions),), lasting=False)[0])
    else:
        values = torch.cat([_product(wide, table(piece)) for piece in positions.split(_ELEMENTS_AT_ONCE // order)], 1)
    return values.to(c.dtype).reshape(*c.shape[:-1], positions.shape[0])


def _within(positions: Tensor, earliest: float) -> Tensor:
    if is_traced():
        return positions
    wrong = (~((positions >= earliest) & (positions <= 1) & positions.isfinite())).nonzero()
    if len(wrong):
        place, allowed = int(wrong[0]), f"lie in [{earliest:g}, 1]" if math.isfinite(earliest) else "be at most 1"
        raise ValueError(f"points must {allowed}, but points[{place}] = {float(positions[place].detach())}")
    return positions
