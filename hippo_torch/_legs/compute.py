"""The recurrence and its derivatives: route the call, make room for the result, run a backend.

Samples are (batch, length, channels), and states have the order as a fourth axis: an empty one where
there are none. With `time_first`, the first two axes of both change places. If a kernel fails, the
call is routed again without it.
"""

import numpy as np
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.kernels import Fallback
from hippo_torch._common.operators import autocasting, without_autocast
from hippo_torch._common.products import kept_bits
from hippo_torch._legs import overflow, routing
from hippo_torch._legs.dense import summed
from hippo_torch._legs.interface import Plan, Settings
from hippo_torch._runtime import buffers, transfer

Results = tuple[Tensor, ...]


def forward(
    x: Tensor, carry: Tensor | None, growth: Tensor | None, settings: Settings, all_states: bool, first_row: int = 0
) -> Results:
    """The states, and the carry after them. An error counts rows from `first_row`."""
    shape = *x.shape, settings.order if all_states else 0
    if not x.numel():
        return x.new_empty(shape), _given(carry, x, settings).clone()
    path, plan = _route(settings, x, growth, "all" if all_states else "last", carried=carry is not None)
    if path.on_host:
        return transfer.through_host(forward, x, carry, growth, settings, all_states, first_row)
    result = buffers.empty(shape, x)
    samples = settings.swap(x)
    states = _states(result, settings)
    with Fallback(x.device, settings.backend):
        with without_autocast(x.device):
            final = path.backend.forward(plan, samples, carry, states)
        if x.is_cpu and not overflow.finite(plan, path.backend, samples, carry, states, final):
            overflow.blame(plan, samples, carry, states, final, first_row)
        return result, final
    return forward(x, carry, growth, settings, all_states, first_row)


def adjoint(
    grad_states: Tensor, grad_carry: Tensor | None, growth: Tensor | None, settings: Settings, carry_wanted: bool
) -> Results:
    """The gradients of the samples and of the first carry; the latter is zeros unless it is wanted."""
    if 0 in grad_states.shape[:3]:
        first = _given(grad_carry, grad_states, settings).clone()
        return first.new_empty(grad_states.shape[:3]), first
    path, plan = _route(settings, grad_states, growth, "all" if grad_states.shape[3] else "last", carried=carry_wanted)
    if path.on_host:
        return transfer.through_host(adjoint, grad_states, grad_carry, growth, settings, carry_wanted)
    grad_carry = _given(grad_carry, grad_states, settings)
    grad_x = buffers.empty(grad_states.shape[:3], grad_carry)
    with Fallback(grad_x.device, settings.backend), without_autocast(grad_x.device):
        first = path.backend.adjoint(plan, settings.swap(grad_x), grad_carry, _states(grad_states, settings))
        return grad_x, first if carry_wanted else first.zero_()
    return adjoint(grad_states, grad_carry, growth, settings, carry_wanted)


def growth_adjoint(
    x: Tensor, carry: Tensor | None, growth: Tensor, grad_states: Tensor, grad_carry: Tensor | None, settings: Settings
) -> Results:
    """As `adjoint`, and the gradient of the growth in each row: (batch, length), in float64 beside the growth."""
    if not settings.scheme().rule:
        raise ValueError(f"method {settings.method!r} has no gradients with respect to times")
    if not x.numel():
        return *adjoint(grad_states, grad_carry, growth, settings, True), growth.new_zeros(settings.swap(x).shape[:2])
    path, plan = _route(settings, x, growth, "times", carried=True)
    if path.on_host:
        *gradients, to_growth = growth_adjoint(*transfer.to_host(x, carry, growth, grad_states, grad_carry), settings)  # type: ignore[call-arg]
        return *(transfer.to_device(gradient, x.device) for gradient in gradients), to_growth.to(growth.device)
    carry = _given(carry, x, settings)
    grad_carry = _given(grad_carry, x, settings)
    grad_x = buffers.empty(x.shape, carry)
    with Fallback(x.device, settings.backend), without_autocast(x.device):
        first, to_growth = path.backend.growth_adjoint(
            plan, settings.swap(x), carry, settings.swap(grad_x), grad_carry, _states(grad_states, settings)
        )
        return grad_x, first, to_growth.sum(2).to(growth.device).double().contiguous()
    return growth_adjoint(x, carry, growth, grad_states, grad_carry, settings)


def bare_product(x: Tensor, settings: Settings) -> Tensor | None:
    """The last coefficients of a whole even stream `x`, if its route is one product; else None.

    That product is so quick that building a carry around it would double the time.
    """
    if not x.numel() or x.dtype != working_dtype(x.dtype) or autocasting(x.device) or kept_bits(x.device) < 24:
        return None
    path, plan = _route(settings, x, None, "last", carried=False)
    if path.backend.name != "dense" or path.on_host or not summed.serves_whole(plan):
        return None
    with Fallback(x.device, settings.backend):  # the weights may be built by a kernel
        c = summed.whole(plan, settings.swap(x))
        if not x.is_cpu or np.isfinite(c.numpy(force=True)).all():
            return c
    return None  # the general call tells an overflow from a NaN that was given


def _route(
    settings: Settings, signal: Tensor, growth: Tensor | None, wanted: routing.Wanted, carried: bool
) -> tuple[routing.Path, Plan]:
    path = routing.route(settings, signal, wanted, growth is not None)
    if path.rebuilds:
        routing.warn_of_rebuilding(over_budget=settings.seen == 0)
    if growth is not None:
        growth = growth.detach()
        if not path.on_host and path.backend.name != "triton":
            growth = growth.cpu()
    return path, settings.plan(signal.shape[1 - settings.time_first], growth, carried, path.sweep)


def _given(carry: Tensor | None, signal: Tensor, settings: Settings) -> Tensor:
    if carry is None:
        return signal.new_zeros(settings.carry_shape(signal), dtype=working_dtype(signal.dtype))
    return carry.contiguous()


def _states(states: Tensor, settings: Settings) -> Tensor | None:
    return settings.swap(states) if states.shape[3] else None
