"""The mixer's operator and its kernels, against its definition."""

import math
import platform
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hippo_torch._common.kernels import KernelError
from hippo_torch._mixer import backends, definition, operator
from hippo_torch._mixer.call import Call
from hippo_torch._runtime import threads
from tests.mixer.support import BACKENDS, CPU_BACKENDS, DEVICE
from tests.support import assert_close

HORIZONS = [math.inf, 3.0, 20.0, 1.0, 5.0, 300.0, math.inf, 2.0]


def random_call(batch=2, length=7, per_head=2, keys=2, order=3, heads=3, taps=3, rows=None):
    """In float64, from the middle of a stream. With `rows`, it has that many rows of padding, resets and gaps."""
    inner, controls = per_head * heads, keys * order + keys + heads
    mixed = inner + controls
    shapes = (batch, length, 2 * inner), (batch, length, controls), (taps, mixed), (mixed,), (inner,)
    shapes += (batch, taps - 1, mixed), (batch, keys, order, inner)
    tensors = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    history, timing = 4 * torch.rand(batch, heads, dtype=torch.float64), (None, None, None)
    if rows:
        real = torch.rand(rows, length) < 0.7
        timing = real, real & (torch.rand(rows, length) < 0.15), 2 * torch.rand(rows, length, dtype=torch.float64)
    return Call(*tensors, history, *timing), HORIZONS[:heads]


def converted(call, dtype=torch.float64, device="cpu"):
    tensors = [tensor.to(dtype) for tensor in call[:7]] + list(call[7:])
    moved = (None if tensor is None else tensor.detach().to(device) for tensor in tensors)
    return Call(*(tensor if tensor is None else tensor.requires_grad_(tensor.is_floating_point()) for tensor in moved))


def check(call, horizons, backend, dtype=torch.float64):
    exact, ours = converted(call), converted(call, dtype, DEVICE if backend == "triton" else "cpu")
    (y, _, after), (got, got_after) = definition.mix(exact, horizons), operator.mix(ours, horizons, backend)
    cotangents, results = [torch.randn_like(tensor) for tensor in (y, *after)], []
    for inputs, outputs in (ours, (got, *got_after)), (exact, (y, *after)):
        leaves = [tensor for tensor in inputs if tensor is not None and tensor.requires_grad]
        given = [cotangent.to(output) for cotangent, output in zip(cotangents, outputs, strict=True)]
        results.append([*outputs, *torch.autograd.grad(outputs, leaves, given)])
    for result, want in zip(*results, strict=True):
        assert_close(result, want, 1e-10 if dtype == torch.float64 else 2e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("rows", "taps"), [(None, 3), (1, 1), (2, 4)])
def test_results_and_gradients_are_those_of_the_definition(backend, rows, taps):
    check(*random_call(per_head=12, keys=3, taps=taps, rows=rows), backend)  # a whole tile, and part of one


@pytest.mark.parametrize("backend", BACKENDS)
def test_float32_keeps_its_digits(backend):
    check(*random_call(batch=1, length=36, rows=1), backend, torch.float32)


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@given(*(st.integers(1, most) for most in (3, 70, 18, 5, 6, 5, 6)), st.booleans())
def test_any_sizes(backend, batch, length, per_head, keys, order, heads, taps, timed):
    torch.manual_seed(0)
    check(*random_call(batch, length, per_head + 2, keys, order, heads, taps, batch * timed), backend)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("backend", CPU_BACKENDS[1:])
def test_stretches_blocks_and_threads_change_nothing(batch, backend, monkeypatch):
    monkeypatch.setattr(backends._load("numba"), "_REPLAYED", 1)
    monkeypatch.setattr(backends._load("numba.chunked"), "_BLOCK_BYTES", 1)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    check(*random_call(batch, 140, per_head=25, rows=batch), backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_large_inputs_saturate(backend):
    call, horizons = random_call()
    check(call._replace(signals=200 * call.signals, controls=200 * call.controls), horizons, backend)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="only x86 is slow on them")
@pytest.mark.parametrize("backend", CPU_BACKENDS[1:])
def test_a_fading_head_does_not_linger_among_subnormal_numbers(backend):
    call, _ = random_call(1, 2000, heads=1, taps=1)
    silent = call._replace(signals=0 * call.signals, controls=0 * call.controls, bias=0 * call.bias)
    ours = converted(silent, torch.float32)
    _, after = operator.mix(ours, [16.0], backend)
    for faded in after.coefficients, *torch.autograd.grad(after.coefficients.sum(), ours.coefficients):
        assert faded.abs().max() < 1e-35
        assert not faded[faded.abs() < torch.finfo().tiny].any()


@pytest.mark.parametrize("field", Call._fields)
@pytest.mark.parametrize("fault", ["shape", "dtype"])
def test_no_kernel_sees_a_tensor_that_does_not_fit(field, fault):
    call, horizons = random_call(rows=2)
    tensor = getattr(call, field)
    spoiled = call._replace(**{field: tensor[..., :-1] if fault == "shape" else tensor.int()})
    with pytest.raises(ValueError, match="in hippo_torch::mixer, "):
        torch.ops.hippo_torch.mixer(*spoiled, horizons, "numba", None, None)


@pytest.mark.parametrize("place", range(6))
def test_no_kernel_sees_a_gradient_that_does_not_fit(place):
    call, horizons = random_call()
    y, scales, *after = torch.ops.hippo_torch.mixer(*call, horizons, "numba", None, None)
    tensors = [y, scales, y, *after]
    tensors[place] = tensors[place][:1]
    with pytest.raises(ValueError, match="in hippo_torch::mixer_adjoint, "):
        torch.ops.hippo_torch.mixer_adjoint(*tensors, *call, horizons, "numba")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", "numba"])
def test_the_operator_keeps_torchs_rules(backend):
    call, horizons = random_call(length=3, rows=1)
    checks = ("test_autograd_registration", "test_faketensor", "test_aot_dispatch_dynamic")
    checks += ("test_schema",) * (backend == "numba")
    arguments = *converted(call), horizons, backend, None, None
    torch.library.opcheck(torch.ops.hippo_torch.mixer.default, arguments, test_utils=checks)


def test_a_kernel_that_fails_is_given_up_unless_it_was_asked_for(monkeypatch):
    monkeypatch.setattr(backends.kernels, "works", {})
    monkeypatch.setattr(backends._load("numba"), "kernel", mock.Mock(side_effect=KernelError("numba", "no room")))
    with pytest.raises(KernelError, match="no room"):
        check(*random_call(), "numba")
    with pytest.warns(RuntimeWarning, match="no room"):
        check(*random_call(), "auto")
