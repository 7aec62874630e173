"""The four-number recurrence and its derivatives, in O(order) per step.

With ``s = a + b``, one step runs through ``i = 1 ... order``:

    sigma  = -u = -(p f + q f') / s             (once, to start)
    change = (i c_i + B_i sigma) / (1 + b i)
    sigma += B_i (c_i - b change)
    c_i   -= s change

The adjoint is the same sweep with ``i`` and time both running backwards and sigma started at zero.
The sigma that comes out, times ``p`` and ``q``, is the gradient of the step's two samples. With
``*`` marking the adjoint's values, and ``d`` the derivative by the step's growth, that has the gradient

    s db (change* . change) - ds (c* . change) + sigma* (dp f + dq f' - ds u)

Layout. The chain through sigma is serial, so the vector lanes hold independent chains: see `tile`
and `replay_buffer`. Increments gather in the tile's `low` and move up every `SETTLE` ticks, which
keeps float32 from drifting on long streams.

Each kernel runs the sequences ``first <= batch * channels + channel < stop``, with arrays as in
`interface.Backend`. Absent states have an empty last axis, and `work` comes zeroed.
"""

from typing import TypeAlias

from numba.cpython.unsafe.numbers import trailing_zeros

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.numba.replay_buffer import (
    ENTRIES,
    MARGIN,
    TRACKS,
    Buffer,
    collect_growth,
    collect_samples,
    lay_samples,
    lay_steps,
    new_buffer,
)
from hippo_torch._legs.numba.tile import (
    PLANES,
    SQUARE,
    Tile,
    add_states,
    assign_lanes,
    empty_lane,
    new_tile,
    read_carry,
    settle,
    write_carry,
    write_states,
)
from hippo_torch._numba.jit import helper, inlined
from hippo_torch._numba.kinds import (
    ContiguousDoubles2,
    ContiguousFloats1,
    ContiguousFloats3,
    ContiguousIntegers1,
    Doubles2,
    Floats4,
    Lanes,
    Pointer,
    StridedFloats3,
    StridedFloats4,
)
from hippo_torch._numba.memory import clear, copy
from hippo_torch._numba.simd import (
    LANES,
    LINE,
    aligned,
    load,
    moved,
    negative_lanes,
    smaller,
    store,
    zeros_like,
)

SETTLE = 32

Job: TypeAlias = tuple[int, int, int, int]  # `first` and `stop`, and the tile's `width` and `depth`


def work_size(width: int, depth: int, length: int) -> int:
    track = min(ENTRIES, length * width) + LANES + MARGIN
    return LINE + PLANES * depth * LANES + SQUARE + TRACKS * track


def replay_size(width: int, depth: int, length: int) -> int:
    """For `growth_adjoint`: the tile's state before each stretch, its adjoint's, and the changes in one stretch."""
    stretch_length = ENTRIES // width
    stretches = -(-length // stretch_length)
    ticks = min(stretch_length, length) + LANES // width
    planes = 2 * stretches + 2 + ticks
    return LINE + planes * depth * LANES


def forward(
    x: StridedFloats3,
    carry: ContiguousFloats3,
    states: Floats4,
    final: ContiguousFloats3,
    growth: Doubles2,
    rule: ContiguousDoubles2,
    work: ContiguousFloats1,
    index: ContiguousIntegers1,
    job: Job,
) -> None:
    first, stop, width, depth = job
    length = x.shape[1]
    stretch_length = ENTRIES // width
    tile, buffer = _workspace(work, index, states, carry, width, depth)
    for start in range(first, stop, width):
        members = smaller(width, stop - start)
        assign_lanes(tile, states, start, members)
        read_carry(tile, carry, True)
        for begin in range(0, length, stretch_length):
            steps = smaller(stretch_length, length - begin)
            lay_steps(buffer, tile, growth, rule, members, begin, steps)
            lay_samples(buffer, tile, x, carry, members, begin, steps)
            _run(tile, buffer, states, begin, steps, None)
        write_carry(tile, final, tile.high, tile.low)
        for m in range(members):
            final[tile.rows[m], tile.channels[m], -1] = x[tile.rows[m], -1, tile.channels[m]]


def adjoint(
    grad_x: StridedFloats3,
    grad_carry: ContiguousFloats3,
    grad_states: StridedFloats4,
    grad_first: ContiguousFloats3,
    growth: Doubles2,
    rule: ContiguousDoubles2,
    work: ContiguousFloats1,
    index: ContiguousIntegers1,
    job: Job,
) -> None:
    first, stop, width, depth = job
    length = grad_x.shape[1]
    stretch_length = ENTRIES // width
    tile, buffer = _workspace(work, index, grad_states, grad_carry, width, depth)
    for start in range(first, stop, width):
        members = smaller(width, stop - start)
        assign_lanes(tile, grad_states, start, members)
        _begin_adjoint(tile, grad_carry, grad_first, members)
        last_begin = (length - 1) // stretch_length * stretch_length
        for begin in range(last_begin, -1, -stretch_length):
            steps = smaller(stretch_length, length - begin)
            lay_steps(buffer, tile, growth, rule, members, begin, steps)
            _run_back(tile, buffer, grad_states, begin, steps, None)
            collect_samples(buffer, tile, grad_x, grad_first, members, begin, steps)
        write_carry(tile, grad_first, tile.high, tile.high)


def growth_adjoint(
    grad_x: StridedFloats3,
    grad_carry: ContiguousFloats3,
    grad_states: StridedFloats4,
    grad_first: ContiguousFloats3,
    x: StridedFloats3,
    carry: ContiguousFloats3,
    grad_growth: ContiguousFloats3,
    replay: ContiguousFloats1,
    growth: Doubles2,
    rule: ContiguousDoubles2,
    work: ContiguousFloats1,
    index: ContiguousIntegers1,
    job: Job,
) -> None:
    """`adjoint`, with each stretch first run forwards again, from a state kept on an earlier pass."""
    first, stop, width, depth = job
    length = x.shape[1]
    stretch_length = ENTRIES // width
    tile, buffer = _workspace(work, index, grad_states, carry, width, depth)
    stretches = -(-length // stretch_length)
    state_size = 2 * tile.size  # the planes `high` and `low`
    kept = aligned(replay)  # the state before each stretch
    paused = moved(kept, stretches * state_size)  # the adjoint's state, while a stretch runs forwards
    changes = moved(kept, (stretches + 1) * state_size)
    for start in range(first, stop, width):
        members = smaller(width, stop - start)
        assign_lanes(tile, grad_states, start, members)
        read_carry(tile, carry, True)
        copy(kept, tile.high, state_size)
        for stretch in range(stretches - 1):
            lay_steps(buffer, tile, growth, rule, members, stretch * stretch_length, stretch_length)
            lay_samples(buffer, tile, x, carry, members, stretch * stretch_length, stretch_length)
            _run(tile, buffer, None, 0, stretch_length, None)
            copy(moved(kept, (stretch + 1) * state_size), tile.high, state_size)

        _begin_adjoint(tile, grad_carry, grad_first, members)
        for stretch in range(stretches - 1, -1, -1):
            begin = stretch * stretch_length
            steps = smaller(stretch_length, length - begin)
            lay_steps(buffer, tile, growth, rule, members, begin, steps)
            lay_samples(buffer, tile, x, carry, members, begin, steps)
            copy(paused, tile.high, state_size)
            copy(tile.high, moved(kept, stretch * state_size), state_size)
            _run(tile, buffer, None, 0, steps, changes)
            copy(tile.high, paused, state_size)
            clear(buffer.sigma, buffer.size - LANES)
            _run_back(tile, buffer, grad_states, begin, steps, changes)
            collect_samples(buffer, tile, grad_x, grad_first, members, begin, steps)
            collect_growth(buffer, tile, growth, rule, grad_growth, members, begin, steps)
        write_carry(tile, grad_first, tile.high, tile.high)


@inlined
def _workspace(
    work: ContiguousFloats1,
    index: ContiguousIntegers1,
    states: StridedFloats4,
    carry: ContiguousFloats3,
    width: int,
    depth: int,
) -> tuple[Tile, Buffer]:
    tile = new_tile(aligned(work), index, states, carry.shape[2] // 2, width, depth)
    return tile, new_buffer(moved(tile.square, SQUARE), width, states.shape[1])


@inlined
def _begin_adjoint(tile: Tile, grad_carry: ContiguousFloats3, grad_first: ContiguousFloats3, members: int) -> None:
    read_carry(tile, grad_carry, False)
    for m in range(members):
        grad_first[tile.rows[m], tile.channels[m], -1] = grad_carry[tile.rows[m], tile.channels[m], -1]


@helper
def _run(tile: Tile, buffer: Buffer, states: Floats4 | None, begin: int, steps: int, changes: Pointer | None) -> None:
    """Take the tile along the buffer. `states` and `changes`, a plane for each tick, are written unless None."""
    for tick in range(steps + tile.segments - 1):
        at = tick * tile.width
        marked = negative_lanes(load(buffer.marks, at))
        while marked:
            lane = trailing_zeros(marked)
            marked &= marked - 1
            if buffer.marks[at + lane] == RESET:
                empty_lane(tile, lane)
            if tile.lags[lane] == 0:
                tile.low[lane] += buffer.f[at + lane]

        b = load(buffer.b, at)
        s = load(buffer.s, at)
        sigma = load(buffer.sigma, at)
        for row in range(0, tile.size, LANES):
            _, change, sigma = _step(tile, row, b, s, sigma)
            if changes is not None:
                store(changes, tick * tile.size + row, change)
        store(buffer.sigma, at, sigma)

        if states is not None and states.shape[3]:
            write_states(tile, states, begin, tick, steps)
        if tick % SETTLE == SETTLE - 1:
            settle(tile)
    settle(tile)


@helper
def _run_back(
    tile: Tile, buffer: Buffer, grad_states: StridedFloats4, begin: int, steps: int, changes: Pointer | None
) -> None:
    """The mirror image of `_run`."""
    for tick in range(steps + tile.segments - 2, -1, -1):
        at = tick * tile.width
        if grad_states.shape[3]:
            add_states(tile, grad_states, begin, tick, steps)
        marked = negative_lanes(load(buffer.marks, at))
        while marked:
            lane = trailing_zeros(marked)
            marked &= marked - 1
            if tile.lags[lane] == 0:
                buffer.grad_first_sample[at + lane] = tile.high[lane] + tile.low[lane]
            if buffer.marks[at + lane] == RESET:
                empty_lane(tile, lane)

        b = load(buffer.b, at)
        s = load(buffer.s, at)
        sigma = load(buffer.sigma, at)
        along = across = zeros_like(sigma)
        for row in range(tile.size - LANES, -1, -LANES):
            c, change, sigma = _step(tile, row, b, s, sigma)
            if changes is not None:
                earlier = load(changes, tick * tile.size + row)
                along = along + c * earlier
                across = across + change * earlier
        store(buffer.sigma, at, sigma)
        if changes is not None:
            store(buffer.along, at, load(buffer.along, at) + along)
            store(buffer.across, at, load(buffer.across, at) + across)

        if tick % SETTLE == 0:
            settle(tile)


@inlined
def _step(tile: Tile, row: int, b: Lanes, s: Lanes, sigma: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Step one coefficient in every lane. Returns what it was, its `change`, and the next sigma."""
    i = load(tile.degrees, row)
    root = load(tile.roots, row)
    low = load(tile.low, row)
    c = load(tile.high, row) + low
    change = (i * c + root * sigma) * (1.0 / (1.0 + b * i))
    store(tile.low, row, low - s * change)
    return c, change, sigma + root * (c - b * change)
