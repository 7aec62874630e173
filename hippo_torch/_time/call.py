"""From a call's `times`, `lengths`, `mask` and `reset` to its `Ticks`, on the host or on a device."""

import torch
from torch import Tensor

from hippo_torch._common import checks, exporting
from hippo_torch._common.checks import Layout, Values
from hippo_torch._common.kernels import HOST
from hippo_torch._common.schemes import Scheme
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import has_tangent, is_traced
from hippo_torch._time import definition, operator, padding, stamps
from hippo_torch._time.checks import warn_of_half_precision
from hippo_torch._time.clock import EVEN, AnyClock, EvenClock, Ticks, Timing, as_tensors

# A four-number step may be 10% off once its growth times the order passes this: see docs/methods.md.
_LONG_GROWTH_BY_ORDER = 1.5


def read_timing(
    layout: Layout,
    times: object,
    lengths: Values | None,
    mask: Values | None,
    reset: Values | None,
    by_channel: bool = False,
) -> Timing:
    """Check the shapes and types. If `by_channel`, the mask may have the whole shape of `x`, and then has 3 axes."""
    if times is None and lengths is None and mask is None and reset is None:
        return EVEN
    given = stamps.read("times", times)
    values = given.times
    where = ""
    if values is not None:
        values, where = _times_in_rows(values, layout)
    return Timing(
        times=values,
        mask=None if mask is None else checks.flags("mask", mask, layout, by_channel),
        lengths=None if lengths is None else checks.lengths(lengths, layout),
        reset=None if reset is None else checks.flags("reset", reset, layout),
        rates=None if given.rates is None else layout.swap(given.rates),
        kind=given.kind,
        where=where,
    )


def check_derivatives(timing: Timing, scheme: Scheme) -> None:
    """Refuse the derivatives by time that `scheme` does not have."""
    for tensor in timing.times, timing.rates:
        if tensor is not None and has_tangent(tensor):
            raise ValueError("forward-mode gradients with respect to times are not supported; use reverse mode")
        if tensor is not None and tensor.requires_grad and torch.is_grad_enabled() and not scheme.rule:
            raise ValueError(
                f"method {scheme.name!r} has no gradients with respect to times; "
                "pass times.detach(), or use method='approx_bilinear'"
            )


def long_growth(scheme: Scheme, order: int) -> float:
    """The least growth that may deserve a warning; 0 for no such warning."""
    return _LONG_GROWTH_BY_ORDER / order if scheme.rule else 0.0


def advance(
    clock: AnyClock, timing: Timing, length: int, device: torch.device, long: float = 0.0, first_step: bool = False
) -> Ticks:
    """Move `clock` on by a call, on `device`. Off the host, the `first_step` is found only on request.

    A growth above `long` may bring a warning; 0 is for none.
    """
    seen = clock.seen if isinstance(clock, EvenClock) and not timing.uneven() else None
    if seen is not None and not timing.padded():
        return Ticks(seen, None, None, None, EvenClock(seen + length))
    if timing.rates is not None:
        long = 0.0
    if device == HOST and not exporting.stock_only():
        return operator.advance(as_tensors(clock.to(HOST)), timing, length, long)._replace(seen=seen)
    if not (isinstance(clock, EvenClock) and clock.seen == 0):
        long = 0.0  # the host checks the times without the history before them, so it can judge only a new stream
    timing = placed(timing, length, device, long)
    return definition.advance(as_tensors(clock.to(device)), timing, length, first_step)


def placed(timing: Timing, length: int, device: torch.device, long: float = 0.0) -> Timing:
    """`timing` on `device` for one copy, with `lengths` joined to the mask, and with booleans for flags.

    What comes on the host is checked there, and raises. A fault in anything else only marks `invalid_rows`.
    """
    if timing is EVEN:
        return timing
    if device == HOST:
        return padding.joined(timing.with_tensors(transfer.to_host(*timing.tensors())), length)
    if timing.times is not None and not exporting.stock_only():
        timing = _with_checked_times(timing, length, long)
    timing = timing.with_tensors(transfer.upload(device, *padding.checked_on_host(timing, length).tensors()))
    return padding.joined(timing, length)


def _with_checked_times(timing: Timing, length: int, long: float) -> Timing:
    """Check the times on the host, if the flags that say which of them count are there too."""
    own = timing._replace(rates=None, invalid_rows=None)
    assert timing.times is not None
    if not all(given is None or given.is_cpu for given in own.tensors()):
        warn_of_half_precision(timing.times)
        return timing
    own = own._replace(times=timing.times.detach())
    growth = operator.advance(as_tensors(EvenClock()), own, length, long).growth
    if not is_traced() or growth is None:
        return timing
    return timing._replace(times=timing.times.where(~growth.isnan(), 0))  # a compiler drops a check that nothing uses


def _times_in_rows(times: Tensor, layout: Layout) -> tuple[Tensor, str]:
    """Stamps as (1 or batch, length), and how the user indexes them."""
    length = layout.length
    leading = layout.leading()
    if times.ndim == 1 and times.shape[0] == length:
        return times.unsqueeze(0), "[{step}]"
    if times.shape != leading:
        shapes = f"({length},)" if len(leading) == 1 else f"({length},) or {leading}"
        raise ValueError(f"times must have shape {shapes} to match x, but got {tuple(times.shape)}")
    where = "[{step}, {row}]" if layout.time_first else "[{row}, {step}]"
    return layout.swap(times), where
