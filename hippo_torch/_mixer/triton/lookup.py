"""The queries, the keys and how they match, which all the heads share; and the adjoint.

    key[s]       = raw key[s] / sqrt(|raw key[s]|^2 + KEY_FLOOR)
    probes[t, n] = query[t, :, n] . key[s] for each s of the chunk, and then query[t, :, n] itself

Layout. A program takes `STEPS` positions of one chunk. A key that is not finite is stored as zero, and its position is
marked in `bad`.
"""

# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as the types of arguments, so only constants have them.

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from hippo_torch._mixer.triton.formulas import is_finite, key_scale
from hippo_torch._mixer.triton.sizes import Sizes, power_of_two


@triton.jit
def _keys(
    controls, KEYS: tl.constexpr, ORDER: tl.constexpr, CONTROLS: tl.constexpr, STEPS: tl.constexpr, LANES: tl.constexpr
):
    """The program's positions, counted over all padded rows, the keys' indices, the unit keys and their scales."""
    place = (tl.program_id(0).to(tl.int64) * STEPS + tl.arange(0, STEPS))[:, None]
    j = tl.arange(0, LANES)[None, :]
    raw = tl.load(controls + place * CONTROLS + KEYS * ORDER + j, j < KEYS, 0.0)
    scale = key_scale(tl.sum(raw * raw, 1)[:, None])
    return place, j, raw * scale, scale


@triton.jit
def _forward(
    controls, query, key, bad,
    KEYS: tl.constexpr, ORDER: tl.constexpr, CONTROLS: tl.constexpr, CHUNK: tl.constexpr, STEPS: tl.constexpr,
    LANES: tl.constexpr,
):  # fmt: skip
    place, j, unit, _ = _keys(controls, KEYS, ORDER, CONTROLS, STEPS, LANES)
    finite = is_finite(tl.sum(unit, 1)[:, None])
    tl.store(bad + place, 1, ~finite)
    tl.store(key + (place // CHUNK * KEYS + j) * CHUNK + place % CHUNK, tl.where(finite, unit, 0.0), j < KEYS)
    for n in range(ORDER):
        asked = tl.load(controls + place * CONTROLS + j * ORDER + n, j < KEYS)
        tl.store(query + (place * ORDER + n) * KEYS + j, asked, j < KEYS)


@triton.jit(do_not_specialize=["length"])
def _adjoint(
    controls, grad_probes, grad_query, grad_key, grad_mixed, length,
    KEYS: tl.constexpr, ORDER: tl.constexpr, CONTROLS: tl.constexpr, INNER: tl.constexpr, CHUNK: tl.constexpr,
    STEPS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    place, j, unit, scale = _keys(controls, KEYS, ORDER, CONTROLS, STEPS, LANES)
    padded = tl.cdiv(length, CHUNK) * CHUNK
    t = place % padded
    wanted = (t < length) & (j < KEYS)
    grad_controls = grad_mixed + (place // padded * length + t) * (INNER + CONTROLS) + INNER
    given = tl.load(grad_key + (place // CHUNK * KEYS + j) * CHUNK + place % CHUNK, wanted, 0.0)
    tl.store(grad_controls + KEYS * ORDER + j, scale * (given - unit * tl.sum(given * unit, 1)[:, None]), wanted)
    for n in range(ORDER):
        total = tl.load(grad_query + (place * ORDER + n) * KEYS + j, wanted, 0.0)
        total += tl.load(grad_probes + (place * ORDER + n) * (CHUNK + KEYS) + CHUNK + j, wanted, 0.0)
        tl.store(grad_controls + j * ORDER + n, total, wanted)


class Lookup(NamedTuple):
    query: Tensor  # (chunks, chunk * order, keys)
    key: Tensor  # (chunks, keys, chunk)
    probes: Tensor  # (chunks, chunk * order, chunk + keys)


def forward(sizes: Sizes, controls: Tensor, bad: Tensor) -> Lookup:
    query = controls.new_empty(sizes.chunks, sizes.chunk * sizes.order, sizes.keys)
    key = controls.new_empty(sizes.chunks, sizes.keys, sizes.chunk)
    _launch(sizes, _forward, controls, query, key, bad)
    return Lookup(query, key, torch.cat([torch.bmm(query, key), query], 2))


def adjoint(
    sizes: Sizes, controls: Tensor, lookup: Lookup, grad_probes: Tensor, grad_key: Tensor, grad_mixed: Tensor
) -> None:
    """Fills the queries' and the keys' part of `grad_mixed`. It adds to `grad_key`, which is what the writes gave."""
    grad_matches = grad_probes[..., : sizes.chunk]
    grad_query = torch.bmm(grad_matches, lookup.key.mT)
    grad_key.baddbmm_(lookup.query.mT, grad_matches)
    _launch(sizes, _adjoint, controls, grad_probes, grad_query, grad_key, grad_mixed, sizes.length)


def _launch(sizes: Sizes, kernel: triton.JITFunction, *arguments: Tensor | int) -> None:
    lanes = power_of_two(sizes.keys)
    steps = min(sizes.chunk, 32, max(1, 512 // lanes))
    sizes.launch(kernel, sizes.batch * sizes.padded // steps, *arguments, warps=4, STEPS=steps, LANES=lanes)
