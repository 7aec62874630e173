"""What the operators of the trainable layers share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common.guard import Guard
from hippo_torch._runtime.torch_private import transformed


class Weights(NamedTuple):
    """Those of the linear layers that write to the memory and read from it."""

    write: Tensor
    write_bias: Tensor | None
    read: Tensor
    read_bias: Tensor | None

    def to(self, dtype: torch.dtype) -> "Weights":
        return Weights(*[None if tensor is None else tensor.to(dtype) for tensor in self])  # type: ignore[arg-type]

    def check(self, guard: Guard, dtype: torch.dtype, write: tuple[Any, Any], read: tuple[Any, Any]) -> None:
        """Require these shapes of the two matrices."""
        guard.tensor("write", self.write, write, dtype)
        guard.tensor("write_bias", self.write_bias, self.write.shape[:1], dtype)
        guard.tensor("read", self.read, read, dtype)
        guard.tensor("read_bias", self.read_bias, self.read.shape[:1], dtype)


def needs_definition() -> bool:
    """In a backward pass: whether that pass is itself differentiated or mapped, which a hand-written one is not."""
    return torch.is_grad_enabled() or transformed()


def by_definition(
    definition: Callable[..., Sequence[Tensor]], inputs: Sequence[Any], needed: Sequence[bool], gradients: Sequence[Any]
) -> tuple[Tensor | None, ...]:
    """The gradients of an operator's `inputs`, by autograd through its plain `definition`."""
    places = [place for place, wanted in enumerate(needed) if wanted]

    def function(*chosen: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, chosen, strict=True))
        return tuple(definition(*(replaced.get(place, given) for place, given in enumerate(inputs))))

    outputs, pull_back, *_ = torch.func.vjp(function, *(inputs[place] for place in places))
    pairs = zip(outputs, gradients, strict=False)
    cotangents = tuple(torch.zeros_like(output) if gradient is None else gradient for output, gradient in pairs)
    found = dict(zip(places, pull_back(cotangents), strict=True))
    return tuple(found.get(place) for place in range(len(inputs)))
