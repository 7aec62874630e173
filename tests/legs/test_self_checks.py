"""A self-check sees nothing of its caller's context, and a kernel that fails takes no other family with it."""

from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError
from hippo_torch._legs import backends
from hippo_torch._runtime.torch_private import is_traced

GPU = torch.device("cuda:0")


@pytest.fixture(autouse=True)
def recurrence(monkeypatch):
    """A GPU with Triton that nothing has tried yet. Gives the recurrence's self-check, which passes."""
    monkeypatch.setattr(kernels, "works", {})
    monkeypatch.setattr(kernels, "triton_installed", lambda device: device.type == "cuda")
    monkeypatch.setattr(backends, "_proofs", {})
    monkeypatch.setattr(backends, "load", lambda name: name)
    monkeypatch.setattr(backends.self_check, "prove", mock.Mock())
    assert backends.has_triton(GPU)
    return backends.self_check.prove


def within(context):
    def run(function, x):
        with context():
            function(x)

    return run


def in_backward(function, x):
    x.register_hook(function)
    x.sum().backward()


CALLERS = {
    "plain": within(nullcontext),
    "save_on_cpu": within(torch.autograd.graph.save_on_cpu),
    "flop counter": within(lambda: FlopCounterMode(display=False)),
    "autocast": within(lambda: torch.autocast("cpu")),
    "inference mode": within(torch.inference_mode),
    "no_grad": within(torch.no_grad),
    "default device": within(lambda: torch.device("meta")),
    "checkpoint": lambda function, x: checkpoint(function, x, use_reentrant=False).backward(),
    "vmap": lambda function, x: torch.func.vmap(function)(x),
    "grad": lambda function, x: torch.func.grad(function)(x),
    "backward": in_backward,
}


@pytest.mark.parametrize("caller", CALLERS)
def test_a_proof_runs_once_and_free_of_the_callers_context(caller):
    found = []

    def prove(device, size):
        ones = torch.ones(size, size, requires_grad=True)
        product, pull_back = torch.func.vjp(torch.mm, ones, ones)
        gradient = torch.autograd.grad(product.sum(), ones)[0]
        found.append((is_traced(), product.dtype, pull_back(ones)[0].sum().item(), gradient.sum().item()))

    def call(x):
        assert backends.passes(prove, GPU, 2)
        return x.sin().sum()

    CALLERS[caller](call, torch.ones((2,) if caller == "vmap" else (), requires_grad=True))
    assert found == [(False, torch.float32, 8, 16)]


@pytest.mark.parametrize("at_launch", [False, True])
def test_a_family_that_fails_is_given_up_alone_and_with_one_warning(at_launch):
    broken = mock.Mock(side_effect=None if at_launch else OSError("no room"))

    def use():
        assert backends.passes(broken, GPU, 1) == at_launch
        kernels.give_up(KernelError("triton", "no room"), GPU, family=broken)

    with pytest.warns(RuntimeWarning, match="in place of Triton: .*no room") as caught:
        use()
    assert len(caught) == 1
    assert not backends.passes(broken, GPU, 1)
    assert not backends.passes(broken, GPU, 2)
    assert broken.call_count == 1
    assert backends.passes(mock.Mock(), GPU, 1)
    assert backends.gpu_kernel(GPU) == "triton"
    assert kernels.takes_triton(GPU, "auto")


def test_a_recurrence_that_fails_leaves_the_other_families(recurrence):
    recurrence.side_effect = KernelError("triton", "it is off")
    with pytest.warns(RuntimeWarning, match="tables or the CPU in place of Triton"):
        assert backends.gpu_kernel(GPU) is None
    assert backends.has_triton(GPU)
    assert backends.passes(mock.Mock(), GPU)
    assert not backends.has_triton(torch.device("mps"))


def test_a_lack_of_memory_is_raised_and_gives_nothing_up():
    prove = mock.Mock(side_effect=[torch.OutOfMemoryError("full"), None])
    with pytest.raises(torch.OutOfMemoryError, match="full"):
        backends.passes(prove, GPU)
    assert backends.passes(prove, GPU)
