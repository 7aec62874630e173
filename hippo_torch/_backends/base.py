"""What a backend is given, and what it must provide."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._math.quadrature import Sweep, decay
from hippo_torch._math.schemes import Array, Scheme, even_growth


class Plan(NamedTuple):
    """All that describes a call, apart from the numbers that flow through it.

    With only `seen`, the samples are evenly spaced and follow that many earlier ones. With only
    `irregular`, which is (1 or batch, length), that is the growth at each sample. With both, the
    real samples are evenly spaced, and zeros in `irregular` mark holes, which repeat the sample
    before them. Unless `carried`, the first carry is zero and nobody wants its gradient.
    """

    scheme: Scheme
    order: int
    length: int
    carried: bool
    seen: int | None
    irregular: Array | None = None
    ends: NDArray[np.int64] | None = None  # for `dense` alone: the samples that each row really has
    sweep: Sweep = decay  # how to build quadrature weights

    @property
    def fresh(self) -> bool:
        """Whether the call starts an evenly spaced stream: the case that recurs, call after call."""
        return self.seen == 0 and self.irregular is None

    @property
    def rows(self) -> int:
        """The number of clocks."""
        return 1 if self.irregular is None else len(self.irregular)

    def growth(self) -> Array:
        """The growth at each sample, as (1 or batch, length)."""
        return even_growth(self.seen or 0, self.length)[None] if self.irregular is None else self.irregular

    def part(self, rows: slice, steps: slice) -> "Plan":
        """The plan for some rows of the batch and a stretch of the samples."""
        part = self._replace(length=min(steps.stop, self.length) - steps.start, carried=self.carried or steps.start > 0)
        if self.ends is not None:
            part = part._replace(ends=np.clip(self.ends - steps.start, 0, part.length))
        if self.irregular is None:
            return part._replace(seen=(self.seen or 0) + steps.start)
        return part._replace(seen=None, irregular=self.irregular[rows, steps])

    def key(self, kind: str, like: Tensor) -> tuple[object, ...]:
        """The name under which an evenly spaced call's tables are held."""
        return kind, self.scheme.name, self.order, self.seen, like.dtype, like.device


class Backend(Protocol):
    """The linear map ``(x, carry) -> (states, carry)`` and its transpose.

    `x` is (batch, length, channels) and `states` (batch, length, channels, order), or None when only
    the last state is wanted. Neither is empty. Both may be in half precision and have any strides,
    except that states to be written are contiguous along the order.

    A carry is (batch, channels, 2 order + 1), float32 or float64: the coefficients, what rounding
    has left out of them, and the last sample. None stands for zeros. The left-out part counts as
    an input, but as an output it is zero in exact arithmetic, so its gradient is ignored.
    """

    def check(self, order: int, device: torch.device) -> None:
        """Raise ValueError if the backend cannot serve this order on this device."""

    def forward(self, plan: Plan, x: Tensor, carry: Tensor | None, states: Tensor | None) -> Tensor:
        """Fill `states`, and return the carry after the last sample."""

    def adjoint(self, plan: Plan, grad_x: Tensor, grad_carry: Tensor, grad_states: Tensor | None) -> Tensor:
        """Fill `grad_x`, and return the gradient of the carry before the first sample."""


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision that the state of `dtype` samples is kept in."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def zero_carry(x: Tensor, order: int) -> Tensor:
    return x.new_zeros(x.shape[0], x.shape[2], 2 * order + 1, dtype=working_dtype(x.dtype))


def advanced(carry: Tensor, change: Tensor, sample: Tensor) -> Tensor:
    """`carry` with `change` added to its coefficients by an error-free sum, and a new last sample."""
    order = change.shape[-1]
    before, rest = carry[..., :order], carry[..., order:-1] + change
    after = before + rest
    moved = after - before
    return torch.cat([after, (before - (after - moved)) + (rest - moved), sample.unsqueeze(-1)], -1)


def carry_gradient(coefficients: Tensor, sample: Tensor) -> Tensor:
    """The gradient of a carry, from those of its coefficients and its last sample."""
    return torch.cat([coefficients, coefficients, sample.unsqueeze(-1)], -1)
