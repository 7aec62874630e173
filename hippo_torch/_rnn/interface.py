"""What a loop over the steps of a `LegSCell` is given, and what it must provide."""

from typing import NamedTuple, Protocol

from torch import Tensor

from hippo_torch._common.schemes import RESET
from hippo_torch._legs.interface import Plan


class Loop(NamedTuple):
    """What the steps of a `LegSCell` over one sequence have in common."""

    plan: Plan
    batch: int
    real: Tensor | None  # (1 or batch, length), beside the growth
    write: Tensor  # (channels, size): the weights that meet the hidden state
    read: Tensor  # (2 size, channels * order): those that meet the coefficients

    def padding(self) -> Tensor | None:
        return None if self.real is None else ~self.real

    def resets(self) -> Tensor | None:
        return None if self.plan.irregular is None else self.plan.irregular == RESET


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
    carry: Tensor  # of the memory's carry: given for after the stretch, and left for before it


class Cell(Protocol):
    """The part of a `LegSCell` that depends on the step before."""

    def forward(self, stretch: Stretch, written: Tensor, carry: Tensor) -> bool:
        """Fill the record, and move `carry` on. Returns false if it saw a coefficient that is not finite.

        `written` and the gates come with the input's share of ``f``, ``a`` and ``g``.
        """

    def adjoint(self, stretch: Stretch, grad: Gradients) -> None: ...
