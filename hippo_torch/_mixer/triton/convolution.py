"""The causal depthwise convolution of values and controls, and its adjoint, parallel over time.

    y[t] = bias + sum over k of weight[k] x[the real sample that lies TAPS - 1 - k before t]

Layout. All tensors are contiguous, and shaped as in `Call`. A program takes `STEPS` positions of `LANES` channels of
one row. Positions below zero count from the end of `recent`, and position `length` stands for the next `recent`.
`previous` and `following` (1 or batch, length + 1) link the real samples of a stream, or are None if all are adjacent.
`following` starts at position -1, and a link that leads nowhere is ``-TAPS`` or ``length + 1``.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import triton
import triton.language as tl


@triton.jit
def _place(length, mixed, TAPS: tl.constexpr, STEPS: tl.constexpr, LANES: tl.constexpr):
    """The program's row, its block of time counted over all rows, its positions from zero, and its channels."""
    program, tiles, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(mixed, LANES), tl.cdiv(length + TAPS, STEPS)
    block = program // tiles
    positions = block % blocks * STEPS + tl.arange(0, STEPS)
    return block // blocks, block, positions[:, None], (program % tiles * LANES + tl.arange(0, LANES))[None, :]


@triton.jit
def _samples(signals, controls, recent, row, t, i, wanted, length, inner, mixed, TAPS: tl.constexpr):
    real: tl.constexpr = recent.dtype.element_ty
    wanted, place = wanted & (t > -TAPS) & (t < length) & (i < mixed), row * length + t
    x = tl.load(recent + (row * (TAPS - 1) + TAPS - 1 + t) * mixed + i, wanted & (t < 0), 0.0)
    x += tl.load(signals + place * 2 * inner + i, wanted & (t >= 0) & (i < inner), 0.0).to(real)
    return x + tl.load(controls + place * (mixed - inner) + i - inner, wanted & (t >= 0) & (i >= inner), 0.0).to(real)


@triton.jit(do_not_specialize=["length", "links_row"])
def forward(
    signals, controls, recent, weight, bias, previous, y, next_recent, links_row, length, inner, mixed,
    TAPS: tl.constexpr, STEPS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    row, _, t, i = _place(length, mixed, TAPS, STEPS, LANES)
    source, total = t, tl.zeros((STEPS, LANES), y.dtype.element_ty) + tl.load(bias + i, i < mixed, 0.0)
    for back in tl.static_range(TAPS):
        x = _samples(signals, controls, recent, row, source, i, t <= length, length, inner, mixed, TAPS)
        total += x * tl.load(weight + (TAPS - 1 - back) * mixed + i, i < mixed, 0.0)
        if back > 0:
            slot = row * (TAPS - 1) + TAPS - 1 - back + 0 * t
            tl.store(next_recent + slot * mixed + i, x, (t == length) & (i < mixed))
        if previous is None:
            source -= 1
        else:
            source = tl.load(previous + row * links_row + source, (source >= 0) & (source <= length), source - 1)
    tl.store(y + (row * length + t) * mixed + i, total, (t < length) & (i < mixed))


@triton.jit(do_not_specialize=["length", "links_row", "real_row"])
def adjoint(
    signals, controls, recent, weight, real, following, grad_y, grad_next_recent, grad_signals, grad_controls,
    grad_recent, grad_weights, real_row, links_row, length, inner, mixed,
    TAPS: tl.constexpr, STEPS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """`grad_y` is zero at padding. `grad_weights` is (blocks, TAPS + 1, mixed), and its last tap is the bias."""
    row, block, t, i = _place(length, mixed, TAPS, STEPS, LANES)
    t -= TAPS - 1
    wanted = t < length
    if real is not None:
        wanted &= (t < 0) | (tl.load(real + row * real_row + t, wanted & (t >= 0), 0) != 0)
    x = _samples(signals, controls, recent, row, t, i, wanted, length, inner, mixed, TAPS)
    target, total = tl.where(wanted, t, length + 1), tl.zeros_like(x)
    for ahead in tl.static_range(TAPS):
        reached = (target >= 0) & (target < length) & (i < mixed)
        given = tl.load(grad_y + (row * length + target) * mixed + i, reached, 0.0)
        total += given * tl.load(weight + (TAPS - 1 - ahead) * mixed + i, i < mixed, 0.0)
        sums = grad_weights + block * (TAPS + 1) * mixed + i
        tl.store(sums + (TAPS - 1 - ahead) * mixed, tl.sum(tl.where(reached, given * x, 0.0), 0)[None, :], i < mixed)
        if ahead == 0:
            tl.store(sums + TAPS * mixed, tl.sum(given, 0)[None, :], i < mixed)
        else:
            slot = row * (TAPS - 1) + TAPS - 1 - ahead + 0 * t
            total += tl.load(grad_next_recent + slot * mixed + i, (target == length) & (i < mixed), 0.0)
        if following is None:
            target += 1
        else:
            target = tl.load(following + row * links_row + target + 1, (target >= -1) & (target < length), target + 1)

    place, inside = row * length + t, (t >= 0) & (t < length)
    tl.store(grad_recent + (row * (TAPS - 1) + TAPS - 1 + t) * mixed + i, total, (t < 0) & (i < mixed))
    tl.store(grad_signals + place * 2 * inner + i, total, inside & (i < inner))
    tl.store(grad_controls + place * (mixed - inner) + i - inner, total, inside & (i >= inner) & (i < mixed))
