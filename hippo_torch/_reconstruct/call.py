"""From coefficients back to the signal."""

import math
import numbers
from collections.abc import Callable

import torch
from torch import Tensor

from hippo_torch._common import checks, exporting
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.operators import without_autocast
from hippo_torch._common.products import product
from hippo_torch._reconstruct import operator as series
from hippo_torch._runtime import cache
from hippo_torch._runtime.torch_private import is_traced

Basis = Callable[[int, Tensor], Tensor]

_ELEMENTS_AT_ONCE = 1 << 22


def reconstruct(c: Tensor, points: int | checks.Values) -> Tensor:
    """The polynomial ``sum_i c_i sqrt(2 i - 1) P_(i-1)(2 s - 1)`` that `c` (..., order) stands for.

    Args:
        c: coefficients, as from `legs`.
        points: a count of evenly spaced positions, ends included; or a 1-D array of positions
            ``s``, from 0 (the first sample) to 1 (the latest).

    Returns:
        (..., number of points), in the dtype of `c`; differentiable in `c` and the positions.
    """
    return signal(coefficients(c), points)


def coefficients(c: Tensor, order: int | None = None) -> Tensor:
    """`c`, with `order` coefficients on its last axis, or any number of them."""
    c = checks.float_tensor("c", c)
    if c.ndim == 0 or c.shape[-1] != (order or max(1, c.shape[-1])):
        count = f"{order} coefficients" if order else "coefficients"
        raise ValueError(f"c must have {count} on its last axis, but has shape {tuple(c.shape)}")
    return c


def signal(c: Tensor, points: int | checks.Values, basis: Basis | None = None, earliest: float = 0) -> Tensor:
    """The series in Legendre's `basis` or another, at a count of positions or at given ones from `earliest` to 1."""
    positions = checks.positions(points)
    rows = c.to(working_dtype(c.dtype)).reshape(-1, c.shape[-1])
    if basis is not None:
        values = _by_table(basis, rows, _within(positions, earliest), even=isinstance(points, numbers.Integral))
    elif exporting.stock_only():
        values = rows @ series.stock_basis(positions, c.shape[-1]).to(rows)
    else:
        values = series.evaluate(rows, positions)
    return values.to(c.dtype).reshape(*c.shape[:-1], positions.shape[0])


def _by_table(basis: Basis, rows: Tensor, positions: Tensor, even: bool) -> Tensor:
    order = rows.shape[1]

    def table(positions: Tensor) -> Tensor:
        return basis(order, 1 - positions).to(rows.dtype).to(rows.device)

    with without_autocast(rows.device):
        if even and len(positions) * order <= _ELEMENTS_AT_ONCE and not is_traced():
            key = "basis", basis, order, len(positions), rows.dtype, rows.device
            return product(rows, cache.fetch(key, lambda: (table(positions),), lasting=False)[0])
        return torch.cat([product(rows, table(piece)) for piece in positions.split(_ELEMENTS_AT_ONCE // order)], 1)


def _within(positions: Tensor, earliest: float) -> Tensor:
    if is_traced():
        return positions
    inside = (positions >= earliest) & (positions <= 1) & positions.isfinite()
    wrong = (~inside).nonzero()
    if len(wrong):
        place = int(wrong[0])
        allowed = f"lie in [{earliest:g}, 1]" if math.isfinite(earliest) else "be at most 1"
        raise ValueError(f"points must {allowed}, but points[{place}] = {float(positions[place].detach())}")
    return positions
