"""The work within a chunk, which is the same for all the channels of a head, and its adjoint.

Each column of a task's `weights` follows one vector z of `ORDER` coefficients through the chunk's steps:

    column s:                    z[t] = w[t, s], which an impulse at position s has left at t
    column CHUNK + m * KEYS + j: z[t] = P[t] e_m, which coefficient m of the chunk's start has become

    weights[t, column] = sum over n of probes[t, n, s or CHUNK + j] z[t, n],   and zero outside the column's stream

So `weights` (tasks, CHUNK, STACKED) is the scores beside the reads, if `probes` (chunks, CHUNK, ORDER, CHUNK + KEYS) is
``query[t, :, n] . key[s]`` beside the query. `ends` (tasks, ORDER, CHUNK + ORDER) is the last w beside the last P - I.
The impulse of a `bad` position is NaN, which so fills the rest of its stream, and nothing else.

Layout. A thread runs one column, with `BLOCK` coefficients in registers. A step's matrix is lower triangular, so a
higher order goes through the chunk once for each block, and hands its running sums to the next block in `scratch`.

A step may be singular, so the adjoint cannot undo it. It reads every z from a `trace` (tasks, CHUNK, ORDER, CHUNK +
ORDER). Above order 32 it takes the chunks in several slices, so that the trace is never larger than at that order.
A slice begins after the `skipped` tasks, and a task's place in it is its `slot`.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.triton.clocks import Clocks
from hippo_torch._mixer.triton.formulas import substitute
from hippo_torch._mixer.triton.sizes import Sizes, blocks, power_of_two

_BLOCK = 8
_LANES = 32
_TASKS = 32 if triton.knobs.runtime.interpret else 4  # in a program; the interpreter takes as long for many as for one
_LARGEST_WHOLE_TRACE = 32  # an order


@triton.jit
def _columns(
    tasks, KEYS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr, TASKS: tl.constexpr, LANES: tl.constexpr
):
    """For a tile of (TASKS, LANES): the task, the column, and its m and j, which are -1 and zero for an impulse.

    Past the last of the `tasks`, a lane has that task and a column that does not exist.
    """
    tiles: tl.constexpr = (CHUNK + ORDER * KEYS + LANES - 1) // LANES
    task = (tl.program_id(0) // tiles * TASKS + tl.arange(0, TASKS))[:, None]
    column = tl.where(task < tasks, tl.program_id(0) % tiles * LANES + tl.arange(0, LANES)[None, :], tiles * LANES)
    m = tl.where(column < CHUNK, -1, (column - CHUNK) // KEYS)
    j = tl.where(column < CHUNK, 0, (column - CHUNK) % KEYS)
    return tl.minimum(task, tasks - 1).to(tl.int64), column, m, j


@triton.jit
def _is_live(streams, t, column, STACKED: tl.constexpr, CHUNK: tl.constexpr):
    """Whether a column has begun by `t`, and is still in its stream. `streams` is at the column's chunk."""
    begun = (column <= t) | ((column >= CHUNK) & (column < STACKED))
    return begun & (tl.load(streams + column, column < CHUNK, 0) == tl.load(streams + t))


@triton.jit
def _zeros(shape: tl.constexpr, working: tl.constexpr, BLOCK: tl.constexpr):
    z = ()
    for _ in tl.static_range(BLOCK):
        z += (tl.zeros(shape, working),)  # type: ignore[assignment]
    return z


@triton.jit
def _advance(z, sigma, rate, first, m, BLOCK: tl.constexpr):
    """A step of the coefficients from `first` on. `z` leaves out the e_m that it began as, and so keeps its digits."""
    after = ()
    for k in tl.static_range(BLOCK):
        slope, sigma = substitute(z[k] + (m == first + k).to(rate.dtype), sigma, rate, first + k)
        after += (z[k] - rate * slope,)  # type: ignore[assignment]
    return after, sigma


@triton.jit(do_not_specialize=["tasks"])
def _forward(
    rates, streams, bad, probes, weights, ends, scratch, tasks,
    HEADS: tl.constexpr, KEYS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr, STACKED: tl.constexpr,
    BLOCK: tl.constexpr, TASKS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    working: tl.constexpr = rates.dtype.element_ty
    task, column, m, j = _columns(tasks, KEYS, ORDER, CHUNK, TASKS, LANES)
    start = task // HEADS * CHUNK
    inside = column < STACKED
    impulse = tl.where(tl.load(bad + start + column, m < 0, 0) != 0, float("nan"), 1.0).to(working)
    probes += start * ORDER * (CHUNK + KEYS) + tl.where(m < 0, column, CHUNK + j)
    ends += task * ORDER * (CHUNK + ORDER) + tl.where(m < 0, column, CHUNK + m)
    scratch += task * CHUNK * 2 * STACKED + column

    for first in range(0, ORDER, BLOCK):
        z = _zeros(m.shape, working, BLOCK)
        for t in range(CHUNK):
            live = _is_live(streams + start, t, column, STACKED, CHUNK)
            sigma = tl.where(column == t, -impulse, 0.0)
            total = tl.zeros(m.shape, working)
            if first > 0:
                sigma = tl.load(scratch + 2 * t * STACKED, inside, 0.0)
                total = tl.load(scratch + (2 * t + 1) * STACKED, inside, 0.0)
            z, sigma = _advance(z, sigma, tl.where(live, tl.load(rates + task * CHUNK + t), 0.0), first, m, BLOCK)
            for k in tl.static_range(BLOCK):
                n = first + k
                probe = tl.load(probes + (t * ORDER + n) * (CHUNK + KEYS), live & (m * 0 + n < ORDER), 0.0)
                total += probe * (z[k] + (m == n).to(working))
            if first + BLOCK < ORDER:
                tl.store(scratch + 2 * t * STACKED, sigma, inside)
                tl.store(scratch + (2 * t + 1) * STACKED, total, inside)
            else:
                tl.store(weights + (task * CHUNK + t) * STACKED + column, tl.where(live, total, 0.0), inside)

        lasts = _is_live(streams + start, CHUNK - 1, column, STACKED, CHUNK)
        for k in tl.static_range(BLOCK):
            wanted = inside & (j == 0) & (m * 0 + first + k < ORDER)
            tl.store(ends + (first + k) * (CHUNK + ORDER), tl.where(lasts, z[k], 0.0), wanted)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["skipped", "tasks"])
def _trace(
    rates, streams, trace, scratch, skipped, tasks,
    HEADS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr, BLOCK: tl.constexpr, TASKS: tl.constexpr,
    LANES: tl.constexpr,
):  # fmt: skip
    """The columns of a single key are all that differ. A z is stored only while it is live."""
    working: tl.constexpr = rates.dtype.element_ty
    width: tl.constexpr = CHUNK + ORDER
    slot, column, m, _ = _columns(tasks, 1, ORDER, CHUNK, TASKS, LANES)
    task = skipped + slot
    trace += slot * CHUNK * ORDER * width + column
    scratch += slot * CHUNK * width + column

    for first in range(0, ORDER, BLOCK):
        z = _zeros(m.shape, working, BLOCK)
        for t in range(CHUNK):
            live = _is_live(streams + task // HEADS * CHUNK, t, column, width, CHUNK)
            sigma = -(column == t).to(working)
            if first > 0:
                sigma = tl.load(scratch + t * width, live, 0.0)
            z, sigma = _advance(z, sigma, tl.where(live, tl.load(rates + task * CHUNK + t), 0.0), first, m, BLOCK)
            for k in tl.static_range(BLOCK):
                n = first + k
                tl.store(trace + (t * ORDER + n) * width, z[k] + (m == n).to(working), live & (m * 0 + n < ORDER))
            if first + BLOCK < ORDER:
                tl.store(scratch + t * width, sigma, live)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["skipped", "tasks"])
def _rate_adjoint(
    rates, streams, trace, probes, grad_weights, grad_responses, grad_across, grad_rates, scratch, skipped, tasks,
    HEADS: tl.constexpr, KEYS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr, STACKED: tl.constexpr,
    BLOCK: tl.constexpr, TASKS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """A rate's gradient is minus the transposed step's slopes times ``(z[t - 1] + z[t]) / 2 - impulse e_0``.

    `grad_rates` (tasks, parts, CHUNK) has a part for each tile of columns and each block.
    """
    working: tl.constexpr = rates.dtype.element_ty
    width: tl.constexpr = CHUNK + ORDER
    count: tl.constexpr = (ORDER + BLOCK - 1) // BLOCK
    tiles: tl.constexpr = (STACKED + LANES - 1) // LANES
    slot, column, m, j = _columns(tasks, KEYS, ORDER, CHUNK, TASKS, LANES)
    task = skipped + slot
    exists = tl.min(column, 1)[:, None] < STACKED
    start = task // HEADS * CHUNK
    trace += slot * CHUNK * ORDER * width + tl.where(m < 0, column, CHUNK + m)
    probes += start * ORDER * (CHUNK + KEYS) + tl.where(m < 0, column, CHUNK + j)
    scratch += slot * CHUNK * STACKED + column
    grad_rates += (task * tiles + tl.program_id(0) % tiles) * count * CHUNK

    for turn in range(count):
        first = (count - 1 - turn) * BLOCK
        lasts = _is_live(streams + start, CHUNK - 1, column, STACKED, CHUNK) & (j == 0)
        grad_z = ()
        for k in tl.static_range(BLOCK):
            place = task * ORDER + first + k
            wanted = lasts & (m * 0 + first + k < ORDER)
            gradient = tl.load(grad_responses + place * CHUNK + column, wanted & (m < 0), 0.0)
            gradient += tl.load(grad_across + place * ORDER + m, wanted & (m >= 0), 0.0)
            grad_z += (gradient,)  # type: ignore[assignment]
        for back in range(CHUNK):
            t = CHUNK - 1 - back
            live = _is_live(streams + start, t, column, STACKED, CHUNK)
            has_earlier = (column != t) & (m * 0 + t > 0)
            rate = tl.where(live, tl.load(rates + task * CHUNK + t), 0.0)
            given = tl.load(grad_weights + (task * CHUNK + t) * STACKED + column, live, 0.0)
            sigma = tl.zeros(m.shape, working)
            if turn > 0:
                sigma = tl.load(scratch + t * STACKED, live, 0.0)
            grad_rate = tl.zeros(m.shape, working)
            before = ()
            for k in tl.static_range(BLOCK - 1, -1, -1):
                n = first + k
                wanted = live & (m * 0 + n < ORDER)
                gradient = grad_z[k] + given * tl.load(probes + (t * ORDER + n) * (CHUNK + KEYS), wanted, 0.0)
                slope, sigma = substitute(gradient, sigma, rate, n)
                before = (gradient - rate * slope,) + before  # type: ignore[assignment]  # noqa: RUF005
                later = tl.load(trace + (t * ORDER + n) * width, wanted, 0.0)
                earlier = tl.load(trace + ((t - 1) * ORDER + n) * width, wanted & has_earlier, (m == n).to(working))
                impulse = ((column == t) & (m * 0 + n == 0)).to(working)
                grad_rate += slope * (impulse - 0.5 * (earlier + later))
            grad_z = before
            if turn < count - 1:
                tl.store(scratch + t * STACKED, sigma, live)
            tl.store(grad_rates + turn * CHUNK + t, tl.sum(tl.where(live, grad_rate, 0.0), 1)[:, None], exists)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["skipped"])
def _probe_adjoint(
    streams, trace, grad_weights, grad_probes, skipped,
    HEADS: tl.constexpr, KEYS: tl.constexpr, ORDER: tl.constexpr, CHUNK: tl.constexpr, STACKED: tl.constexpr,
    BLOCK: tl.constexpr, KEY_LANES: tl.constexpr,
):  # fmt: skip
    """A program sums ``grad_weights[t, column] z[t, n]`` over the heads, and over m, for one t and one block of n."""
    working: tl.constexpr = trace.dtype.element_ty
    width: tl.constexpr = CHUNK + ORDER
    count: tl.constexpr = (ORDER + BLOCK - 1) // BLOCK
    t = tl.program_id(0) // count % CHUNK
    slot = (tl.program_id(0) // count // CHUNK).to(tl.int64) * HEADS
    task = slot + skipped
    start = task // HEADS * CHUNK
    n = (tl.program_id(0) % count * BLOCK + tl.arange(0, BLOCK))[:, None]
    trace += ((slot * CHUNK + t) * ORDER + n) * width
    grad_weights += (task * CHUNK + t) * STACKED
    grad_probes += ((start + t) * ORDER + n) * (CHUNK + KEYS)

    s = tl.arange(0, CHUNK)[None, :]
    live = _is_live(streams + start, t, s, STACKED, CHUNK)
    total = tl.zeros((BLOCK, CHUNK), working)
    for head in range(HEADS):
        given = tl.load(grad_weights + tl.cast(head, tl.int64) * CHUNK * STACKED + s, live, 0.0)
        total += given * tl.load(trace + tl.cast(head, tl.int64) * CHUNK * ORDER * width + s, live & (n < ORDER), 0.0)
    tl.store(grad_probes + s, total, n < ORDER)

    reads = tl.where(tl.load(streams + start + t) == 0, ORDER, 0)  # no m is live after a reset
    for first_key in range(0, KEYS, KEY_LANES):
        j = (first_key + tl.arange(0, KEY_LANES))[None, :]
        sums = tl.zeros((BLOCK, BLOCK, KEY_LANES), working)
        for turn in range(HEADS * count):
            rows = tl.cast(turn // count, tl.int64) * CHUNK
            m = (turn % count * BLOCK + tl.arange(0, BLOCK))[:, None, None]
            asked = tl.load(grad_weights + rows * STACKED + CHUNK + m * KEYS + j[None], (m < reads) & (j < KEYS), 0.0)
            sums += asked * tl.load(trace[None] + rows * ORDER * width + CHUNK + m, (m < reads) & (n < ORDER), 0.0)
        tl.store(grad_probes + CHUNK + j, tl.sum(sums, 0), (n < ORDER) & (j < KEYS))


def forward(sizes: Sizes, clocks: Clocks, bad: Tensor, probes: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The `weights`, in that `dtype`, and the `ends`."""
    weights = probes.new_empty(sizes.tasks, sizes.chunk, sizes.stacked, dtype=dtype)
    ends = probes.new_empty(sizes.tasks, sizes.order, sizes.chunk + sizes.order)
    scratch = _scratch(sizes, probes, 2 * sizes.tasks)
    arguments = clocks.rates, clocks.streams, bad, probes, weights, ends, scratch
    _sweep(sizes, _forward, sizes.tasks, sizes.stacked, *arguments)
    return weights, ends


def adjoint(
    sizes: Sizes, clocks: Clocks, probes: Tensor, grad_weights: Tensor, grad_responses: Tensor, grad_across: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of the rates and the probes, from those of the weights and of the two parts of the ends."""
    width = sizes.chunk + sizes.order
    slices = blocks(sizes.order * width, _LARGEST_WHOLE_TRACE * (sizes.chunk + _LARGEST_WHOLE_TRACE))
    most = blocks(sizes.chunks, slices) * sizes.heads
    trace = probes.new_empty(most, sizes.chunk, sizes.order, width)
    scratch = _scratch(sizes, probes, most)
    count = blocks(sizes.order, _block(sizes))
    grad_rates = probes.new_empty(sizes.tasks, blocks(sizes.stacked, _LANES) * count, sizes.chunk)
    grad_probes = torch.empty_like(probes)
    tiling = {"BLOCK": _block(sizes), "KEY_LANES": min(power_of_two(sizes.keys), 16)}

    for skipped in range(0, sizes.tasks, most):
        tasks = min(most, sizes.tasks - skipped)
        _sweep(sizes, _trace, tasks, width, clocks.rates, clocks.streams, trace, scratch, skipped)
        gradients = grad_weights, grad_responses, grad_across, grad_rates
        arguments = clocks.rates, clocks.streams, trace, probes, *gradients, scratch, skipped
        _sweep(sizes, _rate_adjoint, tasks, sizes.stacked, *arguments)
        programs = tasks // sizes.heads * sizes.chunk * count
        sizes.launch(
            _probe_adjoint, programs, clocks.streams, trace, grad_weights, grad_probes, skipped, warps=2, **tiling
        )
    return grad_rates.sum(1), grad_probes


def _block(sizes: Sizes) -> int:
    return min(power_of_two(sizes.order), _BLOCK)


def _scratch(sizes: Sizes, like: Tensor, slots: int) -> Tensor:
    return like.new_empty(slots * sizes.chunk * sizes.stacked if sizes.order > _BLOCK else 1)


def _sweep(sizes: Sizes, kernel: triton.JITFunction, tasks: int, columns: int, *arguments: Tensor | int) -> None:
    programs = blocks(tasks, _TASKS) * blocks(columns, _LANES)
    sizes.launch(kernel, programs, *arguments, tasks, warps=_TASKS, BLOCK=_block(sizes), TASKS=_TASKS, LANES=_LANES)
