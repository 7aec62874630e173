"""One product per step: ``c += [c, f, f'] @ table[k]``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._backends.base import Plan
from hippo_torch._backends.products import product
from hippo_torch._math.schemes import even_growth
from hippo_torch._math.transitions import span_tables
from hippo_torch._runtime import cache

_ELEMENTS_AT_ONCE = 1 << 21
_MOST_STEPS = 64  # increments are summed in the working precision within a part


def extent(plan: Plan, dtype: torch.dtype) -> tuple[int, int]:
    matrices = max(1, _ELEMENTS_AT_ONCE // plan.order**2)
    rows = min(plan.rows, matrices)
    return rows, min(_MOST_STEPS, matrices // rows)


def forward(plan: Plan, c: Tensor, samples: Tensor, states: Tensor | None) -> Tensor:
    change, state = torch.zeros_like(c), c
    for k, table in enumerate(_tables(plan, c)):
        change += product(torch.cat([state, samples[..., k : k + 2]], -1), table)
        state = c + change
        if states is not None:
            states[:, k] = state
    return change


def adjoint(plan: Plan, grad_c: Tensor, grad_states: Tensor | None) -> tuple[Tensor, Tensor]:
    grad_samples = grad_c.new_zeros(*grad_c.shape[:2], 1 + plan.length)
    for k, table in reversed(list(enumerate(_tables(plan, grad_c)))):
        if grad_states is not None:
            grad_c = grad_c + grad_states[:, k]
        inputs = product(grad_c, table.mT)
        grad_c = grad_c + inputs[..., : plan.order]
        grad_samples[..., k : k + 2] += inputs[..., plan.order :]
    return grad_c, grad_samples


def _tables(plan: Plan, like: Tensor) -> Sequence[Tensor]:
    if plan.irregular is None:
        return [_even_table(plan, (plan.seen or 0) + k, like) for k in range(plan.length)]
    tables = span_tables(plan.scheme, plan.order, plan.irregular.T.reshape(-1, 1), like.dtype)
    return tables.to(like.device).split(plan.rows)


def _even_table(plan: Plan, position: int, like: Tensor) -> Tensor:
    # A stream stepped sample by sample needs the next tables soon, and a page costs little more than one.
    page = extent(plan, like.dtype)[1]
    first = position - position % page

    def build() -> tuple[Tensor]:
        return (span_tables(plan.scheme, plan.order, even_growth(first, page)[:, None], like.dtype).to(like.device),)

    return cache.fetch(plan._replace(seen=first).key("stepwise", like), build, lasting=False)[0][position - first]
