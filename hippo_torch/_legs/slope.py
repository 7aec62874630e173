"""`initial_slope`: the term ``t_1 s v`` of step 0.

That step has ``a = 0``, so the term may join the carry at any time before it, and be taken off again
from the outputs that precede it.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hippo_torch._common import legendre
from hippo_torch._common.schemes import RESET, Scheme
from hippo_torch._runtime.torch_private import is_traced
from hippo_torch._runtime.transfer import to_device
from hippo_torch._time import stamps
from hippo_torch._time.clock import AnyClock, EvenClock, Ticks, kind_of


def term(slope: Tensor, scheme: Scheme, order: int, ticks: Ticks, length: int) -> Tensor:
    """The term for `slope` (batch, channels), as (batch, channels, order); zero unless step 0 is in this call."""
    first_step = _even_step_0(ticks, length, slope).sum(1) if ticks.first_step is None else ticks.first_step
    duration = first_step * (scheme.slope_weight / stamps.slope_unit(kind_of(ticks.after)))
    rise = slope * to_device(duration.to(slope.dtype), slope.device).unsqueeze(1)
    return pad(torch.stack([rise * entry for entry in legendre.LINE_STATE], -1), (0, order))[..., :order]


def add_to_carry(carry: Tensor | None, term: Tensor) -> Tensor:
    widened = pad(term, (0, term.shape[-1] + 1))
    return widened if carry is None else carry + widened


def remove_early(states: Tensor, term: Tensor, ticks: Ticks) -> Tensor:
    """`states` (batch, length, channels, order) without the term where they come before step 0."""
    step_0 = _even_step_0(ticks, states.shape[1], term) if ticks.growth is None else ticks.growth.isinf()
    early = to_device(step_0.cumsum(1) == 0, states.device)
    return (states - early[..., None, None] * term.unsqueeze(1)).to(states.dtype)


def still_pending(slope: Tensor, ticks: Ticks) -> Tensor | None:
    """`slope` (batch, channels) for the next call, or None if every row is known to be past step 0."""
    if not is_traced() and ticks.after.device().type == "cpu" and _past_step_0(ticks.after):
        return None
    if ticks.growth is None:
        return slope
    was_reset = (ticks.growth == RESET).any(1, keepdim=True)
    return torch.where(to_device(was_reset, slope.device), 0, slope)


def _even_step_0(ticks: Ticks, length: int, like: Tensor) -> Tensor:
    """(1, length), with a one at the sample that ends step 0 of an even stream."""
    indices = torch.arange(length, device=like.device) + (ticks.seen or 0)
    return (indices == 1).to(like.dtype).unsqueeze(0)


def _past_step_0(clock: AnyClock) -> bool:
    if isinstance(clock, EvenClock):
        return clock.seen > 1
    if clock.span is None:
        return bool((clock.counts > 1).all())
    return bool((clock.span[:, 1] > clock.span[:, 0]).all())
