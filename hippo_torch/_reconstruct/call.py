"""From coefficients back to the signal."""

from torch import Tensor

from hippo_torch._common import checks, exporting
from hippo_torch._common.carry import working_dtype
from hippo_torch._reconstruct import operator as series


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
    positions, rows = checks.positions(points), c.to(working_dtype(c.dtype)).reshape(-1, c.shape[-1])
    if exporting.stock_only():
        values = rows @ series.stock_basis(positions, c.shape[-1]).to(rows)
    else:
        values = series.evaluate(rows, positions)
    return values.to(c.dtype).reshape(*c.shape[:-1], positions.shape[0])
