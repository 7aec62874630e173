"""All that resuming a stream of `LegT`, `FouT` or `LagT` needs."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.carry import converted
from hippo_torch._common.checks import Rows
from hippo_torch._runtime.torch_private import pytree

FORMAT_VERSION = 1


class WindowState:
    """Where a batch of streams stands in a `LegT`, `FouT` or `LagT`. Layers return one; pass it back in to go on.

    A state is never changed in place. It can be saved with `torch.save` and, once `hippo_torch` is
    imported, read by the default `torch.load`.
    """

    # Saved files name this class by its module, so it must stay importable from here.
    __slots__ = ("_carry", "_memory", "_pending")

    def __init__(self, memory: str, carry: Tensor, pending: Tensor) -> None:
        self._memory = memory  # the layer's identity; as text, since an exported program keeps it in JSON
        self._carry = carry  # (batch, *channels, 2 order): the coefficients, and what rounding left out of them
        self._pending = pending  # (batch,): the rows whose reset awaits a real sample

    @property
    def coefficients(self) -> Tensor:
        """The latest coefficients, (batch, *channels, order), in float32 or float64."""
        return self._carry[..., : self._carry.shape[-1] // 2].clone(memory_format=torch.contiguous_format)

    def detach(self) -> "WindowState":
        """The same state, cut off from the graph: for truncated backpropagation."""
        return WindowState(self._memory, self._carry.detach(), self._pending)

    def to(self, *args: Any, **kwargs: Any) -> "WindowState":
        """The state on another device or in another precision, as `Tensor.to`; never below float32."""
        carry = converted(self._carry, "WindowState", *args, **kwargs)
        return WindowState(self._memory, carry, self._pending.to(carry.device))

    def select(self, rows: Rows) -> "WindowState":
        """Pick or repeat rows of the batch, by slice, indices or boolean mask. A single index gives a batch of one."""
        if self._carry.ndim == 1:
            raise IndexError("this state is of a single signal, and has no batch axis to select from")
        index = checks.rows(rows, len(self._carry)).to(self._carry.device)
        return WindowState(self._memory, self._carry.index_select(0, index), self._pending.index_select(0, index))

    __getitem__ = select

    @staticmethod
    def cat(states: Iterable["WindowState"]) -> "WindowState":
        """One state for the batches of `states`, in turn. They may stand at different points of their streams."""
        states = checks.joinable(states, WindowState, WindowState._traits)
        carry, pending = torch.cat([state._carry for state in states]), torch.cat([state._pending for state in states])
        return WindowState(states[0]._memory, carry, pending)

    def _traits(self) -> dict[str, object]:
        return {"memory": self._memory} | checks.carry_traits(self._carry)

    def __repr__(self) -> str:
        shape = (*self._carry.shape[:-1], self._carry.shape[-1] // 2)
        return f"WindowState({self._memory}, shape={shape}, dtype={self._carry.dtype}, device={self._carry.device})"

    def __getstate__(self) -> dict[str, Any]:
        carry = self._carry.detach()
        return {"version": FORMAT_VERSION, "memory": self._memory, "carry": carry, "pending": self._pending}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved.get("version") != FORMAT_VERSION:
            raise ValueError(
                f"this WindowState was saved in format {saved.get('version')!r}, but this hippo_torch reads format "
                f"{FORMAT_VERSION}; upgrade hippo-torch"
            )
        self._memory, self._carry, self._pending = saved["memory"], saved["carry"], saved["pending"]


def _flatten(state: WindowState) -> tuple[list[Any], str]:
    return [state._carry, state._pending], state._memory


def _flatten_with_keys(state: WindowState) -> tuple[list[Any], str]:
    return [(pytree.GetAttrKey("_carry"), state._carry), (pytree.GetAttrKey("_pending"), state._pending)], state._memory


def _unflatten(tensors: Iterable[Any], memory: str) -> WindowState:
    return WindowState(memory, *tensors)


torch.serialization.add_safe_globals([WindowState])
if pytree is not None:
    pytree.register_pytree_node(
        WindowState,
        _flatten,
        _unflatten,
        serialized_type_name="hippo_torch.WindowState",
        flatten_with_keys_fn=_flatten_with_keys,
    )
