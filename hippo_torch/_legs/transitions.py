"""Tables for the recurrence, built in float64 on the host and rounded once.

All tables hold *changes*, ``D = transition - I``: late in a stream a step is close to the identity,
and rounding the transition itself to float32 would lose most of what the step does. They act on
row vectors: ``c' = c + [c, samples] @ table``.
"""

import numpy as np
import torch
from torch import Tensor

from hippo_torch._common import legendre
from hippo_torch._common.schemes import Array, Scheme
from hippo_torch._legs import quadrature

_ELEMENTS_AT_ONCE = 1 << 22


def rounded(table: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`table` as a contiguous tensor. It is rounded before it moves, as a device may lack float64."""
    return torch.from_numpy(np.array(table, _host_type(dtype), order="C")).to(dtype).to(device)


def stretch_tables(scheme: Scheme, order: int, growth: Array, dtype: torch.dtype) -> Tensor:
    """What each row of `growth` (stretches, n) does to a state: (stretches, order + 1 + n, order), on the host.

    The inputs of a stretch are the state, the sample before the stretch, and its ``n`` samples.
    """
    stretches, length = growth.shape
    result = np.empty((stretches, order + 1 + length, order), _host_type(dtype))
    batch = max(1, _ELEMENTS_AT_ONCE // (order * (order + length)))
    for start in range(0, stretches, batch):
        weights, change = quadrature.weights(scheme, order, growth[start : start + batch])
        result[start : start + batch, :order] = legendre.function_of_matrix(change).transpose(2, 0, 1)
        result[start : start + batch, order:] = weights.transpose(1, 2, 0)
    return torch.from_numpy(result)


def _host_type(dtype: torch.dtype) -> type:
    return np.float32 if dtype == torch.float32 else np.float64
