"""All that resuming a stream of a `LegSMixer` needs."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._common.state import Change, State, register
from hippo_torch._mixer.call import MixerCarry, history_dtype
from hippo_torch._time import clock as clocks
from hippo_torch._time import entries
from hippo_torch._time.clock import Clock, StateClock, StoredClock
from hippo_torch._time.clocked_state import ClockedState, from_leaves, join, saved_span

FORMAT_VERSION = 1


class LegSMixerState(ClockedState):
    """Where a batch of streams stands in a `LegSMixer`. The layer returns one; pass it back in to go on.

    A state is never changed in place. It can be saved with `torch.save` and, once `hippo_torch` is
    imported, read by the default `torch.load`.
    """

    # Saved files name this class by its module, so it must stay importable from here.
    __slots__ = ("_history", "_recent")

    def __init__(self, carry: MixerCarry, clock: StateClock) -> None:
        State.__init__(self, carry.coefficients)
        self._recent = carry.recent
        self._history = carry.history
        self._clock = clock

    @property
    def coefficients(self) -> Tensor:
        """The latest coefficients, (batch, expand * d_model, keys, order), in float32 or float64."""
        return self._carry.permute(0, 3, 1, 2).clone(memory_format=torch.contiguous_format)

    def to(self, *args: object, **kwargs: object) -> "LegSMixerState":
        """The state on another device or in another precision, as `Tensor.to`; never below float32."""
        convert: Callable[..., Tensor] = self._carry.new_empty(0).to
        target = convert(*args, **kwargs)
        if not target.is_floating_point():
            raise TypeError(f"a LegSMixerState needs a real floating-point dtype, but got {target.dtype}")
        device = target.device
        working = working_dtype(target.dtype)
        history = self._history.to(device, history_dtype(device))
        clock = clocks.moved(self._clock, self._rows(), device)
        return LegSMixerState(
            MixerCarry(self._recent.to(device, working), self._carry.to(device, working), history), clock
        )

    def to_dict(self) -> dict[str, Tensor]:
        """The state as tensors of their own, each with the batch as its first axis, for `layer.state_from_dict`."""
        tensors = {"coefficients": self.coefficients, "recent": self._recent.clone(), "history": self._history.clone()}
        return tensors | entries.to_dict(self._clock, self._carry.shape[:1])

    def _tensors(self) -> MixerCarry:
        return MixerCarry(self._recent, self._carry, self._history)

    def _map(self, change: Change) -> "LegSMixerState":
        return LegSMixerState(MixerCarry(*map(change, self._tensors())), self._clock.map(change))

    def _identity(self) -> dict[str, Any]:
        _, keys, order, channels = self._carry.shape
        heads = self._history.shape[1]
        conv = self._recent.shape[1] + 1
        return {"order": order, "keys": keys, "heads": heads, "channels": channels, "conv": conv}

    def _traits(self) -> dict[str, Any]:
        counted = "keys", "heads", "channels"
        sizes = {f"number of {name}" if name in counted else name: size for name, size in self._identity().items()}
        return sizes | {"dtype": self._carry.dtype, "device": self._carry.device}

    @classmethod
    def _joined(cls, states: list["LegSMixerState"]) -> "LegSMixerState":
        clock = join([state._clock for state in states], [state._carry.shape[:1] for state in states])
        carries = (state._tensors() for state in states)
        return LegSMixerState(MixerCarry(*map(torch.cat, zip(*carries, strict=True))), clock)

    def __repr__(self) -> str:
        carry = self._carry
        sizes = ", ".join(f"{name}={value}" for name, value in self._identity().items())
        return f"LegSMixerState(batch={carry.shape[0]}, {sizes}, dtype={carry.dtype}, device={carry.device})"

    def __getstate__(self) -> dict[str, Any]:
        # What is in float64 is saved as lists, since `map_location` may name a device that cannot hold it.
        clock = clocks.stored(self._clock, self._rows())
        return {
            "version": FORMAT_VERSION,
            "coefficients": self._carry.detach(),
            "recent": self._recent.detach(),
            "history": self._history.tolist(),
            "heads": self._history.shape[1],
            "count": clock.counts.tolist(),
            "span": None if clock.span is None else clock.span.flatten().tolist(),
            "kind": clock.kind,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._check_format(saved, FORMAT_VERSION)
        State.__init__(self, saved["coefficients"])
        batch = len(self._carry)
        device = self._carry.device
        self._recent = saved["recent"]
        history = self._carry.new_tensor(saved["history"], dtype=history_dtype(device))
        self._history = history.view(batch, saved["heads"])
        counts = torch.tensor(saved["count"], dtype=torch.float64, device="cpu")
        clock = Clock(counts, saved_span(saved["span"], (batch,)), None, saved["kind"])
        self._clock = clocks.suspended(clocks.simplest(clock), (batch,), device)


def _leaves(state: LegSMixerState) -> tuple[dict[str, Tensor], str]:
    own = {"_recent": state._recent, "_carry": state._carry, "_history": state._history}
    return own | state._clock_leaves(), clocks.kind_of(state._clock)


def _unflatten(leaves: Iterable[Tensor], kind: str) -> LegSMixerState:
    recent, coefficients, history, counts, *span = leaves
    clock = StoredClock(counts, span[0] if span else None, None, kind)
    return LegSMixerState(MixerCarry(recent, coefficients, history), from_leaves(clock, coefficients))


register(LegSMixerState, _leaves, _unflatten)
