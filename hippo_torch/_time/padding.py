"""Samples that are masked out. Each repeats the latest real one: what it held is never read, and gets no gradient."""

import torch
from torch import Tensor

from hippo_torch._common.carry import Carry
from hippo_torch._runtime.transfer import to_device


def fill(samples: Tensor, carry: Tensor | None, source: Tensor | None) -> Tensor:
    """`samples` (batch, length, channels) with their holes filled. `source` is as in `Timeline`."""
    if source is None:
        return samples
    before = samples.new_zeros(samples.shape[0], samples.shape[2]) if carry is None else Carry.of(carry).last
    return torch.cat([before.unsqueeze(1).to(samples.dtype), samples], 1).gather(1, _index(source, samples))


def fill_adjoint(grad_samples: Tensor, grad_carry: Tensor, source: Tensor | None) -> Tensor:
    """The gradient of the samples before `fill`. The carry's share is added to `grad_carry`."""
    if source is None:
        return grad_samples
    batch, length, channels = grad_samples.shape
    total = grad_samples.new_zeros(batch, 1 + length, channels).scatter_add_(
        1, _index(source, grad_samples), grad_samples
    )
    Carry.of(grad_carry).last.add_(total[:, 0])
    return total[:, 1:]


def _index(source: Tensor, samples: Tensor) -> Tensor:
    return to_device(source, samples.device).unsqueeze(2).expand(samples.shape)
