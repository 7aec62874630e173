"""The plain layer's PyTorch guarantees, for the three trainable ones."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from hippo_torch import LegSBlock, LegSCell, LegSRNN
from tests.support import assert_close


class Model(nn.Module):
    def __init__(self, kind, **options):
        super().__init__()
        self.layer = kind(3, 4, **options)

    def forward(self, x):
        if isinstance(self.layer, LegSCell):
            state = None
            for sample in x.unbind(1):
                output, state = self.layer(sample, state)
            return output
        return self.layer(x)[0] if isinstance(self.layer, LegSRNN) else self.layer(x)


@pytest.fixture(params=[LegSBlock, LegSCell, LegSRNN])
def kind(request):
    torch.compiler.reset()
    return request.param


@pytest.fixture
def x():
    return torch.randn(2, 4, 3, requires_grad=True)


def assert_same(model, other, x):
    want, got = model(x), other(x)
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(y.sum(), x)[0] for y in (got, want)))


def test_compile_export_checkpoint_and_copies(kind, x):
    model = Model(kind)
    with torch.inference_mode():
        model(x)
    assert_same(model, torch.compile(model, fullgraph=True, backend="aot_eager"), x)
    assert_same(model, torch.export.export(model, (x,)).module(), x)
    assert_same(model, lambda x: checkpoint(model, x, use_reentrant=False), x)
    assert_same(model, copy.deepcopy(model), x)
    assert_same(model, pickle.loads(pickle.dumps(model)), x)


def test_function_transforms(kind, x):
    model = Model(kind)
    assert_same(model, lambda x: torch.func.vmap(model)(x[:, None])[:, 0], x)
    jacobian = torch.autograd.functional.jacobian(model, x)
    assert_close(torch.func.jacrev(model)(x), jacobian)
    assert_close(torch.func.jacfwd(model)(x), jacobian)


def test_meta_construction_then_reset(kind, x):
    model = Model(kind, device="meta").to_empty(device="cpu")
    for parameter in model.parameters():
        parameter.data.fill_(torch.nan)
    model.layer.reset_parameters()
    assert model(x).isfinite().all()
    assert list(model.state_dict()) == [name for name, _ in model.named_parameters()]


def test_autocast_and_half_precision(kind, x):
    model = Model(kind)
    want = model(x)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model(x)
    for y in mixed, model.bfloat16()(x.bfloat16()):
        assert_close(y, want, 8 * torch.finfo(torch.bfloat16).eps)
        assert torch.autograd.grad(y.sum(), x)[0].isfinite().all()


def test_the_block_exports_to_onnx(x, tmp_path):
    onnxruntime, model, file = pytest.importorskip("onnxruntime"), Model(LegSBlock).eval(), str(tmp_path / "m.onnx")
    torch.onnx.export(model, (x.detach(),), file, input_names=["x"], dynamo=True, verbose=False)
    (y,) = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"]).run(None, {"x": x.detach().numpy()})
    assert_close(torch.from_numpy(y), model(x))
