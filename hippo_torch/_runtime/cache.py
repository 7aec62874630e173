"""One bounded, thread-safe store for every derived table.

Tables live here and not in module buffers, which `.half()` would round, `to_empty` would leave
uninitialised and DDP would broadcast.
"""

import operator
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from hippo_torch._runtime import buffers, transfer
from hippo_torch._runtime.torch_private import is_traced

Tables = tuple[Tensor, ...]

_BOOKKEEPING = 1 << 10  # the least that an entry counts against the budget


class TableMemory(NamedTuple):
    """Bytes of tables now held, and the most that will be."""

    held: int
    budget: int


class _Entry(NamedTuple):
    tables: Tables
    size: int
    stream: torch.cuda.Stream | None  # on CUDA, the stream that made the tables
    ready: torch.cuda.Event | None  # on CUDA, an event that follows their making


class _Shelf:
    """Entries, the least recently used first."""

    def __init__(self) -> None:
        self.entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self.size = 0

    def put(self, key: Hashable, entry: _Entry) -> None:
        self.drop(key)
        self.entries[key] = entry
        self.size += entry.size

    def drop(self, key: Hashable) -> None:
        if key in self.entries:
            self.size -= self.entries.pop(key).size


_budget = 512 << 20
# Passing tables are for one stretch of a stream, or one length. They are many, and often never asked
# for again, so they are never held at the cost of lasting ones.
_passing = _Shelf()
_lasting = _Shelf()
# A CUDA graph replays raw addresses, so what it has read stays until the budget is set to zero.
_captured = _Shelf()
_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def set_table_budget(size: int) -> None:
    """Hold at most `size` bytes of tables, over all layers and devices (at first 512 MiB).

    Longer sequences still work: their tables are made block by block. Zero frees all that is held,
    even the tables that captured CUDA graphs read: capture those again.
    """
    global _budget
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(f"size must be a whole number of bytes, but got {size!r}")
    if size < 0:
        raise ValueError(f"size must not be negative, but got {size}")
    with _lock:
        _budget = operator.index(size)
        if size == 0:
            for key in list(_captured.entries):
                _captured.drop(key)
        _evict()
    buffers.release()


def table_memory() -> TableMemory:
    """The bytes of tables now held, and the budget."""
    with _lock:
        return TableMemory(_held(), _budget)


def budget() -> int:
    return _budget


def fetch(
    key: Hashable, build: Callable[[], Tables], *, lasting: bool, suffices: Callable[[Tables], bool] | None = None
) -> Tables:
    """The tables held under `key`, built first if there are none or they do not suffice."""
    shelf = _lasting if lasting else _passing
    with _lock:
        entry = shelf.entries.get(key)
        if entry is not None:
            shelf.entries.move_to_end(key)
    if entry is not None and (suffices is None or suffices(entry.tables)):
        return _lend(entry)
    tables = _built(build)
    size = max(_BOOKKEEPING, sum(table.nbytes for table in tables))
    # Tables without numbers are not kept: a tracer's have none, and a captured CUDA graph's get theirs at its replay.
    if type(tables[0]) is Tensor and size <= _budget and not transfer.capturing():
        stream = _current_stream(tables[0])
        with _lock:
            ready = None if stream is None else stream.record_event()
            shelf.put(key, _Entry(tables, size, stream, ready))
            _evict()
    return tables


def _built(build: Callable[[], Tables]) -> Tables:
    if not torch.cuda.is_initialized() or transfer.capturing() or is_traced():
        with torch.inference_mode(False):
            return build()
    # While a compiled CUDA graph warms up, this thread allocates from the graph's own pool, where no tensor may
    # outlive the call. So another thread builds the tables.
    with ThreadPoolExecutor(1) as aside:
        tables = aside.submit(build).result()
    stream = _current_stream(tables[0])
    if stream is not None:  # they were made on the other thread's stream, which is the default one
        stream.wait_stream(torch.cuda.default_stream(tables[0].device))
        for table in tables:
            table.record_stream(stream)
    return tables


def _lend(entry: _Entry) -> Tables:
    """The tables of `entry`, made safe for the current stream."""
    stream = _current_stream(entry.tables[0])
    if stream is None:
        return entry.tables
    if transfer.capturing():  # a capture begins by synchronizing, and cannot wait for an outside event
        with _lock:
            _captured.put(id(entry.tables), entry)
    elif stream != entry.stream and entry.ready is not None:
        stream.wait_event(entry.ready)
        for table in entry.tables:
            table.record_stream(stream)  # else its memory could be reused while this stream reads it
    return entry.tables


def _current_stream(table: Tensor) -> torch.cuda.Stream | None:
    return torch.cuda.current_stream(table.device) if table.is_cuda else None


def _held() -> int:
    held = _passing.size + _lasting.size + _captured.size
    if _captured.entries:  # a captured entry may be on another shelf too, and must count only once
        shelved = *_passing.entries.values(), *_lasting.entries.values()
        held -= sum(entry.size for entry in shelved if id(entry.tables) in _captured.entries)
    return held


def _evict() -> None:
    for shelf in _passing, _lasting:
        while shelf.entries and _held() > _budget:
            shelf.drop(next(iter(shelf.entries)))
