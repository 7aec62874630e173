"""What a backend is given, and what it must provide."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common.schemes import RESET, Array, Scheme, even_growth
from hippo_torch._legs.quadrature import Sweep, decay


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

    def resets(self) -> bool:
        """Whether any sample empties the memory."""
        return self.irregular is not None and bool((self.irregular == RESET).any())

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


class Stepper(Protocol):
    """The map for one sample, with little overhead, on contiguous tensors in the working precision.

    `x` is (batch, channels) and `c` (batch, channels, order). `after` may be `before`.
    """

    def clocks(self, plan: Plan) -> Sequence[Any]:
        """For each sample of `plan`, the `clock` that the other two methods take."""

    def forward(self, clock: Any, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        """Fill `c` and the carry `after`. Returns false if it saw a number that is not finite."""

    def adjoint(self, clock: Any, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor) -> None:
        """Fill `grad_x` and `grad_before`."""


class Loop(NamedTuple):
    """What the steps of a `LegSCell` over one sequence have in common."""

    plan: Plan
    batch: int
    holes: NDArray[np.bool_] | None  # (1 or batch, length)
    resets: NDArray[np.bool_] | None  # likewise
    write: Tensor  # (channels, size): the weights that meet the hidden state
    read: Tensor  # (2 size, channels * order): those that meet the coefficients


class Stretch(NamedTuple):
    """The record of some steps of a `LegSCell`, in contiguous tensors."""

    steps: range
    hiddens: Tensor  # (steps + 1, batch, size): the hidden state before the first step, and after each
    gates: Tensor  # (steps, batch, 2 size): ``tanh(a)`` and ``sigmoid(g)``
    memories: Tensor  # (steps, batch, channels * order)


class Gradients(NamedTuple):
    """Those of a `Stretch`. All are contiguous but the first."""

    output: Tensor  # (steps, batch, size): given
    hidden: Tensor  # (batch, size): given for after the stretch, and left for before it
    gates: Tensor  # (steps, batch, 2 size): filled, for ``a`` and ``g``
    written: Tensor  # (steps, batch, channels): filled
    carry: Tensor  # like `hidden`


class Cell(Protocol):
    """The part of a `LegSCell` that depends on the step before."""

    def forward(self, stretch: Stretch, written: Tensor, carry: Tensor) -> bool:
        """Fill the record, and move `carry` on. Returns false if it saw a coefficient that is not finite.

        `written` and the gates come with the input's share of ``f``, ``a`` and ``g``.
        """

    def adjoint(self, stretch: Stretch, grad: Gradients) -> None: ...


@dataclass(frozen=True)
class Backend:
    """The linear map ``(x, carry) -> (states, carry)`` and its derivatives.

    `x` is (batch, length, channels) and `states` (batch, length, channels, order), or None when only
    the last coefficients are wanted. Neither is empty. Both may be in half precision and have any
    strides, except that states to be written are contiguous along the order.

    A carry is (batch, channels, 2 order + 1); None stands for zeros. Its low part counts as an
    input, but as an output it is zero in exact arithmetic, so its gradient is ignored.
    """

    name: str
    # (order, device): raise ValueError if the backend cannot serve them.
    check: Callable[[int, torch.device], None]
    # (plan, x, carry, states): fill `states`, and return the carry after the last sample.
    forward: Callable[[Plan, Tensor, Tensor | None, Tensor | None], Tensor]
    # (plan, grad_x, grad_carry, grad_states): fill `grad_x`, and return the gradient of the first carry.
    adjoint: Callable[[Plan, Tensor, Tensor, Tensor | None], Tensor]
    # (plan, x, carry, grad_x, grad_carry, grad_states): as `adjoint`, for a four-number scheme, and also
    # return the gradient of the growth, (batch, length, channels). It is zero at markers and at step 0.
    growth_adjoint: Callable[[Plan, Tensor, Tensor, Tensor, Tensor, Tensor | None], tuple[Tensor, Tensor]]

    # The rest is optional.
    # A faster `quadrature.decay`.
    decay: Sweep = decay
    # (method, order, batch, channels, dtype, device): a faster way than `forward` to take single steps.
    stepper: Callable[[str, int, int, int, torch.dtype, torch.device], Stepper] | None = None
    # (loop, backwards): a faster way than `stepper` to run a `LegSCell` in one direction; None if it is too wide.
    cell: Callable[[Loop, bool], Cell | None] | None = None
    # (c, floor, gradient, scale): for the block, `readout._normalize` in place, filling `scale`; or, given a
    # `gradient`, its adjoint.
    normalize: Callable[[Tensor, float, Tensor | None, Tensor], None] | None = None


class KernelError(RuntimeError):
    """A backend's kernel could not be compiled or launched, or gave wrong numbers."""

    def __init__(self, backend: str, cause: object) -> None:
        super().__init__(backend, cause)
        self.backend, self.cause = backend, cause

    def __str__(self) -> str:
        return f"backend {self.backend!r} failed: {self.cause}"


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision that the state of `dtype` samples is kept in."""
    return torch.float64 if dtype == torch.float64 else torch.float32
