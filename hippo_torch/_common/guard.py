"""What an operator requires of its arguments, checked before a kernel sees a pointer.

A layer's own checks cannot be relied on for that. A trace freezes sizes, a submodule can be swapped, and
anyone can call an operator.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from hippo_torch._common.kernels import HOST

FLOATS = torch.float32, torch.float64, torch.float16, torch.bfloat16
WORKING = torch.float32, torch.float64
INTEGERS = torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.uint16, torch.uint32, torch.uint64

# For each axis: its size, a tuple of the sizes that it may have, or None for any size.
Shape = Sequence[int | tuple[int, ...] | None]
Dtypes = torch.dtype | tuple[torch.dtype, ...]
Choice = TypeVar("Choice", int, torch.dtype)


class Guard(NamedTuple):
    """For one call of `operator`, whose data is on `device`."""

    operator: str
    device: torch.device

    def tensor(self, name: str, given: Tensor | None, shape: Shape, dtype: Dtypes, or_host: bool = False) -> None:
        """`given` must be absent, or fit. If `or_host`, it may be on the CPU when the data is not."""
        if given is None:
            return
        if given.shape != shape and not fits(given.shape, shape):
            sizes = ("any" if size is None else " or ".join(map(str, _choices(size))) for size in shape)
            self.refuse(
                f"{name} must have shape ({', '.join(sizes)}) to match the other arguments, but has "
                f"{tuple(given.shape)}; a traced program serves only the sizes that it was traced with, and the "
                "parts of a layer must fit each other"
            )
        if given.dtype not in _choices(dtype):
            self.refuse(f"{name} must be {' or '.join(map(str, _choices(dtype)))}, but is {given.dtype}")
        if given.device != self.device and not (or_host and given.device == HOST):
            self.refuse(f"{name} must be on {self.device}, but is on {given.device}")

    def number(self, name: str, given: float | None, least: float, most: float = 2**62) -> None:
        if given is not None and not least <= given <= most:
            self.refuse(f"{name} must lie between {least} and {most}, but is {given}")

    def choice(self, name: str, given: str, choices: Collection[str]) -> None:
        if given not in choices:
            self.refuse(f"{name} must be one of {', '.join(choices)}, but is {given!r}")

    def refuse(self, cause: str) -> None:
        raise ValueError(f"in hippo_torch::{self.operator}, {cause}")


def _choices(wanted: Choice | tuple[Choice, ...]) -> tuple[Choice, ...]:
    return wanted if isinstance(wanted, tuple) else (wanted,)


def fits(shape: Sequence[int], wanted: Shape) -> bool:
    if len(shape) != len(wanted):
        return False
    return all(allowed is None or size in _choices(allowed) for size, allowed in zip(shape, wanted, strict=True))
