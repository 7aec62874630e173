"""A torch that lacks the private names."""

import pytest
import torch

from hippo_torch import LegS, LegSBlock, LegSRNN, reconstruct
from hippo_torch._runtime import team, torch_private
from tests.support import assert_close, uneven

MISSING = {"_transforms_active": None, "_dispatch_modes": None, "_has_storage": None, "_is_zero": None}
MISSING |= {"_knows_dual_level": False, "_all_modules": object()}


def results():
    torch.manual_seed(0)
    layer, x, times = LegS(4), torch.randn(16, 6, 3, requires_grad=True), uneven(16, 6).requires_grad_()
    c, state = layer(x, return_state=True)
    outputs = [layer.step(x[:, 0], state)[0], layer(x, times=times), LegS(4, return_sequences=False)(x)]
    outputs += [reconstruct(c, 5), LegSBlock(3, 4)(x), LegSRNN(3, 4)(x)[0], torch.func.jvp(layer, (x,), (x,))[1]]
    return *outputs, *torch.autograd.grad(sum(output.square().sum() for output in outputs), (x, times))


@pytest.mark.parametrize("names", [*([name] for name in MISSING), list(MISSING)], ids=" ".join)
def test_calls_take_the_public_route(names, monkeypatch):
    want = results()
    for name in names:
        assert getattr(torch_private, name), "this torch has it"
        monkeypatch.setattr(torch_private, name, MISSING[name])
    for pair in zip(results(), want, strict=True):
        assert_close(*pair)


def test_a_missing_name_is_found_missing(monkeypatch):
    assert torch_private._find("torch._C._no_such.name") is None
    assert torch_private._import("torch.utils._no_such_module") is None
    monkeypatch.setattr(torch_private, "library_file", None)
    assert team.find.__wrapped__() is None
    monkeypatch.setattr(torch_private, "pytree", None)
    torch_private.name_tuple(tuple, "nothing to register with")
