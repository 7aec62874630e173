"""The recurrence and its derivatives on real tensors: route the call, make room for the result, run a backend.

Samples are (batch, length, channels), and states have the order as a fourth axis: an empty one where
there are none. With `time_first`, the first two axes of both change places.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from hippo_torch._common.operators import autocasting, without_autocast
from hippo_torch._common.products import kept_bits
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs import backends, overflow, routing
from hippo_torch._legs.dense import summed
from hippo_torch._legs.interface import Backend, KernelError, Plan, working_dtype
from hippo_torch._runtime import buffers, transfer


class Settings(NamedTuple):
    """What a call and its derivatives have in common. `seen` is as in `Plan`."""

    seen: int | None
    order: int
    method: str
    backend: str
    time_first: bool

    def swap(self, tensor: Tensor) -> Tensor:
        """From the call's order of the first two axes to batch first, or back."""
        return tensor.transpose(0, 1) if self.time_first else tensor

    def carry_shape(self, signal: Tensor) -> tuple[int, int, int]:
        return signal.shape[int(self.time_first)], signal.shape[2], 2 * self.order + 1

    def plan(self, signal: Tensor, growth: Tensor | None, carried: bool) -> Plan:
        length, irregular = signal.shape[1 - self.time_first], None if growth is None else growth.numpy(force=True)
        return Plan(SCHEMES[self.method], self.order, length, carried, self.seen, irregular)


@without_autocast
def forward(
    x: Tensor, carry: Tensor | None, growth: Tensor | None, settings: Settings, all_states: bool, first_row: int = 0
) -> tuple[Tensor, ...]:
    """The states, and the carry after them. An error counts rows from `first_row`."""

    def run(backend: Backend, plan: Plan, x: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        result = buffers.empty((*x.shape, settings.order if all_states else 0), x)
        samples, states = settings.swap(x), settings.swap(result) if all_states else None
        final = backend.forward(plan, samples, carry, states)
        if x.is_cpu and not overflow.finite(plan, backend, samples, carry, states, final):
            overflow.blame(plan, samples, carry, states, final, first_row)
        return result, final

    if not x.numel():
        return x.new_empty(*x.shape, settings.order if all_states else 0), _given(carry, x, settings).clone()
    plan = settings.plan(x, growth, carried=carry is not None)
    return _serve(run, settings, plan, "all" if all_states else "last", x, carry)


@without_autocast
def adjoint(
    grad_states: Tensor, grad_carry: Tensor | None, growth: Tensor | None, settings: Settings, carry_wanted: bool
) -> tuple[Tensor, ...]:
    """The gradients of the samples and of the first carry; the latter is zeros unless it is wanted."""

    def run(backend: Backend, plan: Plan, grad_states: Tensor, grad_carry: Tensor | None) -> tuple[Tensor, Tensor]:
        grad_carry = _given(grad_carry, grad_states, settings)
        grad_x = buffers.empty(grad_states.shape[:3], grad_carry)
        first = backend.adjoint(plan, settings.swap(grad_x), grad_carry, _states(grad_states, settings))
        return grad_x, first if carry_wanted else first.zero_()

    if 0 in grad_states.shape[:3]:
        first = _given(grad_carry, grad_states, settings).clone()
        return first.new_empty(grad_states.shape[:3]), first
    plan = settings.plan(grad_states, growth, carried=carry_wanted)
    return _serve(run, settings, plan, "all" if grad_states.shape[3] else "last", grad_states, grad_carry)


@without_autocast
def growth_adjoint(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, settings: Settings
) -> tuple[Tensor, ...]:
    """As `adjoint`, and the gradient of the growth in each row: (batch, length), in float64 on the host."""

    def run(backend: Backend, plan: Plan, *tensors: Any) -> tuple[Tensor, ...]:
        x, carry, grad_states, grad_carry = tensors
        carry, grad_carry = _given(carry, x, settings), _given(grad_carry, x, settings)
        grad_x = buffers.empty(x.shape, carry)
        first, to_growth = backend.growth_adjoint(
            plan, settings.swap(x), carry, settings.swap(grad_x), grad_carry, _states(grad_states, settings)
        )
        return grad_x, first, to_growth.sum(2)

    if not SCHEMES[settings.method].rule:
        raise ValueError(f"method {settings.method!r} has no gradients with respect to times")
    if not x.numel():
        nothing = growth.new_zeros(settings.swap(x).shape[:2])
        return *adjoint(grad_states, grad_carry, growth, settings, True), nothing
    plan = settings.plan(x, growth, carried=True)
    grad_x, first, to_growth = _serve(run, settings, plan, "times", x, carry, grad_states, grad_carry)
    return grad_x, first, to_growth.cpu().double().contiguous()


def bare_product(x: Tensor, order: int, method: str, backend: str) -> Tensor | None:
    """The last coefficients of a whole even stream `x` (batch, length, channels) as one product, or None.

    That product is so quick that building a carry around it would double the time.
    """
    if not x.numel() or x.dtype != working_dtype(x.dtype) or autocasting(x.device) or kept_bits(x.device) < 24:
        return None
    plan = Plan(SCHEMES[method], order, x.shape[1], False, 0)
    path = routing.route(routing.describe(backend, plan, x, x.shape[0] * x.shape[2], "last"))
    if path.backend.name != "dense" or path.on_host or not summed.serves_whole(plan):
        return None
    try:
        c = summed.whole(plan._replace(sweep=path.sweep), x)
    except KernelError:
        return None  # the general path knows what to do about it
    return c if not x.is_cpu or np.isfinite(c.numpy(force=True)).all() else None


def _serve(
    run: Callable[..., tuple[Tensor, ...]], settings: Settings, plan: Plan, wanted: routing.Wanted, *tensors: Any
) -> tuple[Tensor, ...]:
    """``run(backend, plan, *tensors)`` on the path for this call, of which `tensors` opens with the signal."""
    signal, device = tensors[0], tensors[0].device
    batch, channels, _ = settings.carry_shape(signal)
    path = routing.route(routing.describe(settings.backend, plan, signal, batch * channels, wanted))
    if path.rebuilds:
        routing.warn_of_rebuilding(over_budget=plan.seen == 0)
    try:
        if path.on_host:
            results: Sequence[Tensor] = _serve(run, settings, plan, wanted, *transfer.to_host(*tensors))
            return tuple(transfer.to_device(result, device) for result in results)
        return run(path.backend, plan if path.sweep is plan.sweep else plan._replace(sweep=path.sweep), *tensors)
    except KernelError as error:
        if settings.backend not in ("auto", "dense") or not backends.give_up(error, device):
            raise
    return _serve(run, settings, plan, wanted, *tensors)


def _given(carry: Tensor | None, signal: Tensor, settings: Settings) -> Tensor:
    if carry is None:
        return signal.new_zeros(settings.carry_shape(signal), dtype=working_dtype(signal.dtype))
    return carry.contiguous()


def _states(states: Tensor, settings: Settings) -> Tensor | None:
    return settings.swap(states) if states.shape[3] else None
