"""The four-number step in stock torch operations, with no tables: for ONNX, and for what no kernel serves.

The formulas are those of `numba.kernels`. Its chain through sigma is a scan here, by doubling.
Coefficients are (batch, channels, order), and a step's numbers (1 or batch, 1, 1).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common.carry import Carry, advanced, carry_gradient
from hippo_torch._common.schemes import RESET, Scheme
from hippo_torch._legs.interface import Plan


def step(scheme: Scheme, growth: Tensor, x: Tensor, carry: Tensor) -> Tensor:
    """The carry after the samples `x` (batch, channels), whose `growth` (1 or batch,) is in float64."""
    return _step(scheme, growth.reshape(-1, 1, 1), x, carry)[0]


def growth_adjoint(
    plan: Plan, x: Tensor, carry: Tensor, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None
) -> tuple[Tensor, Tensor]:
    """See `Backend`. It keeps a carry for each stretch, and runs each stretch again on the way back."""
    x = x.to(carry.dtype)
    stretch = math.isqrt(plan.length)
    clocks = torch.from_numpy(plan.growth().T.copy())[..., None, None]  # `route` sends only the CPU's calls here
    kept = []
    for k in range(plan.length):
        if k % stretch == 0:
            kept.append(carry)
        carry = _step(plan.scheme, clocks[k], x[:, k], carry)[0]

    grad_growth = torch.empty_like(grad_x)
    grad_c, _, grad_last = Carry.of(grad_carry)
    for begin in reversed(range(0, plan.length, stretch)):
        carry = kept.pop()
        replayed = []
        for k in range(begin, min(begin + stretch, plan.length)):
            previous = Carry.of(carry).last
            carry, change = _step(plan.scheme, clocks[k], x[:, k], carry)
            replayed.append((k, previous.unsqueeze(2), change))
        for k, previous, change in reversed(replayed):
            growth = clocks[k]
            b, s, p, q = _numbers(plan.scheme, *_ratios(growth), x)
            if grad_states is not None:
                grad_c = grad_c + grad_states[:, k]
            grad_first_sample = torch.where(growth < 0, grad_c[..., :1], 0)
            grad_c = torch.where(growth == RESET, 0, grad_c)
            back, sigma = _sweep(grad_c.flip(2), torch.zeros_like(grad_first_sample), b, _degrees(grad_c).flip(0))
            back = back.flip(2)
            along = (grad_c * change).sum(2, keepdim=True)
            across = (back * change).sum(2, keepdim=True)
            samples = previous, x[:, k, :, None]
            grad_growth[:, k] = growth_gradient(plan.scheme, growth, *samples, along, across, sigma).squeeze(2)
            grad_x[:, k] = grad_last + (q * sigma + grad_first_sample).squeeze(2)
            grad_last = (p * sigma).squeeze(2)
            grad_c = grad_c - s * back
    return carry_gradient(grad_c, grad_last), grad_growth


def growth_gradient(
    scheme: Scheme, growth: Tensor, previous: Tensor, sample: Tensor, along: Tensor, across: Tensor, sigma: Tensor
) -> Tensor:
    """The gradient of the growth of any steps, each from its `previous` sample and its own `sample`.

    With a star for a gradient, `along` is ``c* . change``, `across` is ``change* . change`` and `sigma` is ``sigma*``.
    """
    _, s, p, q = _numbers(scheme, *_ratios(growth), sigma)
    db, ds, dp, dq = _numbers(scheme, torch.ones_like(growth), (1 + growth) ** -2, sigma)
    drive = dp * previous + dq * sample - ds * _held(s, p * previous + q * sample)
    return torch.where((growth >= 0) & (growth < math.inf), s * db * across - ds * along + sigma * drive, 0)


def _step(scheme: Scheme, growth: Tensor, x: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
    """The next carry, and the step's ``change``."""
    b, s, p, q = _numbers(scheme, *_ratios(growth), x)
    carry = torch.where(growth == RESET, 0, carry)
    sample = x.unsqueeze(2)
    high, low, previous = Carry.of(carry)
    change, _ = _sweep(high + low, -_held(s, p * previous.unsqueeze(2) + q * sample), b, _degrees(high))
    opening = pad(torch.where(growth < 0, sample, 0), (0, high.shape[2] - 1))
    return advanced(carry, opening - s * change, x), change


def _held(s: Tensor, drive: Tensor) -> Tensor:
    """The level ``u = (p f + q f') / s`` that a step holds its input at; zero for a step of no length."""
    return torch.where(s == 0, 0, drive / s)


def _ratios(growth: Tensor) -> tuple[Tensor, Tensor]:
    """The ``l`` and ``r`` of `Scheme`: a step's length over the history before it, and over that after it."""
    first = growth.isinf()
    left = torch.where(first | (growth < 0), 0, growth)
    return left, torch.where(first, 1, left / (1 + left))


def _numbers(scheme: Scheme, left: Tensor, right: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    """A scheme's ``b, s, p, q``, with ``s = a + b``."""
    a, b, p, q = (on_left * left + on_right * right for on_left, on_right in scheme.rule)
    return tuple(number.to(like.dtype) for number in (b, a + b, p, q))


def _degrees(c: Tensor) -> Tensor:
    return torch.arange(1, c.shape[2] + 1, dtype=c.dtype, device=c.device)


def _sweep(c: Tensor, sigma: Tensor, b: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """The ``change`` of each coefficient, and the sigma that comes out."""
    order = c.shape[2]
    roots = (2 * degrees - 1).sqrt()
    inverse = 1 / (1 + b * degrees)
    gains = pad((1 - b * (degrees - 1)) * inverse, (1, 0))
    sigmas = torch.cat([sigma, roots * inverse * c], 2)
    distance = 1
    while distance <= order:
        sigmas = sigmas + gains * pad(sigmas[..., :-distance], (distance, 0))
        gains = gains * pad(gains[..., :-distance], (distance, 0))
        distance *= 2
    return (degrees * c + roots * sigmas[..., :order]) * inverse, sigmas[..., order:]
