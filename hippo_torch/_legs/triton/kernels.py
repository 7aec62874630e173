"""The recurrence of `steps` and its adjoint over time, with the state in registers as a compensated sum.

One program runs one chunk of time of one sequence. Chunks are numbered in the direction of travel. If there
are several, a call takes three launches:

1. `run` is `summarizing`: each chunk but the first starts from nothing, and leaves its last carry in `ends`.
   One more program for each chunk and clock fills `tables` with what the chunk does to a state.
2. `link` passes along the chunks, and makes `ends` the true carries.
3. `run` takes each chunk from its true start.

A program goes through its chunk in *blocks* of steps. What a step needs besides the coefficients takes divisions, so
it is worked out for a whole block at once, a step in each lane. A marker begins a new block, so the loop over a block's
steps tests for none.

Layout. `carry` and `final` are (sequences, 2 order + 1), and `ends` has one such for each chunk but the last.
`tables` is (chunks - 1, clocks, order^2 + 1): the change that each unit vector undergoes, and whether the chunk
holds a reset. `changes` is (sequences, length, order + 1): each step's change and its drive, which a forward run
leaves for the growth's gradient. `grad_growth` is (batch, length, channels). Every offset is 64-bit.

A tensor that a call lacks is empty, and a flag says so. Thus all kinds of call share one compiled kernel for
each dtype, number of lanes and hold, and the self-check can prove the very one that will run. Only the runs that
write or read `changes` are compiled apart, and the self-check makes those too.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only numbers have them.

import triton
import triton.language as tl
from triton.language import int64

from hippo_torch._common import schemes
from hippo_torch._legs.triton import layout, steps
from hippo_torch._legs.triton.launch import unspecialized
from hippo_torch._legs.triton.layout import pick

START = tl.constexpr(schemes.START)
RESET = tl.constexpr(schemes.RESET)
BLOCK = tl.constexpr(32)  # one step for each thread of a warp
MOST_LANES_IN_CHUNKS = tl.constexpr(1024)  # above this, tables would be too large to pay


@unspecialized
def run(
    x,
    states,
    growth,
    carry,
    final,
    ends,
    tables,
    changes,
    grad_growth,
    x_row: int64,
    x_time: int64,
    x_channel: int64,
    states_row: int64,
    states_time: int64,
    states_channel: int64,
    states_order: int64,
    growth_row: int64,
    growth_time: int64,
    seen: int64,
    length,
    size,
    sequences,
    channels,
    clocks,
    order,
    b_l,
    b_r,
    p_l,
    p_r,
    q_l,
    q_r,
    has_states,
    has_growth,
    has_carry,
    summarizing,
    HOLD: tl.constexpr,
    LANES: tl.constexpr,
    THREADS: tl.constexpr,
    BACKWARDS: tl.constexpr,
    CHANGES: tl.constexpr,
):
    """Run chunks of `size` samples.

    Forwards, `x` and `carry` are read, and `states` and `final` written. `BACKWARDS`, all four hold gradients:
    `states` and `carry` are read, and `x` and `final` written.
    """
    kept: tl.constexpr = final.dtype.element_ty
    working: tl.constexpr = kept if HOLD is None else tl.float64
    rule = b_l, b_r, p_l, p_r, q_l, q_r
    program = tl.program_id(0).to(tl.int64)
    width = sequences + tl.where(summarizing != 0, clocks, 0)
    chunk = program // width
    sequence = program % width
    count = tl.minimum(size, length - chunk * size).to(size.dtype)
    k = length - 1 - chunk * size if BACKWARDS else chunk * size

    if sequence >= sequences:
        if LANES <= MOST_LANES_IN_CHUNKS:
            row = sequence - sequences
            clock = growth + row * growth_row, growth_time, seen, has_growth
            table = tables + (chunk * clocks + row) * (order * order + 1)
            earliest = k + 1 - count if BACKWARDS else k
            _tabulate(table, clock, earliest, count, order, rule, working, HOLD, LANES, THREADS, BACKWARDS)
        return

    row = sequence // channels
    channel = sequence % channels
    clock = growth + row * growth_row, growth_time, seen, has_growth
    i = layout.index(LANES, THREADS)
    if BACKWARDS and HOLD is None:
        i = LANES - 1 - i
    live = i < order
    basis = steps.basis_of(i, order, working)
    x += row * x_row + channel * x_channel
    states += row * states_row + channel * states_channel + k * states_time
    changes += sequence * length * (order + 1)
    grad_growth += row * length * channels + channel

    first = chunk == 0
    writes = summarizing == 0
    end = ends + (chunk * sequences + sequence) * (2 * order + 1)
    start = carry + sequence * (2 * order + 1) if first else end - sequences.to(tl.int64) * (2 * order + 1)
    known = tl.where(first, has_carry != 0, writes)
    high = tl.load(start + i, _live(i, order, known), 0.0).to(working)
    low = tl.load(start + order + i, _live(i, order, known), 0.0).to(working)
    last = tl.load(start + 2 * order, first & known, 0.0).to(working)
    if BACKWARDS:
        low = tl.where(first, 0.0, low)
        # A sample's gradient comes from two steps, so a chunk takes the first one of the next chunk too.
        count += (writes & (k >= count)).to(count.dtype)
        latest_written = tl.where(first, k, k - 1)
        given = states + i.to(tl.int64) * states_order, states_time, has_states != 0
        results = x, x_time, grad_growth, channels, tl.where(writes, latest_written, -1)
        high, low, last = _adjoint(
            high, low, last, k, count, clock, given, changes, results, basis, rule, HOLD, THREADS, CHANGES
        )
    else:
        samples = x, x_time, last
        outputs = states, states_time, has_states != 0
        high, low = _forward(high, low, k, count, clock, samples, changes, outputs, basis, rule, HOLD, THREADS, CHANGES)
        last = tl.load(x + (k + count - 1) * x_time).to(working)

    tl.debug_barrier()  # `final` may be `carry`
    if summarizing:
        _store_sum(end, high, low, i, order)
    elif (chunk + 1) * size >= length:
        final += sequence * (2 * order + 1)
        if BACKWARDS:
            tl.store(final + i, high.to(kept), live)
            tl.store(final + order + i, high.to(kept), live)
        else:
            _store_sum(final, high, low, i, order)
        tl.store(final + 2 * order, last.to(kept))


@unspecialized
def link(ends, tables, chunks, sequences, channels, clocks, order, LANES: tl.constexpr):
    """Add to the end of each of `chunks` what becomes of the end before it. One program serves one sequence."""
    ROWS: tl.constexpr = min(LANES, 4096 // LANES)
    sequence = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, LANES)
    end = ends + sequence * (2 * order + 1)
    table = tables + sequence // channels % clocks * (order * order + 1)
    state = _load_sum(end, i, order)
    for _ in range(1, chunks):
        table += clocks * (order * order + 1)
        change = tl.zeros([ROWS, LANES], ends.dtype.element_ty)
        for top in range(0, order, ROWS):
            j = top + tl.arange(0, ROWS)[:, None]
            change += tl.load(end + j, j < order, 0.0) * tl.load(table + j * order + i, (j < order) & (i < order), 0.0)
        end += sequences * (2 * order + 1)
        # Chosen, not multiplied by zero: a NaN before a reset must stay there.
        state = tl.where(tl.load(table + order * order) != 0, 0.0, state + tl.sum(change, 0)) + _load_sum(end, i, order)
        tl.debug_barrier()  # other threads read what each one writes
        _store_sum(end, state, 0.0, i, order)
        tl.debug_barrier()


@triton.jit
def _forward(
    high,
    low,
    k,
    count,
    clock,
    samples,
    changes,
    results,
    basis,
    rule,
    HOLD: tl.constexpr,
    THREADS: tl.constexpr,
    CHANGES: tl.constexpr,
):
    """The coefficients after `count` steps from sample `k` on."""
    x, x_time, before_the_call = samples
    states, states_time, has_states = results
    order, i, _, _ = basis
    working: tl.constexpr = high.dtype
    kept: tl.constexpr = changes.dtype.element_ty
    in_memory = tl.arange(0, high.shape[0])
    written = _live(in_memory, order, has_states)
    while count > 0:
        at, due, growth, size = _block(clock, k, count, 1, working)
        sample = tl.load(x + at * x_time, due, 0.0).to(working)
        previous = tl.load(x + (at - 1) * x_time, due & (at > 0), 0.0).to(working)
        previous = tl.where(at == 0, before_the_call, previous)
        b, p, q = steps.numbers(growth, rule)
        s = p + q
        u = steps.held(p, q, previous, sample)
        if CHANGES:
            tl.store(changes + at * (order + 1) + order, steps.drive(growth, previous, sample, u, rule), due)

        # Chosen, not multiplied by zero: a NaN before a reset must stay there.
        marker = pick(growth, 0)
        high = tl.where(marker == RESET, 0.0, high)
        low = tl.where(marker == RESET, 0.0, low)
        low += tl.where(i == 0, tl.where(marker < 0, pick(sample, 0), 0.0), 0.0)
        for n in range(size):
            if HOLD is None:
                high, low, change, _sigma = steps.advance(high, low, pick(b, n), pick(s, n), pick(u, n), basis, THREADS)
                if CHANGES:
                    tl.store(changes + (k + n) * (order + 1) + i, change, i < order)
            else:
                step = pick(growth, n)
                high, low = steps.forward_hold(high, low, step, pick(previous, n), pick(sample, n), basis, HOLD)
            state = layout.in_order(high.to(kept), THREADS)
            tl.store(states + in_memory, state.to(states.dtype.element_ty), written)
            states += states_time
        k += size
        count -= size
    return high, low


@triton.jit
def _adjoint(
    high,
    low,
    to_sample,
    k,
    count,
    clock,
    given,
    changes,
    results,
    basis,
    rule,
    HOLD: tl.constexpr,
    THREADS: tl.constexpr,
    CHANGES: tl.constexpr,
):
    """Go back `count` steps from sample `k`, which later steps have given the gradient `to_sample`.

    Returns the same three gradients for what comes before. Those of samples are written up to `latest_written`.
    """
    grad_states, states_time, has_states = given
    grad_x, x_time, grad_growth, channels, latest_written = results
    order, i, _, _ = basis
    working: tl.constexpr = high.dtype
    lane = tl.arange(0, BLOCK)
    read = _live(i, order, has_states)
    coming = tl.load(grad_states, read, 0.0)  # loaded a step ahead, off the serial chain
    while count > 0:
        at, due, growth, size = _block(clock, k, count, -1, working)
        b, p, q = steps.numbers(growth, rule)
        grad_samples = tl.zeros([BLOCK], working)

        marker = pick(growth, 0)
        to_sample += tl.where(marker < 0, tl.sum(tl.where(i == 0, high + (low + coming.to(working)), 0.0)), 0.0)
        high = tl.where(marker == RESET, 0.0, high)
        low = tl.where(marker == RESET, 0.0, low)
        coming = tl.where(marker == RESET, tl.zeros_like(coming), coming)
        for n in range(size):
            low += coming.to(working)
            grad_states -= states_time
            coming = tl.load(grad_states, tl.where(n + 1 < count, read, False), 0.0)
            if HOLD is None:
                grad_c = high + low
                on_previous = pick(p, n)
                on_sample = pick(q, n)
                s = on_previous + on_sample
                high, low, change, sigma = steps.advance(high, low, pick(b, n), s, 0.0, basis, THREADS)
                to_previous = on_previous * sigma
                to_own = on_sample * sigma
                if CHANGES:
                    earlier = tl.load(changes + (k - n) * (order + 1) + i, i < order, 0.0)
                    driven = tl.load(changes + (k - n) * (order + 1) + order)
                    to_growth = steps.growth_gradient(pick(growth, n), s, grad_c, change, sigma, earlier, driven, rule)
                    tl.store(grad_growth + (k - n) * channels, to_growth.to(tl.float64), k - n <= latest_written)
            else:
                high, low, to_previous, to_own = steps.adjoint_hold(high, low, pick(growth, n), basis, HOLD)
            grad_samples = tl.where(lane == n, to_sample + to_own, grad_samples)
            to_sample = to_previous
        tl.store(grad_x + at * x_time, grad_samples.to(grad_x.dtype.element_ty), due & (at <= latest_written))
        k -= size
        count -= size
    return high, low, to_sample


@triton.jit
def _tabulate(
    table,
    clock,
    k,
    count,
    order,
    rule,
    working: tl.constexpr,
    HOLD: tl.constexpr,
    LANES: tl.constexpr,
    THREADS: tl.constexpr,
    TRANSPOSED: tl.constexpr,
):
    """The change that `count` steps from `k` on make to each unit vector, with no input.

    Only the first is run through them. As in `legendre.function_of_matrix`, each column gives the next.
    """
    i = layout.index(LANES, THREADS)
    basis = steps.basis_of(i, order, working)
    unit = (i == 0).to(working)
    high = unit
    low = tl.zeros_like(unit)
    silence = tl.zeros([], working)
    resets = tl.zeros([], working)
    while count > 0:
        _at, _due, growth, size = _block(clock, k, count, 1, working)
        b, p, q = steps.numbers(growth, rule)
        # If there is a reset, `link` uses nothing else of the table.
        resets = tl.where(pick(growth, 0) == RESET, 1.0, resets)
        for n in range(size):
            if HOLD is None:
                high, low, _change, _sigma = steps.advance(high, low, pick(b, n), pick(p + q, n), 0.0, basis, THREADS)
            else:
                high, low = steps.forward_hold(high, low, pick(growth, n), silence, silence, basis, HOLD)
        k += size
        count -= size
    tl.store(table + order * order, resets.to(table.dtype.element_ty))

    # In float32, the columns' rounding would be alike in every chunk, and add up along the chunks.
    column = (high.to(tl.float64) - unit) + low
    degree = tl.zeros([], tl.float64)
    basis = steps.basis_of(i, order, tl.float64)
    for j in range(order):
        degree += 1.0
        entries = column * tl.sqrt(2 * degree - 1)
        tl.store(
            table + (i * order + j if TRANSPOSED else j * order + i), entries.to(table.dtype.element_ty), i < order
        )
        inverse = 1.0 / degree
        column = tl.where(i > j, 2 * inverse * steps.sweep(column, inverse, basis, THREADS)[0] - column, 0.0)


@triton.jit
def _block(clock, k, count, DIRECTION: tl.constexpr, working: tl.constexpr):
    """The block that begins at sample `k`: each lane's sample, whether it has one, and its growth; and their number."""
    lane = tl.arange(0, BLOCK)
    at = k + DIRECTION * lane
    growth = _growth(clock, at, lane < count, working)
    beyond = (lane >= count) | ((growth < 0) & (lane > 0))
    size = tl.min(tl.where(beyond, lane, BLOCK))
    return at, lane < size, growth, size


@triton.jit
def _growth(clock, k, due, working: tl.constexpr):
    """The growth at those of the samples `k` that are `due`: the one that was given, or that of an even clock."""
    growth, stride, seen, has_growth = clock
    if has_growth:
        loaded = tl.load(growth + k * stride, due, 0.0)
        # Only step 0 may be infinite, so a gap beyond the range of float32 must not round to that.
        if working == tl.float32:
            loaded = tl.where((loaded > 3e38) & (loaded < steps.INFINITY), 3e38, loaded)
        step = loaded.to(working)
    else:
        later = steps.divide(1.0, tl.maximum(seen + k - 1, 1).to(working))
        step = tl.where(seen + k == 0, START, tl.where(seen + k == 1, steps.INFINITY, later))
    return step


@triton.jit
def _live(i, count, wanted):
    """A mask for the first `count` lanes, if any are `wanted`."""
    return i < tl.where(wanted, count, 0)


@triton.jit
def _load_sum(carry, i, order):
    return tl.load(carry + i, i < order, 0.0).to(tl.float64) + tl.load(carry + order + i, i < order, 0.0)


@triton.jit
def _store_sum(carry, high, low, i, order):
    """Into a `carry` that may be narrower than they are."""
    rounded = high.to(carry.dtype.element_ty)
    tl.store(carry + i, rounded, i < order)
    tl.store(carry + order + i, ((high - rounded) + low).to(carry.dtype.element_ty), i < order)
