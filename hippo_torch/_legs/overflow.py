"""Telling an overflow from a NaN that was given. Only the CPU looks: a device would have to synchronize."""

import math

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.interface import Backend, Plan


def blame(
    plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None, final: Tensor, first_row: int = 0
) -> None:
    """For a result that is not finite: raise OverflowError if its input was."""
    # A NaN or an infinity in the input stays in the memory until the next reset, and is no overflow. So each place
    # compares its latest reset with its latest such input. The carry is at place -1, and -2 stands for none.
    places = torch.arange(plan.length, device="cpu").view(1, -1, 1)
    resets = torch.from_numpy(plan.growth() == RESET).unsqueeze(2)
    latest_reset = torch.where(resets, places, -1).cummax(1).values
    latest_invalid = torch.where(x.isfinite(), -2, places).cummax(1).values
    if carry is not None:
        latest_invalid = torch.maximum(latest_invalid, torch.where(carry.isfinite().all(2), -2, -1).unsqueeze(1))
    clean = latest_invalid < latest_reset
    overflowed = clean[:, -1] & ~final.isfinite().all(2)
    if states is not None:
        overflowed |= (clean & ~states.isfinite().all(3)).any(1)
    if overflowed.any():
        raise OverflowError(
            f"method {plan.scheme.name!r} overflowed {x.dtype} on finite input, "
            f"in row {first_row + int(overflowed.nonzero()[0, 0])} of the batch; "
            "scale the input down, use a wider dtype, or use method='foh', which is stable at any spacing"
        )


def finite(plan: Plan, backend: Backend, x: Tensor, carry: Tensor | None, states: Tensor | None, final: Tensor) -> bool:
    """Whether a result is finite. It reads the `states` only where an overflow there might not show in `final`."""
    if not np.isfinite(final.numpy(force=True)).all():
        return False
    if states is None:
        return True
    if states.dtype != final.dtype or (backend.name == "dense" and plan.scheme.rule):
        suspect = states  # narrower than the carry, or made apart from it
    elif not plan.scheme.rule:
        # A projection is no larger than what it was given, so modest input spares the look.
        if not (_huge(x) or _huge(carry)):
            return True
        suspect = states
    elif plan.seen is None and plan.resets():
        # A kernel's overflow stays in its carry until a reset. It takes a large step or large input.
        growth = plan.growth()
        large_steps = plan.scheme.explicit or np.count_nonzero(growth > 1) > np.count_nonzero(growth == np.inf)
        if not (large_steps or _huge(x) or _huge(carry)):
            return True
        rows, steps = np.divmod(np.flatnonzero(growth == RESET), plan.length)
        before_resets = states.numpy(force=True)[rows if plan.rows > 1 else slice(None), steps - 1]
        return bool(np.isfinite(before_resets).all())
    else:
        return True
    return all(map(math.isfinite, _extremes(suspect)))


def _huge(tensor: Tensor | None) -> bool:
    if tensor is None:
        return False
    limit = torch.finfo(tensor.dtype).max ** 0.5
    return not all(abs(extreme) < limit for extreme in _extremes(tensor))


def _extremes(tensor: Tensor) -> list[float]:
    if not tensor.numel():
        return []
    stored = tensor if tensor.is_contiguous() else tensor.transpose(0, 1)  # else the reduction copies it
    return [float(extreme) for extreme in stored.detach().aminmax()]
