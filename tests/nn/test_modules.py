"""The plain layer's PyTorch guarantees, for the three trainable ones."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from hippo_torch import LegS, LegSBlock, LegSCell, LegSRNN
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


@pytest.mark.slow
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
    for y in mixed, copy.deepcopy(model).bfloat16()(x.bfloat16()):
        assert_close(y, want, 8 * torch.finfo(torch.bfloat16).eps)
        assert torch.autograd.grad(y.sum(), x)[0].isfinite().all()


@pytest.mark.slow
def test_the_block_exports_to_onnx(x, tmp_path):
    onnxruntime, model, file = pytest.importorskip("onnxruntime"), Model(LegSBlock).eval(), str(tmp_path / "m.onnx")
    torch.onnx.export(model, (x.detach(),), file, input_names=["x"], dynamo=True, verbose=False)
    (y,) = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"]).run(None, {"x": x.detach().numpy()})
    assert_close(torch.from_numpy(y), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LegSBlock, LegSRNN])
def test_one_graph_serves_every_length(kind, x):
    model = Model(kind)
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    program = torch.export.export(model, (x,), dynamic_shapes=({1: torch.export.Dim("length", min=2)},))
    for length in 5, 9, 70:
        x = torch.randn(2, length, 3, requires_grad=True)
        with torch.compiler.set_stance("default" if length == 5 else "fail_on_recompile"):
            assert_same(model, compiled, x)
        assert_same(model, program.module(), x)


def linears(model):
    return {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


class Adapted(nn.Linear):
    """As LoRA does: a subclass, or a wrapper, that has a `weight` and adds to its result."""

    def forward(self, input):
        return super().forward(input) + nn.functional.linear(input, self.weight)


@pytest.mark.parametrize("how", ["hook", "global hook", "parametrization", "subclass", "patched forward"])
@pytest.mark.parametrize("part", ["write", "read"])
def test_changes_to_a_submodule_are_honoured(kind, x, part, how, request):
    model = Model(kind)
    doubled, (name,) = copy.deepcopy(model), [name for name in linears(model) if name.endswith(part)]
    linears(doubled)[name].weight.data *= 2
    layer = linears(model)[name]

    def hook(module, inputs, output):
        return output + nn.functional.linear(*inputs, module.weight) if module is layer else None

    if how == "hook":
        layer.register_forward_hook(hook)
    elif how == "global hook":
        request.addfinalizer(nn.modules.module.register_module_forward_hook(hook).remove)
    elif how == "parametrization":
        nn.utils.parametrize.register_parametrization(layer, "weight", Doubled())
    elif how == "subclass":
        layer.__class__ = Adapted
    else:
        layer.forward = lambda input: nn.functional.linear(input, 2 * layer.weight, layer.bias)
    assert_same(doubled, model, x)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_dynamic_quantization(kind, x):
    model = Model(kind)
    if torch.backends.quantized.engine == "none":
        pytest.skip("this build of torch has no quantized engine")
    got = torch.ao.quantization.quantize_dynamic(model, {nn.Linear})(x.detach())
    assert_close(got, model(x), 0.1)
    assert not torch.equal(got, model(x))


def test_second_derivatives(kind):
    model, x = Model(kind, dtype=torch.float64), torch.randn(1, 3, 3, dtype=torch.float64, requires_grad=True)
    names, weights = zip(*model.named_parameters(), strict=True)

    def run(x, *weights):
        return torch.func.functional_call(model, dict(zip(names, weights, strict=True)), x)

    assert torch.autograd.gradgradcheck(run, (x, *weights), fast_mode=True)
    once, twice = (torch.autograd.grad(model(x).sum(), weights, create_graph=graph) for graph in (False, True))
    for pair in zip(once, twice, strict=True):
        assert_close(*pair)
    assert_close(*(torch.autograd.functional.jacobian(model, x, vectorize=batched) for batched in (True, False)))


def test_an_output_may_be_changed_in_place(kind, x):
    model = Model(kind)
    assert model(x).is_contiguous()
    assert_same(lambda x: model(x).relu(), lambda x: model(x).relu_(), x)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_older_tracers_work_or_say_why_not(kind, x):
    model = Model(kind)
    assert_same(model, torch.jit.trace(model, torch.zeros_like(x)), x)
    with pytest.raises(TypeError, match="symbolic_trace cannot trace into this call"):
        torch.fx.symbolic_trace(model.layer)


def test_a_memory_of_the_users_own_class_need_not_know_reset():
    class Older(LegS):
        def forward(self, x, state=None, times=None, lengths=None, mask=None, return_state=False):
            return super().forward(x, state, times, lengths, mask, return_state=return_state)

        def step(self, x, state=None, time=None):
            return super().step(x, state, time)

    x, block, rnn = torch.randn(2, 5, 3), LegSBlock(3, 4), LegSRNN(3, 4)
    calls = lambda: block(x), lambda: block.step(x[:, 0])[0], lambda: rnn(x)[0]
    want = [call() for call in calls]
    block.memory, rnn.cells[0].memory = Older(4), Older(4)
    for call, wanted in zip(calls, want, strict=True):
        assert_close(call(), wanted)


class Twice(LegS):
    def step(self, x, state=None, time=None):
        c, state = super().step(x, state, time)
        return 2 * c, state


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("how", ["subclass", "hook"])
def test_an_rnn_calls_its_memory_whether_or_not_it_has_a_mask(how, timed):
    rnn, x, mask = LegSRNN(3, 4), torch.randn(5, 7, 3), torch.rand(5, 7) < 0.6
    doubled, times = copy.deepcopy(rnn), torch.arange(7.0).expand(5, 7).where(mask, torch.nan) if timed else None
    doubled.cells[0].read.weight.data[:, 3:] *= 2
    if how == "subclass":
        rnn.cells[0].memory = Twice(4)
    else:
        rnn.cells[0].memory.register_forward_hook(lambda module, inputs, output: (2 * output[0], output[1]))
    for options in {}, {"mask": mask, "times": times}, {"lengths": [7, 0, 3, 1, 7]}:
        (got, state), (want, wanted) = rnn(x, **options), doubled(x, **options)
        assert_close(got, want)
        assert_close(state.memory[0].coefficients, wanted.memory[0].coefficients)


@pytest.mark.parametrize("batch_first", [True, False])
def test_a_blocks_step_runs_the_hooks_of_its_memory_as_its_call_does(batch_first):
    block, x, state = LegSBlock(3, 4, selective=True, batch_first=batch_first), torch.randn(5, 5, 3), None
    block.memory.register_forward_hook(lambda module, inputs, output: (output[0] + 1, output[1]))
    times, reset, axis = torch.arange(5.0) + torch.arange(5.0)[:, None], torch.eye(5).bool(), int(batch_first)
    want = block(x, times=times, reset=reset, return_state=True)[0]
    for k in range(5):
        y, state = block.step(x.select(axis, k), state, times[k], reset[k])
        assert_close(y, want.select(axis, k))
