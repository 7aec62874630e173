"""From convolved controls to unit keys and each head's steps, and the adjoint, for the rows ``first <= row < stop``.

    v = clamp(1 + pace, 0, FASTEST),   duration = gap v (1 + v) / 2,   window = min(1 + history, horizon)
    b = duration / (2 (duration + window))

Layout. `controls` is as in `Call`. `half_rates` (batch, length, heads + LANES) repeats the heads' ``b``, so that any
`LANES` adjacent channels find theirs side by side. `histories` (batch, length, heads) is the history before each
sample.
"""

import math

from hippo_torch._mixer.call import FASTEST, KEY_FLOOR
from hippo_torch._mixer.numba.loops import at
from hippo_torch._numba.jit import inlined
from hippo_torch._numba.kinds import Doubles1, Doubles2, Doubles3, Flags2, Floats3


def forward(
    controls: Floats3, horizons: Doubles1, real: Flags2, starts_stream: Flags2, gaps: Doubles2, history: Doubles2,
    unit_keys: Floats3, half_rates: Floats3, histories: Doubles3, first: int, stop: int,
) -> None:  # fmt: skip
    """Advances `history` in place."""
    heads = len(horizons)
    keys = unit_keys.shape[2]
    paces = controls.shape[2] - heads
    for row in range(first, stop):
        for t in range(controls.shape[1]):
            if not at(real, row, t, True):
                continue
            scale = _inverse_length(controls, row, t, paces - keys, paces)
            for j in range(keys):
                unit_keys[row, t, j] = scale * controls[row, t, paces - keys + j]
            opening = at(starts_stream, row, t, False)
            gap = at(gaps, row, t, 1.0)
            for head in range(heads):
                past = 0.0 if opening else history[row, head]
                duration = duration_of(controls[row, t, paces + head], gap)
                half_rates[row, t, head] = half_rate(duration, past, horizons[head])
                histories[row, t, head] = past
                history[row, head] = past + duration
            for lane in range(heads, half_rates.shape[2]):
                half_rates[row, t, lane] = half_rates[row, t, lane - heads]


def adjoint(
    controls: Floats3, horizons: Doubles1, real: Flags2, starts_stream: Flags2, gaps: Doubles2, unit_keys: Floats3,
    histories: Doubles3, grad_half_rates: Floats3, grad_controls: Floats3, grad_history: Doubles2, grad_gaps: Doubles2,
    first: int, stop: int,
) -> None:  # fmt: skip
    """`grad_controls` comes with the gradients of the queries and unit keys. `grad_history` goes back in place."""
    heads = len(horizons)
    keys = unit_keys.shape[2]
    paces = controls.shape[2] - heads
    for row in range(first, stop):
        for t in range(controls.shape[1] - 1, -1, -1):
            if not at(real, row, t, True):
                continue
            scale = _inverse_length(controls, row, t, paces - keys, paces)
            along = 0.0
            for j in range(keys):
                along += unit_keys[row, t, j] * grad_controls[row, t, paces - keys + j]
            for j in range(keys):
                given = grad_controls[row, t, paces - keys + j]
                grad_controls[row, t, paces - keys + j] = scale * (given - along * unit_keys[row, t, j])

            opening = at(starts_stream, row, t, False)
            gap = at(gaps, row, t, 1.0)
            for lane in range(grad_half_rates.shape[2] - 1, heads - 1, -1):
                grad_half_rates[row, t, lane - heads] += grad_half_rates[row, t, lane]
            for head in range(heads):
                unclamped = 1.0 + controls[row, t, paces + head]
                past = histories[row, t, head]
                v = _clamped(unclamped)
                window = _window(past, horizons[head])
                duration = gap * v * (1 + v) / 2
                shared = grad_half_rates[row, t, head] / (2 * (duration + window) * (duration + window))
                grad_duration = grad_history[row, head] + shared * window
                grad_controls[row, t, paces + head] = grad_duration * gap * (v + 0.5) if v == unclamped else 0.0
                grad_gaps[row, t] += grad_duration * v * (1 + v) / 2
                if opening:
                    grad_history[row, head] = 0
                elif 1 + past <= horizons[head]:
                    grad_history[row, head] -= shared * duration


@inlined
def duration_of(pace: float, gap: float) -> float:
    v = _clamped(1.0 + pace)
    return gap * v * (1 + v) / 2


@inlined
def half_rate(duration: float, past: float, horizon: float) -> float:
    return duration / (2 * (duration + _window(past, horizon)))


@inlined
def _inverse_length(controls: Floats3, row: int, t: int, start: int, stop: int) -> float:
    total = KEY_FLOOR
    for j in range(start, stop):
        total += controls[row, t, j] * controls[row, t, j]
    return 1 / math.sqrt(total)


@inlined
def _clamped(v: float) -> float:
    """A NaN stays one."""
    if v < 0:
        return 0.0
    return FASTEST if v > FASTEST else v


@inlined
def _window(past: float, horizon: float) -> float:
    return horizon if 1 + past > horizon else 1 + past
