"""The carry: all that one sample hands to the next, as (..., 2 order + 1) numbers in float32 or float64."""

from typing import NamedTuple

import torch
from torch import Tensor


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision that the carry of `dtype` samples is kept in."""
    return torch.float64 if dtype == torch.float64 else torch.float32


class Carry(NamedTuple):
    """A carry's three parts."""

    high: Tensor  # (..., order): the coefficients
    low: Tensor  # (..., order): what rounding has left out of them
    last: Tensor  # (...): the latest sample

    @staticmethod
    def of(carry: Tensor) -> "Carry":
        """Views of the parts of `carry`."""
        order = carry.shape[-1] // 2
        return Carry(carry[..., :order], carry[..., order : 2 * order], carry[..., 2 * order])

    def joined(self) -> Tensor:
        return torch.cat([self.high, self.low, self.last.unsqueeze(-1)], -1)


def zero_carry(x: Tensor, order: int) -> Tensor:
    """The carry before a stream of `x` (batch, length, channels)."""
    return x.new_zeros(x.shape[0], x.shape[2], 2 * order + 1, dtype=working_dtype(x.dtype))


def two_sum(before: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """Knuth's error-free sum: the rounded one, and what that leaves out."""
    after = before + rest
    moved = after - before
    return after, (before - (after - moved)) + (rest - moved)


def advanced(carry: Tensor, change: Tensor, sample: Tensor) -> Tensor:
    """`carry` with `change` added to its coefficients, and a new last sample."""
    before, low, _ = Carry.of(carry)
    return Carry(*two_sum(before, low + change), sample).joined()


def carry_gradient(coefficients: Tensor, sample: Tensor) -> Tensor:
    """The gradient of a carry, from those of its coefficients and its last sample."""
    return Carry(coefficients, coefficients, sample).joined()


def with_precision(carry: Tensor, dtype: torch.dtype) -> Tensor:
    """`carry` in `dtype`, with what the coefficients lose or gain moved to or from their remainder.

    This and `converted` also serve the time-invariant memories, whose carry has no last sample.
    """
    if carry.dtype == dtype:
        return carry
    order = carry.shape[-1] // 2
    exact = carry[..., :order].double() + carry[..., order : 2 * order].double()
    high = exact.to(dtype)
    return torch.cat([high, (exact - high).detach().to(dtype), carry[..., 2 * order :].to(dtype)], -1)


def converted(carry: Tensor, owner: str, *args: object, **kwargs: object) -> Tensor:
    """`carry` as `Tensor.to` would give it, but never below float32."""
    target = carry.new_empty(0).to(*args, **kwargs)  # type: ignore[call-overload]
    if not target.is_floating_point():
        raise TypeError(f"a {owner} needs a real floating-point dtype, but got {target.dtype}")
    dtype = working_dtype(target.dtype)
    # Narrow before moving and widen after, since one of the devices may lack float64.
    narrowed = with_precision(carry, dtype) if dtype == torch.float32 else carry
    return with_precision(narrowed.to(target.device), dtype)
