"""The block's own GPU kernels, against the tensor operations that define them."""

import copy
from unittest import mock

import pytest
import torch

from hippo_torch import LegSBlock
from hippo_torch._block import normalization, pacing
from hippo_torch._common import kernels as availability
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs.interface import Settings
from hippo_torch._time.loops import PENDING
from tests.support import TRITON_DEVICES, assert_close

kernels = pytest.importorskip("hippo_torch._block.triton_kernels")


@pytest.fixture(params=TRITON_DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(kernels, "BLOCK", 4)


@pytest.mark.parametrize(("channels", "order"), [(1, 1), (2, 2), (3, 5)])
def test_the_normalization_and_its_adjoint(device, small_blocks, channels, order):
    c, cotangent = torch.randn(2, 1, 2, channels, order, dtype=torch.float64)
    want = normalization.normalized(c.requires_grad_()).view_as(c)
    settings = Settings(0, order, "bilinear", "triton", False)
    got, gradient = (given.detach().to(device, copy=True) for given in (c, cotangent))
    with mock.patch.object(kernels, "launch", wraps=kernels.launch) as launch:
        normalization.normalize_adjoint(gradient, got, normalization.normalize(got, settings), settings)
    assert launch.call_count == 2
    assert_close(got, want)
    assert_close(gradient, torch.autograd.grad(want, c, cotangent)[0])


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_clock_and_its_adjoint(device, small_blocks, dtype, resumed):
    pace = 4 * torch.randn(4, 11, dtype=dtype)
    pace[0, :6], pace[1, :3] = -9, -9  # streams that wait for their first step
    pace[2, 3:7] = torch.tensor([torch.nan, torch.inf, -torch.inf, 2000])
    counts, elapsed = torch.tensor([[0, 3, 7, PENDING], [5, 0, 2.5, 9]], dtype=torch.float64) if resumed else [None] * 2
    cotangents = torch.randn(4, 11, dtype=torch.float64), torch.randn(4, dtype=torch.float64)

    def results(clock, place):
        given = [None if part is None else part.to(place, copy=True) for part in (pace, counts, elapsed)]
        wanted = [part.requires_grad_() for part in given[::2] if part is not None]
        growth, time, count = clock(*given)
        gradients = torch.autograd.grad((growth, time), wanted, [part.to(place) for part in cotangents])
        return growth.nan_to_num(posinf=-3), time, count.expand(4), *gradients

    by_kernel = results(lambda *given: pacing._ByKernel.apply(*given, "triton"), device)
    for got, want in zip(by_kernel, results(pacing.by_definition, "cpu"), strict=True):
        torch.testing.assert_close(got.cpu(), want, rtol=100 * torch.finfo(dtype).eps, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("batch_first", [True, False])
def test_a_selective_block_on_triton_equals_that_on_the_cpu(device, batch_first):
    block = LegSBlock(3, 3, channels=2, selective=True, batch_first=batch_first, dtype=torch.float64)
    block.pace.weight.data.normal_(0, 2)
    twin, x = copy.deepcopy(block).to(device), torch.randn(2, 7, 3, dtype=torch.float64)
    twin.memory.backend, axis = "triton", int(batch_first)

    def results(layer, x):
        head, tail = (x if batch_first else x.transpose(0, 1)).split([4, 3], axis)
        first, state = layer(head, return_state=True)
        y = torch.cat([first, layer(tail, state)], axis)
        loss, parameters = y.sin().sum(), list(layer.parameters())
        differentiable = torch.autograd.grad(loss, layer.pace.weight, create_graph=True)
        return y, *differentiable, *torch.autograd.grad(loss, parameters)

    with mock.patch.object(kernels, "tick_back", wraps=kernels.tick_back) as tick_back:
        for got, want in zip(results(twin, x.to(device)), results(block, x), strict=True):
            assert_close(got, want)
    assert tick_back.call_count == 2


def test_hooks_on_the_pace_and_other_durations_count(device):
    class Even(LegSBlock):
        def durations(self, x):
            return torch.ones_like(x[..., 0])

    options = {"channels": 1, "selective": True, "backend": "triton", "device": device}
    block, even, x = LegSBlock(2, 2, **options), Even(2, 2, **options), torch.randn(1, 4, 2, device=device)
    want = block(x)
    block.pace.weight.data.normal_(0, 2)
    even.load_state_dict(block.state_dict())
    block.pace.register_forward_hook(lambda module, given, pace: 0 * pace)
    assert_close(block(x), want)
    assert_close(even(x), want)


@pytest.mark.parametrize(("module", "name"), [(normalization, "normalize"), (pacing, "tick"), (pacing, "tick_back")])
def test_the_self_check_passes_a_sound_kernel_alone(device, module, name, monkeypatch):
    module._prove(device, torch.float32)
    sound = getattr(kernels, name)

    def inexact(first, *rest):
        results = sound(first, *rest)
        (first if results is None else results[0]).mul_(1.001)
        return results

    monkeypatch.setattr(kernels, name, inexact)
    with pytest.raises(KernelError, match="in a self-check is off"):
        module._prove(device, torch.float32)


@pytest.mark.parametrize(("module", "name"), [(normalization, "normalize"), (pacing, "tick"), (pacing, "tick_back")])
def test_a_failed_launch_gives_up_its_own_family_and_leaves_the_recurrence(device, module, name, monkeypatch):
    plain = LegSBlock(2, 2, channels=1, selective=True)
    block, x = copy.deepcopy(plain).to(device), torch.randn(1, 3, 2)
    block.memory.backend = "triton"
    give_up = availability.give_up
    monkeypatch.setattr(availability, "works", {})
    # Without a GPU, only a named backend runs Triton, so its failure is treated here as that of "auto".
    monkeypatch.setattr(availability, "give_up", lambda error, place, _, family: give_up(error, place, "auto", family))
    monkeypatch.setattr(kernels, name, mock.Mock(side_effect=KernelError("triton", "no room")))
    with pytest.warns(RuntimeWarning, match="one part of a layer, in place of Triton: .*no room"):
        got = torch.autograd.grad(block(x.to(device)).square().sum(), block.pace.weight)[0]
    assert [family for (family, _), works in availability.works.items() if not works] == [module._prove]
    assert_close(got, torch.autograd.grad(plain(x).square().sum(), plain.pace.weight)[0])
