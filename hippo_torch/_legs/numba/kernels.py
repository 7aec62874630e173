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
`Backend`. Absent states have an empty last axis, and `work` comes zeroed.
"""

from typing import Any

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
    clear,
    copy,
    empty_lane,
    new_tile,
    read_carry,
    seat,
    settle,
    write_carry,
    write_states,
)
from hippo_torch._numba.jit import helper, inlined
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


def work_size(width: int, depth: int, length: int) -> int:
    return LINE + PLANES * depth * LANES + SQUARE + TRACKS * (min(ENTRIES, length * width) + LANES + MARGIN)


def replay_size(width: int, depth: int, length: int) -> int:
    """For `growth_adjoint`: the tile's state before each stretch, its adjoint's, and the changes in one stretch."""
    reach = ENTRIES // width
    return LINE + (2 * -(-length // reach) + 2 + min(reach, length) + LANES // width) * depth * LANES


def forward(
    x: Any, carry: Any, states: Any, final: Any, growth: Any, rule: Any, work: Any, index: Any, job: Any
) -> None:
    first, stop, width, depth = job
    length, reach = x.shape[1], ENTRIES // width
    tile, buffer = _workspace(work, index, states, carry, width, depth)
    for start in range(first, stop, width):
        members = smaller(width, stop - start)
        seat(tile, states, start, members)
        read_carry(tile, carry, True)
        for begin in range(0, length, reach):
            steps = smaller(reach, length - begin)
            lay_steps(buffer, tile, growth, rule, members, begin, steps)
            lay_samples(buffer, tile, x, carry, members, begin, steps)
            _run(tile, buffer, states, begin, steps, None)
        write_carry(tile, final, tile.high, tile.low)
        for m in range(members):
            final[tile.rows[m], tile.channels[m], -1] = x[tile.rows[m], -1, tile.channels[m]]


def adjoint(
    grad_x: Any,
    grad_carry: Any,
    grad_states: Any,
    grad_first: Any,
    growth: Any,
    rule: Any,
    work: Any,
    index: Any,
    job: Any,
) -> None:
    first, stop, width, depth = job
    length, reach = grad_x.shape[1], ENTRIES // width
    tile, buffer = _workspace(work, index, grad_states, grad_carry, width, depth)
    for start in range(first, stop, width):
        members = smaller(width, stop - start)
        seat(tile, grad_states, start, members)
        _begin_adjoint(tile, grad_carry, grad_first, members)
        for begin in range((length - 1) // reach * reach, -1, -reach):
            steps = smaller(reach, length - begin)
            lay_steps(buffer, tile, growth, rule, members, begin, steps)
            _run_back(tile, buffer, grad_states, begin, steps, None)
            collect_samples(buffer, tile, grad_x, grad_first, members, begin, steps)
        write_carry(tile, grad_first, tile.high, tile.high)


def growth_adjoint(
    grad_x: Any,
    grad_carry: Any,
    grad_states: Any,
    grad_first: Any,
    x: Any,
    carry: Any,
    grad_growth: Any,
    replay: Any,
    growth: Any,
    rule: Any,
    work: Any,
    index: Any,
    job: Any,
) -> None:
    """`adjoint`, with each stretch first run forwards again, from a state kept on an earlier pass."""
    first, stop, width, depth = job
    length, reach = x.shape[1], ENTRIES // width
    tile, buffer = _workspace(work, index, grad_states, carry, width, depth)
    stretches, state = -(-length // reach), 2 * tile.size
    kept = aligned(replay)
    paused, changes = moved(kept, stretches * state), moved(kept, (stretches + 1) * state)
    for start in range(first, stop, width):
        members = smaller(width, stop - start)
        seat(tile, grad_states, start, members)
        read_carry(tile, carry, True)
        copy(kept, tile.high, state)
        for stretch in range(stretches - 1):
            lay_steps(buffer, tile, growth, rule, members, stretch * reach, reach)
            lay_samples(buffer, tile, x, carry, members, stretch * reach, reach)
            _run(tile, buffer, None, 0, reach, None)
            copy(moved(kept, (stretch + 1) * state), tile.high, state)

        _begin_adjoint(tile, grad_carry, grad_first, members)
        for stretch in range(stretches - 1, -1, -1):
            begin = stretch * reach
            steps = smaller(reach, length - begin)
            lay_steps(buffer, tile, growth, rule, members, begin, steps)
            lay_samples(buffer, tile, x, carry, members, begin, steps)
            copy(paused, tile.high, state)
            copy(tile.high, moved(kept, stretch * state), state)
            _run(tile, buffer, None, 0, steps, changes)
            copy(tile.high, paused, state)
            clear(buffer.sigma, buffer.size - LANES)
            _run_back(tile, buffer, grad_states, begin, steps, changes)
            collect_samples(buffer, tile, grad_x, grad_first, members, begin, steps)
            collect_growth(buffer, tile, growth, rule, grad_growth, members, begin, steps)
        write_carry(tile, grad_first, tile.high, tile.high)


@inlined
def _workspace(work: Any, index: Any, states: Any, carry: Any, width: int, depth: int) -> tuple[Tile, Buffer]:
    tile = new_tile(aligned(work), index, states, carry.shape[2] // 2, width, depth)
    return tile, new_buffer(moved(tile.square, SQUARE), width, states.shape[1])


@inlined
def _begin_adjoint(tile: Tile, grad_carry: Any, grad_first: Any, members: int) -> None:
    read_carry(tile, grad_carry, False)
    for m in range(members):
        grad_first[tile.rows[m], tile.channels[m], -1] = grad_carry[tile.rows[m], tile.channels[m], -1]


@helper
def _run(tile: Tile, buffer: Buffer, states: Any, begin: int, steps: int, changes: Any) -> None:
    """Take the tile along the buffer. `states` and `changes`, a plane for each tick, are written unless None."""
    for tick in range(steps + tile.segments - 1):
        at = tick * tile.width
        marked = negative_lanes(load(buffer.opens, at))
        while marked:
            lane, marked = trailing_zeros(marked), marked & (marked - 1)
            if buffer.opens[at + lane] == RESET:
                empty_lane(tile, lane)
            if tile.lags[lane] == 0:
                tile.low[lane] += buffer.f[at + lane]

        b, s, sigma = load(buffer.b, at), load(buffer.s, at), load(buffer.sigma, at)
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
def _run_back(tile: Tile, buffer: Buffer, grad_states: Any, begin: int, steps: int, changes: Any) -> None:
    """The mirror image of `_run`."""
    for tick in range(steps + tile.segments - 2, -1, -1):
        at = tick * tile.width
        if grad_states.shape[3]:
            add_states(tile, grad_states, begin, tick, steps)
        marked = negative_lanes(load(buffer.opens, at))
        while marked:
            lane, marked = trailing_zeros(marked), marked & (marked - 1)
            if tile.lags[lane] == 0:
                buffer.opened[at + lane] = tile.high[lane] + tile.low[lane]
            if buffer.opens[at + lane] == RESET:
                empty_lane(tile, lane)

        b, s, sigma = load(buffer.b, at), load(buffer.s, at), load(buffer.sigma, at)
        along = across = zeros_like(sigma)
        for row in range(tile.size - LANES, -1, -LANES):
            c, change, sigma = _step(tile, row, b, s, sigma)
            if changes is not None:
                earlier = load(changes, tick * tile.size + row)
                along, across = along + c * earlier, across + change * earlier
        store(buffer.sigma, at, sigma)
        if changes is not None:
            store(buffer.along, at, load(buffer.along, at) + along)
            store(buffer.across, at, load(buffer.across, at) + across)

        if tick % SETTLE == 0:
            settle(tile)


@inlined
def _step(tile: Tile, row: int, b: Any, s: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """Step one coefficient in every lane. Returns what it was, its `change`, and the next sigma."""
    i, root, low = load(tile.degrees, row), load(tile.roots, row), load(tile.low, row)
    c = load(tile.high, row) + low
    change = (i * c + root * sigma) * (1.0 / (1.0 + b * i))
    store(tile.low, row, low - s * change)
    return c, change, sigma + root * (c - b * change)
