"""What the layer is measured against."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor, nn

from hippo_torch import LegS, LegSCell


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


class TableRNN:
    """`cell` over a batch-first sequence, with its memory advanced by a table of dense matrices."""

    def __init__(self, cell: LegSCell, length: int, device: torch.device) -> None:
        self.cell = cell
        self.table = TableLoop(length, cell.memory.order, cell.memory.method, device)

    def __call__(self, x: Tensor) -> Tensor:
        hidden, outputs = x.new_zeros(len(x), self.cell.hidden_size), []
        for k, sample in enumerate(x.unbind(1)):
            written = self.cell.write(torch.cat([sample, hidden], 1))
            if k == 0:
                c, previous = nn.functional.pad(written, (0, self.cell.memory.order - 1)), written
            else:
                drive = torch.cat([previous, written], 1) @ self.table.inputs[k - 1]
                c, previous = torch.addmm(drive, c, self.table.matrices[k - 1]), written
            hidden = self.cell._update(sample, c, hidden)
            outputs.append(hidden)
        return torch.stack(outputs, 1)
