"""The mixer's Triton kernels, and their self-check."""

import math
from contextlib import nullcontext

import pytest
import torch

from hippo_torch._common.kernels import KernelError
from hippo_torch._mixer import backends
from tests.mixer.support import DEVICE, TRITON_MARKS, expected, noise, small
from tests.mixer.test_kernels import check, converted, random_call
from tests.support import assert_close

pytestmark = TRITON_MARKS


def test_inputs_as_large_as_int32_samples_are_normalized():
    layer = small("triton", dtype=torch.float32)
    x = noise(layer, 1, 6) * 2.0**31
    assert_close(layer(x), expected(layer, x), 1e-4)


@pytest.mark.parametrize("shared", ["real", "opens", "gaps"])
def test_each_of_mask_resets_and_gaps_may_be_shared_by_the_rows(shared):
    call, horizons = random_call(length=5, rows=2)
    real = torch.tensor([[1, 0, 1, 1, 1], [1, 1, 1, 0, 1]]).bool()
    opens = torch.tensor([[0, 0, 1, 0, 0], [0, 0, 0, 0, 1]]).bool()
    call = call._replace(real=real, opens=opens)
    check(call._replace(**{shared: getattr(call, shared)[:1]}), horizons, "triton")


@pytest.mark.parametrize("fault", [None, "forward", "adjoint"])
def test_the_self_check_passes_tritons_kernels_and_no_wrong_ones(fault, monkeypatch):
    triton, random = backends._load("triton"), torch.get_rng_state()
    if fault:
        right = getattr(triton, fault)
        monkeypatch.setattr(triton, fault, lambda *given: [(found := right(*given))[0] * 1.01, *found[1:]])
    with pytest.raises(KernelError, match="self-check differs") if fault else nullcontext():
        backends._self_check(torch.device(DEVICE), 2, 2, 2, (math.inf, 2.0), torch.float32)
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize("passed", [False, True])
def test_auto_takes_triton_only_after_the_self_check(passed, monkeypatch):
    call, horizons = random_call()
    monkeypatch.setattr(backends, "gpu_kernel", lambda device: "a kernel")
    monkeypatch.setattr(backends, "passes", lambda prove, *_: passed and prove is backends._self_check)
    monkeypatch.setattr(backends, "_load", lambda name: name)
    assert backends._automatic(converted(call, device="meta"), horizons) == ("triton" if passed else backends.dense)
