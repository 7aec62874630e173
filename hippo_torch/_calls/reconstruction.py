"""From coefficients back to the signal."""

import numbers

import torch
from torch import Tensor

from hippo_torch._backends.base import working_dtype
from hippo_torch._calls import checks, onnx
from hippo_torch._ops import series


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
    positions, rows = _positions(points), c.to(working_dtype(c.dtype)).reshape(-1, c.shape[-1])
    if onnx.exporting():
        values = rows @ series.stock_basis(positions, c.shape[-1]).to(rows)
    else:
        values = series.evaluate(rows, positions)
    return values.to(c.dtype).reshape(*c.shape[:-1], positions.shape[0])


def _positions(points: int | checks.Values) -> Tensor:
    if isinstance(points, (numbers.Integral, torch.SymInt)):
        return torch.linspace(0, 1, checks.whole_number("points", points, 0), dtype=torch.float64, device="cpu")
    given = checks.real_tensor("points", checks.as_tensor("points", points))
    if given.ndim != 1:
        raise ValueError(f"points must be a count or a 1-D array of positions, but has shape {tuple(given.shape)}")
    return given.cpu().double()
