"""The clock and the memory for a call of one position, with no products.

    c' = a step of LegS at the head's rate, on key * value;   read = sum over j and n of query[j, n] c'[j, n]

Layout. A program takes `LANES` adjacent channels of one row, `KEY_LANES` keys at a time, and reads and writes each
coefficient once. `values` and `reads` are (batch, HEADS, CHANNELS), and `controls` are the convolved ones.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.call import Call
from hippo_torch._mixer.triton.formulas import duration_of, flag, horizon_of, key_scale, substitute, window_of
from hippo_torch._mixer.triton.sizes import Sizes, blocks, optional, power_of_two

_LANES = 32
_BLOCK = 8  # the coefficients whose loads are in flight together


@triton.jit(do_not_specialize=["real", "real_row", "starts_stream", "starts_row", "gaps", "gaps_row"])
def _step(
    values, controls, coefficients, histories, real, real_row, starts_stream, starts_row, gaps, gaps_row, reads,
    next_coefficients, next_histories, HORIZONS: tl.constexpr, HEADS: tl.constexpr, INNER: tl.constexpr,
    KEYS: tl.constexpr, ORDER: tl.constexpr, CONTROLS: tl.constexpr, ALL_KEYS: tl.constexpr, KEY_LANES: tl.constexpr,
    BLOCK: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    tiles: tl.constexpr = (INNER + LANES - 1) // LANES
    row = (tl.program_id(0) // tiles).to(tl.int64)
    i = (tl.program_id(0) % tiles * LANES + tl.arange(0, LANES))[None, :]
    head = i % HEADS
    by_head = row * INNER + head * (INNER // HEADS) + i // HEADS
    controls += row * CONTROLS
    t = tl.zeros((1, 1), tl.int64)

    goes_on = ~flag(starts_stream, starts_row, row, t, t == 0, False)
    pace = tl.load(controls + CONTROLS - HEADS + head)
    duration, _, _ = duration_of(pace, gaps, gaps_row, row, t, flag(real, real_row, row, t, t == 0, True))
    history = tl.where(goes_on, tl.load(histories + row * HEADS + head), 0.0)
    rate = (duration / (duration + window_of(history, horizon_of(head, HORIZONS, HEADS)))).to(pace.dtype)
    tl.store(next_histories + row * HEADS + i, history + duration, i < HEADS)

    every_key = tl.load(controls + KEYS * ORDER + tl.arange(0, ALL_KEYS), tl.arange(0, ALL_KEYS) < KEYS, 0.0)
    value = tl.load(values + by_head, i < INNER, 0.0) * key_scale(tl.sum(every_key * every_key))
    total = tl.zeros((KEY_LANES, LANES), pace.dtype)
    for first_key in range(0, KEYS, KEY_LANES):
        j = (first_key + tl.arange(0, KEY_LANES))[:, None]
        sigma = -tl.load(controls + KEYS * ORDER + j, j < KEYS, 0.0) * value
        for first in range(0, ORDER, BLOCK):
            place = ((row * KEYS + j) * ORDER + first) * INNER + i
            c = ()
            for k in tl.static_range(BLOCK):
                wanted = (j < KEYS) & (j * 0 + first + k < ORDER) & (i < INNER)
                c += (tl.load(coefficients + place + k * INNER, wanted & goes_on, 0.0),)  # type: ignore[assignment]
            for k in tl.static_range(BLOCK):
                asked = (j < KEYS) & (j * 0 + first + k < ORDER)
                slope, sigma = substitute(c[k], sigma, rate, first + k)
                after = c[k] - rate * slope
                tl.store(next_coefficients + place + k * INNER, after, asked & (i < INNER))
                total += after * tl.load(controls + j * ORDER + first + k, asked, 0.0)
    tl.store(reads + by_head, tl.sum(total, 0)[None, :], i < INNER)


def forward(sizes: Sizes, call: Call, values: Tensor, controls: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reads, the next coefficients and the next history."""
    results = torch.empty_like(values), torch.empty_like(call.coefficients), torch.empty_like(call.history)
    real = optional(call.real, torch.bool, values.device)
    starts_stream = optional(call.starts_stream, torch.bool, values.device)
    gaps = optional(call.gaps, torch.float64, values.device)
    all_keys = power_of_two(sizes.keys)
    key_lanes = min(all_keys, 8)
    tiling = {"ALL_KEYS": all_keys, "KEY_LANES": key_lanes, "BLOCK": min(sizes.order, _BLOCK), "LANES": _LANES}
    inputs = values, controls, call.coefficients, call.history, *real, *starts_stream, *gaps
    sizes.launch(_step, sizes.batch * blocks(sizes.inner, _LANES), *inputs, *results, warps=key_lanes, **tiling)
    return results
