"""The four-number recurrence and its adjoint, fused, in O(order) per step.

With ``s = a + b = p + q`` and ``e_i = 1 / (1 + b i)``, one step is

    sigma_1     = -(p f + q f') / s
    sigma_(i+1) = (1 - b B_i^2 e_i) sigma_i + B_i e_i c_i
    c_i        -= s e_i (i c_i + B_i sigma_i)

The middle line chains affine maps, so it is an associative scan over ``i``. The adjoint is the same
step with ``i`` and time both running backwards and sigma started at zero; the sigma that comes out,
times ``p`` and ``q``, is the gradient of the step's two samples.

Layout. One program runs one chunk of time of one sequence, with a coefficient in each of `LANES`
lanes, held in registers as a compensated sum ``high + low``. Lanes past the order have
``i = B_i = 0``, and pass sigma on. `carry` and `final` are (chunks, sequences, 2 order + 1), and
`growth` is (1 or batch, length), or None for an even clock. Every offset is 64-bit.

The growth's gradient is as in `numba.kernels`. For it, a forward run keeps what multiplies ``s`` in the
last line as `changes` (sequences, length, order), and the adjoint leaves the formula's three `sums`
(sequences, length, 3).
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import triton
import triton.language as tl

from hippo_torch._common import schemes

START = tl.constexpr(schemes.START)
RESET = tl.constexpr(schemes.RESET)
INFINITY = tl.constexpr(float("inf"))


@triton.jit
def compose(gain, shift, early_gain, early_shift, next_gain, next_shift, next_early_gain, next_early_shift):
    """Join two runs of maps ``sigma -> gain sigma + shift``; ``early`` is a run without its last map."""
    return (
        gain * next_gain,
        shift * next_gain + next_shift,
        gain * next_early_gain,
        shift * next_early_gain + next_early_shift,
    )


@triton.jit
def _divide(numerator, denominator):
    """Rounded to nearest. In float32, ``/`` may be 2 ulp off, and the scan would multiply that by the order."""
    if denominator.dtype == tl.float32:
        return tl.div_rn(numerator + tl.zeros_like(denominator), denominator)
    else:
        return numerator / denominator


@triton.jit
def _step(high, low, degree, root, b, s, sigma):
    """The state after a step; and in each lane its change over ``s``, and the sigma that leaves if none came in."""
    c, e = high + low, _divide(1.0, 1.0 + b * degree)
    nothing = tl.zeros_like(c)
    maps = 1.0 - b * root * root * e, root * e * c, nothing + 1.0, nothing
    _, leaving, gain, shift = tl.associative_scan(maps, 0, compose)
    change = e * (degree * c + root * (gain * sigma + shift))
    rest = low - s * change
    after = high + rest
    moved = after - high
    return after, (high - (after - moved)) + (rest - moved), change, leaving


@triton.jit
def _growth(growth, offset, position, due, real: tl.constexpr):
    """The growth at one sample: from the table, or from its `position` on an even clock."""
    if growth is None:
        later = _divide(1.0, tl.maximum(position - 1, 1).to(real))
        return tl.where(position == 0, START, tl.where(position == 1, INFINITY, later))
    else:
        return tl.load(growth + offset, due, 0.0)


@triton.jit(do_not_specialize=["seen", "length", "size", "sequences", "channels"])
def run(
    x,
    states,
    carry,
    final,
    growth,
    changes,
    sums,
    x_row,
    x_time,
    x_channel,
    states_row,
    states_time,
    states_channel,
    states_order,
    carry_chunk,
    growth_row,
    seen,
    length,
    size,
    sequences,
    channels,
    order,
    B_L: tl.constexpr,
    B_R: tl.constexpr,
    P_L: tl.constexpr,
    P_R: tl.constexpr,
    Q_L: tl.constexpr,
    Q_R: tl.constexpr,
    LANES: tl.constexpr,
    BACKWARDS: tl.constexpr,
):
    """Run each chunk of `size` samples from its own `carry`; `B_L ... Q_R` are the scheme's rule.

    Forwards, `x` and `carry` are read, and `states` (or None) and `final` written. `BACKWARDS`, all
    hold gradients: `states` and `carry` are read, and `x` and `final` written. The last slot of
    `final` is then what the chunk owes to the sample before it.
    """
    real: tl.constexpr = final.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    chunk, sequence = program // sequences, program % sequences
    row, channel, start = sequence // channels, sequence % channels, chunk * size
    steps = tl.minimum(size, length - start)
    direction: tl.constexpr = -1 if BACKWARDS else 1
    k = start + steps - 1 if BACKWARDS else start

    i = LANES - 1 - tl.arange(0, LANES) if BACKWARDS else tl.arange(0, LANES)
    live = i < order
    degree = tl.where(live, i + 1, 0).to(real)
    root = tl.sqrt(tl.where(live, 2 * i + 1, 0).to(tl.float64)).to(real)

    x += row * x_row + channel * x_channel
    carry += chunk * carry_chunk + sequence * (2 * order + 1)
    final += program * (2 * order + 1)
    if states is not None:
        states += row * states_row + channel * states_channel + i.to(tl.int64) * states_order
    high = tl.load(carry + i, live, 0.0)
    # What a step reads is loaded a step ahead, off the serial chain.
    coming_growth = _growth(growth, row * growth_row + k, seen + k, steps > 0, real)
    if BACKWARDS:
        low = tl.zeros_like(high)
        owed = low + tl.load(carry + 2 * order, start + steps == length, 0.0)
        if states is not None:
            coming = tl.load(states + k * states_time, live, 0.0).to(real)
    else:
        low = tl.load(carry + order + i, live, 0.0)
        f = tl.where(start > 0, tl.load(x + (k - 1) * x_time, start > 0, 0.0).to(real), tl.load(carry + 2 * order))
        coming = tl.load(x + k * x_time).to(real)

    for n in range(steps):
        step, following, more = coming_growth, k + direction, n + 1 < steps
        coming_growth = _growth(growth, row * growth_row + following, seen + following, more, real)
        left = tl.where((step < 0) | (step == INFINITY), 0.0, step)
        right = tl.where(step == INFINITY, 1.0, _divide(left, 1.0 + left))
        b, p, q = B_L * left + B_R * right, P_L * left + P_R * right, Q_L * left + Q_R * right
        place = sequence * length + k
        if BACKWARDS:
            if states is not None:
                low += coming
                coming = tl.load(states + following * states_time, i < tl.where(more, order, 0), 0.0).to(real)
            c = high + low
            high, low = tl.where(step == RESET, 0.0, high), tl.where(step == RESET, 0.0, low)
            high, low, change, sigma = _step(high, low, degree, root, b, p + q, 0.0)
            tl.store(x + k * x_time + 0 * i, owed + q * sigma + tl.where(step < 0, c, 0.0), i == 0)
            owed = p * sigma
            if changes is not None:
                earlier = tl.load(changes + place * order + i, live, 0.0)
                tl.store(sums + 3 * place, tl.sum(c * earlier))
                tl.store(sums + 3 * place + 1, tl.sum(change * earlier))
                tl.store(sums + 3 * place + 2 + 0 * i, sigma, i == 0)
        else:
            sample = coming
            coming = tl.load(x + following * x_time, more, 0.0).to(real)
            # Chosen, not multiplied by zero: a NaN before a reset must stay there.
            sigma = tl.where(p + q == 0, 0.0, -_divide(p * f + q * sample, tl.where(p + q == 0, 1.0, p + q)))
            high, low = tl.where(step == RESET, 0.0, high), tl.where(step == RESET, 0.0, low)
            low += tl.where(i == 0, tl.where(step < 0, sample, 0.0), 0.0)
            high, low, change, _ = _step(high, low, degree, root, b, p + q, sigma)
            if states is not None:
                tl.store(states + k * states_time, high.to(states.dtype.element_ty), live)
            if changes is not None:
                tl.store(changes + place * order + i, change, live)
            f = sample
        k = following

    tl.store(final + i, high, live)
    tl.store(final + order + i, high if BACKWARDS else low, live)
    tl.store(final + 2 * order + 0 * i, owed if BACKWARDS else f, i == 0)
