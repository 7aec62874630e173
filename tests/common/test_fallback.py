"""The one way to go on without a kernel, and the one comparison of a self-check."""

import pytest
import torch

from hippo_torch._common import kernels, self_check
from hippo_torch._common.kernels import HOST, Fallback, KernelError


@pytest.fixture(autouse=True)
def untried(monkeypatch):
    monkeypatch.setattr(kernels, "works", {})


def attempt(error, asked_for="auto"):
    with Fallback(HOST, asked_for):
        raise error
    return "without the kernel"


def test_a_failed_kernel_is_given_up_and_the_call_goes_on():
    with pytest.warns(RuntimeWarning, match="no room"):
        assert attempt(KernelError("numba", "no room")) == "without the kernel"
    assert not kernels.numba_works()


@pytest.mark.parametrize(("error", "asked_for"), [(KernelError("numba", "no"), "numba"), (RuntimeError("no"), "auto")])
def test_a_named_backend_and_any_other_error_are_raised(error, asked_for):
    with pytest.raises(RuntimeError) as caught:
        attempt(error, asked_for)
    assert caught.value is error
    assert not kernels.works


@pytest.mark.parametrize("fault", [1e-2, torch.nan, torch.inf])
def test_a_self_check_sees_one_wrong_entry_among_many(fault):
    want = self_check.varied(10_000)
    got = want.float()
    self_check.compare("result", got, want, 1e-3)
    self_check.compare("result", got[:0], want[:0], 1e-3)
    got[77] += fault
    with pytest.raises(KernelError, match="its result in a self-check is off"):
        self_check.compare("result", got, want, 1e-3)
