"""The heads' clocks and the memory, with its skip and gate, and the adjoint. The formulas are those of `numba`.

Layout. A program runs `LANES` adjacent channels of one row from the first sample to the last. Its coefficients are a
tuple of `ORDER` blocks (KEY_LANES, LANES), in registers, and each lane keeps the clock of its own head. `mixed` is the
convolution's result, and all tensors are contiguous. Padding loads zeros, and so is a step of no length.

The adjoint keeps the coefficients at the start of each stretch of `reach` samples in the program's `scratch`, and runs
the stretch again on its way back. It is linear in what the lanes share, so it leaves their gradients in parts: those of
the paces for each channel, and those of the query, the key and the gap for each program.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import triton
import triton.language as tl

from hippo_torch._mixer import call

FASTEST = tl.constexpr(call.FASTEST)
KEY_FLOOR = tl.constexpr(call.KEY_FLOOR)


@triton.jit
def _place(inner, HORIZONS: tl.constexpr, HEADS: tl.constexpr, KEY_LANES: tl.constexpr, LANES: tl.constexpr):
    """The program's row, its keys and channels, and each channel's horizon."""
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(inner, LANES)
    i = (program % tiles * LANES + tl.arange(0, LANES))[None, :]
    horizon = tl.zeros((1, LANES), tl.float64)
    for head in tl.static_range(HEADS):
        horizon = tl.where(i % HEADS == head, tl.full((1, LANES), HORIZONS[head], tl.float64), horizon)
    return program // tiles, tl.arange(0, KEY_LANES)[:, None], i, horizon


@triton.jit
def _timing(real, opens, gaps, rows, row, t):
    """Whether a sample is real, whether it opens a stream, and its gap. `rows` has the three tensors' strides."""
    t += tl.zeros((1, 1), tl.int64)  # Triton's interpreter cannot join a scalar condition to a block's
    live = t >= 0 if real is None else tl.load(real + row * rows[0] + t) != 0
    opening = t < 0 if opens is None else tl.load(opens + row * rows[1] + t) != 0
    return live, opening, live.to(tl.float64) if gaps is None else tl.load(gaps + row * rows[2] + t, live, 0.0)


@triton.jit
def _inputs(position, live, j, i, inner, KEYS: tl.constexpr, ORDER: tl.constexpr, HEADS: tl.constexpr):
    """At a position of `mixed`: the value before its silu, the unit key, its scale, and ``1 + pace``, free and held."""
    value = tl.load(position + i, live & (i < inner), 0.0)
    key = tl.load(position + inner + KEYS * ORDER + j, live & (j < KEYS), 0.0)
    scale = 1 / tl.sqrt(tl.sum(key * key) + KEY_FLOOR)
    free = 1 + tl.load(position + inner + KEYS * ORDER + KEYS + i % HEADS, live & (i < inner), 0.0).to(tl.float64)
    return value, key * scale, scale, free, tl.where(free < 0, 0.0, tl.where(free > FASTEST, FASTEST, free))


@triton.jit
def _half_rate(duration, past, horizon, real: tl.constexpr):
    """``b``, and the span that the duration is weighed against."""
    span = tl.where(1 + past > horizon, horizon, 1 + past)
    return duration.to(real) / (2 * (duration + span).to(real)), span


@triton.jit
def _sweep(c, sigma, b, n: tl.constexpr):
    """``change[n]``, and the next sigma."""
    root: tl.constexpr = (2 * n + 1) ** 0.5
    change = ((n + 1) * c + root * sigma) * (1 / (1 + b * (n + 1)))
    return change, sigma + root * (c - b * change)


@triton.jit
def _step(
    c, past, position, live, opening, gap, j, i, horizon, inner,
    KEYS: tl.constexpr, ORDER: tl.constexpr, HEADS: tl.constexpr,
):  # fmt: skip
    """The coefficients and the history after a sample, and its written value."""
    value, key, _, _, v = _inputs(position, live, j, i, inner, KEYS, ORDER, HEADS)
    written, past, duration = value * tl.sigmoid(value), tl.where(opening, 0.0, past), gap * v * (1 + v) / 2
    b, _ = _half_rate(duration, past, horizon, value.dtype)
    sigma, after = -key * written, ()
    for n in tl.static_range(ORDER):
        before = tl.where(opening, 0.0, c[n])
        change, sigma = _sweep(before, sigma, b, n)
        after += (before - 2 * b * change,)  # type: ignore[assignment]
    return after, past + duration, written


@triton.jit
def _read(c, queries, live, j, KEYS: tl.constexpr, ORDER: tl.constexpr):
    total = tl.zeros_like(c[0])
    for n in tl.static_range(ORDER):
        total += c[n] * tl.load(queries + j * ORDER + n, live & (j < KEYS), 0.0)
    return tl.sum(total, 0)[None, :]


@triton.jit
def _load(first, stride, wanted, ORDER: tl.constexpr):
    c = ()
    for n in tl.static_range(ORDER):
        c += (tl.load(first + n * stride, wanted, 0.0),)  # type: ignore[assignment]
    return c


@triton.jit
def _store(first, stride, wanted, c, ORDER: tl.constexpr):
    for n in tl.static_range(ORDER):
        tl.store(first + n * stride, c[n], wanted)


@triton.jit(do_not_specialize=["length", "real_row", "opens_row", "gaps_row"])
def forward(
    mixed, signals, skip, coefficients, history, real, opens, gaps, y, next_coefficients, next_history,
    real_row, opens_row, gaps_row, length, inner, HORIZONS: tl.constexpr, KEYS: tl.constexpr, ORDER: tl.constexpr,
    HEADS: tl.constexpr, KEY_LANES: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    row, j, i, horizon = _place(inner, HORIZONS, HEADS, KEY_LANES, LANES)
    carried, held = (row * KEYS + j) * ORDER * inner + i, (j < KEYS) & (i < inner)
    c, past = _load(coefficients + carried, inner, held, ORDER), tl.load(history + row * HEADS + i % HEADS)
    skipped = tl.load(skip + i, i < inner, 0.0)
    for t in range(length):
        place = row * length + t
        position = mixed + place * (inner + KEYS * ORDER + KEYS + HEADS)
        live, opening, gap = _timing(real, opens, gaps, (real_row, opens_row, gaps_row), row, t)
        c, past, written = _step(c, past, position, live, opening, gap, j, i, horizon, inner, KEYS, ORDER, HEADS)
        gate = tl.load(signals + (2 * place + 1) * inner + i, live & (i < inner), 0.0).to(written.dtype)
        passed = _read(c, position + inner, live, j, KEYS, ORDER) + skipped * written
        tl.store(y + place * inner + i, tl.where(live, passed * gate * tl.sigmoid(gate), 0.0), i < inner)
    _store(next_coefficients + carried, inner, held, c, ORDER)
    tl.store(next_history + row * HEADS + i, past, i < HEADS)


@triton.jit
def _silu_and_slope(x):
    share = tl.sigmoid(x)
    return x * share, share + x * share * (1 - share)


@triton.jit(do_not_specialize=["length", "reach", "real_row", "opens_row", "gaps_row"])
def adjoint(
    mixed, signals, skip, coefficients, history, real, opens, gaps, grad_y, grad_next_coefficients, grad_next_history,
    grad_mixed, grad_signals, grad_paces, grad_shared, grad_skip, grad_coefficients, grad_history, scratch, pasts,
    real_row, opens_row, gaps_row, length, reach, inner, HORIZONS: tl.constexpr, KEYS: tl.constexpr,
    ORDER: tl.constexpr, HEADS: tl.constexpr, KEY_LANES: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """`scratch` and `pasts` have, for each program, a slot for each stretch and then one for each sample of one."""
    row, j, i, horizon = _place(inner, HORIZONS, HEADS, KEY_LANES, LANES)
    program, stretches, rows = tl.program_id(0).to(tl.int64), tl.cdiv(length, reach), (real_row, opens_row, gaps_row)
    carried, held = (row * KEYS + j) * ORDER * inner + i, (j < KEYS) & (i < inner)
    width, block = inner + KEYS * ORDER + KEYS + HEADS, KEY_LANES * LANES
    scratch += program * (stretches + reach) * ORDER * block + j * LANES + i % LANES
    pasts += program * (stretches + reach) * LANES + i % LANES

    c, past = _load(coefficients + carried, inner, held, ORDER), tl.load(history + row * HEADS + i % HEADS)
    for stretch in range(stretches):
        _store(scratch + stretch * ORDER * block, block, held, c, ORDER)
        tl.store(pasts + stretch * LANES, past)
        for t in range(stretch * reach, tl.minimum(stretch + 1, stretches - 1) * reach):
            live, opening, gap = _timing(real, opens, gaps, rows, row, t)
            position = mixed + (row * length + t) * width
            c, past, _ = _step(c, past, position, live, opening, gap, j, i, horizon, inner, KEYS, ORDER, HEADS)

    owed = _load(grad_next_coefficients + carried, inner, held, ORDER)
    grad_past = tl.load(grad_next_history + row * HEADS + i, i < HEADS, 0.0)
    skipped = tl.load(skip + i, i < inner, 0.0)
    grad_skipped = tl.zeros_like(skipped)
    for turn in range(stretches):
        stretch = stretches - 1 - turn
        begin = stretch * reach
        steps = tl.minimum(reach, length - begin)
        tl.debug_barrier()  # a slot may be written and read by different threads
        c, past = _load(scratch + stretch * ORDER * block, block, held, ORDER), tl.load(pasts + stretch * LANES)
        for k in range(steps):
            _store(scratch + (stretches + k) * ORDER * block, block, held, c, ORDER)
            tl.store(pasts + (stretches + k) * LANES, past)
            live, opening, gap = _timing(real, opens, gaps, rows, row, begin + k)
            position = mixed + (row * length + begin + k) * width
            c, past, _ = _step(c, past, position, live, opening, gap, j, i, horizon, inner, KEYS, ORDER, HEADS)
        tl.debug_barrier()

        for back in range(steps):
            k = steps - 1 - back
            place, slot = row * length + begin + k, stretches + k
            position = mixed + place * width
            shared = grad_shared + (program * length + begin + k) * (KEYS * ORDER + KEYS + 1)
            live, opening, gap = _timing(real, opens, gaps, rows, row, begin + k)
            value, key, scale, free, v = _inputs(position, live, j, i, inner, KEYS, ORDER, HEADS)
            earlier = _load(scratch + slot * ORDER * block, block, held, ORDER)
            past, duration = tl.where(opening, 0.0, tl.load(pasts + slot * LANES)), gap * v * (1 + v) / 2
            b, span = _half_rate(duration, past, horizon, value.dtype)

            written, value_slope = _silu_and_slope(value)
            gate = tl.load(signals + (2 * place + 1) * inner + i, live & (i < inner), 0.0).to(value.dtype)
            opened, gate_slope = _silu_and_slope(gate)
            given = tl.load(grad_y + place * inner + i, live & (i < inner), 0.0)
            passed = _read(c, position + inner, live, j, KEYS, ORDER) + skipped * written
            grad_gate, grad_read = tl.where(live, given * passed * gate_slope, 0.0), given * opened
            tl.store(grad_signals + (2 * place + 1) * inner + i, grad_gate, i < inner)
            grad_skipped += grad_read * written

            sigma, change, grad_b, still_owed = tl.zeros_like(c[0]), tl.zeros_like(c[0]), tl.zeros_like(c[0]), ()
            for n in tl.static_range(ORDER - 1, -1, -1):
                grad_query = tl.sum(tl.where(live & held, c[n] * grad_read, 0.0), 1)[:, None]
                tl.store(shared + j * ORDER + n, grad_query, j < KEYS)
                grad_c = owed[n] + grad_read * tl.load(position + inner + j * ORDER + n, live & (j < KEYS), 0.0)
                change, sigma = _sweep(grad_c, sigma, b, n)
                grad_b -= change * (c[n] + tl.where(opening, 0.0, earlier[n]))
                grad_before = tl.where(opening, 0.0, grad_c - 2 * b * change)
                still_owed = (grad_before,) + still_owed  # type: ignore[assignment]  # noqa: RUF005
            c, owed = earlier, still_owed

            grad_u = tl.where(live & held, 2 * b * change, 0.0)
            grad_value = (tl.sum(grad_u * key, 0)[None, :] + grad_read * skipped) * value_slope
            tl.store(grad_mixed + place * width + i, grad_value, i < inner)
            grad_key = tl.sum(grad_u * written, 1)[:, None]
            tl.store(shared + KEYS * ORDER + j, scale * (grad_key - key * tl.sum(grad_key * key)), j < KEYS)

            grad_half = tl.sum(tl.where(live & held, grad_b + 2 * change * key * written, 0.0), 0)[None, :]
            total = (duration + span).to(value.dtype)
            common = (grad_half / total / (2 * total)).to(tl.float64)
            grad_duration = tl.where(live, grad_past + common * span, 0.0)
            grad_pace = tl.where(v == free, grad_duration * gap * (v + 0.5), 0.0)
            tl.store(grad_paces + place * inner + i, grad_pace, i < inner)
            tl.store(shared + KEYS * ORDER + KEYS, tl.sum(grad_duration * v * (1 + v) / 2))
            grad_past -= tl.where(live & (1 + past <= horizon), common * duration, 0.0)
            grad_past = tl.where(opening, 0.0, grad_past)

    _store(grad_coefficients + carried, inner, held, owed, ORDER)
    tl.store(grad_history + row * inner + i, grad_past, i < inner)
    tl.store(grad_skip + row * inner + i, grad_skipped, i < inner)
