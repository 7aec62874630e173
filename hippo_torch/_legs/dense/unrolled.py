"""The recurrence as a graph of stock, out-of-place operations over constant tables, for ONNX."""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from hippo_torch._common.carry import working_dtype
from hippo_torch._legs import quadrature
from hippo_torch._legs.dense import chunked
from hippo_torch._legs.interface import Plan
from hippo_torch._legs.transitions import rounded


def forward(plan: Plan, x: Tensor, sequences: bool) -> Tensor:
    """The states of a whole evenly spaced stream `x` (batch, length, channels), or the last one."""
    dtype = working_dtype(x.dtype)
    device = x.device
    size = chunked.chunk_length(plan.order)
    samples = torch.nn.functional.pad(x.to(dtype).transpose(1, 2), (1, 0))
    if not sequences:
        weights = quadrature.weights(plan.scheme, plan.order, plan.growth())[0]
        return (samples @ rounded(weights[:, 0].T, dtype, device)).to(x.dtype)
    with ThreadPoolExecutor(1) as aside:  # the tracer sees only this thread, so the tables become constants
        tables = aside.submit(_tables, plan, dtype, device).result()
    samples, one_or_nan = chunked.cleaned(samples, len(tables) * size)
    c = samples.new_zeros(samples.shape[0], plan.order)
    chunks = []
    for j, table in enumerate(tables):
        z = torch.cat([c, samples[:, j * size : (j + 1) * size + 1]], 1)
        chunks.append(c.unsqueeze(1) + (z @ table).reshape(-1, size, plan.order))
        c = chunks[-1][:, -1]
    states = (torch.cat(chunks, 1) * one_or_nan.unsqueeze(2))[:, : plan.length]
    return states.reshape(-1, x.shape[2], plan.length, plan.order).transpose(1, 2).to(x.dtype)


def _tables(plan: Plan, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    within, _ = chunked.tables(plan, torch.empty(0, dtype=dtype, device=device))
    return [table.flatten(1).clone() for table in within]
