"""The carry: all that one sample hands to the next, as (..., 2 order + 1) numbers in float32 or float64."""

from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._backends.base import working_dtype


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


def advanced(carry: Tensor, change: Tensor, sample: Tensor) -> Tensor:
    """`carry` with `change` added to its coefficients by an error-free sum, and a new last sample."""
    before, low, _ = Carry.of(carry)
    rest = low + change
    after = before + rest
    moved = after - before
    return Carry(after, (before - (after - moved)) + (rest - moved), sample).joined()


def carry_gradient(coefficients: Tensor, sample: Tensor) -> Tensor:
    """The gradient of a carry, from those of its coefficients and its last sample."""
    return Carry(coefficients, coefficients, sample).joined()


def with_precision(carry: Tensor, dtype: torch.dtype) -> Tensor:
    """`carry` in `dtype`, with what the coefficients lose or gain moved to or from their remainder."""
    if carry.dtype == dtype:
        return carry
    parts = Carry.of(carry)
    exact = parts.high.double() + parts.low.double()
    high = exact.to(dtype)
    return Carry(high, (exact - high).detach().to(dtype), parts.last.to(dtype)).joined()
