"""The memory with its skip and gate, in chunks: torch makes the matrix products, and kernels do all around them.

Each thread takes a *share*, which is some rows or some channels of one row, through time a block after another.
Backward first passes the state along a share and keeps it for each chunk, and then takes the blocks from last to first.

A number that is not finite spreads through the products to earlier positions and other streams. The caller must look
for that in the results, and then use the sequential kernels.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hippo_torch._mixer.numba.chunked.block import AdjointBlock, Block, Buffer, Sizes
from hippo_torch._mixer.numba.loops import WIDE
from hippo_torch._mixer.numba.stage import Found, Inputs
from hippo_torch._numba.kinds import Array
from hippo_torch._numba.simd import LANES
from hippo_torch._runtime import threads

_BLOCK_BYTES = 6 << 20  # smaller blocks lose more to Python than they gain from the cache
_FEWEST_CHUNKS = 4  # in a block, at the end of which the state is copied

Kind = TypeVar("Kind", bound=Block)


class _Share(NamedTuple):
    rows: slice
    channels: slice
    slots: slice  # its rows in those gradients that have one for each part
    inputs: Inputs  # of these rows and channels
    sizes: Sizes
    block_length: int  # in chunks of each row

    def batch(self) -> int:
        return self.rows.stop - self.rows.start

    def blocks(self) -> list[range]:
        """The chunks of a row that each block takes."""
        chunks = range(-(-self.inputs.values.shape[1] // self.sizes.size))
        return [chunks[first : first + self.block_length] for first in chunks[:: self.block_length]]

    def states(self, chunks: int) -> Buffer:
        """Memory for the state before each of that many `chunks` of each row, and after the last."""
        _, heads, keys, order, _, dtype = self.sizes
        return Buffer.empty(dtype, (chunks + 1) * self.batch(), heads, keys * order, self.sizes.width)


def most_parts(inner: int, heads: int) -> int:
    """Into how many ranges of channels a row can be cut, for threads to share it."""
    return -(-inner // heads // WIDE)


def forward(inputs: Inputs, after: Array, y: Array, parts: int) -> None:
    """Fill `y`, the output before the norm, and the coefficients `after` the call."""
    blocks = _Blocks(Block, inputs)
    _clear_padding(y, inputs.real)

    def run(share: _Share) -> None:
        rows = share.batch()
        skip = _grouped_skip(share)
        states = share.states(share.block_length)
        _group(share.inputs.coefficients, states.array[:rows])
        for chunks in share.blocks():
            block = blocks.get(share.sizes, len(chunks) * rows)
            used = states.part(0, block.chunks + rows)
            block.load(share.inputs, chunks.start * share.sizes.size, with_reads=True)
            block.advance(used)
            block.output(used, skip, share.inputs.gates, y[share.rows, :, share.channels])
            states.array[:rows] = used.array[-rows:]
        _ungroup(states.array[:rows], after[share.rows, ..., share.channels])

    _for_each_share(run, inputs, parts)


def adjoint(inputs: Inputs, grad_after: Array, found: Found, parts: int) -> None:
    blocks = _Blocks(AdjointBlock, inputs)
    _clear_padding(found.gates, inputs.real)

    def run(share: _Share) -> None:
        rows = share.batch()
        size = share.sizes.size
        every_block = share.blocks()
        states = share.states(every_block[-1].stop)
        _group(share.inputs.coefficients, states.array[:rows])
        for chunks in every_block:
            block = blocks.get(share.sizes, len(chunks) * rows)
            block.load(share.inputs, chunks.start * size, with_reads=chunks is every_block[-1])
            block.advance(states.part(chunks.start * rows, (chunks.stop + 1) * rows))

        skip = _grouped_skip(share)
        own = found._replace(
            values=share.inputs.values,
            gates=found.gates[share.rows, :, share.channels],
            controls=found.controls[share.slots],
            half_rates=found.half_rates[share.slots],
            skip=np.zeros_like(skip),
        )
        gradients = share.states(share.block_length)
        _group(grad_after[share.rows, ..., share.channels], gradients.array[:rows])
        for chunks in reversed(every_block):
            block = blocks.get(share.sizes, len(chunks) * rows)
            if chunks is not every_block[-1]:  # that one is loaded still
                block.load(share.inputs, chunks.start * size, with_reads=True)
            used = gradients.part(0, block.chunks + rows)
            used.array[-rows:] = used.array[:rows]
            before = states.part(chunks.start * rows, chunks.stop * rows)
            block.pull_back(before, used, skip, share.inputs.gates, own)
        _ungroup(gradients.array[:rows], found.coefficients[share.rows, ..., share.channels])
        found.skip[share.slots.start, share.channels] = own.skip[:, : share.sizes.channels].T.ravel()

    _for_each_share(run, inputs, parts)


class _Blocks(Generic[Kind]):
    """Each thread's blocks, which it uses again for as long as a call lasts."""

    def __init__(self, kind: type[Kind], inputs: Inputs) -> None:
        self.kind = kind
        self.roots = inputs.roots()
        self.made: dict[tuple[int, Sizes, int], Kind] = {}

    def get(self, sizes: Sizes, chunks: int) -> Kind:
        key = threading.get_ident(), sizes, chunks
        if key not in self.made:
            self.made[key] = self.kind(sizes, chunks, self.roots)
        return self.made[key]


def _for_each_share(run: Callable[[_Share], None], inputs: Inputs, parts: int) -> None:
    def job(first: int, stop: int) -> None:
        for share in _shares(inputs, parts, first, stop):
            run(share)

    batch, length, _ = inputs.values.shape
    threads.share_products(job, batch * parts, inputs.coefficients.size * length)


def _shares(inputs: Inputs, parts: int, first: int, stop: int) -> Iterator[_Share]:
    """Those that cover a range of all rows' parts."""
    _, keys, order, inner = inputs.coefficients.shape
    length = inputs.values.shape[1]
    heads = inputs.half_rates.shape[2] - LANES
    vectors = most_parts(inner, heads)
    while first < stop:
        row, part = divmod(first, parts)
        low = vectors * part // parts * WIDE * heads
        high = min(inner, vectors * (part + 1) // parts * WIDE * heads)
        sizes = Sizes(_chunk_size(length, keys * order), heads, keys, order, (high - low) // heads, inputs.values.dtype)
        chunks = -(-length // sizes.size)
        capacity = max(_BLOCK_BYTES // _chunk_bytes(sizes), _FEWEST_CHUNKS)
        count = 1 if parts > 1 else min(stop - first, max(capacity // chunks, 1))
        rows = slice(row, row + count)
        channels = slice(low, high)
        own = _of_share(inputs, rows, channels)
        yield _Share(rows, channels, slice(first, first + count), own, sizes, min(capacity, chunks))
        first += count


def _chunk_size(length: int, coefficients: int) -> int:
    """The work within a chunk grows with its size, and the work on states falls with it."""
    return min(32 if coefficients <= 128 else 64, -(-length // WIDE) * WIDE)


def _chunk_bytes(sizes: Sizes) -> int:
    size, heads, keys, order, _, dtype = sizes
    return heads * (2 * size + keys * order) * (size + sizes.width) * dtype.itemsize


def _of_share(inputs: Inputs, rows: slice, channels: slice) -> Inputs:
    return Inputs(
        values=inputs.values[rows, :, channels],
        gates=inputs.gates[rows, :, channels],
        controls=inputs.controls[rows],
        unit_keys=inputs.unit_keys[rows],
        half_rates=inputs.half_rates[rows],
        skip=inputs.skip[channels],
        real=inputs.real[rows] if len(inputs.real) > 1 else inputs.real,
        starts_stream=inputs.starts_stream[rows] if len(inputs.starts_stream) > 1 else inputs.starts_stream,
        coefficients=inputs.coefficients[rows, ..., channels],
    )


def _clear_padding(array: Array, real: Array) -> None:
    if len(real):
        array[np.broadcast_to(~real, array.shape[:2])] = 0


def _grouped_skip(share: _Share) -> Array:
    skip = np.zeros((share.sizes.heads, share.sizes.width), share.sizes.dtype)
    skip[:, : share.sizes.channels] = share.inputs.skip.reshape(-1, share.sizes.heads).T
    return skip


def _group(coefficients: Array, states: Array) -> None:
    """Copy (rows, keys, order, channels) into (rows, heads, keys order, width)."""
    rows, heads, height, _ = states.shape
    by_head = coefficients.reshape(rows, height, -1, heads).transpose(0, 3, 1, 2)
    states[..., : by_head.shape[3]] = by_head
    states[..., by_head.shape[3] :] = 0


def _ungroup(states: Array, coefficients: Array) -> None:
    channels = coefficients.shape[3] // states.shape[1]
    coefficients[...] = states[..., :channels].transpose(0, 2, 3, 1).reshape(coefficients.shape)
