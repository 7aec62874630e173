"""The sizes of a call, and the launch of a kernel that is compiled for them.

A kernel is compiled once for a layer's settings and dtype. The batch, the length and the presence of a mask, resets
or gaps are values that it reads as it runs, so the self-check proves the very binaries that every later call gets.
"""

from dataclasses import dataclass

import torch
import triton
from torch import Tensor

from hippo_torch._legs.triton.launch import launch


def blocks(size: int, block: int) -> int:
    return -(-size // block)


def power_of_two(size: int) -> int:
    """The least that holds `size`."""
    return 1 << (size - 1).bit_length()


@dataclass(frozen=True)
class Sizes:
    batch: int
    length: int
    horizons: tuple[float, ...]
    inner: int
    keys: int
    order: int
    taps: int
    chunk: int  # positions; 1 for a step

    @property
    def heads(self) -> int:
        return len(self.horizons)

    @property
    def channels(self) -> int:
        """Those of one head."""
        return self.inner // self.heads

    @property
    def controls(self) -> int:
        return self.keys * self.order + self.keys + self.heads

    @property
    def mixed(self) -> int:
        return self.inner + self.controls

    @property
    def padded(self) -> int:
        """The length, in whole chunks."""
        return blocks(self.length, self.chunk) * self.chunk

    @property
    def chunks(self) -> int:
        """Those of all the rows, one row after another."""
        return self.batch * blocks(self.length, self.chunk)

    @property
    def tasks(self) -> int:
        """A task is one head of one chunk, and has the index ``chunk * heads + head``."""
        return self.chunks * self.heads

    @property
    def stacked(self) -> int:
        """The rows of a task's stack: one for each position, then row ``n * keys + j`` for coefficient n of key j."""
        return 1 if self.chunk == 1 else self.chunk + self.order * self.keys

    def launch(
        self, kernel: triton.JITFunction, programs: int, *arguments: object, warps: int = 4, **constants: int
    ) -> None:
        """The kernel's constants follow its `arguments`. Those that are not given are the sizes of the same name."""
        names = kernel.arg_names[len(arguments) :]
        values = [constants[name] if name in constants else getattr(self, name.lower()) for name in names]
        launch(kernel, programs, *arguments, *values, num_warps=warps)


def optional(tensor: Tensor | None, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, int]:
    """A kernel's pointer for a tensor (1 or batch, ...), and its stride from row to row: -1 if it is absent."""
    if tensor is None:
        return torch.empty(1, dtype=dtype, device=device), -1
    return tensor, 0 if len(tensor) == 1 else tensor.stride(0)
