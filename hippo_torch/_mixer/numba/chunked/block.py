"""A *block*: a few chunks of a few rows, which stay in the cache while kernels and products take turns on them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hippo_torch._mixer.numba.chunked import along, around, within
from hippo_torch._mixer.numba.loops import WIDE
from hippo_torch._mixer.numba.stage import Found, Inputs
from hippo_torch._numba.jit import kernel
from hippo_torch._numba.kinds import Array
from hippo_torch._numba.simd import LANES, LINE


class Sizes(NamedTuple):
    size: int  # the positions in a chunk
    heads: int
    keys: int
    order: int
    channels: int  # of each head
    dtype: np.dtype[np.floating]

    @property
    def width(self) -> int:
        """`channels`, filled up to whole vectors."""
        return -(-self.channels // WIDE) * WIDE


class Buffer(NamedTuple):
    """One piece of memory, as an array for the kernels and as a stack of matrices for torch."""

    array: Array
    matrices: Tensor

    @staticmethod
    def empty(dtype: np.dtype[np.floating], *shape: int) -> "Buffer":
        raw = np.empty(math.prod(shape) + LINE, dtype)
        first = -raw.ctypes.data % LINE // dtype.itemsize
        array = raw[first : first + len(raw) - LINE].reshape(shape)
        return Buffer(array, torch.from_numpy(array.reshape(-1, *shape[-2:])))

    def part(self, first: int, stop: int) -> "Buffer":
        """A range of the first axis."""
        each = len(self.matrices) // len(self.array)
        return Buffer(self.array[first:stop], self.matrices[first * each : stop * each])


class Block:
    """The memory for blocks of `chunks` in all, and the steps of the work on one. The kernels give the layouts."""

    def __init__(self, sizes: Sizes, chunks: int, roots: Array) -> None:
        size, heads, keys, order, _, dtype = sizes
        self.sizes = sizes
        self.chunks = chunks
        self.roots = roots
        self.places = np.empty((chunks, size, 2), np.int64)
        self.starts_stream = np.empty((chunks, size), np.bool_)
        self.cut = np.empty(chunks, np.bool_)
        self.rates = np.empty((chunks, heads, size), dtype)
        self.across = np.empty((chunks, heads, order, order), dtype)
        self.line = np.zeros(heads * sizes.width + LANES, dtype)
        self.scratch = np.zeros(within.scratch_size(order, size), dtype)

        self.value = self._buffer(heads, size, sizes.width)
        self.read = self._buffer(heads, size, sizes.width)
        self.query = self._buffer(keys * order, size)
        self.key = self._buffer(keys, size)
        self.match = self._buffer(order * size, size)
        self.scores = self._buffer(heads, size, size)
        self.reads = self._buffer(heads, keys * order, size)
        self.writes = self._buffer(heads, keys * order, size)
        self.query_by_key = self.query.matrices.view(chunks, keys, order * size)

    def load(self, inputs: Inputs, start: int, with_reads: bool) -> None:
        """Take in the positions of `inputs` from `start` on, and do the work within their chunks."""
        sources = inputs.values, inputs.controls, inputs.unit_keys, inputs.half_rates, inputs.real, inputs.starts_stream
        targets = (
            self.places,
            self.value.array,
            self.query.array,
            self.key.array,
            self.rates,
            self.starts_stream,
            self.cut,
        )
        self._kernel(around.load_block)(*sources, *targets, self.line, start)
        if with_reads:
            torch.bmm(self.query_by_key.mT, self.key.matrices, out=self.match.matrices)
        operands = self.scores.array, self.reads.array, self.writes.array, self.across
        self._kernel(within.forward)(*self._controls(), *operands, self.roots, self.scratch, with_reads)

    def advance(self, states: Buffer) -> None:
        """Fill `states`, which come with those before the block."""
        written = states.matrices[-len(self.value.matrices) :]
        torch.bmm(self.writes.matrices, self.value.matrices, out=written)
        self._kernel(along.forward)(self.across, self.cut, states.array)

    def output(self, states: Buffer, skip: Array, gates: Array, y: Array) -> None:
        self._find_read(states)
        self._kernel(around.gate)(self.read.array, self.value.array, skip, gates, self.places, y, self.line)

    def _find_read(self, states: Buffer) -> None:
        read = torch.bmm(self.scores.matrices, self.value.matrices, out=self.read.matrices)
        read.baddbmm_(self.reads.matrices.mT, states.matrices[: len(read)])

    def _controls(self) -> tuple[Array, ...]:
        return self.query.array, self.key.array, self.match.array, self.rates, self.starts_stream

    def _buffer(self, *shape: int) -> Buffer:
        return Buffer.empty(self.sizes.dtype, self.chunks, *shape)

    def _kernel(self, function: Callable[..., None]) -> Callable[..., None]:
        return kernel(function, self.sizes.dtype)


class AdjointBlock(Block):
    """A block that can also be run backward."""

    def __init__(self, sizes: Sizes, chunks: int, roots: Array) -> None:
        super().__init__(sizes, chunks, roots)
        self.grad_value = self._buffer(*self.value.array.shape[1:])
        self.grad_query = self._buffer(*self.query.array.shape[1:])
        self.grad_key = self._buffer(*self.key.array.shape[1:])
        self.grad_match = self._buffer(*self.match.array.shape[1:])
        self.transposed = self._buffer(sizes.heads, sizes.width, sizes.size)
        self.transposed_match = self._buffer(sizes.size, sizes.order * sizes.size)
        self.grad_rates = np.empty_like(self.rates)
        self.grad_across = np.empty_like(self.across)
        self.adjoint_scratch = np.zeros_like(self.scratch)
        self.sums = np.empty(sizes.order * sizes.order * WIDE, sizes.dtype)

    def pull_back(self, states: Buffer, gradients: Buffer, skip: Array, gates: Array, found: Found) -> None:
        """After `load`: fill the `gradients` of `states`, which come with those after the block; and `found`.

        `skip` and ``found.skip`` are grouped by head.
        """
        count = len(self.value.matrices)
        before = states.matrices[:count]
        grad_after = gradients.matrices[-count:]

        # 1. The gate, which needs the forward pass's read.
        self._find_read(states)
        gate_adjoint = self._kernel(around.gate_adjoint)
        gate_adjoint(self.read.array, self.value.array, skip, gates, self.places, found.gates, self.line)
        grad_read = self.read.matrices

        # 2. Along the chunks.
        torch.bmm(self.reads.matrices, grad_read, out=gradients.matrices[:count])
        self._kernel(along.adjoint)(self.across, self.cut, states.array, gradients.array, self.grad_across, self.sums)

        # 3. The products. The gradient of each left operand takes its place.
        torch.bmm(self.scores.matrices.mT, grad_read, out=self.grad_value.matrices)
        self.grad_value.matrices.baddbmm_(self.writes.matrices.mT, grad_after)
        transposed_value = self._transposed(self.value, self.transposed)
        torch.bmm(grad_read, transposed_value, out=self.scores.matrices)
        torch.bmm(grad_after, transposed_value, out=self.writes.matrices)
        torch.bmm(before, self._transposed(self.read, self.transposed), out=self.reads.matrices)

        # 4. Within the chunks.
        given = self.scores.array, self.reads.array, self.writes.array, self.grad_across
        results = self.grad_query.array, self.grad_key.array, self.grad_match.array, self.grad_rates
        self._kernel(within.adjoint)(*self._controls(), *given, *results, self.roots, self.adjoint_scratch)
        transposed_grad_match = self._transposed(self.grad_match, self.transposed_match)
        self.grad_query.matrices.view_as(self.query_by_key).baddbmm_(self.key.matrices, transposed_grad_match)
        self.grad_key.matrices.baddbmm_(self.query_by_key, self.grad_match.matrices)

        # 5. Out of the block.
        sources = self.grad_value.array, self.grad_query.array, self.grad_key.array, self.grad_rates
        for_skip = self.read.array, self.value.array, skip
        targets = found.values, found.controls, found.half_rates, found.skip
        self._kernel(around.store_gradients)(*sources, *for_skip, self.places, *targets, self.line)

    def _transposed(self, source: Buffer, target: Buffer) -> Tensor:
        """For the right of a product. MKL is up to three times as slow if it has to transpose a small one itself."""
        stacks = source.array.reshape(source.matrices.shape), target.array.reshape(target.matrices.shape)
        self._kernel(around.transpose)(*stacks)
        return target.matrices
