"""`LegSMixer` against the float64 reference, and as a member of a model."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from hippo_torch import LegSMixer
from hippo_torch._mixer.dense import layer as stock
from tests.mixer.support import BACKENDS, expected, noise, small
from tests.support import assert_close, uneven


def timing(batch, length, names="times mask reset"):
    every = {"times": uneven(batch, length), "mask": torch.rand(batch, length) < 0.7}
    every["reset"] = torch.rand(batch, length) < 0.15
    return {name: every[name] for name in names.split()}


def gradients(layer, x, **options):
    x = x.clone().requires_grad_()
    y = layer(x, **options)
    return y, *torch.autograd.grad(y, [x, layer.skip, layer.input.weight], torch.ones_like(y).cumsum(1).sin())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("given", ["", "times", "mask", "reset", "times mask reset"])
def test_it_is_legs_on_each_heads_own_clock(backend, given):
    layer, options = small(backend, time_unit=0.7), timing(2, 14, given)
    x = noise(layer, 2, 14)
    assert_close(layer(x, **options), expected(layer, x, **options))


@pytest.mark.parametrize(("d_model", "heads"), [(1, 2), (4, 8), (7, 7), (21, 7), (321, 6), (862, 4)])
def test_the_default_heads_serve_any_width(d_model, heads):
    layer, x = LegSMixer(d_model), torch.randn(1, 5, d_model)
    assert layer.heads == heads
    assert_close(layer(x), expected(layer, x))


@pytest.mark.parametrize("d_model", [8, 24, 40])
def test_the_defaults_serve_any_multiple_of_eight(d_model):
    layer, x = LegSMixer(d_model), torch.randn(1, 40, d_model)
    assert layer.horizons == (math.inf,) * 4 + (4, 16, 64, 256)
    assert_close(layer(x), expected(layer, x))


def test_lengths_shared_times_and_time_first():
    layer, x, times = small(batch_first=False), torch.randn(3, 9, 6, dtype=torch.float64), uneven(9)
    y = layer(x.transpose(0, 1), times=times, lengths=[9, 0, 4]).transpose(0, 1)
    assert_close(y, expected(layer, x, times, torch.arange(9) < torch.tensor([[9], [0], [4]])))


def test_the_unit_of_dates_is_in_seconds():
    layer, minutes = small(time_unit=120), np.array([0, 1, 3, 3, 9])
    x, dates = noise(layer, 1, 5), np.datetime64("2026-01-01T00:00") + minutes
    assert_close(layer(x, times=dates), expected(layer, x, 60 * minutes))
    assert_close(layer(x, times=120 * np.arange(5)), layer(x))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_nan_stays_in_its_padding_or_its_document(backend):
    layer, mask, reset = small(backend), torch.arange(9)[None] != 6, torch.arange(9)[None] == 4
    x = noise(layer, 1, 9)
    want = gradients(layer, x, mask=mask, reset=reset)
    x[:, 6] = math.nan
    for result, wanted in zip(gradients(layer, x, mask=mask, reset=reset), want, strict=True):
        assert_close(result, wanted)
    x[:, 2] = math.nan
    y = layer(x, mask=mask, reset=reset)
    assert y[:, 2:4].isnan().all()
    assert_close(y[:, 4:], want[0][:, 4:])


def test_first_and_second_derivatives_by_x_and_times():
    layer, options = small(d_model=3, order=2), timing(1, 4, "mask reset")
    inputs = noise(layer, 1, 4).requires_grad_(), uneven(1, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, times: layer(x, times=times, **options), inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x, times: layer(x, times=times, **options), inputs, fast_mode=True)


def test_torch_func_takes_the_stock_chunks():
    layer, x = small(), torch.randn(2, 1, 4, 6, dtype=torch.float64)
    each = torch.func.vmap(torch.func.grad(lambda row: layer(row).sum()))(x)
    assert_close(each, torch.autograd.grad(layer(x.requires_grad_()[:, 0]).sum(), x)[0])


@pytest.mark.parametrize("backend", BACKENDS[1:])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_keeps_its_state_in_float32(backend, dtype, autocast):
    layer = small(backend, dtype=torch.float32).to(dtype).float()
    x = noise(layer, 1, 12).to(dtype)
    want = gradients(layer, x.float())
    with torch.autocast(x.device.type, dtype, enabled=autocast):
        layer, x = (layer, x.float()) if autocast else (layer.to(dtype), x)
        got, state = gradients(layer, x), layer(x, return_state=True)[1]
    assert (got[0].dtype, state.coefficients.dtype) == (dtype, torch.float32)
    for result, wanted in zip(got, want, strict=True):
        assert_close(result, wanted, 8 * torch.finfo(dtype).eps)


def test_float32_does_not_drift_on_a_long_stream():
    layer, x = LegSMixer(4), torch.randn(1, 100_000, 4) + 1
    with torch.no_grad():
        assert_close(layer(x)[:, -100:], layer.double()(x.double())[:, -100:], 1e-4)


class Doubled(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return 2 * self.inner(x)


@pytest.mark.parametrize("name", ["input", "control", "conv", "output"])
@pytest.mark.parametrize("change", ["hook", "wrapper", "parametrization"])
def test_what_is_done_to_a_submodule_counts_and_keeps_the_kernels(name, change, monkeypatch):
    layer, options, x = small(), timing(2, 9), torch.randn(2, 9, 6, dtype=torch.float64, requires_grad=True)
    twin = copy.deepcopy(layer)
    for parameter in getattr(twin, name).parameters():
        parameter.data *= 2
    if change == "hook":
        getattr(layer, name).register_forward_hook(lambda module, given, y: 2 * y)
    elif change == "wrapper":
        setattr(layer, name, Doubled(getattr(layer, name)))
    else:
        setattr(layer, name, weight_norm(copy.deepcopy(getattr(twin, name))))
    monkeypatch.setattr(stock, "mix", None)
    results = []
    for mixer in layer, twin:
        y = mixer(x, mixer(x, times=options["times"] - 20, return_state=True)[1], **options)
        results.append(torch.cat([y, torch.autograd.grad(y.square().sum(), x)[0]]))
    assert_close(*results)


def test_what_is_saved_for_each_position_does_not_grow_with_order_or_keys():
    def saved(layer, length):
        sizes = {}

        def pack(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            layer(torch.randn(1, length, 8, requires_grad=True))
        return sum(sizes.values())

    for layer in LegSMixer(8, 1, keys=1), LegSMixer(8, 32, keys=16):
        assert saved(layer, 11) - saved(layer, 10) == 4 * (7 * 8 + 1)


@pytest.mark.parametrize("parents_first", [False, True])
def test_initial_values_and_horizons_survive_a_host_model(parents_first):
    layer = LegSMixer(16, heads=2, horizons=[1e6 + 0.5, 3], device="meta")
    assert layer(torch.empty(2, 5, 16, device="meta")).shape == (2, 5, 16)
    layer.to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.data.fill_(math.nan)
    for module in list(layer.modules())[:: 1 if parents_first else -1]:
        module.reset_parameters()
    for got, fresh in zip(layer.parameters(), LegSMixer(16, heads=2).parameters(), strict=True):
        assert_close(got.abs().max(), fresh.abs().max(), 0.1)
    assert pickle.loads(pickle.dumps(layer.half())).horizons == (1e6 + 0.5, 3)


@pytest.mark.parametrize("shape", [(0, 5, 6), (2, 0, 6)])
@pytest.mark.parametrize("given", ["", "times mask reset"])
def test_an_empty_call_is_served(shape, given):
    layer, x = small(), torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    y, state = layer(x, return_state=True, **timing(*shape[:2], given))
    assert y.shape == torch.autograd.grad(y.sum(), x)[0].shape == shape
    assert not state.coefficients.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heads": 5}, "heads must divide"),
        ({"keys": 0}, "keys must be at least 1"),
        ({"conv": 2.5}, "conv must be an integer"),
        ({"horizons": [1, 2]}, "for each of the 8 heads"),
        ({"horizons": 3}, "must be a sequence"),
        ({"horizons": [math.nan] * 8}, "must be positive"),
        ({"time_unit": math.inf}, "time_unit must be finite"),
        ({"time_unit": "1s"}, "time_unit must be a number"),
        ({"backend": "cuda"}, "backend must be one of"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LegSMixer(8, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": torch.ones(3, 8)}, "x must be"),
        ({"times": [0, 2, 1]}, "times must not decrease"),
        ({"times": [0, math.nan, 1]}, "times must be finite"),
        ({"lengths": [4]}, "lengths must lie"),
        ({"mask": [[1, 2, 0]]}, "mask must hold"),
        ({"state": torch.zeros(1)}, "state must be a LegSMixerState"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LegSMixer(8)(**{"x": torch.ones(1, 3, 8)} | options)
