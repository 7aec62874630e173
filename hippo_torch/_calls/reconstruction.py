"""From coefficients back to the signal."""

import numbers

import torch
from torch import Tensor

from hippo_torch._backends.base import working_dtype
from hippo_torch._calls import checks
from hippo_torch._ops import recurrence as ops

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
    c = checks.real_tensor("c", c)
    if c.ndim == 0 or c.shape[-1] == 0:
        raise ValueError(f"c must have coefficients on its last axis, but has shape {tuple(c.shape)}")
    order, wide = c.shape[-1], c.to(working_dtype(c.dtype))
    pieces = _positions(points).split(max(1, _ELEMENTS_AT_ONCE // order))
    return torch.cat([wide @ _basis(order, piece).to(wide.dtype).to(c.device) for piece in pieces], -1).to(c.dtype)


def _positions(points: int | checks.Values) -> Tensor:
    if isinstance(points, (numbers.Integral, torch.SymInt)):
        return torch.linspace(0, 1, checks.whole_number("points", points, 0), dtype=torch.float64, device="cpu")
    given = checks.real_tensor("points", checks.as_tensor("points", points))
    if given.ndim != 1:
        raise ValueError(f"points must be a count or a 1-D array of positions, but has shape {tuple(given.shape)}")
    positions = given.cpu().double()
    if not ops.observed():
        for place in (~((positions >= 0) & (positions <= 1))).nonzero().flatten().tolist():
            raise ValueError(f"points must lie in [0, 1], but points[{place}] = {float(positions[place].detach())}")
    return positions


def _basis(order: int, positions: Tensor) -> Tensor:
    y = 2 * positions - 1
    rows = [torch.ones_like(y), y]
    for n in range(1, order - 1):
        rows.append(((2 * n + 1) * y * rows[n] - n * rows[n - 1]) / (n + 1))
    return torch.stack([row * (2 * n + 1) ** 0.5 for n, row in enumerate(rows[:order])])
