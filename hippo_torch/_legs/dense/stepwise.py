"""One product per step: ``c += [c, f, f'] @ table[k]``."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common.products import product
from hippo_torch._common.schemes import RESET, START, even_growth
from hippo_torch._legs.interface import Plan
from hippo_torch._legs.transitions import stretch_tables
from hippo_torch._runtime import cache, transfer

_ELEMENTS_AT_ONCE = 1 << 21
_MOST_STEPS = 64  # increments are summed in the working precision within a part


def extent(plan: Plan, dtype: torch.dtype) -> tuple[int, int]:
    matrices = max(1, _ELEMENTS_AT_ONCE // plan.order**2)
    rows = min(plan.rows, matrices)
    return rows, min(_MOST_STEPS, matrices // rows)


def forward(plan: Plan, c: Tensor, samples: Tensor, states: Tensor | None) -> Tensor:
    change = torch.zeros_like(c)
    state = c
    resets = _resets(plan, c.device)
    for k, table in enumerate(_tables(plan, c)):
        previous = samples[..., k : k + 1]
        if k in resets:
            c = torch.where(resets[k], 0, c)
            change = torch.where(resets[k], 0, change)
            state = torch.where(resets[k], 0, state)
            previous = torch.where(resets[k], 0, previous)
        change += product(torch.cat([state, previous, samples[..., k + 1 : k + 2]], -1), table)
        state = c + change
        if states is not None:
            states[:, k] = state
    return change


def adjoint(plan: Plan, grad_c: Tensor, grad_states: Tensor | None) -> tuple[Tensor, Tensor]:
    grad_samples = grad_c.new_zeros(*grad_c.shape[:2], 1 + plan.length)
    resets = _resets(plan, grad_c.device)
    for k, table in reversed(list(enumerate(_tables(plan, grad_c)))):
        if grad_states is not None:
            grad_c = grad_c + grad_states[:, k]
        inputs = product(grad_c, table.mT)
        grad_c = grad_c + inputs[..., : plan.order]
        grad_samples[..., k : k + 2] += inputs[..., plan.order :]
        if k in resets:
            grad_c = torch.where(resets[k], 0, grad_c)
            grad_samples[..., k : k + 1].masked_fill_(resets[k], 0)
    return grad_c, grad_samples


def marked(flags: NDArray[np.bool_], device: torch.device) -> Tensor:
    """`flags` (rows, length) as (length, rows, 1, 1): for each step, a mask on the rows of a state."""
    return transfer.to_device(torch.from_numpy(flags.T.copy()), device)[..., None, None]


def _resets(plan: Plan, device: torch.device) -> dict[int, Tensor]:
    """The steps at which any row is reset, and those rows."""
    if not plan.resets():
        return {}
    flags = plan.growth() == RESET
    rows = marked(flags, device)
    return {k: rows[k] for k in np.flatnonzero(flags.any(0)).tolist()}


def _tables(plan: Plan, like: Tensor) -> Sequence[Tensor]:
    if plan.irregular is None:
        return [_even_table(plan, (plan.seen or 0) + k, like) for k in range(plan.length)]
    growth = np.where(plan.growth() == RESET, START, plan.growth())
    tables = stretch_tables(plan.scheme, plan.order, growth.T.reshape(-1, 1), like.dtype)
    return tables.to(like.device).split(plan.rows)


def _even_table(plan: Plan, position: int, like: Tensor) -> Tensor:
    # A stream stepped sample by sample needs the next tables soon, and a page costs little more than one.
    page = extent(plan, like.dtype)[1]
    first = position - position % page

    def build() -> tuple[Tensor]:
        growth = even_growth(first, page)[:, None]
        return (stretch_tables(plan.scheme, plan.order, growth, like.dtype).to(like.device),)

    (tables,) = cache.fetch(plan._replace(seen=first).key("stepwise", like), build, lasting=False)
    return tables[position - first]
