"""The last state alone: ``c + c @ D + samples @ W``, with ``W`` the quadrature weights."""

import torch
from torch import Tensor

from hippo_torch._common import legendre
from hippo_torch._common.products import product
from hippo_torch._legs import quadrature
from hippo_torch._legs.interface import Plan
from hippo_torch._legs.transitions import rounded
from hippo_torch._runtime import cache

_WEIGHTS_AT_ONCE = 1 << 20
_LONGEST_SUM = 1 << 14  # a longer float32 dot product would round too much
FEWEST_SEQUENCES = 16  # from here on, building the weights soon costs less than running a kernel


def extent(plan: Plan, dtype: torch.dtype) -> tuple[int, int]:
    length = min(plan.length, longest(plan.order))
    return max(1, _WEIGHTS_AT_ONCE // (plan.order * max(length, plan.order))), length


def forward(plan: Plan, c: Tensor, samples: Tensor, states: Tensor | None) -> Tensor:
    weights, *changes = _tables(plan, c)
    change = product(samples, weights)
    if changes:
        change.add_(product(c, changes[0]))
    return change


def adjoint(plan: Plan, grad_c: Tensor, grad_states: Tensor | None) -> tuple[Tensor, Tensor]:
    weights, *changes = _tables(plan, grad_c)
    grad_samples = product(grad_c, weights.mT)
    if changes:
        grad_c = grad_c + product(grad_c, changes[0].mT)
    return grad_c, grad_samples


def serves_whole(plan: Plan) -> bool:
    """Whether the call is a whole stream, short enough for `whole`."""
    return plan.fresh and not plan.carried and plan.length <= longest(plan.order)


def whole(plan: Plan, x: Tensor) -> Tensor:
    """The last state of each sequence of `x` (batch, length, channels), as (sequences, order)."""
    return product(x.mT.reshape(-1, plan.length), _tables(plan, x)[0][1:])


def table_bytes(length: int, order: int, dtype: torch.dtype) -> int:
    """The size of the tables for `length` samples."""
    parts = -(-length // longest(order))
    return (length + parts + (parts - 1) * order) * order * dtype.itemsize


def longest(order: int) -> int:
    """The most samples in one product."""
    return min(_LONGEST_SUM, max(order, _WEIGHTS_AT_ONCE // order))


def _tables(plan: Plan, like: Tensor) -> tuple[Tensor, ...]:
    """``W``, and ``D`` if a state is carried in; with a first axis if there are several clocks."""

    def build() -> tuple[Tensor, ...]:
        weights, change = quadrature.weights(plan.scheme, plan.order, plan.growth(), plan.sweep)
        tables = [weights.transpose(1, 2, 0)]
        if plan.carried:
            tables.append(legendre.function_of_matrix(change).transpose(2, 0, 1))
        return tuple(rounded(table[0] if len(table) == 1 else table, like.dtype, like.device) for table in tables)

    if plan.irregular is not None:
        return build()
    return cache.fetch((*plan.key("summed", like), plan.length, plan.carried), build, lasting=False)
