"""`legs`: check a call, bring it to the canonical layout, run it, and put the result back in shape."""

from typing import TYPE_CHECKING, Literal, TypedDict, overload

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._backends.base import Plan, working_dtype
from hippo_torch._backends.dense import unrolled
from hippo_torch._calls import checks
from hippo_torch._calls.checks import Layout, Values
from hippo_torch._math import legendre
from hippo_torch._ops import recurrence as ops
from hippo_torch._ops import timeline
from hippo_torch.state import LegSState, with_precision

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _Options(TypedDict, total=False):
    times: Values | None
    lengths: Values | None
    mask: Values | None
    initial_slope: Values | None
    state: LegSState | None
    batch_first: bool
    return_sequences: bool
    backend: str


@overload
def legs(
    x: Tensor, order: int, method: str = ..., *, return_state: Literal[False] = ..., **options: "Unpack[_Options]"
) -> Tensor: ...
@overload
def legs(
    x: Tensor, order: int, method: str = ..., *, return_state: Literal[True], **options: "Unpack[_Options]"
) -> tuple[Tensor, LegSState]: ...
@overload
def legs(
    x: Tensor, order: int, method: str = ..., *, return_state: bool, **options: "Unpack[_Options]"
) -> Tensor | tuple[Tensor, LegSState]: ...
def legs(
    x: Tensor,
    order: int,
    method: str = "bilinear",
    *,
    state: LegSState | None = None,
    times: Values | None = None,
    lengths: Values | None = None,
    mask: Values | None = None,
    initial_slope: Values | None = None,
    return_state: bool = False,
    batch_first: bool = True,
    return_sequences: bool = True,
    backend: str = "auto",
) -> Tensor | tuple[Tensor, LegSState]:
    """Compress the history of `x`, at each sample, into `order` Legendre coefficients.

    Solves ``c' = (B f - A c) / t`` from ``c(0) = f(0) e_1``. State ``k`` has seen samples ``0 ... k``.

    Args:
        x: (batch, length, *channels), or (length,) for one signal.
        order: the number of coefficients, from 1 to 4096.
        method: "bilinear", "foh", "zoh", "approx_bilinear", "backward_euler" or "forward_euler".
        state: where an earlier call left off; None starts a stream.
        times: non-decreasing stamps, (length,) or (batch, length). Without them, samples are evenly spaced.
        lengths: (batch,), the number of real samples at the start of each row.
        mask: (batch, length), true for a real sample. Any other is as if absent, and its output
            repeats the state before it (zeros before the first real sample).
        initial_slope: ``f'(0)`` per sample or per unit of `times`, broadcast to (batch, *channels),
            for "bilinear" and "forward_euler". It makes them exact on a line.
        return_state: also return the `LegSState` to resume from.
        batch_first: if false, length comes before batch in `x`, `times`, `mask` and the result.
        return_sequences: if false, return the last state alone.
        backend: "auto", "dense", "numba" or "triton".

    Returns:
        (batch, length, *channels, order), or (batch, *channels, order) for the last state, in the
        dtype of `x`; and the state, if asked for.
    """
    order = checks.order(order)
    scheme = checks.scheme(method, order, backend)
    x = checks.real_tensor("x", x)
    layout, dtype = checks.layout(x, batch_first), working_dtype(x.dtype)
    samples = x.reshape(*layout.axes(layout.batch, layout.length), layout.channels)

    seen: int | None = 0
    carry = count = span = slope = None
    if state is not None:
        checks.state(state, method, order, layout, x.device, times is not None)
        carry = with_precision(state._carry, dtype).reshape(layout.batch, layout.channels, 2 * order + 1)
        seen, count, span, slope = state._seen, state._count, state._span, state._slope
    if initial_slope is not None:
        slope = checks.slope(initial_slope, scheme, layout, x.device, dtype)
    holes = mask is not None or lengths is not None
    irregular = holes or times is not None or seen is None
    plain = not irregular and state is None and slope is None
    checks.headroom(scheme, order, x.dtype, layout.length if plain and not return_sequences else None)

    if _exporting_to_onnx():
        if not plain or return_state:
            raise NotImplementedError(
                "ONNX export covers whole, evenly spaced sequences: no state, times, mask or slope"
            )
        plan = Plan(scheme, order, int(layout.length), False, 0)
        result = unrolled.forward(plan, layout.swap(samples), return_sequences)
        return (
            layout.swap(result).reshape(*x.shape, order) if return_sequences else result.reshape(*layout.shape, order)
        )

    if plain and not (return_sequences or return_state):
        last = ops.last_state(layout.swap(samples), order, method, backend)
        if last is not None:
            return last.view(*layout.shape, order)

    growth = None
    if irregular or slope is not None:
        clock = _advance_clock(layout, times, mask, lengths, seen, count, span)
    if irregular:
        growth, count = clock.growth, clock.total
    if times is not None:
        seen, span = None, clock.span
    if holes:
        samples = _fill_holes(layout, samples, carry, clock.source)
    if slope is not None:
        # Step 0 has a = 0, so the slope's term may join the state at any time before it, and be
        # taken off again from the outputs that precede it.
        term = _slope_term(layout, slope.to(dtype) * scheme.slope_weight, clock.first_step, order)
        carry = pad(term, (0, order + 1)) + (0 if carry is None else carry)

    settings = ops.Settings(seen, order, method, backend, layout.time_first, return_sequences, False)
    result, carry = ops.recurrence(samples, carry, growth, settings)

    if return_sequences and slope is not None:
        early = (clock.growth.isinf().cumsum(1) == 0).to(x.device)[..., None, None]
        result = (result - layout.swap(early * term.unsqueeze(1))).to(x.dtype).contiguous()
    if return_sequences:
        result = result.view(*x.shape, order)
    else:
        result = (
            carry[..., :order].to(x.dtype, memory_format=torch.contiguous_format, copy=True).view(*layout.shape, order)
        )
    if not return_state:
        return result
    if slope is not None and not ops.observed() and (clock.span[:, 1] > clock.span[:, 0]).all():
        slope = None  # every row is past step 0
    seen = None if irregular or seen is None else seen + layout.length
    return result, LegSState(method, carry.view(*layout.shape, 2 * order + 1), seen, count, span, slope)


def _exporting_to_onnx() -> bool:
    return bool(torch.compiler.is_compiling() or torch._C._get_tracing_state()) and torch.onnx.is_in_onnx_export()


def _advance_clock(
    layout: Layout,
    times: Values | None,
    mask: Values | None,
    lengths: Values | None,
    seen: int | None,
    count: Tensor | None,
    span: Tensor | None,
) -> timeline.Timeline:
    stamps, where = (None, "") if times is None else checks.times(times, layout)
    return timeline.advance(
        stamps,
        None if mask is None else checks.mask(mask, layout),
        None if lengths is None else checks.lengths(lengths, layout),
        torch.full((1,), seen or 0, dtype=torch.int64, device="cpu") if count is None else count,
        span,
        layout.length,
        where,
    )


def _fill_holes(layout: Layout, samples: Tensor, carry: Tensor | None, source: Tensor) -> Tensor:
    """Each hole repeats the latest real sample. Whatever it held is never read, and gets no gradient."""
    before = samples.new_zeros(layout.batch, 1, layout.channels) if carry is None else carry[..., -1].unsqueeze(1)
    index = source.to(samples.device).unsqueeze(2).expand(layout.batch, -1, layout.channels)
    return layout.swap(torch.cat([before.to(samples.dtype), layout.swap(samples)], 1).gather(1, index))


def _slope_term(layout: Layout, slope: Tensor, first_step: Tensor, order: int) -> Tensor:
    """``t_1 s v``, as (batch, channels, order)."""
    rise = slope.reshape(layout.batch, layout.channels) * first_step.to(slope.dtype).to(slope.device).unsqueeze(1)
    return pad(torch.stack([rise * entry for entry in legendre.LINE_STATE], -1), (0, order))[..., :order]
