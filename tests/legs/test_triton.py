"""What is the Triton backend's own. The shared tests run on it too."""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch

from hippo_torch import legs
from hippo_torch._common import kernels
from hippo_torch._legs import backends
from tests.support import FOUR_NUMBER, THOROUGH, TRITON_DEVICES, assert_close, check_both_ways, python, uneven

backend = pytest.importorskip("hippo_torch._legs.triton")


@pytest.fixture(params=TRITON_DEVICES)
def device(request):
    return request.param


def test_the_scans_combine_is_associative():
    first, second, third = np.random.default_rng(0).normal(size=(3, 4, 100))
    compose = backend.kernels.compose.fn
    np.testing.assert_allclose(compose(*compose(*first, *second), *third), compose(*first, *compose(*second, *third)))


@pytest.mark.parametrize("order", [33, 1024])
def test_high_orders(device, order):
    x = torch.randn(1, 3, device=device, requires_grad=True)
    check_both_ways(legs(x, order, backend="triton"), x, "bilinear")


@pytest.mark.parametrize(
    ("method", "clock", "sequences"),
    list(itertools.product(FOUR_NUMBER, ["even", "resumed", "ragged"], [True, False]))
    if THOROUGH
    else [("bilinear", "even", True), ("forward_euler", "resumed", False), ("approx_bilinear", "ragged", True)],
)
def test_time_is_split_when_sequences_are_few(device, method, sequences, clock, monkeypatch, budget):
    monkeypatch.setattr(backend, "_slots", lambda device: 1000)
    monkeypatch.setattr(backend, "_SHORTEST_CHUNK", 2)
    monkeypatch.setattr(backend, "scan", scan := mock.Mock(wraps=backend.scan))
    x = torch.randn(2, 11, device=device, requires_grad=True)
    options = {"backend": "triton", "return_sequences": sequences}
    times, mask = (uneven(2, 11), torch.rand(2, 11) < 0.7) if clock == "ragged" else (None, None)
    if clock == "resumed":
        head, state = legs(x[:, :2], 2, method, return_state=True, **options)
        c = legs(x[:, 2:], 2, method, state=state, **options)
        c = torch.cat([head, c], 1) if sequences else c
    else:
        c = legs(x, 2, method, times=times, mask=mask, **options)
    check_both_ways(c, x, method, times, mask)
    by_weights = (method, sequences, clock) == ("forward_euler", False, "even")
    assert scan.call_count == (0 if by_weights else 2)


def test_it_launches_on_the_inputs_own_device(monkeypatch):
    x = mock.Mock(is_cuda=True, device=torch.device("cuda:1"), shape=(1, 3, 1), stride=lambda: (3, 1, 1))
    calls = mock.MagicMock()
    monkeypatch.setattr(torch.cuda, "device", calls.device)
    monkeypatch.setattr(backend.kernels, "run", calls.run)
    plan = mock.Mock(order=2, scheme=mock.Mock(rule=[]))
    backend.launch(backend.Run(plan, None, 3), x, None, torch.zeros(1, 1, 1, 5), False)
    calls.device.assert_called_once_with(x.device)
    names = [call[0] for call in calls.mock_calls]
    assert names.index("device().__enter__") < names.index("run.__getitem__()") < names.index("device().__exit__")


def test_it_compiles_for_three_gpus_without_spills(tmp_path):
    arguments = (
        "-m",
        "benchmarks.registers",
        "--orders",
        64,
        "--calls",
        "float32",
        "bfloat16, times",
        "gradient for times",
    )
    _, header, *rows = python(*arguments, without=["TRITON_INTERPRET"], TRITON_CACHE_DIR=str(tmp_path)).splitlines()
    assert header.split()[2:] == ["sm_80", "sm_90", "gfx942"]
    assert [row.count("/ 0") for row in rows] == [6, 6, 6]


def test_a_device_that_it_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="backend 'triton' needs a CUDA or ROCm device"):
        backend.check(4, torch.device("mps"))


def test_the_gradient_for_times_goes_stretch_by_stretch(device, monkeypatch):
    monkeypatch.setattr(backend, "_REPLAYED_ELEMENTS", 1)
    x, times = torch.randn(1, 9, 2, dtype=torch.float64), uneven(9).requires_grad_()
    results = legs(x.to(device), 3, times=times, backend="triton"), legs(x, 3, times=times)
    assert_close(*(torch.autograd.grad(c.square().sum(), times)[0] for c in results))


@pytest.fixture
def untried(device, monkeypatch):
    """What `auto` gets when it first asks for Triton, on a device that counts as a GPU."""
    monkeypatch.setattr(kernels, "works", {})
    monkeypatch.setattr(backends, "_triton_serves", lambda device: True)
    return lambda: backends.gpu_kernel(torch.device(device))


def test_it_proves_itself_once_and_outside_a_capture(untried, monkeypatch):
    monkeypatch.setattr(backends.self_check, "prove", prove := mock.Mock(wraps=backends.self_check.prove))
    random = torch.get_rng_state()
    with mock.patch.object(backends, "capturing", return_value=True):
        assert untried() is None
    assert not prove.called
    assert untried() is untried() is backend.BACKEND
    assert prove.call_count == 1
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize("fault", ["import", "launch", "result", "gradient"])
def test_a_failed_proof_warns_once(untried, monkeypatch, fault):
    launch = backend.launch

    def spoiled(run, x, states, starts, backwards):
        final = launch(run, x, states, starts, backwards)
        (x if backwards else states).mul_(1.001 if backwards == (fault == "gradient") else 1)
        return final

    if fault == "import":
        monkeypatch.setattr(backends, "load", mock.Mock(side_effect=ImportError("import went wrong")))
    elif fault == "launch":
        broken = mock.MagicMock()
        broken.__getitem__.return_value.side_effect = OSError("launch went wrong")
        monkeypatch.setattr(backend.kernels, "run", broken)
    else:
        monkeypatch.setattr(backend, "launch", spoiled)
    with pytest.warns(RuntimeWarning, match=f"in place of Triton: .*{fault}") as caught:
        assert untried() is untried() is None
    assert sum("Triton" in str(warning.message) for warning in caught) == 1
