"""What the tools that people train with do to a mixer."""

import copy
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils._per_sample_grad import call_for_per_sample_grads
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from hippo_torch import LegSMixer
from tests.mixer.ranks import LOOPBACK, needs_gloo
from tests.mixer.support import noise, small
from tests.support import assert_close, uneven


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("timed", [False, True])
def test_per_sample_gradients(batch_first, timed):
    layer = small(batch_first=batch_first)
    given = {"x": noise(layer, 2, 5)}
    if timed:
        given |= {"times": uneven(2, 5), "mask": torch.rand(2, 5) < 0.7, "reset": torch.rand(2, 5) < 0.3}

    def loss(call, rows):
        picked = {name: tensor[rows].transpose(0, int(not batch_first)) for name, tensor in given.items()}
        return call(**picked).square().sum()

    loss(call_for_per_sample_grads(layer, batch_size=2, batch_first=batch_first), slice(2)).backward()
    for row in range(2):
        wanted = torch.autograd.grad(loss(layer, slice(row, row + 1)), list(layer.parameters()))
        for parameter, want in zip(layer.parameters(), wanted, strict=True):
            assert_close(parameter.grad_sample[row], want)


@pytest.mark.parametrize("setting", [{"dilation": 2}, {"stride": 2}, {"padding": 1}, {"padding": "same"}])
@pytest.mark.parametrize("change", ["none", "hook", "wrapper"])
def test_a_convolution_that_the_kernels_do_not_do_is_refused(setting, change):
    layer = small()
    x, channels = noise(layer, 1, 8), layer.conv.in_channels
    layer.conv = nn.Conv1d(channels, channels, 3, groups=channels, dtype=x.dtype, **setting)
    if change == "hook":
        layer.conv.register_forward_hook(lambda *_: None)
    if change == "wrapper":
        layer.conv = nn.Sequential(layer.conv)
    with pytest.raises(ValueError, match=f"conv must .*{next(iter(setting))}"):
        layer(x)
    if change != "wrapper":
        with torch.no_grad(), pytest.raises(ValueError, match="conv must have"):
            layer.step(x[:, 0], small()(x, return_state=True)[1])


def test_a_convolution_across_channels_is_called():
    layer = small()
    x, depthwise = noise(layer, 1, 8), layer.conv
    want = layer(x)
    layer.conv = nn.Conv1d(depthwise.in_channels, depthwise.in_channels, 3, dtype=x.dtype)
    layer.conv.weight.data = torch.diag_embed(depthwise.weight.data[:, 0].T, dim1=0, dim2=1)
    layer.conv.bias = depthwise.bias
    assert_close(layer(x), want)


class Model(nn.Module):
    """It returns its state as docs/tools.md says to."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, times=None):
        y, state = self.layer(x, times=times, return_state=True)
        return y, state.to_dict()


def gradients(model, *arguments, only_state=False):
    model.zero_grad()
    y, state = model(*arguments)
    (state["coefficients"] if only_state else y).float().square().sum().backward()
    found = [parameter.grad for parameter in model.parameters() if parameter.grad is not None]
    return torch.cat([(grad.full_tensor() if hasattr(grad, "full_tensor") else grad).flatten() for grad in found])


@pytest.fixture
def one_rank(tmp_path, monkeypatch):
    for name, value in LOOPBACK.items():
        monkeypatch.setenv(name, value)
    dist.init_process_group("gloo", store=dist.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.slow
@needs_gloo
def test_ddp_finds_the_parameters_behind_a_state_dictionary(one_rank):
    model = Model(small("dense"))
    x, wrapped = noise(model.layer, 2, 5), DistributedDataParallel(copy.deepcopy(model), find_unused_parameters=True)
    for only_state in True, False, False:
        assert_close(gradients(wrapped, x, only_state=only_state), gradients(model, x, only_state=only_state))


@pytest.mark.slow
@needs_gloo
@pytest.mark.parametrize("remedy", ["no mixed precision", "int64", "no cast"])
def test_fsdp2(one_rank, remedy):
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    model = Model(LegSMixer(8, backend="dense"))
    x, times = torch.randn(2, 5, 8), torch.arange(1000, 1005, dtype=torch.int64 if remedy == "int64" else torch.float32)
    want = gradients(model, x, times)
    dtype = torch.float32 if remedy == "no mixed precision" else torch.bfloat16
    policy = MixedPrecisionPolicy(dtype, cast_forward_inputs=remedy != "no cast")
    for module in model.layer, model:
        fully_shard(module, mesh=dist.init_device_mesh("cpu", (1,)), mp_policy=policy)
    assert_close(gradients(model, x.to(dtype), times), want, None if dtype == torch.float32 else 0.05)


@pytest.mark.slow
def test_a_checkpoint_passes_gradients_through_a_state_or_warns():
    layer = small("dense")
    x, chunk = noise(layer, 2, 6).requires_grad_(), partial(layer, return_state=True)

    def last(reentrant):
        _, state = checkpoint(chunk, x[:, :3], None, use_reentrant=reentrant)
        return checkpoint(chunk, x[:, 3:], state, use_reentrant=reentrant)[0]

    with pytest.warns(RuntimeWarning, match="use_reentrant=False"):
        last(True)
    assert_close(*(torch.autograd.grad(y.sum(), x)[0] for y in (last(False), layer(x)[:, 3:])))


@pytest.mark.parametrize("order", ["the layer", "parents first", "children first"])
def test_a_layer_from_the_meta_device_is_initialized(order):
    layer = LegSMixer(8, device="meta").to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.data.fill_(torch.nan)
    modules = [layer] if order == "the layer" else list(layer.modules())
    for module in modules[:: -1 if order == "children first" else 1]:
        module.reset_parameters()
    assert all(parameter.isfinite().all() for parameter in layer.parameters())
    assert (layer.skip == 1).all()


@pytest.mark.slow
@torch.no_grad()
def test_states_keep_their_rows_in_a_tensordict():
    tensordict = pytest.importorskip("tensordict")
    layer = small("dense")
    x, times, rows = noise(layer, 4, 8), uneven(4, 8), torch.tensor([2, 0, 3, 2])
    _, state = layer(x[:, :5], times=times[:, :5], return_state=True)
    batch = tensordict.TensorDict({"x": x[:, 5:], "times": times[:, 5:], "state": state.to_dict()}, [4])[rows]
    got = layer(batch["x"], layer.state_from_dict(batch["state"]), batch["times"])
    assert_close(got, layer(x, times=times)[rows, 5:])


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["hooks", "ew"])
@pytest.mark.parametrize("masked", [False, True])
def test_opacus(mode, masked):
    wrap_model = pytest.importorskip("opacus.grad_sample").wrap_model
    layer = small("dense")
    given = {"mask": torch.tensor([[1, 0, 1, 1, 0], [0, 1, 1, 1, 1]]) == 1} if masked else {}
    x, wrapped = noise(layer, 2, 5), wrap_model(copy.deepcopy(layer), mode, loss_reduction="sum")
    if masked and mode == "hooks":
        with pytest.raises(ValueError, match=r"leave mask out .* grad_sample_mode='ew'"):
            wrapped(x, **given)
        assert_close(wrapped.eval()(x, **given), layer(x, **given))
        return
    wrapped(x, **given).square().sum().backward()
    for row in range(2):
        y = layer(x[row, None], **{name: tensor[row, None] for name, tensor in given.items()})
        for got, want in zip(
            wrapped.parameters(), torch.autograd.grad(y.square().sum(), list(layer.parameters())), strict=True
        ):
            assert_close(got.grad_sample[row], want)


@pytest.mark.parametrize("context", ["save_on_cpu", "counter", "checkpoint"])
def test_the_dense_backward_does_not_depend_on_the_callers_context(context):
    layer = small("dense")
    x = noise(layer, 2, 20).requires_grad_()
    want = torch.autograd.grad(layer(x).square().sum(), x)[0]
    contexts = {"save_on_cpu": torch.autograd.graph.save_on_cpu(), "counter": FlopCounterMode(display=False)}
    with contexts.get(context, nullcontext()):
        y = checkpoint(layer, x, use_reentrant=False) if context == "checkpoint" else layer(x)
        y.square().sum().backward()
    assert_close(x.grad, want)
