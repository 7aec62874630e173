"""The state of the recurrent layers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.checks import Rows
from hippo_torch._common.state import Entries, entry, names
from hippo_torch._runtime.torch_private import name_tuple
from hippo_torch._runtime.transfer import to_device
from hippo_torch.nn.memory import LegS
from hippo_torch.state import LegSState
from hippo_torch.state import from_dict as memory_from_dict


class LegSRNNState(NamedTuple):
    """The state of a `LegSCell` or a `LegSRNN`.

    Attributes:
        hidden: (batch, hidden_size) for a cell; (layers * directions, batch, hidden_size) for an RNN.
        memory: a `LegSState` for each layer and direction.
    """

    # Saved files name this class by its module, so it must stay importable from here and from `rnn`.
    hidden: Tensor
    memory: tuple[LegSState, ...]

    def detach(self) -> "LegSRNNState":
        """The same state, cut off from the graph: for truncated backpropagation."""
        return LegSRNNState(self.hidden.detach(), tuple(memory.detach() for memory in self.memory))

    def to(self, *args: object, **kwargs: object) -> "LegSRNNState":
        """The state on another device or in another precision, as `Tensor.to`."""
        convert: Callable[..., Tensor] = self.hidden.to
        hidden = convert(*args, **kwargs)
        return LegSRNNState(hidden, tuple(memory.to(*args, **kwargs) for memory in self.memory))

    def select(self, rows: Rows) -> "LegSRNNState":
        """Rows of the batch, as `LegSState.select`."""
        index = checks.rows(rows, self._batch())
        return LegSRNNState(
            self.hidden[..., to_device(index, self.hidden.device), :],
            tuple(memory.select(index) for memory in self.memory),
        )

    def to_dict(self) -> dict[str, Tensor]:
        """The state as tensors, as `LegSState.to_dict`. So here the hidden state has the batch first.

        After unbatched input it has no batch axis, and the memories have a batch of one.
        """
        hidden = self.hidden if self._unbatched() else self.hidden.movedim(-2, 0)
        tensors = {"hidden": hidden.clone(memory_format=torch.contiguous_format)}
        for index, memory in enumerate(self.memory):
            tensors |= {f"memory{index}_{name}": tensor for name, tensor in memory.to_dict().items()}
        return tensors

    @staticmethod
    def cat(states: Iterable["LegSRNNState"]) -> "LegSRNNState":
        """One state for the batches of `states`, as `LegSState.cat`."""
        given = checks.joinable(states, LegSRNNState, LegSRNNState._traits)
        memory = tuple(map(LegSState.cat, zip(*(state.memory for state in given), strict=True)))
        return LegSRNNState(torch.cat([state.hidden for state in given], -2), memory)

    def _unbatched(self) -> bool:
        """False for an unbatched RNN of one cell, whose state is just like a cell's for a batch of one."""
        if self.hidden.ndim != 2:
            return self.hidden.ndim < 2
        return len(self.memory) > 1 or self.hidden.shape[0] != self.memory[0]._carry.shape[0]

    def _batch(self) -> int:
        if self._unbatched():
            raise IndexError("this state is of unbatched input, and has no batch axis")
        return self.hidden.shape[-2]

    def _traits(self) -> dict[str, Any]:
        self._batch()
        shape = ", ".join(map(str, (*self.hidden.shape[:-2], "batch", self.hidden.shape[-1])))
        return {"hidden shape": f"({shape})", "dtype": self.hidden.dtype, "device": self.hidden.device}


torch.serialization.add_safe_globals([LegSRNNState, (LegSRNNState, "hippo_torch.nn.rnn.LegSRNNState")])  # format 1
name_tuple(LegSRNNState, "hippo_torch.LegSRNNState")


def from_dict(tensors: Entries, shape: tuple[int, ...], memories: Sequence[LegS]) -> LegSRNNState:
    """The way back from `to_dict`, for a hidden state of `shape` in each row, and these `LegS` layers."""
    batched = entry(tensors, "hidden", None).ndim != len(shape)
    hidden = entry(tensors, "hidden", (None, *shape) if batched else shape)
    batch = hidden.shape[0] if batched else 1
    states = []
    for index, memory in enumerate(memories):
        prefix = f"memory{index}_"
        own = {name.removeprefix(prefix): tensors[name] for name in names(tensors) if str(name).startswith(prefix)}
        try:
            entry(own, "last", (batch, None))
            states.append(memory_from_dict(own, memory))
        except (KeyError, TypeError, ValueError) as error:
            raise type(error)(f"among the entries that begin with {prefix!r}, {error.args[0]}") from None
    if batched:
        hidden = hidden.movedim(0, -2)
    return LegSRNNState(hidden.clone(memory_format=torch.contiguous_format), tuple(states))


def pack(hidden: Tensor, memory: LegSState | None) -> LegSRNNState | Tensor:
    """The way back from `unpack`, for one cell."""
    return hidden if memory is None else LegSRNNState(hidden, (memory,))


def unpack(
    state: object, like: Tensor, shape: tuple[int, ...], cells: int
) -> tuple[Tensor, Sequence[LegSState | None]]:
    """The hidden state, which must have `shape`, and the memory of each of `cells`: None for a new stream."""
    if state is None:
        return like.new_zeros(shape), [None] * cells
    if not isinstance(state, (Tensor, LegSRNNState)):
        raise TypeError(f"state must be a LegSRNNState, a hidden state or None, but got {type(state).__name__}")
    memories: Sequence[LegSState | None]
    if isinstance(state, Tensor):
        hidden = state
        memories = [None] * cells
    else:
        hidden, memories = state
    if hidden.shape != shape or len(memories) != cells:
        raise ValueError(f"the hidden state must have shape {shape}, but has {tuple(hidden.shape)}")
    return hidden.to(like.dtype), memories
