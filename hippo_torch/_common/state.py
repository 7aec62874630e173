"""What the state classes share."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Rows
from hippo_torch._runtime import transfer

Self = TypeVar("Self", bound="State")
Change = Callable[[Tensor], Tensor]


class State:
    """A subclass has a `_carry`, whose axes before the last are the batch and the channels."""

    __slots__ = ("_carry",)
    _carry: Tensor

    def _map(self: Self, change: Change) -> Self:
        """The state with each of its tensors changed. Each has the batch as its first axis, or one row for all."""
        raise NotImplementedError

    def _identity(self) -> dict[str, Any]:
        """What says which layers can go on with this state."""
        raise NotImplementedError

    @classmethod
    def _joined(cls: type[Self], states: list[Self]) -> Self:
        raise NotImplementedError

    @property
    def coefficients(self) -> Tensor:
        """The latest coefficients, (batch, *channels, order), in float32 or float64."""
        return self._carry[..., : self._carry.shape[-1] // 2].clone(memory_format=torch.contiguous_format)

    def detach(self: Self) -> Self:
        """The same state, cut off from the graph: for truncated backpropagation."""
        return self._map(Tensor.detach)

    def select(self: Self, rows: Rows) -> Self:
        """Rows of the batch, by slice, boolean mask or indices, which may repeat. One index gives a batch of one."""
        if self._carry.ndim == 1:
            raise IndexError("this state is of a single signal, and has no batch axis to select from")
        batch = self._carry.shape[0]
        index = checks.rows(rows, batch)
        there = transfer.to_device(index, self._carry.device)

        def pick(tensor: Tensor) -> Tensor:
            if tensor.ndim == 0 or tensor.shape[0] != batch:
                return tensor  # all rows share it
            return tensor[index.cpu() if tensor.is_cpu else there]

        return self._map(pick)

    __getitem__ = select

    @classmethod
    def cat(cls: type[Self], states: Iterable[Self]) -> Self:
        """One state for the batches of `states`, in order. Their streams may stand at different points."""
        return cls._joined(checks.joinable(states, cls, State._traits))

    def _traits(self) -> dict[str, Any]:
        carry = self._carry
        if carry.ndim == 1:
            raise ValueError("a state of a single signal has no batch axis to join along")
        sizes = {"order": carry.shape[-1] // 2, "channel shape": tuple(carry.shape[1:-1])}
        return self._identity() | sizes | {"dtype": carry.dtype, "device": carry.device}

    def __repr__(self) -> str:
        carry, identity = self._carry, ", ".join(f"{name}={value!r}" for name, value in self._identity().items())
        shape = (*carry.shape[:-1], carry.shape[-1] // 2)
        return f"{type(self).__name__}({identity}, shape={shape}, dtype={carry.dtype}, device={carry.device})"

    def _check_format(self, saved: dict[str, Any], latest: int) -> None:
        if saved.get("version") not in range(1, latest + 1):
            raise ValueError(
                f"this {type(self).__name__} was saved in format {saved.get('version')!r}, but this hippo_torch reads "
                f"formats up to {latest}; upgrade hippo-torch"
            )
