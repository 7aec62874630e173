"""All that resuming a stream of `LegT`, `FouT` or `LagT` needs."""

from typing import Any

import torch
from torch import Tensor

from hippo_torch._common.carry import converted
from hippo_torch._common.state import Change, State, register
from hippo_torch._time import channels

FORMAT_VERSION = 2  # in which `pending` may have a flag for each channel


class WindowState(State):
    """Where a batch of streams stands in a `LegT`, `FouT` or `LagT`. Layers return one; pass it back in to go on.

    It fits only a layer with the same class, order, window and method. It is a pytree, and is never changed in
    place. It can be saved with `torch.save` and, once `hippo_torch` is imported, read by the default `torch.load`.
    """

    # Saved files name this class by its module, so it must stay importable from here.
    __slots__ = ("_memory", "_pending")

    def __init__(self, memory: str, carry: Tensor, pending: Tensor) -> None:
        self._memory = memory  # the layer's identity; as text, since an exported program keeps it in JSON
        super().__init__(carry)  # (batch, *channels, 2 order): the coefficients, and what rounding left out of them
        self._pending = pending  # (batch,) or (batch, *channels): where a reset awaits a real sample

    def to(self, *args: object, **kwargs: object) -> "WindowState":
        """The state on another device or in another precision, as `Tensor.to`; never below float32."""
        carry = converted(self._carry, "WindowState", *args, **kwargs)
        return WindowState(self._memory, carry, self._pending.to(carry.device))

    def to_dict(self) -> dict[str, Tensor]:
        """The state as tensors of their own, each with the batch as its first axis, for `layer.state_from_dict`."""
        return super().to_dict() | {"pending": self._pending.clone()}

    def _map(self, change: Change) -> "WindowState":
        return WindowState(self._memory, change(self._carry), change(self._pending))

    def _identity(self) -> dict[str, Any]:
        return {"memory": self._memory}

    @classmethod
    def _joined(cls, states: list["WindowState"]) -> "WindowState":
        axes = max(state._pending.ndim for state in states)
        pending = torch.cat([channels.each(state._pending, state._carry.shape[:axes]) for state in states])
        return WindowState(states[0]._memory, torch.cat([state._carry for state in states]), pending)

    def __getstate__(self) -> dict[str, Any]:
        carry = self._carry.detach()
        return {"version": FORMAT_VERSION, "memory": self._memory, "carry": carry, "pending": self._pending}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._check_format(saved, FORMAT_VERSION)
        super().__init__(saved["carry"])
        self._memory = saved["memory"]
        self._pending = saved["pending"]


def _leaves(state: WindowState) -> tuple[dict[str, Tensor], str]:
    return {"_carry": state._carry, "_pending": state._pending}, state._memory


register(WindowState, _leaves, lambda tensors, memory: WindowState(memory, *tensors))
