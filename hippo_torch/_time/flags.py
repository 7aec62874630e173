"""From `lengths`, `mask` and `reset` to booleans, for the memories that have no clock to check them.

These are operators so that their checks, which read the data, also run inside a compiled graph.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common.guard import FLOATS, INTEGERS, Guard
from hippo_torch._common.operators import Rule, define
from hippo_torch._runtime import transfer
from hippo_torch._time import checks as findings


def within(lengths: Tensor, length: int) -> Tensor:
    """(batch, length), true at the first ``lengths[row]`` places of each row."""
    return _WITHIN(lengths, length)


def booleans(values: Tensor, name: str) -> Tensor:
    """(batch, length) zeros and ones, as booleans."""
    return values if values.dtype == torch.bool else _BOOLEANS(values, name)


def _within(lengths: Tensor, length: int) -> Tensor:
    guard = Guard("within", lengths.device)
    guard.tensor("lengths", lengths, (None,), INTEGERS)
    guard.number("length", length, 0)
    return torch.from_numpy(findings.within(transfer.array(lengths.cpu()), length)).to(lengths.device)


def _fake_within(lengths: Tensor, length: int) -> Tensor:
    return lengths.new_empty(lengths.shape[0], length, dtype=torch.bool)


def _booleans(values: Tensor, name: str) -> Tensor:
    guard = Guard("booleans", values.device)
    guard.tensor("values", values, (None, None), (torch.bool, *INTEGERS, *FLOATS))
    guard.choice("name", name, ("mask", "reset"))
    findings.flags(name, values.cpu())
    return values.bool().contiguous()


def _fake_booleans(values: Tensor, name: str) -> Tensor:
    return values.new_empty(values.shape, dtype=torch.bool)


def _by_rows(function: Rule) -> Rule:
    def vmap(info: Any, mapped: Sequence[int], rows: Tensor, other: Any) -> tuple[Tensor, int]:
        rows = rows.movedim(mapped[0], 0)
        return function(rows.flatten(0, 1), other).unflatten(0, rows.shape[:2]), 0

    return vmap


_WITHIN = define("within(Tensor lengths, SymInt length) -> Tensor", _within, _fake_within, _by_rows(within))
_BOOLEANS = define("booleans(Tensor values, str name) -> Tensor", _booleans, _fake_booleans, _by_rows(booleans))
