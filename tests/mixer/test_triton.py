"""The mixer's Triton kernels, and their self-check. In the interpreter a chunk has four positions."""

import math
from contextlib import nullcontext

import pytest
import torch

from hippo_torch._common.kernels import KernelError
from hippo_torch._mixer import backends, dense, self_check
from hippo_torch._mixer.call import Call
from tests.mixer.support import DEVICE, TRITON_MARKS, expected, noise, small
from tests.mixer.test_kernels import check, converted, random_call
from tests.support import assert_close

pytestmark = [*TRITON_MARKS, pytest.mark.filterwarnings("ignore:(overflow|invalid value|All-NaN).* encountered")]


@pytest.fixture
def triton():
    return backends._load("triton")


def on_device(call):
    return Call(*(None if tensor is None else tensor.to(DEVICE, copy=True) for tensor in call))


def flags(length, *places):
    return torch.isin(torch.arange(length), torch.tensor(places))[None]


@pytest.mark.parametrize(
    "sizes",
    [
        {"order": 1, "keys": 1, "heads": 1, "taps": 1, "per_head": 130},
        {"order": 11, "keys": 3, "heads": 1},
        {"order": 2, "keys": 17, "heads": 1, "per_head": 5, "taps": 7},
        {"order": 35, "keys": 1, "heads": 1},
    ],
    ids=["wide", "two blocks", "many keys and taps", "strips and slices"],
)
def test_sizes_beyond_one_tile(sizes, triton, monkeypatch):
    monkeypatch.setattr(triton, "CHUNK", 2 if DEVICE == "cpu" else triton.CHUNK)
    check(*random_call(batch=1, length=triton.CHUNK + 1, **sizes), "triton")


def test_more_heads_than_a_tile_holds():
    call, _ = random_call(batch=1, length=2, heads=9, order=2)
    check(call, [math.inf, *range(1, 9)], "triton")


def test_chunks_of_their_length_on_a_gpu(triton, monkeypatch):
    monkeypatch.setattr(triton, "CHUNK", 64)
    call, horizons = random_call(batch=1, length=66, heads=1, order=1, rows=1)
    check(call._replace(starts_stream=call.real & flags(66, 40, 41, 42)), horizons, "triton")


def test_resets_at_the_edges_of_chunks(triton):
    length = 3 * triton.CHUNK
    call, horizons = random_call(batch=1, length=length, heads=1)
    check(call._replace(starts_stream=flags(length, 0, 2 * triton.CHUNK - 1, 2 * triton.CHUNK)), horizons, "triton")


def test_the_convolution_reaches_across_any_length_of_padding(triton, monkeypatch):
    monkeypatch.setattr(triton.links, "_CHUNKS_AT_A_TIME", 1)
    length = 3 * triton.CHUNK
    call, horizons = random_call(batch=1, length=length, heads=1, order=1)
    check(call._replace(real=flags(length, 1, length - 2)), horizons, "triton")


@pytest.mark.parametrize("timed", [False, True])
def test_a_step(timed):
    call, horizons = random_call(
        batch=3 if timed else 1, length=1, per_head=17, keys=9, order=2, heads=2, rows=3 * timed
    )
    if timed:
        call = call._replace(real=~flags(3, 1).T, starts_stream=flags(3, 2).T)
    check(call, horizons, "triton")


def test_steps_of_a_high_order_are_those_of_the_reference():
    layer = small("triton", order=11)
    x = noise(layer, 1, 2)
    first, state = layer.step(x[:, 0])
    assert_close(torch.stack([first, layer.step(x[:, 1], state)[0]], 1), expected(layer, x))


def test_inputs_as_large_as_int32_samples_are_normalized():
    layer = small("triton", dtype=torch.float32)
    x = noise(layer, 1, 6) * 2.0**31
    assert_close(layer(x), expected(layer, x), 1e-4)


@pytest.mark.parametrize("shared", ["real", "starts_stream", "gaps"])
def test_each_of_mask_resets_and_gaps_may_be_shared_by_the_rows(shared):
    call, horizons = random_call(length=5, heads=1, rows=2)
    real = torch.tensor([[1, 0, 1, 1, 1], [1, 1, 1, 0, 1]]).bool()
    starts_stream = torch.tensor([[0, 0, 1, 0, 0], [0, 0, 0, 0, 1]]).bool()
    call = call._replace(real=real, starts_stream=starts_stream)
    check(call._replace(**{shared: getattr(call, shared)[:1]}), horizons, "triton")


@pytest.mark.parametrize(
    ("field", "channel", "bad"),
    [("signals", 1, math.inf), ("controls", 4, math.nan), ("controls", 7, math.nan)],
    ids=["value", "key", "pace"],
)
@pytest.mark.parametrize("later_chunk", [False, True])
def test_a_bad_number_fills_the_rest_of_its_document_and_no_more(field, channel, bad, later_chunk, triton):
    reset = 3 + later_chunk * (triton.CHUNK - 1)
    call, horizons = random_call(batch=1, length=reset + 2, heads=2, order=2, taps=1)
    call = on_device(call._replace(starts_stream=flags(reset + 2, reset), weight=call.weight.abs()))
    want, _, want_after = triton.forward(call, horizons)
    getattr(call, field)[0, 1, channel] = bad
    y, _, after = triton.forward(call, horizons)
    assert y[0, 1:reset].isnan().all()
    assert torch.equal(y[0, :1], want[0, :1])
    assert torch.equal(y[0, reset:], want[0, reset:])
    assert all(map(torch.equal, after, want_after))


def test_a_bad_number_stays_in_the_carry_of_its_row_until_a_reset(triton):
    call, horizons = random_call(batch=2, length=3, heads=1, taps=1)
    call = on_device(call)
    want, _, _ = triton.forward(call, horizons)
    call.signals[0, 1, 0] = math.nan
    y, _, after = triton.forward(call, horizons)
    assert torch.equal(y[1], want[1])
    assert after.coefficients[0, ..., 0].isnan().all()
    y, _, after = triton.forward(on_device(call._replace(**after._asdict(), starts_stream=flags(3, 2))), horizons)
    assert y.isnan().any(2).tolist() == [[True, True, False], [False, False, False]]
    assert after.coefficients.isfinite().all()


def test_padding_that_is_all_nan_reaches_no_gradient(triton):
    call, horizons = random_call(batch=1, length=3, heads=1, rows=1)
    call = on_device(call._replace(real=~flags(3, 1), starts_stream=None))
    y, scales, after = triton.forward(call, horizons)
    grad_y = torch.randn_like(y)
    want = triton.adjoint(call, horizons, y, scales, grad_y, after)
    for tensor in call.signals, call.controls, call.gaps, grad_y:
        tensor[0, 1] = math.nan
    assert all(map(torch.equal, triton.adjoint(call, horizons, y, scales, grad_y, after), want))


@pytest.mark.parametrize("length", [1, 6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_duration_of_zero_leaves_a_head_exactly_as_it_was(dtype, length, triton):
    call, horizons = random_call(batch=1, length=length, heads=2)
    call.bias[-2:] = torch.tensor([-100, 100])
    call = converted(call, torch.float32, DEVICE)
    with torch.no_grad():
        _, _, after = triton.forward(call._replace(signals=call.signals.to(dtype)), horizons)
    assert torch.equal(after.coefficients[..., ::2], call.coefficients[..., ::2])
    assert (after.coefficients[..., 1::2] != call.coefficients[..., 1::2]).all()


def test_float32_keeps_the_digits_of_a_small_change(triton):
    """Late in a stream, a step's matrix rounds to the identity. What the higher coefficients gain must survive."""
    call, horizons = random_call(batch=1, length=6, heads=1)
    call.coefficients[:, :, 1:] = 0
    call = call._replace(history=call.history + 1e12)
    want = triton.forward(on_device(call), horizons)[2].coefficients
    with torch.no_grad():
        got = triton.forward(converted(call, torch.float32, DEVICE), horizons)[2].coefficients
    assert_close(got[:, :, 1:], want[:, :, 1:])


def rounded_to_tf32(matrix):
    return (matrix.view(torch.int32) + (1 << 12) & -(1 << 13)).view(torch.float32)


@pytest.mark.parametrize(
    ("precision", "most"), [("float32", 3e-6), ("tf32", 2e-3), ("float16", 1e-3), ("bfloat16", 2e-2)]
)
def test_the_error_at_each_precision_is_that_of_the_docs(precision, most, triton, monkeypatch):
    """Of the output, the carry and every gradient, against float64 on the same rounded inputs."""
    dtype = torch.float32 if precision == "tf32" else getattr(torch, precision)
    call, horizons = random_call(batch=1, length=2 * triton.CHUNK, per_head=16, keys=4, order=8, heads=1)
    call = Call(*(None if tensor is None else tensor.detach() for tensor in converted(call, torch.float32)))
    call = call._replace(signals=call.signals.to(dtype), controls=call.controls.to(dtype))
    grad_y = torch.randn_like(call.signals[..., :16])

    def results(backend, call):
        y, scales, after = backend.forward(call, horizons)
        return y, *after, *backend.adjoint(call, horizons, y, scales, grad_y.to(y), call.carry)

    want = results(dense, Call(*(None if tensor is None else tensor.double() for tensor in call)))
    if precision == "tf32":
        bmm = torch.bmm
        monkeypatch.setattr(torch, "bmm", lambda *factors: bmm(*map(rounded_to_tf32, factors)))
        monkeypatch.setattr(torch.Tensor, "baddbmm_", lambda total, *factors: total.add_(torch.bmm(*factors)))
    for result, wanted in zip(results(triton, on_device(call)), want, strict=True):
        assert_close(result, wanted, most)


@pytest.mark.parametrize("work", ["step", "forward", "adjoint"])
@pytest.mark.parametrize(("dtype", "factor"), [(torch.float32, 1), (torch.float32, 1.01), (torch.bfloat16, 1)])
def test_the_self_check_passes_tritons_kernels_and_no_wrong_ones(work, dtype, factor, triton, monkeypatch):
    function = "adjoint" if work == "adjoint" else "forward"
    right = getattr(triton, function)
    monkeypatch.setattr(triton, function, lambda *given: [(found := right(*given))[0] * factor, *found[1:]])
    random = torch.get_rng_state()
    with pytest.raises(KernelError, match=r"self-check is off by 1\.0e-02") if factor != 1 else nullcontext():
        self_check.prove(torch.device(DEVICE), self_check.Variant(work, (2.0,), 2, 2, 4, 2, dtype, dtype))
    assert torch.equal(torch.get_rng_state(), random)


def binary(kernel, arguments):
    """What Triton tells a kernel's binaries apart by."""
    unspecialized = getattr(kernel, "do_not_specialize", None) or getattr(kernel, "kwargs", {}).get("do_not_specialize")
    traits = []
    for name, value in zip(kernel.arg_names, arguments, strict=True):
        varies = name in (unspecialized or ())
        if torch.is_tensor(value):
            traits.append((value.dtype, varies or value.data_ptr() % 16 == 0))
        else:
            traits.append(type(value) if varies else value)
    return kernel.fn, *traits


@pytest.mark.parametrize(("function", "length"), [("forward", 1), ("forward", 160), ("adjoint", 1), ("adjoint", 160)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("rows", [None, 1, 2])
def test_the_self_check_runs_the_binaries_of_the_call(function, length, dtype, rows, triton, monkeypatch):
    launched = []
    monkeypatch.setattr(triton.sizes, "launch", lambda kernel, _, *given, **__: launched.append(binary(kernel, given)))
    monkeypatch.setattr(self_check, "compare", lambda *_: None)
    call, horizons = random_call(length=length, rows=rows)
    call = Call(*(None if tensor is None else tensor.detach() for tensor in converted(call, torch.float32, DEVICE)))
    unaligned = call.signals.new_empty(call.signals.numel() + 1, dtype=dtype)[1:].view(call.signals.shape)
    call = call._replace(signals=unaligned, controls=call.controls.to(dtype))

    self_check.prove(torch.device(DEVICE), self_check.variant_of(function, call, horizons))
    proved = set(launched)
    launched.clear()
    y = call.skip.expand(2, length, -1)
    getattr(triton, function)(call, horizons, *[y, y[..., 0], y, call.carry] * (function == "adjoint"))
    assert launched
    assert set(launched) <= proved


@pytest.mark.parametrize("passed", [False, True])
def test_auto_takes_triton_only_after_the_self_check(passed, triton, monkeypatch):
    call, horizons = random_call()
    monkeypatch.setattr(backends, "has_triton", lambda device: True)
    monkeypatch.setattr(backends, "passes", lambda prove, *_: passed and prove is self_check.prove)
    chosen = backends._automatic("forward", converted(call, device="meta"), horizons)
    assert chosen is (triton if passed else backends.dense)
