"""The mixer's memory as matrix products over chunks of time, in stock torch.

In each head a step is ``c[t] = M[t] c[t-1] + u[t] ⊗ key[t] ⊗ value[t]``, with ``u[t] = (I - M[t]) e0``. Within a chunk,
``P[t] = M[t] ... M[1]``, and ``w[t, s] = M[t] ... M[s+1] u[s]`` is what position ``s`` has left at ``t``. Then

    scores[t, s]      = sum over n of (query[t, :, n] · key[s]) w[t, s, n]      for s <= t
    reads[t, n, j]    = (query[t, j] P[t])[n]
    writes[n, j, s]   = w[last, s, n] key[s, j]

    y          = scores @ value + reads @ state
    next state = P[last] state + writes @ value

``M - I`` and ``P - I`` are held, and called *changes*, since late in a stream they are lost in the rounding of ``M``.
Below, the leading axes ``...`` are (chunks, batch), and `size` is the number of positions in a chunk.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common.exporting import is_dynamic
from hippo_torch._mixer.dense.scan import Passage, states_before


class Operands(NamedTuple):
    """All that does not depend on the values, and so costs the same at any width."""

    scores: Tensor  # (..., heads, size, size)
    reads: Tensor  # (..., heads, size, order keys)
    writes: Tensor  # (..., heads, order keys, size)
    change: Tensor  # (..., heads, order, order): across the whole chunk
    kept: Tensor | None  # (..., 1, 1, 1): 0 where a reset cuts the chunk off from the state before it, else 1


def memory(
    value: Tensor,
    query: Tensor,
    key: Tensor,
    rate: Tensor,
    starts_stream: Tensor | None,
    coefficients: Tensor,
    size: int,
) -> tuple[Tensor, Tensor]:
    """What each query reads, shaped as `value`, and the last coefficients. All must be finite.

    value (batch, length, inner); query (batch, length, keys, order); key (batch, length, keys); rate (batch, length,
    heads), zero at padding; starts_stream (1 or batch, length); coefficients (batch, keys, order, inner).
    """
    _, length, keys, order = query.shape
    heads = rate.shape[2]

    # 1. Cut time into chunks, and group the channels by head.
    value = in_chunks(value, size).unflatten(3, (-1, heads)).permute(0, 1, 4, 2, 3).contiguous()
    state = by_head(coefficients, heads)
    starts_stream = None if starts_stream is None else in_chunks(starts_stream, size)

    # 2. Within the chunks, all at once.
    operands = within(in_chunks(query, size), in_chunks(key, size), in_chunks(rate, size), starts_stream)

    # 3. Along the chunks.
    written = (operands.writes @ value).unflatten(3, (order, keys)).flatten(4, 5)
    states, last = states_before(Passage(operands.change, written, operands.kept), state)
    states = states.unflatten(4, (keys, -1)).flatten(3, 4)

    # 4. Each position reads its own chunk, and the state before it.
    y = operands.scores @ value + operands.reads @ states
    y = y.permute(1, 0, 3, 4, 2).flatten(3, 4).flatten(1, 2)
    return _first(y, length), by_channel(last, keys)


def within(query: Tensor, key: Tensor, rate: Tensor, starts_stream: Tensor | None) -> Operands:
    """The arguments are those of `memory`, in chunks: (..., size) stands in place of (batch, length)."""
    chunks, batch, size, _, order = query.shape
    heads = rate.shape[3]
    query = query.mT.contiguous()
    places = torch.eye(size, dtype=rate.dtype, device=rate.device)
    identity = torch.eye(order, dtype=rate.dtype, device=rate.device)

    # The heads share the match of each query with each key, and the resets, which only take terms away.
    match = (query.flatten(2, 3) @ key.mT).unflatten(2, (size, order))
    kept = None
    if starts_stream is not None:
        stream = starts_stream.long().cumsum(2)  # 0 for the one that the chunk goes on with
        match = match * (stream[..., :, None, None] == stream[..., None, None, :])
        query = query * (stream == 0)[..., None, None]
        key = key * (stream == stream[..., -1:])[..., None]
        kept = (stream[..., -1] == 0).to(rate.dtype)[..., None, None, None]

    changes = step_changes(rate.permute(2, 0, 1, 3).flatten(1), order)  # (size, chunks batch heads, order, order)
    drives = -changes[..., :1]
    scores = []
    prefixes = []
    for t, (change, drive, match_now) in enumerate(
        zip(changes.unbind(0), drives.unbind(0), match.unbind(2), strict=True)
    ):
        entering = drive * places[t]  # u[t], in column t
        if t == 0:
            responses = entering  # w[t], with a column for each s
            prefix = change  # P[t] - I
        else:
            step = identity + change
            responses = torch.baddbmm(entering, step, responses)
            prefix = torch.baddbmm(change, step, prefix)
        scores.append((responses.view(chunks, batch, heads, order, size) * match_now[:, :, None]).sum(3))
        prefixes.append(prefix.view(chunks, batch, heads, order, order).transpose(2, 3))

    # One product for each position serves all its heads: (heads order, order) by (order, keys).
    moved = torch.stack(prefixes, 2).flatten(4, 5).mT @ query
    reads = moved.unflatten(3, (heads, order)).flatten(4, 5).transpose(2, 3)
    reads = query.flatten(3, 4)[:, :, None] + reads.contiguous()
    writes = responses.view(chunks, batch, heads, order, 1, size) * key.mT.contiguous()[:, :, None, None]

    across = prefix.view(chunks, batch, heads, order, order)
    across = across if kept is None else across * kept
    return Operands(torch.stack(scores, 3), reads, writes.flatten(3, 4), across, kept)


def step_changes(rate: Tensor, order: int) -> Tensor:
    """(*rate.shape, order, order): ``M - I`` for each rate, by the definition's substitution on the identity."""
    identity = torch.eye(order, dtype=rate.dtype, device=rate.device)
    identity = identity.view(order, order, *[1] * rate.ndim)  # the rates' axes are long, so they come last
    sigma = torch.zeros_like(identity[0])
    rows = []
    for n in range(order):
        degree = n + 1
        root = (2 * n + 1) ** 0.5
        factor = -rate / (1 + rate * (degree / 2))
        row = factor * torch.add(degree * identity[n], sigma, alpha=root)
        sigma = torch.add(sigma + root * identity[n], row, alpha=root / 2)
        rows.append(row)
    by_entry = torch.stack(rows).view(order * order, rate.numel())
    return by_entry.T.contiguous().view(*rate.shape, order, order)  # torch is quickest at transposing a matrix


def in_chunks(x: Tensor, size: int) -> Tensor:
    """(batch, length, ...) as (chunks, batch, size, ...), filled up with zeros."""
    length = x.shape[1]
    if is_dynamic(length):
        # One more than is needed, or the exporter would tie its program to whether there is just one.
        chunks = (length + 2 * size - 1) // size
        positions = torch.arange(chunks, device=x.device)[:, None] * size + torch.arange(size, device=x.device)
        return _with_zeros(x, 1)[:, positions.clamp(max=length)].transpose(0, 1)
    if length % size:
        x = _with_zeros(x, -length % size)
    return x.unflatten(1, (x.shape[1] // size, size)).transpose(0, 1)


def by_head(coefficients: Tensor, heads: int) -> Tensor:
    """(batch, keys, order, inner) as (batch, heads, order, keys channels), on which a head's matrices act."""
    return coefficients.unflatten(3, (-1, heads)).permute(0, 4, 2, 1, 3).flatten(3, 4)


def by_channel(state: Tensor, keys: int) -> Tensor:
    """The way back from `by_head`."""
    return state.unflatten(3, (keys, -1)).permute(0, 3, 2, 4, 1).flatten(3, 4)


def _with_zeros(x: Tensor, count: int) -> Tensor:
    return pad(x, (*[0, 0] * (x.ndim - 2), 0, count))


def _first(y: Tensor, length: int) -> Tensor:
    if is_dynamic(length):  # an exporter cannot prove that a slice would fit
        return y.index_select(1, torch.arange(length, device=y.device))
    return y if y.shape[1] == length else y[:, :length]
