"""The mixer on a GPU: a kernel for the convolution, one for the clocks and the memory, and the norm in torch."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._legs.triton.launch import launch
from hippo_torch._mixer.call import NORM_FLOOR, Call, Carry, Gradients
from hippo_torch._mixer.plain import previous_samples
from hippo_torch._mixer.triton import convolution, memory

INTERPRETED = not isinstance(memory.forward, triton.JITFunction)

_LANES, _STEPS = 32, 32
_COEFFICIENTS_PER_THREAD = 32


def forward(call: Call, horizons: Sequence[float]) -> tuple[Tensor, Tensor, Carry]:
    """The output, the scale that the norm gave each position, and the next carry."""
    call = _contiguous(call)
    mixed, recent = _convolve(call, _previous(call))
    y = mixed.new_empty(*mixed.shape[:2], len(call.skip))
    after = Carry(recent, torch.empty_like(call.coefficients), torch.empty_like(call.history))
    _run_memory(memory.forward, call, horizons, mixed, (y, after.coefficients, after.history))
    largest = torch.linalg.vector_norm(y, math.inf, dim=2).clamp_(min=1)  # the squares of `y` itself may overflow
    mean_square = (y / largest[..., None]).square_().mean(2)
    scales = mean_square.add_(NORM_FLOOR / largest.square()).rsqrt_().div_(largest)
    return y.mul_(scales[..., None]).to(call.signals.dtype), scales, after


def adjoint(
    call: Call, horizons: Sequence[float], y: Tensor, scales: Tensor, grad_y: Tensor, grad_after: Carry
) -> Gradients:
    call, grad_after = _contiguous(call), Carry(*(tensor.contiguous() for tensor in grad_after))
    (batch, keys, order, inner), length, heads = call.coefficients.shape, y.shape[1], len(horizons)
    previous = _previous(call)
    mixed, _ = _convolve(call, previous)
    new = mixed.new_empty

    y, grad_y = y.to(mixed.dtype), grad_y.to(mixed.dtype)
    along = (y * grad_y).mean(2, keepdim=True)
    grad_unscaled = torch.addcmul(grad_y, y, along, value=-1).mul_(scales[..., None]).contiguous()

    tiles, reach = triton.cdiv(inner, _LANES), math.isqrt(length)
    slots = batch * tiles * (triton.cdiv(length, reach) + reach)
    scratch = new(slots, order, triton.next_power_of_2(keys), _LANES), call.history.new_empty(slots, _LANES)
    grad_mixed, grad_signals = torch.empty_like(mixed), new(call.signals.shape)
    grad_paces, grad_shared = (
        new(batch, length, inner // heads, heads),
        new(batch, tiles, length, keys * (order + 1) + 1),
    )
    grad_skip, grad_coefficients = new(batch, inner), torch.empty_like(call.coefficients)
    grad_history = call.history.new_empty(batch, inner // heads, heads)
    given = grad_unscaled, grad_after.coefficients, grad_after.history
    found = grad_mixed, grad_signals, grad_paces, grad_shared, grad_skip, grad_coefficients, grad_history
    _run_memory(memory.adjoint, call, horizons, mixed, (*given, *found, *scratch), reach)
    grad_shared = grad_shared.sum(1)
    grad_mixed[..., inner:-heads], grad_mixed[..., -heads:] = grad_shared[..., :-1], grad_paces.sum(2)

    grad_controls, grad_recent = new(call.controls.shape), torch.empty_like(call.recent)
    grad_weights = new(_blocks(call), len(call.weight) + 1, mixed.shape[2])
    following = None if previous is None else _following(previous, call.real)
    inputs = call.signals, call.controls, call.recent, call.weight, call.real, following, grad_mixed, grad_after.recent
    results = grad_signals, grad_controls, grad_recent, grad_weights
    _run_convolution(convolution.adjoint, call, *inputs, *results, _row(call.real), _row(following))

    weights = grad_weights[:, :-1].sum(0), grad_weights[:, -1].sum(0), grad_skip.sum(0)
    grad_carry, grad_gaps = (grad_recent, grad_coefficients, grad_history.sum(1)), grad_shared[..., -1]
    return Gradients(grad_signals, grad_controls, *weights, *grad_carry, grad_gaps.to(torch.float64, copy=True))


def _contiguous(call: Call) -> Call:
    return Call(*(None if tensor is None else tensor.contiguous() for tensor in call))  # type: ignore[arg-type]


def _previous(call: Call) -> Tensor | None:
    if call.real is None and call.opens is None:
        return None
    return previous_samples(call.real, call.opens, len(call.weight)).contiguous()


def _following(previous: Tensor, real: Tensor | None) -> Tensor:
    """The links of `previous`, turned round."""
    nowhere = previous.shape[1]
    linked = previous >= -1 if real is None else (previous >= -1) & pad(real, (0, 1), value=True)
    positions = torch.arange(nowhere, device=previous.device).expand_as(previous)
    links = previous.new_full((len(previous), nowhere + 1), nowhere)
    return links.scatter_(1, torch.where(linked, previous + 1, nowhere), positions)[:, :-1]


def _row(tensor: Tensor | None) -> int:
    """The stride from one sequence to the next."""
    return 0 if tensor is None or len(tensor) == 1 else tensor.stride(0)


def _blocks(call: Call) -> int:
    return len(call.signals) * triton.cdiv(call.signals.shape[1] + len(call.weight), _STEPS)


def _convolve(call: Call, previous: Tensor | None) -> tuple[Tensor, Tensor]:
    mixed, recent = call.recent.new_empty(*call.signals.shape[:2], len(call.bias)), torch.empty_like(call.recent)
    inputs = call.signals, call.controls, call.recent, call.weight, call.bias, previous
    _run_convolution(convolution.forward, call, *inputs, mixed, recent, _row(previous))
    return mixed, recent


def _run_convolution(kernel: Any, call: Call, *arguments: Any) -> None:
    taps, mixed = call.weight.shape
    sizes = call.signals.shape[1], len(call.skip), mixed, taps, _STEPS, _LANES
    launch(kernel, _blocks(call) * triton.cdiv(mixed, _LANES), *arguments, *sizes)


def _run_memory(
    kernel: Any, call: Call, horizons: Sequence[float], mixed: Tensor, tensors: Sequence[Tensor], *reach: int
) -> None:
    (batch, keys, order, inner), timing = call.coefficients.shape, (call.real, call.opens, call.gaps)
    key_lanes = triton.next_power_of_2(keys)
    warps = min(key_lanes, 8, triton.next_power_of_2(triton.cdiv(keys * order, _COEFFICIENTS_PER_THREAD)))
    inputs = mixed, call.signals, call.skip, call.coefficients, call.history, *timing
    sizes = *map(_row, timing), mixed.shape[1], *reach, inner
    constants = tuple(horizons), keys, order, len(horizons), key_lanes, _LANES
    launch(kernel, batch * triton.cdiv(inner, _LANES), *inputs, *tensors, *sizes, *constants, num_warps=warps)
