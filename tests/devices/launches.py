"""How many launches a call takes with Triton. `test_devices.py` runs this, in the process that has the stand-in.

A block's training step may take 70 on CUDA, which needs up to two more than the stand-in counts.
"""

import pytest
import torch

from hippo_torch import LegSBlock, LegSMixer
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs.interface import Plan
from tests.devices.stand_in import NAME, watch, with_triton

backend = pytest.importorskip("hippo_torch._legs.triton")


@pytest.fixture(autouse=True)
def _large_gpu(monkeypatch):
    monkeypatch.setattr(backend, "_slots", lambda device: 16 * 108)
    with with_triton(run=False):
        yield


@pytest.mark.parametrize(("selective", "most"), [(False, 55), (True, 68)])
@pytest.mark.parametrize(("batch", "length"), [(8, 1024), (6, 896), (1, 100_000)])
def test_a_blocks_training_step(batch, length, selective, most):
    block, x = LegSBlock(4, 8, selective=selective).to(NAME), torch.zeros(batch, length, 4).to(NAME).requires_grad_()
    block(x).sum().backward()
    with watch() as costs:
        block(x).sum().backward()
    assert [name for name, _ in costs.recording].count("link") == 3 + selective  # time is cut into chunks
    assert (costs.synchronizations, costs.uploads) == (0, 0)
    assert costs.launches <= most


@pytest.mark.parametrize("method", ["bilinear", "zoh", "foh"])
@pytest.mark.parametrize(("batch", "length", "launches"), [(2, 100, 1), (1000, 1000, 1), (2, 1000, 3), (1, 10**6, 3)])
@pytest.mark.parametrize("home", ["cpu", NAME])
def test_a_pass_is_one_launch_or_three(method, batch, length, launches, home):
    plan = Plan(SCHEMES[method], 64, length, False, None, torch.zeros(batch, length, dtype=torch.float64).to(home))
    x = torch.zeros(batch, length, 1).to(NAME)
    with watch() as costs:
        backend.adjoint(plan, x, backend.forward(plan, x, None, None), None)
    assert (costs.launches, costs.synchronizations, costs.uploads) == (2 * launches, 0, 2 * (home == "cpu"))


def test_a_step_is_one_launch():
    x, carry, c = (torch.zeros(2, 3, *rest).to(NAME) for rest in ([], [9], [4]))
    plan = Plan(SCHEMES["bilinear"], 4, 5, True, None, torch.zeros(2, 5, dtype=torch.float64).to(NAME))
    with watch() as costs:
        stepper = backend.Stepper("bilinear", 4, 2, 3, x.dtype, x.device)
        for clock in stepper.clocks(plan):
            stepper.forward(clock, x, carry, c, carry)
            stepper.adjoint(clock, x, carry, c, carry)
    assert (costs.launches, costs.synchronizations, costs.uploads) == (10, 0, 0)


@pytest.mark.parametrize(
    ("given", "most"),
    [("", 80), ("mask", 98), ("reset", 94), ("times", 104), ("mask reset", 106), ("mask reset times", 128)],
)
def test_a_mixers_training_step_takes_as_many_at_any_length(given, most):
    layer, counts = LegSMixer(8).to(NAME), []
    for length in 100, 1000:
        positions = torch.arange(length).expand(2, length)
        timing = {"mask": positions % 5 != 4, "reset": positions % 70 == 0, "times": positions.double()}
        options = {name: timing[name].to(NAME) for name in given.split()}
        x = torch.zeros(2, length, 8).to(NAME).requires_grad_()
        layer.zero_grad()
        with watch() as costs:
            layer(x, **options).sum().backward()
        assert (costs.synchronizations, costs.uploads) == (0, 0)
        counts.append(costs.launches)
    assert counts[0] == counts[1] <= most, counts
