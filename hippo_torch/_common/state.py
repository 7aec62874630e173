"""What the state classes share."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from hippo_torch._common import checks
from hippo_torch._common.carry import working_dtype
from hippo_torch._common.checks import Rows
from hippo_torch._common.guard import FLOATS, Shape, fits
from hippo_torch._runtime import transfer
from hippo_torch._runtime.notices import warn
from hippo_torch._runtime.torch_private import pytree, reentrant_checkpoint

Self = TypeVar("Self", bound="State")
Change = Callable[[Tensor], Tensor]
Entries = Mapping[str, checks.Values]  # what `to_dict` gave, perhaps as arrays


class State:
    """A subclass has a `_carry`, whose axes before the last are the batch and the channels."""

    __slots__ = ("_carry", "_checkpoint")

    def __init__(self, carry: Tensor) -> None:
        self._carry = carry
        self._checkpoint = reentrant_checkpoint()  # if this state was made within one, it is cut off from the graph

    def _warn_if_cut(self) -> None:
        """Warn if a layer goes on from this state outside the reentrant checkpoint that made it."""
        if self._checkpoint is None:
            return
        now = reentrant_checkpoint()
        if now != self._checkpoint and (now is not None or torch.is_grad_enabled()):
            warn(
                "this state comes out of a checkpoint with use_reentrant=True, which passes gradients through "
                "bare tensors only; pass use_reentrant=False, or call state.detach() if the cut is meant"
            )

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
        """One state for the batches of `states`, in order. Their streams may stand at different points.

        They must come from layers of the same settings, and share their dtype, their device and their kind of times.
        """
        return cls._joined(checks.joinable(states, cls, cls._traits))

    def to_dict(self) -> dict[str, Tensor]:
        """The state as tensors of their own, each with the batch as its first axis, for `layer.state_from_dict`."""
        order = self._carry.shape[-1] // 2
        remainder = self._carry[..., order : 2 * order].clone(memory_format=torch.contiguous_format)
        return {"coefficients": self.coefficients, "remainder": remainder}

    def _traits(self) -> dict[str, Any]:
        carry = self._carry
        if carry.ndim == 1:
            raise ValueError("a state of a single signal has no batch axis to join along")
        sizes = {"order": carry.shape[-1] // 2, "channel shape": tuple(carry.shape[1:-1])}
        return self._identity() | sizes | {"dtype": carry.dtype, "device": carry.device}

    def __repr__(self) -> str:
        carry = self._carry
        identity = ", ".join(f"{name}={value!r}" for name, value in self._identity().items())
        shape = (*carry.shape[:-1], carry.shape[-1] // 2)
        return f"{type(self).__name__}({identity}, shape={shape}, dtype={carry.dtype}, device={carry.device})"

    def _check_format(self, saved: dict[str, Any], latest: int) -> None:
        if saved.get("version") not in range(1, latest + 1):
            raise ValueError(
                f"this {type(self).__name__} was saved in format {saved.get('version')!r}, but this hippo_torch reads "
                f"formats up to {latest}; upgrade hippo-torch"
            )


def register(
    kind: type[checks.Kind],
    leaves: Callable[[checks.Kind], tuple[dict[str, Any], Any]],
    unflatten: Callable[[Any, Any], Any],
    context_from_text: Callable[[str], Any] = json.loads,
) -> None:
    """Let the default `torch.load` read the state class `kind`, and let exporters see into it.

    `leaves` gives its tensors, each under the name of an attribute and with a leading batch axis, and a context in
    which nothing changes as the stream goes on. So one exported step serves every position.
    """

    def flatten(state: checks.Kind) -> tuple[list[Any], Any]:
        named, context = leaves(state)
        return list(named.values()), context

    def flatten_with_keys(state: checks.Kind) -> tuple[list[Any], Any]:
        named, context = leaves(state)
        return [(pytree.GetAttrKey(name), leaf) for name, leaf in named.items()], context

    torch.serialization.add_safe_globals([kind])
    if pytree is not None:
        pytree.register_pytree_node(
            kind,
            flatten,
            unflatten,
            serialized_type_name=f"hippo_torch.{kind.__name__}",
            to_dumpable_context=json.dumps,
            from_dumpable_context=context_from_text,
            flatten_with_keys_fn=flatten_with_keys,
        )


def entry(tensors: Entries, name: str, shape: Shape | None, dtypes: Sequence[torch.dtype] = FLOATS) -> Tensor:
    """One entry of what `to_dict` gave. Its `shape` is as for a `Guard`, or None for any."""
    if name not in names(tensors):
        raise KeyError(f"the state has no entry {name!r}, only {sorted(map(str, names(tensors)))}")
    given = checks.as_tensor(name, tensors[name])
    if shape is not None and not fits(given.shape, shape):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"the state's {name!r} must have shape ({wanted}), but has {tuple(given.shape)}")
    if given.dtype not in dtypes:
        raise TypeError(f"the state's {name!r} must be {' or '.join(map(str, dtypes))}, but is {given.dtype}")
    return given


def names(tensors: Entries) -> list[str]:
    if not hasattr(tensors, "keys"):
        raise TypeError(f"the tensors must be a mapping, as from state.to_dict(), but got {type(tensors).__name__}")
    return list(tensors.keys())


def coefficients_entry(tensors: Entries, order: int, channels: Shape | None = None) -> Tensor:
    """The coefficients, in their working precision, with these `channels` or any."""
    rank = entry(tensors, "coefficients", None).ndim
    leading: Shape = [None] * (rank - 1) if channels is None else [None, *channels]
    given = entry(tensors, "coefficients", (*leading, order))
    return given.to(working_dtype(given.dtype))
