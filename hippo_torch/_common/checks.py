"""The checks on a call. Each takes an argument as the user gave it, and returns it in canonical form."""

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, SupportsIndex, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch._common.carry import with_precision, working_dtype

MAX_ORDER = 4096

Values = Tensor | NDArray[Any] | Sequence[Any] | float
Rows = int | slice | Sequence[int] | Tensor
Kind = TypeVar("Kind")

_SAMPLE_TYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


class Layout(NamedTuple):
    """How the user's `x` maps to three axes: batch and length in the user's order, then channels."""

    batch: int
    length: int
    channels: int
    shape: tuple[int, ...]  # of one sample: (batch, *channels), or () for a single signal
    time_first: bool

    def axes(self, batch: int, length: int) -> tuple[int, int]:
        return (length, batch) if self.time_first else (batch, length)

    def swap(self, tensor: Tensor) -> Tensor:
        """From the user's order of the first two axes to batch first, or back."""
        return tensor.transpose(0, 1) if self.time_first else tensor

    def with_channels(self, channels: int) -> "Layout":
        """The layout of what a trainable layer writes to its memory."""
        return Layout(self.batch, self.length, channels, (self.batch, channels), self.time_first)

    def leading(self) -> tuple[int, ...]:
        """The shape of one number for each sample of each row."""
        return self.axes(self.batch, self.length) if self.shape else (self.length,)


def layout(x: Tensor, batch_first: bool) -> Layout:
    if x.ndim == 0:
        raise ValueError("x must have a length axis, but got a scalar; use LegS.step for a single sample")
    if x.ndim == 1:
        return Layout(1, x.shape[0], 1, (), False)
    batch = x.shape[0 if batch_first else 1]
    length = x.shape[1 if batch_first else 0]
    return Layout(batch, length, math.prod(x.shape[2:]), (batch, *x.shape[2:]), not batch_first)


def whole_number(name: str, value: object, least: int) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not hasattr(value, "__index__") or getattr(value, "ndim", 0) > 0:
            raise TypeError(f"{name} must be an integer, but got {value!r}")
        value = operator.index(cast(SupportsIndex, value))
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    return value


def order(value: object) -> int:
    checked = whole_number("order", value, 1)
    if checked > MAX_ORDER:
        raise ValueError(f"order must be at most {MAX_ORDER}, but got {checked}")
    return checked


def float_tensor(name: str, value: object) -> Tensor:
    """A tensor of samples or coefficients; integers and booleans become the default float type."""
    if isinstance(value, torch.fx.Proxy):
        raise TypeError(
            "torch.fx.symbolic_trace cannot trace into this call; make the layer a leaf module, or use torch.export"
        )
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, but got {type(value).__name__}; use torch.as_tensor")
    if value.is_nested or value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, not a sparse or nested one; pad it and pass lengths or mask")
    if value.dtype in _SAMPLE_TYPES:
        return value
    if value.is_complex():
        raise TypeError(
            f"complex {name} is not supported; pass torch.view_as_real({name}), whose parts are independent"
        )
    if value.is_floating_point():
        raise TypeError(f"{name} must be float16, bfloat16, float32 or float64, but got {value.dtype}")
    return value.to(torch.get_default_dtype())


def features(x: Tensor, ranks: tuple[int, ...], form: str, size: int) -> None:
    """The input of a trainable layer: one of `ranks` axes, with `size` features on the last."""
    if float_tensor("x", x).ndim not in ranks or x.shape[-1] != size:
        raise ValueError(f"x must be {form} with {size} features, but has shape {tuple(x.shape)}")


def positions(points: int | Values) -> Tensor:
    """A count of even positions in [0, 1], or the positions themselves, in float64 on the host."""
    if isinstance(points, (numbers.Integral, torch.SymInt)):
        return torch.linspace(0, 1, whole_number("points", points, 0), dtype=torch.float64, device="cpu")
    given = float_tensor("points", as_tensor("points", points))
    if given.ndim != 1:
        raise ValueError(f"points must be a count or a 1-D array of positions, but has shape {tuple(given.shape)}")
    return given.cpu().double()


def rows(value: Rows, batch: int) -> Tensor:
    """The rows that a state's `select` picks, as indices: on the host, unless they came as indices on a device."""
    if isinstance(value, tuple):
        raise IndexError("a state is indexed along its batch axis only; pass a list to pick several rows")
    if isinstance(value, Tensor) and not value.is_cpu and value.dtype == torch.int64 and value.ndim <= 1:
        return value.reshape(-1)
    index = torch.arange(batch, device="cpu")[value.cpu() if isinstance(value, Tensor) else value]
    if index.ndim > 1:
        raise IndexError(f"rows must be one-dimensional, but select a shape of {tuple(index.shape)}")
    return index.reshape(-1)


def joinable(states: Iterable[Kind], kind: type[Kind], traits: Callable[[Kind], dict[str, Any]]) -> list[Kind]:
    """`states` for `cat`: one or more of `kind`, with the same `traits`."""
    if isinstance(states, kind):
        raise TypeError(f"states must be a list of states, but got a single {kind.__name__}")
    given = list(states)
    if not given:
        raise ValueError("states must hold at least one state")
    for place, state in enumerate(given):
        if not isinstance(state, kind):
            raise TypeError(f"states must all be {kind.__name__}, but states[{place}] is {type(state).__name__}")
        for (name, value), wanted in zip(traits(state).items(), traits(given[0]).values(), strict=True):
            if value != wanted:
                raise ValueError(f"states must have one {name}, but states[{place}] has {value}, not {wanted}")
    return given


def batch_shape(given: Tensor, layout: Layout) -> None:
    """Require that a state's carry has the batch and the channels of the samples."""
    if given.shape[:-1] != layout.shape:
        raise ValueError(
            f"state has batch shape {tuple(given.shape[:-1])}, but x has {layout.shape}; "
            "pick rows with state.select(rows)"
        )


def carry(given: Tensor, layout: Layout, like: Tensor) -> Tensor:
    """A state's carry, for samples `like`: as (batch, channels, -1) in their working precision."""
    batch_shape(given, layout)
    if given.device != like.device:
        raise ValueError(f"state is on {given.device}, but x is on {like.device}; use state.to(x.device)")
    return with_precision(given, working_dtype(like.dtype)).reshape(layout.batch, layout.channels, given.shape[-1])


def float_dtype(dtype: torch.dtype | None) -> torch.dtype:
    if dtype is not None and dtype not in _SAMPLE_TYPES:
        raise TypeError(f"dtype must be float16, bfloat16, float32 or float64, but got {dtype}")
    return dtype or torch.get_default_dtype()


def as_tensor(name: str, value: object) -> Tensor:
    """Python floats stay float64 here, where `torch.as_tensor` would round them to float32."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    if isinstance(value, bool):
        return torch.tensor(value, device="cpu")
    try:
        return torch.from_numpy(np.array(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers, but got {value!r:.80}") from error


def flags(name: str, value: Values, layout: Layout, by_channel: bool = False) -> Tensor:
    """A mask or resets as (batch, length), or with the channels as a third axis. The clock checks their values."""
    given = as_tensor(name, value).detach()
    if given.is_complex():
        raise TypeError(f"{name} must be boolean, or hold only 0 and 1, but got {given.dtype}")
    leading = layout.leading()
    channels = layout.shape[1:] if by_channel else ()
    if channels and given.shape == (*leading, *channels):
        return layout.swap(given.reshape(*leading, layout.channels))
    if given.shape != leading:
        shapes = f"{leading} or {(*leading, *channels)}" if channels else leading
        raise ValueError(f"{name} must have shape {shapes} to match x, but got {tuple(given.shape)}")
    return given.unsqueeze(0) if given.ndim == 1 else layout.swap(given)


def one_flag(name: str, value: Values | None, shape: tuple[int, ...]) -> Tensor | None:
    """The mask or reset of a single step, with a length axis of 1. It is for each row, or each channel of `shape`."""
    if value is None:
        return None
    given = as_tensor(name, value)
    if given.ndim > 1 and given.shape == shape:
        return given.unsqueeze(1)
    if given.ndim and given.shape != shape[:1]:
        shapes = f"{shape[:1]} or {shape}" if len(shape) > 1 else shape
        raise ValueError(f"{name} must be a scalar or have shape {shapes}, but got {tuple(given.shape)}")
    return given.expand(shape[:1]).unsqueeze(-1)


def lengths(value: Values, layout: Layout) -> Tensor:
    counts = as_tensor("lengths", value)
    batch = layout.batch
    if batch and (counts.is_floating_point() or counts.is_complex() or counts.dtype == torch.bool):
        raise TypeError(f"lengths must be integers, but got {counts.dtype}")
    if counts.ndim > 1 or counts.numel() != batch:
        raise ValueError(f"lengths must have shape ({batch},), one for each sequence, but got {tuple(counts.shape)}")
    return counts.long().reshape(batch)
