"""What `dense` would cost and do on an accelerator, shown without one."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

from benchmarks.operations import Recorder, record
from hippo_torch import legs
from tests.support import METHODS, assert_close, check_both_ways, expected, held_tables


@pytest.mark.filterwarnings("ignore:forward_euler at order")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_warm_call_launches_few_operations(method, budget):
    short, long = (record(method, length, 64, True) for length in (1024, 4096))
    for before, after in zip(short, long, strict=True):
        assert 0 < len(after.launches) <= min(600, 2 * len(before.launches))
    assert all(len(part.launches) <= 12 for part in record(method, 4096, 64, False))


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_even_call_stays_on_the_device_in_float32(method, sequences):
    # The meta device holds no numbers, so any synchronization would raise.
    for part in record(method, 300, 8, sequences):
        assert part.seen - {("meta", torch.bool)} == {("meta", torch.float32)}


def test_tables_are_built_once_for_each_device_and_dtype(budget):
    def run():
        for device in "cpu", "meta":
            for dtype in torch.float32, torch.float64:
                with Recorder():
                    legs(torch.zeros(2, 100, device=device, dtype=dtype), 4, "foh", backend="dense")
        return {key: id(entry) for key, entry in held_tables().items()}

    first = run()
    assert len(first) == 4
    assert run() == first


def test_fake_cuda_input_keeps_its_device():
    with FakeTensorMode():
        c, state = legs(torch.empty(2, 9, device="cuda:0"), 4, return_state=True)
    assert c.device == state._carry.device == torch.device("cuda:0")
    assert c.shape == (2, 9, 4)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.slow
def test_tf32_costs_no_accuracy(method, sequences, tf32):
    x = torch.randn(16, 150, requires_grad=True)
    check_both_ways(legs(x, 32, method, backend="dense", return_sequences=sequences), x, method)
    torch.set_float32_matmul_precision("highest")  # unguarded, the emulation bites
    with pytest.raises(AssertionError, match="off by"):
        assert_close(legs(x, 32, method, backend="dense"), expected(x, 32, method))
