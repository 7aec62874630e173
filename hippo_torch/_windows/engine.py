"""The engine of the time-invariant memories: ``(x, carry) -> (states, carry)``, and its transpose.

`chunk_starts` finds the last state, and the state before each chunk of samples, by matrix products. A filler
then steps through all chunks side by side: a Numba kernel where there is one, else `stepwise`.

`x` is (sequences, length), in the working precision and not empty. `states` is (batch, length, channels,
order), in any precision, or None. A carry is (sequences, 2 order): the coefficients, and what rounding
has left out of them. That part counts as an input, but as an output its gradient is ignored.
"""

import functools
from typing import Protocol, cast

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._common.carry import two_sum
from hippo_torch._windows import chunk_starts, stepwise
from hippo_torch._windows.chunk_starts import Flags
from hippo_torch._windows.system import System
from hippo_torch._windows.tables import Tables, fetch, seems_faint, significant

BLOCK = (1 << 16) - 1  # longer input is taken a block at a time, which bounds the tables


class Filler(Protocol):
    """Steps through all chunks, of ``2^LEVEL`` samples each. The module `stepwise` is one, and describes the rest."""

    LEVEL: int

    def fill(self, tables: Tables, x: Tensor, starts: Tensor, flags: Flags, states: Tensor) -> None: ...

    def fill_adjoint(
        self, tables: Tables, grad_x: Tensor, grad_starts: Tensor, flags: Flags, grad_states: Tensor
    ) -> None: ...


def forward(x: Tensor, system: System, carry: Tensor | None, flags: Flags, states: Tensor | None) -> Tensor:
    """Fill `states`, and return the carry after the last sample. No carry stands for zeros."""
    tables = fetch(system, min(x.shape[1], BLOCK), x)
    if flags.real is not None:
        x = x.where(flags.real, 0)
    if states is not None or seems_faint(x):
        x = significant(x)
    if x.shape[1] <= BLOCK:
        return _forward_block(tables, x, carry, flags, states)
    for block in _blocks(x.shape[1]):
        carry = _forward_block(tables, x[:, block], carry, Flags(*_cut(block, *flags)), *_cut(block, states))
    return cast(Tensor, carry)


def adjoint(
    grad_last: Tensor, system: System, length: int, flags: Flags, grad_states: Tensor | None, carried: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of `x` and, if `carried`, of the coefficients before it; else zeros."""
    tables = fetch(system, min(length, BLOCK), grad_last)
    parts = []
    for block in reversed(_blocks(length)):
        size = block.stop - block.start
        own = Flags(*_cut(block, *flags))
        grad_last = significant(grad_last)
        grad_x = chunk_starts.last_adjoint(tables, grad_last, size, own)
        wanted = carried or block.start > 0
        grad_last = chunk_starts.first_adjoint(tables, grad_last, size, own) if wanted else torch.zeros_like(grad_last)
        if grad_states is not None:
            through_states, grad_first = _states_adjoint(tables, grad_states[:, block], own, grad_x)
            grad_x = through_states.add_(grad_x)
            if wanted:
                grad_last = grad_last + grad_first
        parts.append(grad_x)
    grad_x = parts[0] if len(parts) == 1 else torch.cat(parts[::-1], 1)
    if flags.real is not None:
        grad_x = grad_x.where(flags.real, 0)
    return grad_x, grad_last


def _forward_block(tables: Tables, x: Tensor, carry: Tensor | None, flags: Flags, states: Tensor | None) -> Tensor:
    high, low = (None, None) if carry is None else significant(carry).chunk(2, 1)
    if states is not None:
        filler = _filler(tables.system, x)
        first = x.new_zeros(len(x), tables.system.order) if high is None or low is None else high + low
        starts = chunk_starts.starts(tables, x, first, flags, filler.LEVEL)
        filler.fill(tables, x, starts, flags, states)
    before, rest = chunk_starts.last(tables, x, high, low, flags)
    if before is None:
        return torch.nn.functional.pad(rest, (0, tables.system.order))
    return torch.cat(two_sum(before, rest), 1)


def _states_adjoint(tables: Tables, grad_states: Tensor, flags: Flags, like_x: Tensor) -> tuple[Tensor, Tensor]:
    filler = _filler(tables.system, like_x)
    sequences, length = like_x.shape
    within = like_x.new_empty(sequences, length)
    chunks = -(-length // (1 << filler.LEVEL))
    grad_starts = like_x.new_empty(chunks, sequences, tables.system.order)
    filler.fill_adjoint(tables, within, grad_starts, flags, grad_states)
    between, grad_first = chunk_starts.starts_adjoint(tables, grad_starts, length, flags, filler.LEVEL)
    return within.add_(between), grad_first


def _blocks(length: int) -> list[slice]:
    return [slice(start, min(start + BLOCK, length)) for start in range(0, length, BLOCK)]


def _cut(block: slice, *tensors: Tensor | None) -> list[Tensor | None]:
    return [None if tensor is None else tensor[:, block] for tensor in tensors]


def _filler(system: System, like: Tensor) -> Filler:
    if like.is_cpu and kernels.numba_works():
        with kernels.NUMBA_FALLBACK:
            return _kernel(system, like.dtype) or stepwise
    return stepwise


@functools.lru_cache(256)
def _kernel(system: System, dtype: torch.dtype) -> Filler | None:
    from hippo_torch._windows import banded

    return banded.build(system, dtype)
