"""A selective block's durations, and its clock where they are all that moves it: no times, padding or resets.

On a GPU that is one launch each way, where the tensor operations that define it take dozens.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common import self_check
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.fused_gradients import gradients_by_definition
from hippo_torch._common.guard import FLOATS, Guard
from hippo_torch._common.kernels import Fallback
from hippo_torch._common.operators import Context
from hippo_torch._legs import backends, routing
from hippo_torch._legs.call import Stream, tick
from hippo_torch._legs.interface import Settings
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._time import definition, loops
from hippo_torch._time.clock import Clock, EvenClock, Ticks, Timing, as_tensors


def durations(pace: Tensor) -> Tensor:
    """See `LegSBlock.durations`."""
    pace = pace.to(torch.promote_types(pace.dtype, torch.float32))
    v = (1 + pace / 4).nan_to_num(1.0).clamp(0, 255)
    return v * (1 + v) / 2


def advance(settings: Settings, stream: Stream, pace: Tensor, x: Tensor) -> Ticks:
    """`tick`, with the `durations` of `pace` (batch, length) as the rates of `x` (batch, length, features)."""
    if _has_kernel(settings, pace, x):
        guard = Guard("readout", x.device)
        clock = stream.clock
        counts = None
        elapsed = None
        guard.tensor("the pace", pace, x.shape[:2], FLOATS)
        if isinstance(clock, Clock) and clock.elapsed is not None:  # else no stream has begun
            clock = as_tensors(clock.to(x.device))
            guard.tensor("the state's counts", clock.counts, ((1, len(x)),), torch.float64)
            guard.tensor("the state's elapsed time", clock.elapsed, ((1, len(x)),), torch.float64)
            counts, elapsed = (part.expand(len(x)).contiguous() for part in (clock.counts, clock.elapsed))  # type: ignore[union-attr]
        with Fallback(x.device, settings.backend, _prove):
            growth, elapsed, counts = _ByKernel.apply(pace.contiguous(), counts, elapsed, settings.backend)
            return Ticks(None, growth, None, None, Clock(counts, None, elapsed))
    return tick(settings, stream, Timing(rates=durations(pace)), x.shape[1], x.device)


def by_definition(pace: Tensor, counts: Tensor | None, elapsed: Tensor | None) -> tuple[Tensor, ...]:
    """The growth; and the time elapsed and the counts after it."""
    clock = as_tensors(EvenClock(), pace.device) if counts is None else Clock(counts, None, elapsed)
    ticks = definition.advance(clock, Timing(rates=durations(pace)), pace.shape[1])
    after = as_tensors(ticks.after)
    return ticks.growth, after.elapsed, after.counts  # type: ignore[return-value]


def _has_kernel(settings: Settings, pace: Tensor, x: Tensor) -> bool:
    if (x.is_cpu and settings.backend != "triton") or is_traced() or not is_bare_tensor(pace):
        return False
    # The samples that the block writes are in the working precision.
    route = routing.route(settings, x.new_empty(1, 1, 1, dtype=working_dtype(x.dtype)), "times")
    return route.backend.name == "triton" and backends.passes(_prove, x.device, pace.dtype)


class _Context(Context, Protocol):
    backend: str


class _ByKernel(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context, pace: Tensor, counts: Tensor | None, elapsed: Tensor | None, backend: str
    ) -> tuple[Tensor, ...]:
        from hippo_torch._block import triton_kernels

        growth, history, counts_after, elapsed_after = triton_kernels.tick(pace, counts, elapsed)
        ctx.save_for_backward(pace, counts, elapsed, growth, history)
        ctx.backend = backend
        ctx.mark_non_differentiable(counts_after)
        ctx.set_materialize_grads(False)
        return growth, elapsed_after, counts_after

    @staticmethod
    def backward(
        ctx: _Context, grad_growth: Tensor | None, grad_elapsed: Tensor | None, _: None
    ) -> tuple[Tensor | None, ...]:
        from hippo_torch._block import triton_kernels

        pace, counts, elapsed, growth, history = ctx.saved_tensors
        given = grad_growth, grad_elapsed
        bare = all(gradient is None or is_bare_tensor(gradient) for gradient in given)
        if grad_growth is not None and bare and not torch.is_grad_enabled() and not is_traced():
            with Fallback(pace.device, ctx.backend, _prove):
                to_pace, to_elapsed = triton_kernels.tick_back(pace, growth, history, grad_growth, grad_elapsed)
                return to_pace, None, None if elapsed is None else to_elapsed, None
        inputs = pace, counts, elapsed
        return *gradients_by_definition(by_definition, inputs, ctx.needs_input_grad, (*given, None)), None


def _prove(device: torch.device, dtype: torch.dtype) -> None:
    from hippo_torch._block import triton_kernels

    # The pace is longer than a block of the kernel. It avoids -4, where the duration has no derivative.
    pace, cotangent = self_check.varied(2, 3, triton_kernels.BLOCK + 9)
    pace = (8 * pace).where(pace != -0.5, 0)
    counts = torch.tensor([0, 5, loops.PENDING], dtype=torch.float64, device="cpu")
    elapsed = counts + 2
    tolerance = self_check.rounding(working_dtype(dtype))

    want = by_definition(pace, counts, elapsed)
    given = pace.to(device, dtype)
    growth, history, counts_after, elapsed_after = triton_kernels.tick(given, counts.to(device), elapsed.to(device))
    for got, wanted in zip((growth, elapsed_after, counts_after), want, strict=True):
        self_check.compare("clock", got.nan_to_num(posinf=-3), wanted.nan_to_num(posinf=-3), tolerance)

    to_pace, to_elapsed = triton_kernels.tick_back(given, growth, history, cotangent.to(device), elapsed.to(device))
    # The host's own adjoint of the clock gives the right gradients.
    times = np.zeros((3, 0))
    to_rates = np.zeros(pace.shape)
    to_before = elapsed.numpy().copy()
    before = times, durations(pace).numpy(), np.zeros(3), elapsed.numpy(), want[0].numpy(), times
    scratch = np.ones(pace.shape[1]), np.zeros(pace.shape[1])
    loops.adjoint(*before, cotangent.numpy(), np.zeros(3), np.zeros((3, 2)), to_before, times, to_rates, *scratch)
    slope = (pace > -4) * (pace + 6) / 16  # of the duration by the pace
    self_check.compare("clock's gradient", to_pace, torch.from_numpy(to_rates) * slope, self_check.rounding(dtype))
    self_check.compare("clock's gradient", to_elapsed, torch.from_numpy(to_before), tolerance)
