"""The state at the end of a run of samples, or before each of its chunks, without the states between.

`x` is (sequences, length) and zero at padding. Each function is linear, and is followed by its transpose.
Whatever a restart or padding cuts off is dropped by selection: a product with zero would let NaN through.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common.products import product, scan_rounds
from hippo_torch._windows.tables import PIECE_LEVEL, Tables


class Flags(NamedTuple):
    """Booleans shaped like `x`. None stands for no padding, or no restarts. Only a real sample restarts."""

    real: Tensor | None
    restart: Tensor | None


def last(
    tables: Tables, x: Tensor, high: Tensor | None, low: Tensor | None, flags: Flags
) -> tuple[Tensor | None, Tensor]:
    """From the state ``high + low`` before `x`, two terms that sum to the state after it. None is zero.

    Over a short time the first term is `high` itself, so that the second keeps the digits of the change.
    """
    length = x.shape[1]
    if flags.restart is not None:
        x = x.where(_since_restart(flags.restart), 0)
    if flags.real is not None:
        x = torch.empty_like(x).scatter_(1, _padding_first(flags.real), x)
    added = _weigh(tables, x)
    if high is None or low is None:
        return None, added
    for level, taken in _levels(length, flags.real):
        moved = product(high + low, tables.powers[level])
        if tables.system.near(level):
            moved += low
        elif taken is None:
            high = torch.zeros_like(high)
        else:
            high = high.masked_fill(taken, 0)
        low = moved if taken is None else moved.where(taken, low)
    if flags.restart is not None:
        restarted = flags.restart.any(1, keepdim=True)
        high = high.masked_fill(restarted, 0)
        low = low.masked_fill(restarted, 0)
    return high, added.add_(low)


def last_adjoint(tables: Tables, grad: Tensor, length: int, flags: Flags) -> Tensor:
    """The gradient of `x`."""
    grad_x = _weigh_adjoint(tables, grad, length)
    if flags.real is not None:
        grad_x = grad_x.gather(1, _padding_first(flags.real))
    if flags.restart is not None:
        grad_x = grad_x.where(_since_restart(flags.restart), 0)
    return grad_x


def first_adjoint(tables: Tables, grad: Tensor, length: int, flags: Flags) -> Tensor:
    """The gradient of the state that `last` began from."""
    for level, taken in _levels(length, flags.real):
        moved = tables.across(grad, level, transposed=True)
        grad = moved if taken is None else moved.where(taken, grad)
    if flags.restart is not None:
        grad = grad.masked_fill(flags.restart.any(1, keepdim=True), 0)
    return grad


def starts(tables: Tables, x: Tensor, first: Tensor, flags: Flags, level: int) -> Tensor:
    """(chunks, sequences, order): the state before each chunk of ``2^level`` samples, given the `first`."""
    if x.shape[1] <= 1 << level:
        return first.unsqueeze(0)
    if flags.real is None:
        return _even_starts(tables, _chunked(x, level), first, _chunked_flags(flags.restart, level), level)
    closed = _Closed.of(flags.real, flags.restart, level)
    chunks = _chunked(torch.empty_like(x).scatter_(1, closed.places, x), level)
    even = _even_starts(tables, chunks, first, closed.restart, level)
    before = even.flatten(0, 1).index_select(0, closed.chunk)
    rest = chunks.flatten(0, 1).index_select(0, closed.chunk).where(closed.rest, 0)
    high, low = last(tables, rest, before, torch.zeros_like(before), closed.rest_flags())
    if high is not None:
        low.add_(high)
    return low.view(even.shape)


def starts_adjoint(tables: Tables, grad: Tensor, length: int, flags: Flags, level: int) -> tuple[Tensor, Tensor]:
    """The gradients of `x` and `first`. This overwrites `grad`."""
    size = 1 << level
    if length <= size:
        return grad.new_zeros(grad.shape[1], length), grad[0]
    if flags.real is None:
        grad_chunks, grad_first = _even_starts_adjoint(tables, grad, _chunked_flags(flags.restart, level), level)
        return _joined(grad_chunks, length), grad_first
    closed = _Closed.of(flags.real, flags.restart, level)
    flat = grad.flatten(0, 1)
    rest_flags = closed.rest_flags()
    grad_even = torch.zeros_like(flat).index_add_(0, closed.chunk, first_adjoint(tables, flat, size, rest_flags))
    grad_chunks, grad_first = _even_starts_adjoint(tables, grad_even.view(grad.shape), closed.restart, level)
    grad_rest = last_adjoint(tables, flat, size, rest_flags).where(closed.rest, 0)
    grad_chunks = grad_chunks.flatten(0, 1).index_add(0, closed.chunk, grad_rest).view(grad_chunks.shape)
    return _joined(grad_chunks, length).gather(1, closed.places), grad_first


class _Closed(NamedTuple):
    """The samples with their padding cut out. A chunk of the original begins part of the way into one of these."""

    places: Tensor  # (sequences, length): where each sample goes
    restart: Tensor | None  # (chunks, sequences, size), once they have gone there
    chunk: Tensor  # (chunks * sequences,): the closed chunk in which each original one begins
    rest: Tensor  # (chunks * sequences, size): the samples of that chunk which come before it

    @classmethod
    def of(cls, real: Tensor, restart: Tensor | None, level: int) -> "_Closed":
        sequences, length = real.shape
        size = 1 << level
        device = real.device
        count = real.cumsum(1)
        padding_places = torch.arange(length, device=device) - count + count[:, -1:]  # after all real samples
        places = (count - 1).where(real, padding_places)
        if restart is not None:
            restart = _chunked(torch.empty_like(restart).scatter_(1, places, restart), level)
        before = pad(count[:, size - 1 : length - 1 : size], (1, 0)).T
        chunk = before // size * sequences + torch.arange(sequences, device=device)
        rest = torch.arange(size, device=device) < before.reshape(-1, 1) % size
        return cls(places, restart, chunk.flatten(), rest)

    def rest_flags(self) -> Flags:
        if self.restart is None:
            return Flags(self.rest, None)
        return Flags(self.rest, self.restart.flatten(0, 1).index_select(0, self.chunk) & self.rest)


def _even_starts(tables: Tables, chunks: Tensor, first: Tensor, restart: Tensor | None, level: int) -> Tensor:
    samples = chunks[:-1]
    if restart is not None:
        samples = samples.where(_since_restart(restart[:-1]), 0)
    states = torch.cat([first.unsqueeze(0), product(samples, tables.latest(1 << level))])
    _scan(tables, states, level, restart, transposed=False)
    return states


def _even_starts_adjoint(tables: Tables, grad: Tensor, restart: Tensor | None, level: int) -> tuple[Tensor, Tensor]:
    _scan(tables, grad, level, restart, transposed=True)
    samples = product(grad[1:], tables.latest(1 << level).T)
    if restart is not None:
        samples = samples.where(_since_restart(restart[:-1]), 0)
    return pad(samples, (0, 0, 0, 0, 0, 1)), grad[0]


def _weigh(tables: Tables, x: Tensor) -> Tensor:
    """The state after `x`, from zero."""
    length = x.shape[1]
    size = 1 << PIECE_LEVEL
    if length <= size:
        return product(x, tables.latest(length))
    head = (length - 1) % size + 1
    body = product(x[:, head:].unflatten(1, (-1, size)), tables.weights).transpose(0, 1)
    states = torch.cat([_weigh(tables, x[:, :head]).unsqueeze(0), body])
    _scan(tables, states, PIECE_LEVEL, None, transposed=False)
    return states[-1]


def _weigh_adjoint(tables: Tables, grad: Tensor, length: int) -> Tensor:
    size = 1 << PIECE_LEVEL
    if length <= size:
        return product(grad, tables.latest(length).T)
    grads = pad(grad.unsqueeze(0), (0, 0, 0, 0, (length - 1) // size, 0))
    _scan(tables, grads, PIECE_LEVEL, None, transposed=True)
    return product(grads.transpose(0, 1), tables.weights.T).flatten(1)[:, -length:]


def _scan(tables: Tables, states: Tensor, level: int, restart: Tensor | None, *, transposed: bool) -> None:
    """In place and in logarithmic depth, add to each state the one before it, moved on by ``2^level`` steps.

    Nothing is added across a chunk that holds a `restart`.
    """
    streams = None  # for each state, the number of chunks with a restart before it
    if restart is not None:
        restarted = restart[:-1].any(2, keepdim=True)
        streams = pad(restarted.cumsum(0), (0, 0, 0, 0, 1, 0))
    for depth, source, target in scan_rounds(len(states), transposed):
        moved = tables.across(states[source], level + depth, transposed)
        if streams is not None:
            moved = moved.where(streams[source] == streams[target], 0)
        states[target].add_(moved)


def _levels(length: int, real: Tensor | None) -> Iterator[tuple[int, Tensor | None]]:
    """The powers of two that sum to the number of real samples, each with the rows that take it (None for all)."""
    count = None if real is None else real.sum(1, keepdim=True)
    for level in range(length.bit_length()):
        if count is not None:
            yield level, count.bitwise_and(1 << level) != 0
        elif length >> level & 1:
            yield level, None


def _since_restart(restart: Tensor) -> Tensor:
    """True from the last restart on, along the last axis."""
    count = restart.cumsum(-1)
    return count == count[..., -1:]


def _padding_first(real: Tensor) -> Tensor:
    """The place of each sample once the real ones are moved, in order, to the end."""
    length = real.shape[1]
    count = real.cumsum(1)
    real_places = count + (length - 1 - count[:, -1:])
    padding_places = torch.arange(length, device=real.device) - count
    return real_places.where(real, padding_places)


def _chunked(x: Tensor, level: int) -> Tensor:
    """(sequences, length) to (chunks, sequences, 2^level), padded with zeros."""
    size = 1 << level
    return pad(x, (0, -x.shape[1] % size)).unflatten(1, (-1, size)).transpose(0, 1)


def _chunked_flags(flags: Tensor | None, level: int) -> Tensor | None:
    return None if flags is None else _chunked(flags, level)


def _joined(chunks: Tensor, length: int) -> Tensor:
    return chunks.transpose(0, 1).flatten(1)[:, :length]
