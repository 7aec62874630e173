"""What the layer is measured against."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn

from hippo_torch import LegS


class TableLoop:
    """One `addmm` per step over a precomputed table, then `stack`. Time comes first."""

    def __init__(self, length: int, order: int, method: str, device: torch.device) -> None:
        matrix, left, right = LegS(order, method).transitions(length - 1, device=device)
        self.matrices = matrix.mT.contiguous().unbind()
        self.inputs = torch.stack([left, right], 1)

    def __call__(self, x: Tensor) -> Tensor:
        drives = torch.stack([x[:-1], x[1:]], -1) @ self.inputs
        states = [nn.functional.pad(x[0, :, None], (0, drives.shape[-1] - 1))]
        for drive, matrix in zip(drives.unbind(), self.matrices, strict=True):
            states.append(torch.addmm(drive, states[-1], matrix))
        return torch.stack(states)


@numba.njit(error_model="numpy")
def scalar_loop(x: Any, order: int) -> Any:
    """The last `bilinear` state of one signal, a coefficient at a time, in the precision of `x`."""
    real = x.dtype.type
    c, degrees = np.zeros(order, x.dtype), np.arange(1, order + 1).astype(x.dtype)
    roots = np.sqrt(degrees + degrees - real(1))
    c[0] = x[0]
    for k in range(len(x) - 1):
        a, b = real(0.5 / k if k else 0.0), real(0.5 / (k + 1))
        rho = a * x[k] + b * x[k + 1]
        for i in range(order):
            d = (roots[i] * rho - (a + b) * degrees[i] * c[i]) / (real(1) + b * degrees[i])
            rho -= roots[i] * ((a + b) * c[i] + b * d)
            c[i] += d
    return c


def fill(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Write a fresh output once. On the CPU it comes from NumPy, whose huge pages make that fastest."""
    empty = torch.from_numpy(np.empty(shape, np.float32)) if device.type == "cpu" else torch.empty(shape, device=device)
    return empty.fill_(1)


class CausalAttention(nn.Module):
    """Self-attention on torch's fused kernel."""

    def __init__(self, width: int, heads: int = 4) -> None:
        super().__init__()
        self.heads = heads
        self.input, self.output = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def project(self, x: Tensor) -> tuple[Tensor, ...]:
        """Queries, keys and values, as (batch, heads, length, features)."""
        return self.input(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4).unbind()

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project(x)
        mixed = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        return self.output(mixed.transpose(1, 2).flatten(2))

    def step(self, x: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """One position, which takes the last place in a cache of `keys` and `values`."""
        query, keys[:, :, -1:], values[:, :, -1:] = self.project(x.unsqueeze(1))
        return self.output(nn.functional.scaled_dot_product_attention(query, keys, values).flatten(1))
