"""One bounded, thread-safe store for every derived table.

Tables live here and not in module buffers, which `.half()` would round, `to_empty` would leave
uninitialised and DDP would broadcast.
"""

import operator
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._runtime import buffers

Tables = tuple[Tensor, ...]

# Tables for one stretch of a stream, or one length, are many and often never asked for again. Only
# the latest few are held, and never at the cost of a lasting one.
_PASSING_ENTRIES = 32


class TableMemory(NamedTuple):
    """Bytes of tables now held, and the most that will be."""

    held: int
    budget: int


class _Entry(NamedTuple):
    tables: Tables
    size: int
    lasting: bool


_budget = 512 << 20
_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_captured: dict[int, Tables] = {}
_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def set_table_budget(size: int) -> None:
    """Hold at most `size` bytes of tables, over all layers and devices (at first 512 MiB).

    Longer sequences still work: their tables are made block by block. Zero frees all that is held.
    """
    global _budget
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(f"size must be a whole number of bytes, but got {size!r}")
    if size < 0:
        raise ValueError(f"size must not be negative, but got {size}")
    with _lock:
        _budget = operator.index(size)
        _evict()
    buffers.release()


def table_memory() -> TableMemory:
    """The bytes of tables now held, and the budget."""
    with _lock:
        return TableMemory(sum(entry.size for entry in _entries.values()), _budget)


def budget() -> int:
    return _budget


def fetch(
    key: Hashable, build: Callable[[], Tables], *, lasting: bool, suffices: Callable[[Tables], bool] | None = None
) -> Tables:
    """The tables held under `key`, built first if there are none or they do not suffice."""
    with _lock:
        entry = _entries.get(key)
        if entry is not None:
            _entries.move_to_end(key)
    if entry is None or (suffices is not None and not suffices(entry.tables)):
        with torch.inference_mode(False):
            tables = build()
        entry = _Entry(tables, sum(table.nbytes for table in tables), lasting)
        if type(tables[0]) is Tensor and entry.size <= _budget:  # a tracer's tensors hold no numbers
            with _lock:
                _entries[key] = entry
                _evict()
    if _capturing():
        _captured[id(entry.tables)] = entry.tables  # a CUDA graph replays raw addresses
    return entry.tables


def _capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _evict() -> None:
    passing = [key for key, entry in _entries.items() if not entry.lasting]
    lasting = [key for key, entry in _entries.items() if entry.lasting]
    held = sum(entry.size for entry in _entries.values())
    for place, key in enumerate(passing + lasting):
        if held <= _budget and place >= len(passing) - _PASSING_ENTRIES:
            break
        held -= _entries.pop(key).size
