"""A Legendre series at given positions, as an operator that never holds the whole basis.

It maps coefficients (rows, order) to values (rows, points), or `transposed`, values to sums over the
points. Positions are in [0, 1], in float64 on the host.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.guard import WORKING, Guard
from hippo_torch._common.operators import Context, VmapInfo, define, without_autocast
from hippo_torch._common.products import product
from hippo_torch._reconstruct import numba_kernels as series
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import transformed

_ELEMENTS_AT_ONCE = 1 << 18  # few enough to stay in cache
_FEW_ROWS = 2  # for these, summing as the basis is made beats storing it for a product


def evaluate(c: Tensor, positions: Tensor) -> Tensor:
    return _operator(c, positions, c.shape[1], False)


def stock_basis(positions: Tensor, order: int) -> Tensor:
    """The basis (order, points), in stock operations."""
    y = 2 * positions - 1
    rows = [torch.ones_like(y), y]
    for n in range(1, order - 1):
        rows.append(((2 * n + 1) * y * rows[n] - n * rows[n - 1]) / (n + 1))
    return torch.stack([row * (2 * n + 1) ** 0.5 for n, row in enumerate(rows[:order])])


def _compute(given: Tensor, positions: Tensor, order: int, transposed: bool) -> Tensor:
    Guard("series", kernels.HOST).tensor("positions", positions, (None,), torch.float64)
    guard = Guard("series", given.device)
    guard.number("order", order, 1)
    guard.tensor("given", given, (None, len(positions) if transposed else order), WORKING)
    places = transfer.array(positions)
    outside = ~((places >= 0) & (places <= 1))
    if outside.any():
        raise ValueError(f"points must lie in [0, 1], but points[{outside.argmax()}] = {places[outside.argmax()]}")
    few = not transposed and len(given) <= _FEW_ROWS and given.is_cpu
    if few and (add := kernels.compiled(series.add_series, np.dtype("f8"))) is not None:
        values = np.zeros((len(given), len(places)))
        for c, row in zip(transfer.array(given.double().contiguous()), values, strict=True):
            add(2 * places - 1, *series.workspace(order), c, row)
        return torch.from_numpy(values).to(given.dtype)
    result = _fake(given, positions, order, transposed).zero_()
    stride = max(1, _ELEMENTS_AT_ONCE // order)
    with without_autocast(given.device):
        for start in range(0, len(places), stride):
            part = slice(start, start + stride)
            basis = transfer.to_device(_basis(positions[part], order, given.dtype), given.device)
            if transposed:
                result += product(given[:, part], basis.T)
            else:
                result[:, part] = product(given, basis)
        return result


def _basis(positions: Tensor, order: int, dtype: torch.dtype) -> Tensor:
    fill = kernels.compiled(series.fill_basis, np.dtype(f"f{dtype.itemsize}"))
    if fill is None:
        return stock_basis(positions, order).to(dtype)
    basis = np.empty((order, len(positions)), f"f{dtype.itemsize}")
    fill(2 * transfer.array(positions) - 1, *series.workspace(order), basis)
    return torch.from_numpy(basis)


def _fake(given: Tensor, positions: Tensor, order: int, transposed: bool) -> Tensor:
    return given.new_empty(given.shape[0], order if transposed else positions.shape[0])


def _differentiated(c: Tensor, transposed: bool = False) -> Tensor:
    """The coefficients of a series' derivative by the position: each takes from those above it of the other parity."""
    degrees = torch.arange(c.shape[1], device=c.device)
    roots = (2 * degrees + 1).to(c.dtype).sqrt()
    odd = degrees % 2 == 1
    parts = torch.stack([torch.where(odd, 0, c * roots), torch.where(odd, c * roots, 0)])
    from_even, from_odd = parts.cumsum(2) if transposed else parts.flip(2).cumsum(2).flip(2)
    return 2 * roots * torch.where(odd, from_even, from_odd)


class _Context(Context, Protocol):
    order: int
    transposed: bool


def _save(ctx: _Context, inputs: Sequence[Any], output: Tensor) -> None:
    given, positions, ctx.order, ctx.transposed = inputs
    moving = ctx.needs_input_grad[1] or transformed()  # only the positions' derivatives need what was given
    ctx.save_for_backward(given if moving else None, positions)
    ctx.save_for_forward(given if moving else None, positions)


def _backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
    given, positions = ctx.saved_tensors
    to_given = None
    to_positions = None
    if ctx.needs_input_grad[0]:
        to_given = _operator(gradient, positions, ctx.order, not ctx.transposed)
    if ctx.needs_input_grad[1]:
        c = gradient if ctx.transposed else given
        values = given if ctx.transposed else gradient
        to_positions = (values * evaluate(_differentiated(c), positions)).sum(0).cpu().double()
    return to_given, to_positions, None, None


def _jvp(ctx: _Context, tangent: Tensor, moves: Tensor, *_: None) -> Tensor:
    given, positions = ctx.saved_tensors
    moves = moves.to(given.dtype).to(given.device)
    if ctx.transposed:
        moved = _differentiated(_operator(given * moves, positions, ctx.order, True), transposed=True)
    else:
        moved = moves * evaluate(_differentiated(given), positions)
    return moved + _operator(tangent, positions, ctx.order, ctx.transposed)


def _vmap(
    info: VmapInfo, mapped: Sequence[int | None], given: Tensor, positions: Tensor, order: int, transposed: bool
) -> tuple[Tensor, int]:
    given = given.expand(info.batch_size, -1, -1) if mapped[0] is None else given.movedim(mapped[0], 0)
    if mapped[1] is None:  # all copies share their positions, so they are just more rows
        merged = _operator.registered(given.flatten(0, 1), positions, order, transposed)
        return merged.unflatten(0, given.shape[:2]), 0
    pairs = zip(given, positions.unbind(mapped[1]), strict=True)
    return torch.stack([_operator.registered(*pair, order, transposed) for pair in pairs]), 0


_operator = define(
    "series(Tensor given, Tensor positions, SymInt order, bool transposed) -> Tensor",
    _compute,
    _fake,
    _vmap,
    save=_save,
    backward=_backward,
    jvp=_jvp,
)
