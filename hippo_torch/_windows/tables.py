"""What a time-invariant memory keeps on a device. Its size has a bound that no length moves."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common.products import product
from hippo_torch._common.schemes import Array
from hippo_torch._numba.kinds import negligible
from hippo_torch._runtime import cache
from hippo_torch._windows.system import System, discretize, powers

PIECE_LEVEL = 10  # one product sums up to 2^10 samples

_PROBE_STRIDE = 61  # a prime, so that it does not keep to one phase of a periodic signal
_FEWEST_PROBED = 1 << 14  # for fewer numbers, `significant` costs less than the probe


class Tables(NamedTuple):
    """Both multiply row vectors from the right."""

    system: System
    weights: Tensor  # (samples, order): what each of the latest samples adds to the state, oldest first
    powers: tuple[Tensor, ...]  # as `system.powers`

    def latest(self, count: int) -> Tensor:
        return self.weights[len(self.weights) - count :]

    def across(self, c: Tensor, level: int, transposed: bool = False) -> Tensor:
        """`c` after ``2^level`` steps with no input."""
        moved = product(c, self.powers[level].T if transposed else self.powers[level])
        return moved.add_(c) if self.system.near(level) else moved


def significant(values: Tensor) -> Tensor:
    """`values` without those so small that products with them would be subnormal, which only a CPU is slow at."""
    if not values.is_cpu:
        return values
    return torch.hardshrink(values, negligible(torch.finfo(values.dtype)))


def seems_faint(x: Tensor) -> bool:
    """Whether `x` (sequences, length) should pass through `significant` before just one product.

    That pass would add a fifth to the product's time, so this looks at a few samples of each sequence. What slows a
    product is a stretch of tiny samples, which it finds. A lone one that it misses simply counts at its true value.
    """
    if not x.is_cpu:
        return False
    if x.numel() < _FEWEST_PROBED or x.shape[1] < _PROBE_STRIDE:
        return True
    probe = x[:, ::_PROBE_STRIDE].contiguous()
    return not torch.equal(significant(probe), probe)


def fetch(system: System, length: int, like: Tensor) -> Tables:
    """Tables for up to `length` samples, with the dtype and device of `like`."""
    levels = length.bit_length()
    held = cache.fetch(
        ("invariant", system, like.dtype, like.device),
        lambda: _build(system, levels, like),
        lasting=True,
        suffices=lambda held: len(held) > levels,
    )
    return Tables(system, held[0], held[1:])


def _build(system: System, levels: int, like: Tensor) -> tuple[Tensor, ...]:
    decayed = torch.finfo(like.dtype).tiny ** 0.5 * min(1.0, system.step)

    def placed(table: Array) -> Tensor:
        # What has decayed is set to zero, since subnormal numbers are slow.
        kept = np.ascontiguousarray(np.where(np.abs(table) < decayed, 0, table))
        return torch.from_numpy(kept).to(like.dtype).to(like.device)

    change, drive = discretize(system)
    weights = drive[None]
    matrices = []
    for level, matrix in zip(range(levels), powers(system, change), strict=False):
        matrices.append(placed(matrix.T))
        if level < PIECE_LEVEL:
            older = weights @ matrix.T
            weights = np.vstack([older + weights if system.near(level) else older, weights])
    return placed(weights), *matrices
