"""Check a call on a time-invariant memory, bring it to the operator's layout, and run it."""

import math
import numbers

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common import checks, exporting
from hippo_torch._common.checks import Layout
from hippo_torch._time import call as time
from hippo_torch._time import channels, padding
from hippo_torch._time.clock import Timing
from hippo_torch._windows import operator as ops
from hippo_torch._windows import stepping
from hippo_torch._windows.chunk_starts import Flags
from hippo_torch._windows.system import METHODS, System, stable

Results = tuple[Tensor, Tensor, Tensor | None]

_WIDEST = 1e12  # of a window, and of its reciprocal: beyond, float32 tables would leave their range


def number(name: str, value: object) -> float:
    if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but got {value!r:.80}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value}")
    return float(value)


def duration(name: str, value: object) -> float:
    checked = number(name, value)
    if not 1 / _WIDEST <= checked <= _WIDEST:
        raise ValueError(f"{name} must be positive, from {1 / _WIDEST:.0e} to {_WIDEST:.0e}, but got {value}")
    return checked


def check_order(measure: str, order: object) -> int:
    checked = checks.order(order)
    if measure == "fourier" and checked % 2:
        raise ValueError(f"a Fourier memory's order must be even, since cosines and sines pair up, but got {checked}")
    return checked


def check_method(system: System) -> None:
    if not isinstance(system.method, str) or system.method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but got {system.method!r}")
    if system.method != "forward_euler":
        return
    # Growth that comes from a scaling of the coefficients, or from a shift, is not the method's.
    measure = "legt" if system.measure == "lmu" else system.measure
    if not stable(system._replace(measure=measure, shift=min(system.shift, 0.0))):
        raise ValueError(
            f"forward_euler is unstable at order {system.order} with {1 / system.step:g} samples to a window or "
            "timescale; use 'bilinear', a lower order or more samples"
        )


def run(
    system: System,
    x: Tensor,
    layout: Layout,
    all_states: bool,
    carry: Tensor | None,
    pending: Tensor | None,
    timing: Timing,
) -> Results:
    """The coefficients, all or only the last; then the new `carry` and `pending`.

    A carry is (batch, channels, 2 order). `pending` (batch,) marks the rows that were reset at padding
    and have had no real sample since. None stands for zeros in both.
    """
    timing = time.placed(timing, layout.length, x.device)
    real = timing.mask
    restart = timing.reset
    resetting = (restart is not None or pending is not None) and layout.length > 0
    if resetting and real is not None:
        restart, pending = _deferred(real, restart, pending)
    elif resetting:
        if restart is not None and layout.length == 1:  # for a step, clearing the carry is less work
            pending = restart[:, 0] if pending is None else pending | restart[:, 0]
            restart = None
        if carry is not None and pending is not None:
            carry = carry.masked_fill(pending[:, None, None], 0)
        pending = None

    samples = x.reshape(*layout.axes(layout.batch, layout.length), layout.channels)
    samples = padding.nan_in_invalid_rows(samples, timing, layout.time_first)
    flags = Flags(real, restart)
    if exporting.stock_only():
        if not isinstance(layout.length, int) or layout.length != 1 or torch.compiler.is_dynamo_compiling():
            exporting.refuse("a whole sequence of LegT, FouT or LagT, or a model that needs strict tracing,")
        carry = stepping.stock_step(system, layout.swap(samples)[:, 0], carry, flags)
    else:
        states, carry = ops.forward(system, samples, carry, flags, layout.time_first, all_states)
        if all_states:
            return states.view(*x.shape, system.order), carry, pending
    last = carry[..., : system.order].to(x.dtype, memory_format=torch.contiguous_format, copy=True)
    shape = x.shape if all_states else layout.shape
    return last.view(*shape, system.order), carry, pending


def run_by_channel(
    system: System,
    x: Tensor,
    layout: Layout,
    all_states: bool,
    carry: Tensor | None,
    pending: Tensor | None,
    timing: Timing,
) -> Results:
    """`run` for a mask on each channel. `pending` may then be (batch, *channels), and is so afterwards."""
    folded, samples, timing = channels.fold(layout, x, timing)
    if carry is not None:
        carry = carry.flatten(0, 1).unsqueeze(1)
    if pending is not None:
        pending = channels.each(pending, layout.shape).flatten()
    c, carry, pending = run(system, samples, folded, all_states, carry, pending, timing)
    if all_states:
        c = channels.unfold(layout, c)
    shape = x.shape if all_states else layout.shape
    c = c.view(*shape, system.order)
    if pending is None:
        return c, carry, carry.new_zeros(layout.shape, dtype=torch.bool)
    return c, carry, pending.view(layout.shape)


def _deferred(real: Tensor, reset: Tensor | None, pending: Tensor | None) -> tuple[Tensor, Tensor]:
    """The real samples at which resets take effect, and the rows whose latest reset still awaits one."""
    asked = torch.zeros_like(real) if reset is None else reset
    if real.shape[1] == 1:  # which needs no scan, and so exports to ONNX
        if pending is not None:
            asked = asked | pending.unsqueeze(1)
        return asked & real, (asked & ~real).squeeze(1)
    # A reset takes effect wherever more have been asked for than at the real sample before.
    asked = asked.cumsum(1)
    if pending is not None:
        asked = asked + pending.unsqueeze(1)
    served = asked.where(real, 0).cummax(1).values
    return served > pad(served, (1, -1)), asked[:, -1] > served[:, -1]
