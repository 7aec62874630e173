"""The pass of the coefficients along the chunks, in full precision. Its adjoint is the same pass, transposed.

    start[chunk + 1] = start[chunk] + ((P - I) start[chunk] + added[chunk]),   or added[chunk] after a reset

Layout. A program takes `LANES` of a head's ``KEYS * CHANNELS`` columns through all the chunks of a row. `first` and
`last` are laid out as a carry's coefficients, `added` is (tasks, ORDER, KEYS, CHANNELS), and each start goes into the
last rows of its task's stack. A start that is not finite would pass a reset in the products, as zero times NaN. So in
a chunk with a reset it is stored as zero, and the chunk is marked in `bad_starts`.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.triton.formulas import is_finite
from hippo_torch._mixer.triton.sizes import Sizes, blocks, power_of_two

_SMALLEST_DOT = tl.constexpr(16)
_LARGEST_DOT = tl.constexpr(32)


@triton.jit
def _change(across, n, m, ORDER: tl.constexpr, CHUNK: tl.constexpr, TRANSPOSED: tl.constexpr):
    """Rows `n` and columns `m` of P - I, or of its transpose."""
    place = m[None, :] * (CHUNK + ORDER) + n[:, None] if TRANSPOSED else n[:, None] * (CHUNK + ORDER) + m[None, :]
    return tl.load(across + place, (n[:, None] < ORDER) & (m[None, :] < ORDER), 0.0)


@triton.jit(do_not_specialize=["per_row"])
def _pass(
    first, ends, added, streams, stacks, bad_starts, last, per_row,
    HEADS: tl.constexpr, CHANNELS: tl.constexpr, KEYS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr,
    STACKED: tl.constexpr, ORDER_LANES: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """Without `bad_starts` it is the adjoint, which stores the gradient of each chunk's end."""
    working: tl.constexpr = first.dtype.element_ty
    transposed: tl.constexpr = bad_starts is None
    columns: tl.constexpr = KEYS * CHANNELS
    tiles: tl.constexpr = (columns + LANES - 1) // LANES
    row = (tl.program_id(0) // tiles // HEADS).to(tl.int64)
    head = tl.program_id(0) // tiles % HEADS
    column = (tl.program_id(0) % tiles * LANES + tl.arange(0, LANES))[None, :]
    n = tl.arange(0, ORDER_LANES)
    inside = (n[:, None] < ORDER) & (column < columns)
    own = n[:, None] * columns + column
    carried = (row * KEYS + column // CHANNELS) * ORDER * CHANNELS * HEADS + column % CHANNELS * HEADS + head

    state = tl.load(first + carried + n[:, None] * CHANNELS * HEADS, inside, 0.0)
    for turn in range(per_row):
        chunk = row * per_row + (per_row - 1 - turn if transposed else turn)
        task = chunk * HEADS + head
        restarts = tl.load(streams + chunk * CHUNK + CHUNK - 1) > 0
        change = tl.load(added + task * ORDER * columns + own, inside, 0.0)
        start = state
        if restarts:
            if not transposed:
                finite = is_finite(start.to(stacks.dtype.element_ty).to(working)) | ~inside
                tl.store(bad_starts + chunk, 1, tl.min(finite.to(tl.int32)) == 0)
                start = tl.where(finite, start, 0.0)
            state = tl.zeros_like(state)
        tl.store(stacks + (task * STACKED + CHUNK) * CHANNELS + own, start, inside)

        across = ends + task * ORDER * (CHUNK + ORDER) + CHUNK
        if ORDER <= _LARGEST_DOT:
            matrix = _change(across, n, n, ORDER, CHUNK, transposed)
            change = tl.dot(matrix, state, change, input_precision="ieee", out_dtype=working)
        else:  # the matrix would not fit, so take it in strips, against rows of the state that pass through `last`
            tl.store(last + carried + n[:, None] * CHANNELS * HEADS, state, inside)
            tl.debug_barrier()
            for strip in range(0, ORDER, _SMALLEST_DOT):
                m = strip + tl.arange(0, _SMALLEST_DOT)
                wanted = (m[:, None] < ORDER) & (column < columns)
                rows = tl.load(last + carried + m[:, None] * CHANNELS * HEADS, wanted, 0.0)
                matrix = _change(across, n, m, ORDER, CHUNK, transposed)
                change = tl.dot(matrix, rows, change, input_precision="ieee", out_dtype=working)
            tl.debug_barrier()
        state = tl.where(inside, state + change, 0.0)
    tl.store(last + carried + n[:, None] * CHANNELS * HEADS, state, inside)


def forward(
    sizes: Sizes, first: Tensor, ends: Tensor, added: Tensor, streams: Tensor, stacks: Tensor, bad_starts: Tensor
) -> Tensor:
    """Puts each chunk's start into `stacks`, and returns the last coefficients."""
    return _launch(sizes, first, ends, added, streams, stacks, bad_starts)


def adjoint(
    sizes: Sizes, grad_last: Tensor, ends: Tensor, grad_starts: Tensor, streams: Tensor, grad_stacks: Tensor
) -> Tensor:
    """Puts the gradient of each chunk's end into `grad_stacks`, and returns that of the first coefficients."""
    return _launch(sizes, grad_last, ends, grad_starts, streams, grad_stacks, None)


def _launch(sizes: Sizes, first: Tensor, *tensors: Tensor | None) -> Tensor:
    last = torch.empty_like(first)
    order_lanes = max(power_of_two(sizes.order), _SMALLEST_DOT.value)
    lanes = max(1024 // order_lanes, _SMALLEST_DOT.value)
    programs = sizes.batch * sizes.heads * blocks(sizes.keys * sizes.channels, lanes)
    warps = min(order_lanes * lanes // 128, 16)
    per_row = sizes.padded // sizes.chunk
    sizes.launch(_pass, programs, first, *tensors, last, per_row, warps=warps, ORDER_LANES=order_lanes, LANES=lanes)
    return last
