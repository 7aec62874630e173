"""What the chunked forms must keep of the definition, though their products mix all positions of a chunk."""

import math

import pytest
import torch

from hippo_torch import LegSMixer
from hippo_torch._mixer import dense, operator
from hippo_torch._mixer.dense import scan
from tests.mixer.support import CPU_BACKENDS, expected, noise, small
from tests.mixer.test_kernels import check, converted, random_call
from tests.support import assert_close, uneven

CHUNKED = [CPU_BACKENDS[0], CPU_BACKENDS[2]]


@pytest.mark.parametrize("backend", CHUNKED)
@pytest.mark.parametrize(("d_model", "order", "keys", "heads"), [(80, 8, 4, 8), (6, 19, 9, 3)])
def test_several_chunks_agree_with_the_reference(backend, d_model, order, keys, heads):
    layer = small(backend, d_model, order, keys=keys, heads=heads)
    options = {"times": uneven(2, 150), "mask": torch.rand(2, 150) < 0.8, "reset": torch.rand(2, 150) < 0.02}
    x = noise(layer, 2, 150)
    assert_close(layer(x, **options), expected(layer, x, **options))


@pytest.mark.parametrize("backend", CHUNKED)
@pytest.mark.parametrize("sizes", [{"order": 18, "rows": 1}, {"heads": 8, "per_head": 17}, {"batch": 5, "rows": 5}])
def test_several_chunks_have_the_gradients_of_the_definition(backend, sizes):
    check(*random_call(length=67, **sizes), backend)


@pytest.mark.parametrize("rows", [None, 1, 3])
@pytest.mark.parametrize("piece", [1, 70_000])
def test_pieces_of_the_stock_chunks_change_nothing(rows, piece, monkeypatch):
    monkeypatch.setattr(dense, "_PIECE_ON_CPU", piece)
    check(*random_call(3, 50, rows=rows), "dense")


@pytest.mark.parametrize("timed", [False, True])
def test_the_scan_of_logarithmic_depth_changes_nothing(timed, monkeypatch):
    monkeypatch.setattr(scan, "_IN_TURN", 1)
    call, horizons = random_call(2, 11 * 16, rows=2 * timed)
    if timed:  # few enough resets that most chunks pass their state on
        call = call._replace(starts_stream=call.starts_stream & (torch.rand(call.starts_stream.shape) < 0.1))
    check(call, horizons, "dense")


@pytest.mark.parametrize("backend", CHUNKED)
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("channel", [("signals", 0), ("controls", 0), ("controls", 6), ("controls", 8)], ids=str)
def test_a_bad_number_reaches_no_earlier_position_and_no_other_stream(backend, bad, channel):
    call, horizons = random_call(2, 80)
    call = call._replace(starts_stream=torch.arange(80)[None] == 45)
    want, want_after = operator.mix(call, horizons, backend)
    getattr(call, channel[0])[0, 20, channel[1]] = bad
    y, after = operator.mix(call, horizons, backend)
    if channel[1] != 8 or math.isnan(bad):  # an infinite pace is just a long one
        assert not y[0, 20].isfinite().all()
    for untouched in (0, slice(20)), (0, slice(45, None)), 1:
        assert_close(y[untouched], want[untouched])
    assert_close(after.coefficients, want_after.coefficients)


@pytest.mark.parametrize("backend", CHUNKED)
def test_a_bad_state_lasts_until_a_reset(backend):
    layer = small(backend)
    x = noise(layer, 1, 40)
    broken = x.clone()
    broken[:, 3] = math.nan
    state = layer(broken, return_state=True)[1]
    y = layer(x, state, reset=torch.arange(40)[None] == 9)
    assert y[:, :9].isnan().all()
    assert_close(y[:, 9:], layer(x[:, 9:]))


@pytest.mark.parametrize("backend", CHUNKED)
def test_a_bad_document_leaves_the_gradients_of_the_next_alone(backend):
    layer = small(backend)
    x = noise(layer, 1, 40)
    x[:, 3] = math.nan
    x.requires_grad_()
    packed = layer(x, reset=torch.arange(40)[None] == 9)[:, 9:]
    got, want = (torch.autograd.grad(y.square().sum(), x)[0][:, 9:] for y in (packed, layer(x[:, 9:])))
    assert_close(got, want)


@pytest.mark.parametrize("backend", CHUNKED)
def test_not_even_the_rounding_of_a_huge_stream_reaches_the_next(backend):
    layer = small(backend, dtype=torch.float32)
    x = noise(layer, 1, 100)
    x[:, :40] *= 1e9
    assert_close(layer(x, reset=torch.arange(100)[None] == 40)[:, 40:], expected(layer, x[:, 40:]))


@pytest.mark.parametrize("backend", CHUNKED)
def test_a_duration_of_zero_leaves_a_head_exactly_as_it_was(backend):
    call, horizons = random_call(1, 300)
    call.bias[-1] = -1e3  # the last head's pace
    call = converted(call, torch.float32)
    _, after = operator.mix(call, horizons, backend)
    assert torch.equal(after.coefficients[..., 2::3], call.coefficients[..., 2::3])
    assert not torch.equal(after.coefficients[..., 1::3], call.coefficients[..., 1::3])


@pytest.mark.slow
@pytest.mark.parametrize("backend", CPU_BACKENDS)
@torch.no_grad()
def test_float32_does_not_drift_over_a_million_smooth_positions(backend):
    layer = LegSMixer(4, heads=2, backend=backend)
    x = torch.randn(4).repeat(1, 10**6, 1)
    x[:, 10**6 // 2 :] *= 1.05
    got = layer(x, return_state=True)[1].coefficients
    layer.backend = "numba"
    assert_close(got, layer.double()(x.double(), return_state=True)[1].coefficients, 1e-4)


def test_the_stock_chunks_save_for_backward_only_what_the_kernels_do():
    def saved(backend):
        sizes = []

        def pack(tensor):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            LegSMixer(8, backend=backend)(torch.randn(1, 50, 8, requires_grad=True)).sum().backward()
        return sizes

    assert saved("dense") == saved("numba")
