"""All that resuming a stream needs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from hippo_torch._backends.base import working_dtype

FORMAT_VERSION = 1


class LegSState:
    """Where a batch of streams stands. Layers return one; pass it back in to go on.

    A state is never changed in place. It can be saved with `torch.save` and, once `hippo_torch` is
    imported, read by the default `torch.load`.
    """

    # Saved files name this class by its module, so it must stay importable from here.
    __slots__ = ("_carry", "_count", "_method", "_seen", "_slope", "_span")

    def __init__(
        self,
        method: str,
        carry: Tensor,
        seen: int | None,
        count: Tensor | None,
        span: Tensor | None,
        slope: Tensor | None,
    ) -> None:
        self._method = method
        self._carry = carry  # (batch, *channels, 2 order + 1), as the backends define it
        self._seen = seen  # samples so far, while all rows are evenly spaced and in step; else None, and
        self._count = count  # samples so far, on the host, for all rows at once or for each
        self._span = span  # with timestamps: the first and the latest, likewise
        self._slope = slope  # (batch, *channels): an `initial_slope` that may still await step 0

    @property
    def coefficients(self) -> Tensor:
        """The latest state, (batch, *channels, order), in float32 or float64."""
        return self._carry[..., : self._carry.shape[-1] // 2].clone(memory_format=torch.contiguous_format)

    def detach(self) -> "LegSState":
        """The same state, cut off from the graph: for truncated backpropagation."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "LegSState":
        """The state on another device or in another precision, as `Tensor.to`; never below float32."""
        target = self._carry.new_empty(0).to(*args, **kwargs)
        if not target.is_floating_point():
            raise TypeError(f"a LegSState needs a real floating-point dtype, but got {target.dtype}")
        dtype = working_dtype(target.dtype)
        # Narrow before moving and widen after, since one of the devices may lack float64.
        carry = with_precision(self._carry, dtype) if dtype == torch.float32 else self._carry
        slope = None if self._slope is None else self._slope.to(target.device, dtype)
        carry = with_precision(carry.to(target.device), dtype)
        return LegSState(self._method, carry, self._seen, self._count, self._span, slope)

    def __getitem__(self, rows: int | slice | Sequence[int] | Tensor) -> "LegSState":
        """Rows of the batch, by slice, indices or boolean mask. A single index gives a batch of one."""
        if self._carry.ndim == 1:
            raise IndexError("this state is of a single signal, and has no batch axis to select from")
        if isinstance(rows, tuple):
            raise IndexError("a LegSState is indexed along its batch axis only; pass a list to pick several rows")
        index = torch.arange(len(self._carry), device="cpu")[rows.cpu() if isinstance(rows, Tensor) else rows]
        if index.ndim > 1:
            raise IndexError(f"rows must be one-dimensional, but select a shape of {tuple(index.shape)}")
        index = index.reshape(-1)
        state = self._map(lambda tensor: tensor[index])
        state._count, state._span = (
            clock if clock is None or len(clock) == 1 else clock[index] for clock in (self._count, self._span)
        )
        return state

    def __repr__(self) -> str:
        shape = (*self._carry.shape[:-1], self._carry.shape[-1] // 2)
        return (
            f"LegSState(method={self._method!r}, shape={shape}, dtype={self._carry.dtype}, device={self._carry.device})"
        )

    def _map(self, change: Callable[[Tensor], Tensor]) -> "LegSState":
        slope = None if self._slope is None else change(self._slope)
        return LegSState(self._method, change(self._carry), self._seen, self._count, self._span, slope)

    def __getstate__(self) -> dict[str, Any]:
        # Clocks are saved as lists, so that `map_location` leaves them on the host.
        state = self.detach()
        return {
            "version": FORMAT_VERSION,
            "method": self._method,
            "carry": state._carry,
            "seen": self._seen,
            "count": None if self._count is None else self._count.tolist(),
            "span": None if self._span is None else self._span.flatten().tolist(),
            "slope": state._slope,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved.get("version") != FORMAT_VERSION:
            raise ValueError(
                f"this LegSState was saved in format {saved.get('version')!r}, but this hippo_torch reads format "
                f"{FORMAT_VERSION}; upgrade hippo-torch"
            )
        self._method, self._carry, self._seen, self._slope = (
            saved[name] for name in ("method", "carry", "seen", "slope")
        )
        count, span = saved["count"], saved["span"]
        self._count = None if count is None else torch.tensor(count, dtype=torch.int64, device="cpu")
        dtype = torch.float64 if span and isinstance(span[0], float) else torch.int64
        self._span = None if span is None else torch.tensor(span, dtype=dtype, device="cpu").view(-1, 2)


def concatenate(states: Sequence[LegSState]) -> LegSState:
    """One state for the batches of `states`, which differ only in how far they have come, and await no slope."""
    counts, spans = [], []
    for state in states:
        rows = len(state._carry)
        counts.append(
            (torch.tensor([state._seen], device="cpu") if state._count is None else state._count).expand(rows)
        )
        spans += [] if state._span is None else [state._span.expand(rows, 2)]
    carry = torch.cat([state._carry for state in states])
    return LegSState(states[0]._method, carry, None, torch.cat(counts), torch.cat(spans) if spans else None, None)


def with_precision(carry: Tensor, dtype: torch.dtype) -> Tensor:
    """`carry` in `dtype`, with what the coefficients lose or gain moved to or from their remainder."""
    if carry.dtype == dtype:
        return carry
    order = carry.shape[-1] // 2
    exact = carry[..., :order].double() + carry[..., order:-1].double()
    high = exact.to(dtype)
    return torch.cat([high, (exact - high).detach().to(dtype), carry[..., -1:].to(dtype)], -1)


_TENSORS = ("_carry", "_count", "_span", "_slope")


def _flatten(state: LegSState) -> tuple[list[Any], Any]:
    names = tuple(name for name in _TENSORS if getattr(state, name) is not None)
    return [getattr(state, name) for name in names], (state._method, state._seen, names)


def _flatten_with_keys(state: LegSState) -> tuple[list[Any], Any]:
    tensors, context = _flatten(state)
    return list(zip(map(_pytree.GetAttrKey, context[2]), tensors, strict=True)), context


def _unflatten(tensors: Any, context: Any) -> LegSState:
    method, seen, names = context
    found = dict(zip(names, tensors, strict=True))
    return LegSState(method, found["_carry"], seen, found.get("_count"), found.get("_span"), found.get("_slope"))


torch.serialization.add_safe_globals([LegSState])
_pytree.register_pytree_node(
    LegSState,
    _flatten,
    _unflatten,
    serialized_type_name="hippo_torch.LegSState",
    flatten_with_keys_fn=_flatten_with_keys,
)
