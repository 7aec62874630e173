"""All states on one clock, parallel in time.

Time is cut into chunks of ``T`` samples. The inputs of chunk ``j`` are ``z[j]``: the state before
it, the sample before it, and its samples. Its state ``t`` is ``z[j, :order] + z[j] @ within[j, :, t]``.
One batched product gives every chunk's own change, a scan of logarithmic depth turns those into the
state at each boundary, and another product gives all the states.

Layout: ``z`` is (chunks, sequences, order + 1 + T) and ``within`` (chunks, order + 1 + T, T, order).
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common.products import merged, product, scan
from hippo_torch._common.schemes import Array, even_growth
from hippo_torch._legs.interface import Plan
from hippo_torch._legs.transitions import stretch_tables
from hippo_torch._runtime import cache, transfer

_PIECE_ELEMENTS = 1 << 19
_IRREGULAR_BYTES = 64 << 20


def chunk_length(order: int) -> int:
    """``T``. Longer chunks mean fewer to scan across, but larger tables and products."""
    return max(1, min(16, (1 << 22) // order**2))


def table_bytes(length: int, order: int, dtype: torch.dtype) -> int:
    """An upper bound on the size of the tables for `length` samples."""
    size = chunk_length(order)
    return -(-length // size) * ((order + 1 + size) * size + 2 * order) * order * dtype.itemsize


def extent(plan: Plan, dtype: torch.dtype) -> tuple[int, int]:
    room = cache.budget() if plan.irregular is None else min(cache.budget(), _IRREGULAR_BYTES)
    return 1, max(1, room // table_bytes(1, plan.order, dtype)) * chunk_length(plan.order)


def forward(plan: Plan, c: Tensor, samples: Tensor, states: Tensor | None) -> Tensor:
    within, levels = tables(plan, c)
    order = plan.order
    size = within.shape[2]
    chunks = len(within)
    batch, channels = c.shape[:2]
    samples, one_or_nan = cleaned(samples, chunks * size)
    z = torch.cat([c.flatten(0, 1).expand(chunks, -1, -1), samples.unfold(1, size + 1, size).transpose(0, 1)], -1)
    changes = z.new_zeros(chunks, batch * channels, order)
    changes[1:] = product(z[:-1], within[:-1, :, -1])
    scan(changes[1:], levels)
    z[..., :order] += changes

    if states is not None:
        before = z[..., :order].unflatten(1, (batch, channels)).transpose(0, 1).unsqueeze(2)
        factors = one_or_nan.view(batch, channels, chunks, size, 1).permute(0, 2, 3, 1, 4)
        for piece, count, target in _pieces(states, size):
            inside = product(z[piece], within[piece, :, :count].flatten(2))
            inside = inside.view(-1, batch, channels, count, order).permute(1, 0, 3, 2, 4)
            torch.addcmul(inside, before[:, piece], factors[:, piece, :count], out=target)

    last, table, live = _ending(plan, within)
    change = changes.view(chunks, batch, channels, -1)[last] + product(z.view(chunks, batch, channels, -1)[last], table)
    return change * one_or_nan[:, -1].view(batch, channels, 1) * live


def adjoint(plan: Plan, grad_c: Tensor, grad_states: Tensor | None) -> tuple[Tensor, Tensor]:
    within, levels = tables(plan, grad_c)
    order = plan.order
    size = within.shape[2]
    chunks = len(within)
    batch, channels = grad_c.shape[:2]
    grad_z = grad_c.new_zeros(chunks, batch * channels, order + 1 + size)
    if grad_states is not None:
        for piece, count, given in _pieces(grad_states, size):
            inside = grad_c.new_empty(given.shape[1], batch, channels, count, order)
            inside = inside.copy_(given.permute(1, 0, 3, 2, 4)).flatten(1, 2)
            grad_z[piece] = product(inside.flatten(2), within[piece, :, :count].flatten(2).mT)
            grad_z[piece, :, :order] += inside.sum(2)

    last, table, live = _ending(plan, within)
    ending = product(grad_c * live, table.mT)
    ending[..., :order] += grad_c
    grad_z.view(chunks, batch, channels, -1)[last] += ending

    after = grad_z[1:, :, :order]
    scan(after, levels, transposed=True)
    passed = product(after, within[:-1, :, -1].mT)
    from_later_chunks = after[0] + passed[0, :, :order] if chunks > 1 else 0
    first = grad_z[0, :, :order] + from_later_chunks
    grad_z[:-1, :, order:] += passed[..., order:]
    grad_samples = pad(grad_z[..., order + 1 :].transpose(0, 1).flatten(1), (1, 0))
    grad_samples[:, :-1:size] += grad_z[..., order].T
    return first.view(batch, channels, order), grad_samples[:, : 1 + plan.length].unflatten(0, (batch, channels))


def cleaned(samples: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """`samples` as (sequences, 1 + length) with all finite, and ones that turn NaN from the first that was not.

    In a product, a NaN would also spread to the earlier states of its chunk through their zero weights.
    """
    samples = pad(samples.flatten(0, 1), (0, 1 + length - samples.shape[-1]))
    zero_or_nan = samples - samples
    return torch.where(samples.isfinite(), samples, 0), zero_or_nan.cumsum(1)[:, 1:] + 1


def tables(plan: Plan, like: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
    """``within`` for the chunks of this call, and the levels for `scan`."""
    size = chunk_length(plan.order)
    chunks = -(-plan.length // size)
    if plan.irregular is not None:
        within, *levels = _build(plan, np.pad(plan.growth()[0], (0, -plan.length % size)), like)
    else:
        # Tables from the start of a stream serve every shorter length, and grow by doubling.
        built = chunks
        if plan.fresh:
            most = extent(plan, like.dtype)[1] // size
            power_of_two = 1 << (chunks - 1).bit_length()
            built = max(chunks, min(most, power_of_two))
        within, *levels = cache.fetch(
            plan.key("chunked", like),
            lambda: _build(plan, even_growth(plan.seen or 0, built * size), like),
            lasting=plan.fresh,
            suffices=lambda held: len(held[0]) >= chunks,
        )
    return within[:chunks], levels


def _build(plan: Plan, growth: Array, like: Tensor) -> tuple[Tensor, ...]:
    order = plan.order
    size = chunk_length(plan.order)
    growth = growth.reshape(-1, size)
    within = torch.zeros(len(growth), order + 1 + size, size, order, dtype=like.dtype, device="cpu")
    for count in range(1, size):
        within[:, : order + 1 + count, count - 1] = stretch_tables(plan.scheme, order, growth[:, :count], like.dtype)
    whole = stretch_tables(plan.scheme, order, growth, torch.float64)
    within[:, :, -1] = whole
    return tuple(table.to(like.dtype).contiguous().to(like.device) for table in (within, *merged(whole[:, :order])))


def _pieces(states: Tensor, size: int) -> Iterator[tuple[slice, int, Tensor]]:
    """Runs of chunks, the samples in each chunk, and their states as (batch, chunks, samples, channels, order).

    A few pieces keep the products' temporaries far smaller than the states; on a CPU, in its cache.
    """
    whole, rest = divmod(states.shape[1], size)
    pieces = min(32 if states.is_cpu else 8, -(-states.numel() // _PIECE_ELEMENTS))
    stride = max(1, -(-whole // pieces))
    for start in range(0, whole, stride):
        stop = min(whole, start + stride)
        yield slice(start, stop), size, states[:, start * size : stop * size].unflatten(1, (-1, size))
    if rest:
        yield slice(whole, whole + 1), rest, states[:, whole * size :].unsqueeze(1)


def _ending(plan: Plan, within: Tensor) -> tuple[int | tuple[Tensor, Tensor], Tensor, Tensor | int]:
    """Where in ``z`` each row of the batch ends, the table to that state, and 0 for rows with no sample."""
    if plan.ends is None:
        chunk, place = divmod(plan.length - 1, within.shape[2])
        return chunk, within[chunk, :, place], 1
    ends = transfer.to_device(torch.from_numpy(plan.ends), within.device)
    last = (ends - 1).clamp(min=0)
    chunks = last // within.shape[2]
    places = last % within.shape[2]
    rows = torch.arange(len(ends), device=within.device)
    has_samples = (ends > 0)[:, None, None]
    return (chunks, rows), within[chunks, :, places], has_samples
