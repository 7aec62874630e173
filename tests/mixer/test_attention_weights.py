import pytest
import torch
from torch.nn.functional import pad, silu

from hippo_torch import LegSMixer
from hippo_torch._runtime import capacity
from tests.mixer.support import expected, noise, small
from tests.support import assert_close, uneven

OPTIONS = [(), ("times",), ("lengths",), ("mask",), ("reset",), ("times", "lengths", "mask", "reset")]


def values(layer, x, real, reset):
    """What each position writes, from the convolution of each stream alone."""
    inner = len(layer.skip)
    mixed = torch.cat([layer.input(x)[..., :inner], layer.control(x)], 2)
    result = torch.zeros(*x.shape[:2], inner, dtype=x.dtype)
    for row, streams in enumerate(reset.cumsum(1)):
        for stream in streams[real[row]].unique():
            own = real[row] & (streams == stream)
            result[row, own] = silu(layer.conv(pad(mixed[row, own].T, (layer.taps - 1, 0))).T[:, :inner])
    return result


@pytest.mark.parametrize("names", OPTIONS, ids="-".join)
@pytest.mark.parametrize("variant", ["usual", "hooked", "time first"])
@torch.no_grad()
def test_the_weights_reproduce_the_output(names, variant):
    layer = small("dense", batch_first=variant != "time first")
    if variant == "hooked":
        layer.conv.register_forward_hook(lambda module, inputs, output: output.tanh())
    x = noise(layer, 2, 75)
    options = {"times": uneven(2, 75), "lengths": torch.tensor([75, 40]), "mask": torch.rand(2, 75) < 0.8}
    options["reset"] = torch.rand(2, 75) < 0.03
    options = {name: options[name] for name in names}
    real = options.get("mask", True) & (torch.arange(75) < options.get("lengths", torch.tensor([75, 75]))[:, None])

    def swap(tensor):
        return tensor if layer.batch_first or tensor.ndim == 1 else tensor.transpose(0, 1)

    given = {name: swap(tensor) for name, tensor in options.items()}
    weights = layer.attention_weights(swap(x), **given)
    value = values(layer, x, real, options.get("reset", torch.zeros_like(real)))
    read = torch.einsum("bhts,bsch->btch", weights, value.unflatten(2, (-1, layer.heads))).flatten(2)
    y = (read + layer.skip * value) * silu(layer.input(x).chunk(2, 2)[1])
    y = layer.output(y * (y.square().mean(2, keepdim=True) + 1e-6).rsqrt())
    assert_close(y, swap(layer(swap(x), **given)))
    if variant != "hooked":
        assert_close(y, expected(layer, x, options.get("times"), real, options.get("reset")))
    assert not weights.triu(1).any()
    assert not (weights * ~(real[:, :, None] & real[:, None])[:, None]).any()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_number_stays_in_the_rest_of_its_stream(bad):
    layer = small("dense")
    x, reset = noise(layer, 2, 80), (torch.arange(80) == 70).expand(2, -1)
    want = layer.attention_weights(x, reset=reset)
    x[0, 40] = bad
    want[0, :, 40:70] = torch.full((80, 80), torch.nan).tril()[40:70]
    torch.testing.assert_close(layer.attention_weights(x, reset=reset), want, equal_nan=True)


def test_narrow_types_give_float32_and_no_graph():
    layer, x = LegSMixer(8), torch.randn(1, 40, 8, requires_grad=True)
    want = layer.attention_weights(x)
    with torch.autocast("cpu"):
        got = layer.attention_weights(x)
    assert got.dtype == want.dtype == torch.float32
    assert not want.requires_grad
    assert_close(got, want, 0.05)


@pytest.mark.parametrize(("batch", "length"), [(0, 3), (2, 0), (2, 1)])
def test_small_shapes(batch, length):
    assert LegSMixer(8).attention_weights(torch.randn(batch, length, 8)).shape == (batch, 8, length, length)


@pytest.mark.skipif(capacity.in_bytes(torch.device("cpu")) == torch.inf, reason="the memory is not known")
def test_a_size_that_cannot_fit_is_refused_before_any_work(monkeypatch, tmp_path):
    layer = LegSMixer(8)
    layer.input.register_forward_pre_hook(lambda *_: pytest.fail("the layer ran"))
    with pytest.raises(MemoryError, match=r"shape \(1, 8, 10000000, 10000000\) would take .* GiB"):
        layer.attention_weights(torch.zeros(1, 1, 8).expand(1, 10**7, 8))
    (tmp_path / "limit").write_text("1000\n")
    monkeypatch.setattr(capacity, "_CONTAINER_LIMITS", [tmp_path / "limit"])
    with pytest.raises(MemoryError):
        layer.attention_weights(torch.zeros(1, 6, 8))
