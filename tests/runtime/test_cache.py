"""The table cache. CUDA's streams and captures are mocked."""

from unittest import mock

import pytest
import torch

from hippo_torch import LegS, table_memory
from hippo_torch._runtime import cache, transfer
from tests.support import held_tables


def fetch(key, size=4096, lasting=False):
    """The table under `key`, and whether it had to be built."""
    build = mock.Mock(return_value=(torch.zeros(size, dtype=torch.uint8),))
    return cache.fetch(key, build, lasting=lasting)[0], build.called


@pytest.fixture
def stream(monkeypatch, budget):
    """Gives every table a CUDA stream: the `return_value`."""
    monkeypatch.setattr(cache, "_current_stream", current := mock.Mock())
    yield current
    budget(0)


def test_passing_tables_are_bounded_by_bytes_and_never_displace_lasting_ones(budget):
    budget(101 * 4096)
    fetch("lasting", lasting=True)
    assert [fetch(key)[1] for key in [*range(100)] * 2] == [True] * 100 + [False] * 100
    fetch("one too many")
    assert table_memory().held == 101 * 4096
    assert [fetch("lasting", lasting=True)[1], fetch(1)[1], fetch(0)[1]] == [False, False, True]


@pytest.mark.slow
def test_a_repeated_stream_rebuilds_no_page(budget):
    def run():
        layer, state = LegS(4, backend="dense"), None
        for sample in torch.ones(2200, 1):
            _, state = layer.step(sample, state)
        return {key: id(entry) for key, entry in held_tables().items()}

    first = run()
    assert len(first) > 32
    assert run() == first


def test_another_stream_waits_for_a_table_and_keeps_its_memory(stream, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "record_stream", record := mock.Mock())
    maker = stream.return_value
    fetch("key"), fetch("key")
    maker.wait_event.assert_not_called()
    record.assert_not_called()
    stream.return_value = other = mock.Mock()
    fetch("key")
    other.wait_event.assert_called_once_with(maker.record_event.return_value)
    record.assert_called_once_with(other)


def test_a_capture_stores_nothing_and_pins_what_it_reads(stream, budget):
    fetch("warm")
    with mock.patch.object(transfer, "capturing", return_value=True):
        assert [fetch(key)[1] for key in ("warm", "warm", "cold", "cold")] == [False, False, True, True]
    assert table_memory().held == 4096
    budget(100)
    assert not held_tables()
    assert table_memory().held == 4096
    budget(0)
    assert table_memory().held == 0
