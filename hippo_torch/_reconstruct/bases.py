"""The functions that a time-invariant memory's coefficients multiply, as (order, points).

`ages` are float64 times before the latest sample, in windows or timescales. These are written in
torch so that a reconstruction is differentiable in its positions.
"""

import math

import torch
from torch import Tensor


def fourier(order: int, ages: Tensor) -> Tensor:
    """``1, 0``, then ``sqrt(2) cos(2 pi k age), sqrt(2) sin(2 pi k age)`` for ``k = 1, 2, ...``."""
    frequencies = torch.arange(order // 2, dtype=ages.dtype, device=ages.device).unsqueeze(1)
    angles = 2 * math.pi * frequencies * ages
    norms = (1 + frequencies.sign()).sqrt()
    return torch.stack([norms * angles.cos(), norms * angles.sin()], 1).flatten(0, 1)


def laguerre(order: int, ages: Tensor) -> Tensor:
    """``L_n(age) exp(-age / 2)``."""
    # Far back, one factor overflows and the other underflows; so their scale is kept as a logarithm.
    before = torch.zeros_like(ages)
    current = torch.ones_like(ages)
    log_scale = -ages / 2
    rows = []
    for n in range(order):
        rows.append(current * log_scale.exp())
        following = ((2 * n + 1 - ages) * current - n * before) / (n + 1)
        size = following.detach().abs().clamp(min=1)
        before = current / size
        current = following / size
        log_scale = log_scale + size.log()
    return torch.stack(rows)
