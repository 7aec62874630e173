"""What is the Triton backend's own. The shared tests run on it too."""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch

from hippo_torch import legs
from hippo_torch._common import kernels
from hippo_torch._common.schemes import RESET, SCHEMES
from hippo_torch._legs import backends, routing
from hippo_torch._legs.interface import Plan, Settings
from tests.support import METHODS, TRITON_DEVICES, assert_close, check_both_ways, python, uneven

backend = pytest.importorskip("hippo_torch._legs.triton")


@pytest.fixture(params=TRITON_DEVICES)
def device(request):
    return request.param


def test_the_scans_combine_is_associative():
    first, second, third = np.random.default_rng(0).normal(size=(3, 2, 100))
    compose = backend.kernels.layout.compose.fn
    np.testing.assert_allclose(compose(*compose(*first, *second), *third), compose(*first, *compose(*second, *third)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "order"), [("bilinear", 33), ("bilinear", 100), ("bilinear", 1024), ("zoh", 17), ("foh", 33)]
)
def test_high_orders(device, method, order):
    x = torch.randn(1, 3, device=device, requires_grad=True)
    check_both_ways(legs(x, order, method, backend="triton"), x, method)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "resets"), [("bilinear", []), ("bilinear", [31, 32, 33, 65]), ("foh", [1, 34])])
def test_blocks_of_steps_join_up_wherever_a_stream_opens(device, method, resets):
    x = torch.randn(1, 67, device=device, requires_grad=True)
    times = uneven(1, 67) if resets else None
    reset = torch.isin(torch.arange(67), torch.tensor(resets))[None] if resets else None
    check_both_ways(legs(x, 3, method, times=times, reset=reset, backend="triton"), x, method, times, None, reset)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value")  # the interpreter's NumPy
def test_a_nan_reaches_no_earlier_step_of_its_block_and_no_other_stream(device):
    growth = torch.tensor([[RESET, torch.inf, 1, 0.5, 0.3, RESET, torch.inf, 1]], dtype=torch.float64, device=device)
    plan = Plan(SCHEMES["bilinear"], 3, 8, False, None, growth)
    x, cotangent = torch.randn(1, 8, 1, device=device), torch.randn(1, 8, 1, 3, device=device)
    x[0, 3] = cotangent[0, 6] = torch.nan
    c, grad_x = torch.empty_like(cotangent), torch.empty_like(x)
    backend.forward(plan, x, None, c)
    backend.adjoint(plan, grad_x, x.new_zeros(1, 1, 7), cotangent)
    assert c.isnan().any(3).flatten().nonzero().flatten().tolist() == [3, 4]
    assert grad_x.isnan().flatten().nonzero().flatten().tolist() == [5, 6]


@pytest.fixture
def launched(monkeypatch):
    """Short calls are cut into chunks too. Gives the launches."""
    monkeypatch.setattr(backend, "_slots", lambda device: 1000)
    monkeypatch.setattr(backend, "_SHORTEST_CHUNK", 2)
    monkeypatch.setattr(backend, "launch", mock.Mock(wraps=backend.launch))
    return backend.launch


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "clock", "sequences"),
    list(itertools.product(METHODS, ["even", "resumed", "ragged", "resets"], [True, False])),
)
def test_time_is_split_when_sequences_are_few(device, method, sequences, clock, launched):
    x = torch.randn(2, 13, device=device, requires_grad=True)
    options = {"backend": "triton", "return_sequences": sequences}
    times, mask = (uneven(2, 13), torch.rand(2, 13) < 0.7) if clock == "ragged" else (None, None)
    reset = torch.arange(13) == torch.tensor([[4], [6]]) if clock == "resets" else None
    if clock == "resumed":
        head, state = legs(x[:, :2], 3, method, return_state=True, **options)
        c = legs(x[:, 2:], 3, method, state=state, **options)
        c = torch.cat([head, c], 1) if sequences else c
    else:
        c = legs(x, 3, method, times=times, mask=mask, reset=reset, **options)
    check_both_ways(c, x, method, times, mask, reset)
    by_weights = (method, sequences, clock) == ("forward_euler", False, "even")
    links = [call for call in launched.mock_calls if call.args[0] is backend.kernels.link]
    assert len(links) == (0 if by_weights else 2)


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [None, 2])
@pytest.mark.parametrize("method", ["bilinear", "foh"])
@pytest.mark.filterwarnings("ignore:invalid value")  # the interpreter's NumPy
def test_a_nan_in_the_growth_spoils_its_own_stream_and_no_other(device, method, chunk):
    sound = torch.tensor([RESET, torch.inf, 1, RESET, torch.inf, 1, 0.5, RESET, torch.inf, 1], dtype=torch.float64)
    spoiled = sound.index_fill(0, torch.tensor(5), torch.nan)
    plan = Plan(SCHEMES[method], 2, 10, False, None, torch.stack([sound, spoiled]).to(device), chunk=chunk)
    x, cotangent = torch.randn(10, 1, device=device).expand(2, -1, -1), torch.randn(10, 1, 2, device=device)
    c, grad_x = x.new_empty(2, 10, 1, 2), x.new_empty(2, 10, 1)
    backend.forward(plan, x, None, c)
    backend.adjoint(plan, grad_x, x.new_zeros(2, 1, 5), cotangent.expand_as(c))
    for result, lost in (c, [5, 6]), (grad_x, [3, 4, 5]):
        kept = [k for k in range(10) if k not in lost]
        assert result[1, lost].isnan().all()
        assert_close(result[1, kept], result[0, kept])


def test_it_launches_on_the_inputs_own_device(monkeypatch):
    x, calls = mock.Mock(torch.Tensor, is_cuda=True, device=torch.device("cuda:1")), mock.MagicMock()
    monkeypatch.setattr(torch.cuda, "device", calls.device)
    backend.launch(calls.run, 1, x)
    calls.device.assert_called_once_with(x.device)
    names = [call[0] for call in calls.mock_calls]
    assert names.index("device().__enter__") < names.index("run.__getitem__()") < names.index("device().__exit__")


UNPROVEN = """
import torch
from benchmarks.compiling import TARGETS, launches
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs import self_check, triton as backend
from hippo_torch._legs.interface import Plan

def calls():
    growth, empty = torch.ones(2, 17, dtype=torch.float64), torch.empty(0, dtype=torch.bfloat16).new_empty
    for order, x in (9, empty(1, 1, 1)), (16, empty(2, 16, 16)), (12, empty(2, 17, 4)[..., 1:]):
        for method, seen, clock in ("bilinear", 2**40, None), ("backward_euler", None, growth[: len(x)]):
            for states, chunk in (None, None), (empty(*x.shape, order), 4):
                plan = Plan(SCHEMES[method], order, x.shape[1], True, seen, clock, chunk=chunk)
                carry = backend.forward(plan, x, backend.forward(plan, x, None, None), states)
                backend.adjoint(plan, x.float(), carry, states)
                backend.growth_adjoint(plan, x, carry, x.float(), carry, states)

def proof():
    self_check.compare = lambda *_: None  # no kernel runs
    self_check.prove(backend.BACKEND, torch.device("cpu"), 16, None, torch.bfloat16)

used, proven = ({launch.binary.hash for launch in launches(call, TARGETS["sm_80"])} for call in (calls, proof))
print(len(used), len(used - proven))
"""


@pytest.mark.slow
def test_every_kind_of_call_gets_a_kernel_that_the_self_check_proves(tmp_path):
    printed = python("-c", UNPROVEN, without=["TRITON_INTERPRET"], TRITON_CACHE_DIR=str(tmp_path))
    assert printed.split() == ["7", "0"]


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
    monkeypatch.setattr(backends, "_proofs", {})
    monkeypatch.setattr(backends, "_FIRST_PROOF", (3, None, torch.float32))  # the interpreter is slow
    monkeypatch.setattr(kernels, "triton_installed", lambda device: True)
    return lambda: backends.gpu_kernel(torch.device(device))


@pytest.mark.slow
def test_it_proves_itself_once_and_outside_a_capture(untried, monkeypatch):
    monkeypatch.setattr(backends.self_check, "prove", prove := mock.Mock(wraps=backends.self_check.prove))
    random = torch.get_rng_state()
    with mock.patch.object(backends, "capturing", return_value=True):
        assert untried() is None
    assert not prove.called
    assert untried() is untried() is backend.BACKEND
    assert prove.call_count == 1
    assert torch.equal(torch.get_rng_state(), random)


def test_each_variant_proves_itself_at_its_first_use_outside_a_capture(untried, device, monkeypatch):
    monkeypatch.setattr(backends.self_check, "prove", prove := mock.Mock())
    gpu, first = torch.device("cuda:0"), backends._FIRST_PROOF

    def served(order, method, dtype):
        signal = mock.Mock(device=gpu, dtype=dtype, shape=(1, 9, 1))
        return routing.route(Settings(0, order, method, "auto", False), signal, "all").backend is backend.BACKEND

    assert all(served(256, method, torch.float32) for method in ("bilinear", "backward_euler", "foh", "foh"))
    with mock.patch.object(backends, "capturing", return_value=True):
        assert served(256, "foh", torch.float16)
    assert [call.args[2:] for call in prove.mock_calls] == [first, (256, None, torch.float32), (256, 1, torch.float32)]
    prove.side_effect = kernels.KernelError("triton", "it is off")
    with pytest.warns(RuntimeWarning, match="in place of Triton: .*it is off"):
        assert not served(256, "foh", torch.float16)
    assert not served(256, "foh", torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["import", "launch", "result", "gradient", "gradient for times"])
def test_a_failed_proof_warns_once(untried, monkeypatch, fault):
    run = backend.run

    def spoiled(plan, x, states, carry, *, backwards, **options):
        final = run(plan, x, states, carry, backwards=backwards, **options)
        written = {"gradient": x, "gradient for times": options.get("to_growth")} if backwards else {"result": states}
        if written.get(fault) is not None:
            written[fault].mul_(1.001)
        return final

    if fault == "import":
        monkeypatch.setattr(backends, "load", mock.Mock(side_effect=ImportError("import went wrong")))
    elif fault == "launch":
        broken = mock.MagicMock()
        broken.__getitem__.return_value.side_effect = OSError("launch went wrong")
        monkeypatch.setattr(backend.kernels, "run", broken)
    else:
        monkeypatch.setattr(backend, "run", spoiled)
    with pytest.warns(RuntimeWarning, match=f"in place of Triton: .*{fault}") as caught:
        assert untried() is untried() is None
    assert sum("Triton" in str(warning.message) for warning in caught) == 1
