"""One sample at a time.

A step is a call on a length of 1. On the CPU that call's checks and bookkeeping cost ten times the
arithmetic, so ordinary steps go straight to a kernel.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common import checks, kernels
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Values
from hippo_torch._common.kernels import HOST
from hippo_torch._common.schemes import Array
from hippo_torch._legs import operator as recurrence
from hippo_torch._legs import routing
from hippo_torch._legs.interface import Settings, Stepper
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._time import call as time_call
from hippo_torch._time import host, stamps
from hippo_torch._time.clock import AnyClock, Clock, EvenClock, StateClock, StoredClock, check_continues, in_rows

Ticked = tuple[Array, AnyClock]  # the step's growth, and the clock after it

_STAMP_TYPES = torch.float64, torch.float32, torch.int64
_EPSILONS = {np.dtype("f8"): 2.0**-52, np.dtype("f4"): 2.0**-23, np.dtype("i8"): 0.0}
_NO_SPAN = np.zeros((1, 2), np.int64)


class _Kernel(NamedTuple):
    stepper: Stepper
    settings: Settings
    layout: checks.Layout
    like_c: Tensor  # `empty_like` is the quickest way to a new tensor
    long_growth: float


class _Context(Protocol):
    """What `_Step` keeps for its backward pass."""

    kernel: _Kernel
    growth: Array


def quick_step(
    x: Tensor,
    order: int,
    method: str,
    backend: str,
    carry: Tensor,
    clock: StateClock,
    time: object,
    reset: Values | None,
) -> tuple[Tensor, Tensor, AnyClock] | None:
    """The coefficients, the carry and the clock after `x` (batch, *channels); None if the general call must serve."""
    if is_traced() or not (
        is_bare_tensor(x) and type(carry) is Tensor and x.is_cpu and carry.is_cpu and x.dtype is carry.dtype
    ):
        return None
    kernel = _kernel(backend, method, order, x.dtype, x.shape, carry.shape)
    if kernel is None:
        return None
    if isinstance(clock, StoredClock):
        if clock.by_channel():
            return None
        clock = in_rows(clock)
    if time is None and type(clock) is EvenClock and clock.seen > 1 and (reset is None or _none_set(reset, x)):
        ticked: Ticked | None = np.array((1.0 / (clock.seen - 1),)), EvenClock(clock.seen + 1)
    else:
        ticked = _tick_directly(clock, time, reset, x, kernel) or _tick(clock, time, reset, kernel)
        if ticked is not None and len(ticked[0]) not in (1, kernel.layout.batch):
            return None  # a clock with other rows than its carry, which the general call refuses
    if ticked is None:
        return None
    growth, clock = ticked
    if x.requires_grad or carry.requires_grad:
        c, carry, finite = _Step.apply(x, carry, kernel, growth)
    else:
        c, carry, finite = _forward(x, carry, kernel, growth)
    return (c, carry, clock) if finite else None  # the general call tells an overflow from a NaN that was given


def _is_row_flags(reset: object, x: Tensor) -> TypeGuard[Tensor]:
    """Whether `reset` is a bare tensor on the host with a boolean for each row of `x`."""
    if type(reset) is not Tensor:
        return False
    return is_bare_tensor(reset) and reset.dtype is torch.bool and reset.is_cpu and reset.shape == x.shape[:1]


def _none_set(reset: object, x: Tensor) -> bool:
    return _is_row_flags(reset, x) and not reset.any()


def _tick_directly(clock: AnyClock, time: object, reset: object, x: Tensor, kernel: _Kernel) -> Ticked | None:
    """The step of a stream under way, with arguments that need no conversion; None for any other."""
    if not isinstance(clock, Clock) or clock.elapsed is not None or clock.counts.dtype != torch.float64:
        return None
    if clock.kind != ("" if time is None else stamps.NUMBERS):
        return None
    flags = None
    if reset is not None:
        if not _is_row_flags(reset, x):
            return None
        flags = transfer.array(reset)
    stamp = None
    span = _NO_SPAN
    epsilon = 0.0
    if time is not None:
        stamp = _number(time, x)
        if stamp is None or clock.span is None or clock.span.requires_grad:
            return None
        span = clock.span.numpy()
        epsilon = _EPSILONS[stamp.dtype]
        if span.dtype != (np.float64 if epsilon else np.int64):
            return None
    counts = clock.counts.numpy(force=True)
    found = host.one_sample(stamp, flags, counts, span, epsilon, kernel.long_growth or np.inf)
    if found is None:
        return None
    growth, counts_after, span_after = found
    return growth, Clock(counts_after, None if time is None else span_after, None, clock.kind)


def _number(time: object, x: Tensor) -> NDArray[Any] | None:
    """`time` as an array, if it is a Python number or a tensor of them that fits `x`."""
    if isinstance(time, (float, int)):
        stamp = np.array(time)
    elif type(time) is Tensor and is_bare_tensor(time):
        if time.dtype not in _STAMP_TYPES or not time.is_cpu or time.requires_grad:
            return None
        stamp = transfer.array(time)
    else:
        return None
    return stamp if stamp.dtype in _EPSILONS and stamp.shape in ((), x.shape[:1]) else None


def _tick(clock: AnyClock, time: object, reset: Values | None, kernel: _Kernel) -> Ticked | None:
    """Any step; None at the start of an even stream, or if the growth needs a gradient."""
    batch = kernel.layout.shape[:1]
    times = stamps.read_one(time, batch)
    flags = checks.one_flag("reset", reset, batch)
    timing = time_call.read_timing(kernel.layout, times, None, None, flags)
    time_call.check_derivatives(timing, kernel.settings.scheme())
    if torch.is_grad_enabled() and any(given is not None and given.requires_grad for given in timing.tensors()):
        return None
    ticks = time_call.advance(check_continues(clock, timing), timing, 1, HOST, kernel.long_growth)
    if ticks.growth is None or ticks.growth.requires_grad:
        return None
    return ticks.growth.numpy()[:, 0], ticks.after


@functools.lru_cache(256)
def _kernel(
    backend: str, method: str, order: int, dtype: torch.dtype, shape: torch.Size, carry: torch.Size
) -> _Kernel | None:
    if dtype != working_dtype(dtype) or not shape.numel() or carry != (*shape, 2 * order + 1):
        return None
    layout = checks.Layout(math.prod(shape[:1]), 1, math.prod(shape[1:]), tuple(shape), False)
    settings = Settings(None, order, method, backend, False)
    like_c = torch.empty(*shape, order, dtype=dtype, device=HOST)
    chosen = routing.route(settings, like_c.view(layout.batch, 1, -1), "steps").backend
    if chosen.name != "numba" or chosen.stepper is None:  # only Numba's stepper takes the growth as a NumPy array
        return None
    with kernels.NUMBA_FALLBACK:
        stepper = chosen.stepper(method, order, layout.batch, layout.channels, dtype, HOST)
        return _Kernel(stepper, settings, layout, like_c, time_call.long_growth(settings.scheme(), order))
    return None


def _forward(x: Tensor, carry: Tensor, kernel: _Kernel, growth: Array) -> tuple[Tensor, Tensor, bool]:
    carry = carry.contiguous()
    c = torch.empty_like(kernel.like_c)
    after = torch.empty_like(carry)
    return c, after, kernel.stepper.forward(growth, x.contiguous(), carry, c, after)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, x: Tensor, carry: Tensor, kernel: _Kernel, growth: Array) -> tuple[Tensor, Tensor, bool]:
        ctx.kernel = kernel
        ctx.growth = growth
        return _forward(x, carry, kernel, growth)

    @staticmethod
    def backward(ctx: _Context, grad_c: Tensor, grad_after: Tensor, _: None) -> tuple[Tensor, Tensor, None, None]:
        stepper, settings, layout, *_rest = ctx.kernel
        if not torch.is_grad_enabled() and not is_traced() and is_bare_tensor(grad_c) and is_bare_tensor(grad_after):
            grad_c = grad_c.contiguous()
            grad_after = grad_after.contiguous()
            grad_x = grad_c.new_empty(layout.shape)
            grad_before = torch.empty_like(grad_after)
            stepper.adjoint(ctx.growth, grad_x, grad_before, grad_c, grad_after)
            return grad_x, grad_before, None, None
        grad_x, grad_before = recurrence.adjoint(
            grad_c.reshape(layout.batch, 1, layout.channels, -1),
            grad_after.reshape(layout.batch, layout.channels, -1),
            torch.from_numpy(ctx.growth).unsqueeze(1),
            settings,
            carry_wanted=True,
        )
        return grad_x.reshape(layout.shape), grad_before.reshape(grad_after.shape), None, None
