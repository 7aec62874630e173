"""The two descriptions of a call, and what a backend must provide."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common.schemes import RESET, SCHEMES, Array, Scheme, even_growth
from hippo_torch._legs.quadrature import Sweep, decay

StepClock = TypeVar("StepClock")  # what a stepper needs to know of one step's growth, in a form of its own


class Settings(NamedTuple):
    """A call as the operators take it, beside its tensors. `seen` is as in `Plan`."""

    seen: int | None
    order: int
    method: str
    backend: str
    time_first: bool

    # No properties: torch 2.9 cannot trace those of a named tuple.
    def scheme(self) -> Scheme:
        return SCHEMES[self.method]

    def swap(self, tensor: Tensor) -> Tensor:
        """From the call's order of the first two axes to batch first, or back."""
        return tensor.transpose(0, 1) if self.time_first else tensor

    def sizes(self, signal: Tensor) -> tuple[int, int, int]:
        """The batch, the length and the channels."""
        first, second, channels, *_ = signal.shape
        return (second, first, channels) if self.time_first else (first, second, channels)

    def carry_shape(self, signal: Tensor) -> tuple[int, int, int]:
        return signal.shape[int(self.time_first)], signal.shape[2], 2 * self.order + 1

    def plan(self, length: int, growth: Tensor | None, carried: bool, sweep: Sweep = decay) -> "Plan":
        return Plan(SCHEMES[self.method], self.order, length, carried, self.seen, growth, None, sweep)


class Plan(NamedTuple):
    """A call as a backend takes it, apart from the numbers that flow through it.

    With only `seen`, the samples are evenly spaced and follow that many earlier ones. With only
    `irregular`, which is (1 or batch, length), that is the growth at each sample. With both, the
    real samples are evenly spaced, and zeros in `irregular` mark padding, which repeats the sample
    before them. Unless `carried`, the first carry is zero and nobody wants its gradient.
    """

    scheme: Scheme
    order: int
    length: int
    carried: bool
    seen: int | None
    irregular: Tensor | None = None  # in float64; on the host, but for Triton, which may find it on the device
    ends: NDArray[np.int64] | None = None  # for `dense` alone: the samples that each row really has
    sweep: Sweep = decay  # how to build quadrature weights
    chunk: int | None = None  # for Triton's self-check: cut time into chunks of this length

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
        return self.irregular is not None and bool((self.growth() == RESET).any())

    def growth(self) -> Array:
        """The growth at each sample, as (1 or batch, length), for a backend that works from the host."""
        if self.irregular is None:
            return even_growth(self.seen or 0, self.length)[None]
        return self.irregular.numpy(force=True)

    def part(self, rows: slice, steps: slice) -> "Plan":
        """The plan for some rows of the batch and a stretch of the samples."""
        length = min(steps.stop, self.length) - steps.start
        part = self._replace(length=length, carried=self.carried or steps.start > 0)
        if self.ends is not None:
            part = part._replace(ends=np.clip(self.ends - steps.start, 0, part.length))
        if self.irregular is None:
            return part._replace(seen=(self.seen or 0) + steps.start)
        return part._replace(seen=None, irregular=self.irregular[rows, steps])

    def key(self, kind: str, like: Tensor) -> tuple[object, ...]:
        """The name under which an evenly spaced call's tables are held."""
        return kind, self.scheme.name, self.order, self.seen, like.dtype, like.device


class Stepper(Protocol[StepClock]):
    """The map for one sample, with little overhead, on contiguous tensors in the working precision.

    `x` is (batch, channels) and `c` (batch, channels, order). `after` may be `before`.
    """

    def clocks(self, plan: Plan) -> Sequence[StepClock]:
        """For each sample of `plan`, the `clock` that the other two methods take."""

    def forward(self, clock: StepClock, x: Tensor, before: Tensor, c: Tensor, after: Tensor) -> bool:
        """Fill `c` and the carry `after`. Returns false if it saw a number that is not finite."""

    def adjoint(
        self, clock: StepClock, grad_x: Tensor, grad_before: Tensor, grad_c: Tensor, grad_after: Tensor
    ) -> None:
        """Fill `grad_x` and `grad_before`."""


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
    stepper: Callable[[str, int, int, int, torch.dtype, torch.device], Stepper[Any]] | None = None
