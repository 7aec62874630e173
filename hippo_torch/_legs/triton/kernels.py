"""The recurrence of `steps` and its adjoint over time, with the state in registers as a compensated sum.

One program runs one chunk of time of one sequence. Chunks are numbered in the direction of travel. If there
are several, a call takes three launches:

1. `run` makes a *survey*. Each chunk but the first starts from nothing, and leaves its last carry in `ends`.
   One more program for each chunk and clock fills `tables` with what the chunk does to a state.
2. `link` passes along the chunks, and makes `ends` the true carries.
3. `run` takes each chunk from its true start.

Layout. `carry` and `final` are (sequences, 2 order + 1), and `ends` has one such for each chunk but the last.
`tables` is (chunks - 1, clocks, order^2 + 1): the change that each unit vector undergoes, and whether the chunk
holds a reset. `changes` is (sequences, length, order + 1): each step's change and its drive, which a forward run
leaves for the growth's gradient. `grad_growth` is (batch, length, channels). Every offset is 64-bit.

A tensor that a call lacks is empty, and a flag says so. Thus all kinds of call share one compiled kernel for
each dtype, number of lanes and hold, and the self-check can prove the very one that will run.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only numbers have them.

import triton
import triton.language as tl
from triton.language import int64

from hippo_torch._common import schemes
from hippo_torch._legs.triton import steps
from hippo_torch._legs.triton.launch import unspecialized

START = tl.constexpr(schemes.START)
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
    has_changes,
    survey,
    HOLD: tl.constexpr,
    LANES: tl.constexpr,
    BACKWARDS: tl.constexpr,
):
    """Run chunks of `size` samples.

    Forwards, `x` and `carry` are read, and `states` and `final` written. `BACKWARDS`, all four hold gradients:
    `states` and `carry` are read, and `x` and `final` written.
    """
    kept: tl.constexpr = final.dtype.element_ty
    real: tl.constexpr = kept if HOLD is None else tl.float64
    direction: tl.constexpr = -1 if BACKWARDS else 1
    rule = b_l, b_r, p_l, p_r, q_l, q_r
    program, width = tl.program_id(0).to(tl.int64), sequences + tl.where(survey != 0, clocks, 0)
    chunk, sequence = program // width, program % width
    count = tl.minimum(size, length - chunk * size)
    k = length - 1 - chunk * size if BACKWARDS else chunk * size

    if sequence >= sequences:
        if LANES <= MOST_LANES_IN_CHUNKS:
            row = sequence - sequences
            clock = growth + row * growth_row, growth_time, seen, has_growth
            table = tables + (chunk * clocks + row) * (order * order + 1)
            earliest = k + 1 - count if BACKWARDS else k
            _tabulate(table, clock, earliest, count, order, rule, real, HOLD, LANES, BACKWARDS)
        return

    row, channel = sequence // channels, sequence % channels
    clock = growth + row * growth_row, growth_time, seen, has_growth
    i = LANES - 1 - tl.arange(0, LANES) if BACKWARDS and HOLD is None else tl.arange(0, LANES)
    live, basis = i < order, steps.basis_of(i, order, real)
    x += row * x_row + channel * x_channel
    states += row * states_row + channel * states_channel + i.to(tl.int64) * states_order
    changes += sequence * length * (order + 1)
    grad_growth += row * length * channels + channel

    first, writes = chunk == 0, survey == 0
    end = ends + (chunk * sequences + sequence) * (2 * order + 1)
    start = carry + sequence * (2 * order + 1) if first else end - sequences.to(tl.int64) * (2 * order + 1)
    known = tl.where(first, has_carry != 0, writes)
    high = tl.load(start + i, _live(i, order, known), 0.0).to(real)
    low = tl.load(start + order + i, _live(i, order, known), 0.0).to(real)
    last = tl.load(start + 2 * order, first & known, 0.0).to(real)
    # What a step reads is loaded a step ahead, off the serial chain.
    coming_growth = _load_growth(clock, k, count > 0)
    if BACKWARDS:
        low, last = tl.where(first, 0.0, low), last + tl.zeros_like(high)  # what is owed to the sample at k
        coming = tl.load(states + k * states_time, _live(i, order, has_states != 0), 0.0)
        # A sample's gradient comes from two steps, so a chunk takes the first one of the next chunk too.
        count += (writes & (k >= count)).to(tl.int64)
    else:
        last = tl.where(first, last, tl.load(x + (k - 1) * x_time, k > 0, 0.0).to(real))
        coming = tl.load(x + k * x_time)

    for n in range(count):
        step, given = _growth(clock, coming_growth, k, real), coming.to(real)
        following, more, change_at = k + direction, n + 1 < count, changes + k * (order + 1)
        coming_growth = _load_growth(clock, following, more)
        if BACKWARDS:
            coming = tl.load(states + following * states_time, _live(i, order, more & (has_states != 0)), 0.0)
            grad_c, owner = high + (low + given), _live(i, 1, writes & (first | (n > 0)))
            high, low, to_previous, to_sample, change, sigma = steps.adjoint(high, low + given, step, basis, rule, HOLD)
            tl.store(x + k * x_time + 0 * i, (last + to_sample).to(kept), owner)
            last = to_previous
            if HOLD is None and has_changes:
                earlier, driven = tl.load(change_at + i, live, 0.0), tl.load(change_at + order)
                to_growth = steps.growth_gradient(step, grad_c, change, sigma, earlier, driven, rule)
                tl.store(grad_growth + k * channels + 0 * i, to_growth.to(tl.float64), owner)
        else:
            coming = tl.load(x + following * x_time, more, 0.0)
            high, low, change = steps.forward(high, low, step, last, given, basis, rule, HOLD)
            if has_states:
                tl.store(states + k * states_time, high.to(kept).to(states.dtype.element_ty), live)
            if HOLD is None and has_changes:
                tl.store(change_at + i, change, live)
                tl.store(change_at + order, steps.drive(step, last, given, rule))
            last = given
        k = following

    tl.debug_barrier()  # `final` may be `carry`
    if survey:
        _store_sum(end, high, low, i, order)
    elif (chunk + 1) * size >= length:
        final += sequence * (2 * order + 1)
        if BACKWARDS:
            tl.store(final + i, high.to(kept), live)
            tl.store(final + order + i, high.to(kept), live)
        else:
            _store_sum(final, high, low, i, order)
        tl.store(final + 2 * order + 0 * i, last.to(kept), i == 0)


@unspecialized
def link(ends, tables, chunks, sequences, channels, clocks, order, LANES: tl.constexpr):
    """Add to the end of each of `chunks` what becomes of the end before it. One program serves one sequence."""
    ROWS: tl.constexpr = min(LANES, 4096 // LANES)
    sequence, i = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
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
def _tabulate(
    table,
    clock,
    k,
    count,
    order,
    rule,
    real: tl.constexpr,
    HOLD: tl.constexpr,
    LANES: tl.constexpr,
    TRANSPOSED: tl.constexpr,
):
    """The change that `count` steps from `k` on make to each unit vector, with no input.

    Only the first is run through them. As in `legendre.function_of_matrix`, each column gives the next.
    """
    i = tl.arange(0, LANES)
    basis, unit = steps.basis_of(i, order, real), (i == 0).to(real)
    high, low, silence, resets = unit, tl.zeros_like(unit), tl.zeros([], real), tl.zeros([], real)
    coming = _load_growth(clock, k, count > 0)
    for n in range(count):
        step = _growth(clock, coming, k + n, real)
        coming = _load_growth(clock, k + n + 1, n + 1 < count)
        high, low, _ = steps.forward(high, low, step, silence, silence, basis, rule, HOLD)
        resets = tl.where(step == steps.RESET, 1.0, resets)
    tl.store(table + order * order, resets.to(table.dtype.element_ty))

    # In float32, the columns' rounding would be alike in every chunk, and add up along the chunks.
    column, degree = (high.to(tl.float64) - unit) + low, tl.zeros([], tl.float64)
    basis = steps.basis_of(i, order, tl.float64)
    for j in range(order):
        degree += 1.0
        entries = column * tl.sqrt(2 * degree - 1)
        tl.store(
            table + (i * order + j if TRANSPOSED else j * order + i), entries.to(table.dtype.element_ty), i < order
        )
        b = 1.0 / degree
        column = tl.where(i > j, 2 * b * steps.sweep(column, b, 0.0, basis)[0] - column, 0.0)


@triton.jit
def _load_growth(clock, k, due):
    growth, stride, _, has_growth = clock
    return tl.load(growth + k * stride, due & (has_growth != 0), 0.0)


@triton.jit
def _growth(clock, loaded, k, real: tl.constexpr):
    """The growth at sample `k`: the one `loaded`, or that of an even clock."""
    _, _, seen, has_growth = clock
    if has_growth:
        # Only step 0 may be infinite, so a gap beyond the range of float32 must not round to that.
        if real == tl.float32:
            loaded = tl.where((loaded > 3e38) & (loaded < steps.INFINITY), 3e38, loaded)
        step = loaded.to(real)
    else:
        later = steps.divide(1.0, tl.maximum(seen + k - 1, 1).to(real))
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
