"""Padding: from `lengths` and `mask` to the samples that are real, and what stands in for the others.

The checks on flags and lengths read the data. They are operators, so that they also run in a compiled graph.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from hippo_torch._common import exporting
from hippo_torch._common.carry import Carry
from hippo_torch._common.guard import FLOATS, INTEGERS, Guard
from hippo_torch._common.operators import Rule, VmapInfo, define
from hippo_torch._runtime import transfer
from hippo_torch._runtime.torch_private import is_bare_tensor, is_traced
from hippo_torch._time import checks
from hippo_torch._time.clock import Timing


def checked_on_host(timing: Timing, length: int) -> Timing:
    """`timing` with the flags that are on the host as booleans, and with lengths there joined to a mask there."""
    if exporting.stock_only():
        return timing
    mask = _booleans(timing.mask, "mask")
    reset = _booleans(timing.reset, "reset")
    lengths = timing.lengths
    if lengths is not None and lengths.is_cpu:
        check = _within if not is_traced() and is_bare_tensor(lengths) else _WITHIN
        within = check(lengths, length)
        if mask is None or mask.is_cpu:
            mask = within if mask is None else mask & within
            lengths = None
        else:
            lengths = within.sum(1)  # equal to `lengths`, but a compiler cannot drop a check whose result is used
    return timing.with_tensors((timing.times, mask, lengths, reset, timing.rates, timing.invalid_rows))


def joined(timing: Timing, length: int) -> Timing:
    """`timing`, all of it on one device, with `lengths` joined to the mask, and with booleans for flags.

    A row with a bad flag or length is invalid. It gets no padding and no reset, so that every output of it is NaN.
    """
    times, mask, lengths, reset, rates, invalid_rows = checked_on_host(timing, length).tensors()
    faults = []
    if mask is not None and mask.dtype != torch.bool:
        faults.append(_not_binary(mask))
        mask = mask.bool()
    if reset is not None and reset.dtype != torch.bool:
        faults.append(_not_binary(reset))
        reset = reset.bool()
    if lengths is not None:
        faults.append(lengths.clamp(0, length) != lengths)
        within = torch.arange(length, device=lengths.device) < lengths.unsqueeze(1)
        mask = within if mask is None else mask & within
    for fault in faults:
        invalid_rows = fault.unsqueeze(1) if invalid_rows is None else invalid_rows | fault.unsqueeze(1)
    if faults and invalid_rows is not None:
        mask = None if mask is None else mask | invalid_rows
        reset = None if reset is None else reset & ~invalid_rows
    return timing.with_tensors((times, mask, None, reset, rates, invalid_rows))


def nan_in_invalid_rows(x: Tensor, timing: Timing, time_first: bool = False) -> Tensor:
    """`x`, of three axes, with NaN in the rows whose flags or lengths were bad."""
    if timing.invalid_rows is None:
        return x
    shape = (1, -1, 1) if time_first else (-1, 1, 1)
    return x.masked_fill(timing.invalid_rows.view(shape), torch.nan)


def fill(samples: Tensor, carry: Tensor | None, source: Tensor | None) -> Tensor:
    """`samples` (batch, length, channels) with the latest real one in place of each that is padding.

    What that held is never read, and gets no gradient. `source` is as in `Ticks`.
    """
    if source is None:
        return samples
    before = samples.new_zeros(samples.shape[0], samples.shape[2]) if carry is None else Carry.of(carry).last
    return torch.cat([before.unsqueeze(1).to(samples.dtype), samples], 1).gather(1, _index(source, samples))


def fill_adjoint(grad_samples: Tensor, grad_carry: Tensor, source: Tensor | None) -> Tensor:
    """The gradient of the samples before `fill`. The carry's share is added to `grad_carry`."""
    if source is None:
        return grad_samples
    batch, length, channels = grad_samples.shape
    total = grad_samples.new_zeros(batch, 1 + length, channels)
    total.scatter_add_(1, _index(source, grad_samples), grad_samples)
    Carry.of(grad_carry).last.add_(total[:, 0])
    return total[:, 1:]


def _index(source: Tensor, samples: Tensor) -> Tensor:
    return transfer.to_device(source, samples.device).unsqueeze(2).expand(samples.shape)


def _not_binary(flags: Tensor) -> Tensor:
    """The rows that hold anything but 0 and 1."""
    return ((flags != 0) & (flags != 1)).any(1)


def _booleans(flags: Tensor | None, name: str) -> Tensor | None:
    if flags is None or flags.dtype == torch.bool or not flags.is_cpu:
        return flags
    return _BOOLEANS(flags, name)


def _within(lengths: Tensor, length: int) -> Tensor:
    guard = Guard("within", lengths.device)
    guard.tensor("lengths", lengths, (None,), INTEGERS)
    guard.number("length", length, 0)
    return torch.from_numpy(checks.within(transfer.array(lengths.cpu()), length)).to(lengths.device)


def _fake_within(lengths: Tensor, length: int) -> Tensor:
    return lengths.new_empty(lengths.shape[0], length, dtype=torch.bool)


def _checked_booleans(values: Tensor, name: str) -> Tensor:
    guard = Guard("booleans", values.device)
    guard.tensor("values", values, (None, None), (torch.bool, *INTEGERS, *FLOATS))
    guard.choice("name", name, ("mask", "reset"))
    checks.flags(name, values.cpu())
    return values.bool().contiguous()


def _fake_booleans(values: Tensor, name: str) -> Tensor:
    return values.new_empty(values.shape, dtype=torch.bool)


def _by_rows(name: str) -> Rule:
    def vmap(info: VmapInfo, mapped: Sequence[int], rows: Tensor, other: int | str) -> tuple[Tensor, int]:
        rows = rows.movedim(mapped[0], 0)
        return getattr(torch.ops.hippo_torch, name)(rows.flatten(0, 1), other).unflatten(0, rows.shape[:2]), 0

    return vmap


_WITHIN = define("within(Tensor lengths, SymInt length) -> Tensor", _within, _fake_within, _by_rows("within"))
_BOOLEANS = define(
    "booleans(Tensor values, str name) -> Tensor", _checked_booleans, _fake_booleans, _by_rows("booleans")
)
