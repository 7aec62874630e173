"""What the cases share. Shapes are (length, sequences, order); samples are float32 noise unless said otherwise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.harness import Case, relative_error
from hippo_torch import reference

Shape = tuple[int, int, int]
Builder = Callable[[], Case]
Error = Callable[[Tensor], float]


class Step(NamedTuple):
    y: Tensor
    gradients: tuple[Tensor, ...]  # of the input if it takes one, and then of the parameters


@dataclass
class Workload:
    """Where the cases run, and whether at tiny sizes."""

    device: torch.device
    quick: bool

    def shape(self, length: int, sequences: int, order: int) -> Shape:
        if self.quick:
            return min(length // 16, 256), max(1, sequences // 8), min(order // 8, 32)
        return length, sequences, order

    def noise(self, *shape: int) -> Tensor:
        return torch.randn(shape).to(self.device)


def training_step(layer: nn.Module, x: Tensor, cotangent: Tensor, **options: object) -> Step:
    """Every output has a gradient: one for the last alone would leave a GRU with slow, denormal numbers."""
    result = layer(x, **options)
    y = result[0] if isinstance(result, tuple) else result
    wanted = [tensor for tensor in (x, *layer.parameters()) if tensor.requires_grad]
    return Step(y, torch.autograd.grad(y, wanted, cotangent, allow_unused=True))


def uneven(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64).add(0.5).cumsum(-1)


def documents(rows: int, length: int, count: int = 16) -> Tensor:
    """Resets that cut each row into `count` documents, at places of its own."""
    return torch.rand(rows, length).argsort(1) < min(count, length // 4) - 1


def against(
    signal: Tensor, order: int, method: str, states: slice | int = slice(None), times: Tensor | None = None
) -> Error:
    """The error of a result against the reference's `states` for one `signal`."""
    expected = torch.from_numpy(reference.recurrence(signal.cpu(), order, method, times)[states])
    return partial(relative_error, expected=expected)


def of_last_row(error: Error, order: int | None = None) -> Error:
    """`error` for a batch. The reference is slow at a high order, but any lower `order` is a prefix of that."""
    return lambda result: error(result[-1][..., :order])
