"""A streaming step, exported."""

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from hippo_torch import LegS, LegSBlock, LegSCell, LegSRNN, reconstruct, stock_operations
from tests.support import FOUR_NUMBER, assert_close, uneven

LAYERS = {method: lambda method=method: LegS(5, method) for method in (*FOUR_NUMBER, "foh")} | {
    "block": lambda: LegSBlock(3, 5),
    "selective": lambda: LegSBlock(3, 5, selective=True).apply(nudged),
    "cell": lambda: LegSCell(3, 4),
}


def nudged(module):
    if isinstance(module, nn.Linear):
        module.weight.data += torch.randn_like(module.weight) / 4


class Step(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer.requires_grad_(False)
        self.eval()

    def forward(self, x, state, time=None, reset=None):
        return (self.layer if isinstance(self.layer, LegSCell) else self.layer.step)(x, state, time, reset)


def stream(length, timed=False, batch=2):
    """The arguments of each step, without the state."""
    times, resets = uneven(batch, length).T.contiguous(), torch.rand(length, batch) < 0.1
    return [(x, times[k], resets[k]) if timed else (x,) for k, x in enumerate(torch.randn(length, batch, 3))]


def example(step, steps):
    (first, *rest), (second, *more) = steps[:2]
    return second, step(first, None, *rest)[1], *more


def check_stream(exported, step, steps):
    state = wanted = example(step, steps)[1]
    for x, *rest in steps[1:]:
        (got, state), (want, wanted) = exported(x, state, *rest), step(x, wanted, *rest)
        assert_close(got, want)
    assert_close(step(x, state, *rest)[0], step(x, wanted, *rest)[0])


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", ["bilinear", "foh", "block", "selective", "cell"])
def test_one_exported_step_runs_a_stream_before_and_after_saving(name, timed, strict, tmp_path):
    step, steps = Step(LAYERS[name]()), stream(12, timed)
    program = torch.export.export(step, example(step, steps), strict=strict)
    check_stream(program.module(), step, steps)
    torch.export.save(program, tmp_path / "step.pt2")
    check_stream(torch.export.load(tmp_path / "step.pt2").module(), step, steps)


@pytest.mark.slow
def test_an_exported_step_may_have_a_free_batch_size():
    step, batch = Step(LegS(5)), torch.export.Dim("batch")
    shapes = {0: batch}, [{0: batch}, {0: batch}]
    program = torch.export.export(step, example(step, stream(2)), dynamic_shapes=shapes)
    check_stream(program.module(), step, stream(5, batch=7))


@pytest.mark.slow
def test_a_step_runs_under_aotinductor(tmp_path):
    step, steps = Step(LegSBlock(3, 5)), stream(30)
    program = torch.export.export(step, example(step, steps))
    package = torch._inductor.aoti_compile_and_package(program, package_path=str(tmp_path / "step.pt2"))
    check_stream(torch._inductor.aoti_load_package(package), step, steps)


def onnx_session(module, inputs, folder, **options):
    onnxruntime, file = pytest.importorskip("onnxruntime"), str(folder / "model.onnx")
    torch.onnx.export(module.eval(), inputs, file, dynamo=True, verbose=False, **options)
    session = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"])
    names = [given.name for given in session.get_inputs()]
    return lambda *arrays: session.run(None, dict(zip(names, arrays, strict=True)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a long step")
@pytest.mark.parametrize(
    ("name", "timed"),
    [
        *((name, False) for name in (*FOUR_NUMBER, "block", "cell")),
        ("bilinear", True),
        ("selective", True),
    ],
)
def test_a_thousand_steps_in_onnxruntime(name, timed, tmp_path):
    step, steps, state = Step(LAYERS[name]()), stream(1000, timed), None
    inputs = example(step, steps)
    run, arrays = onnx_session(step, inputs, tmp_path), [0 * leaf.numpy() for leaf in tree_leaves(inputs[1])]
    outputs, wanted = [], []
    for x, *rest in steps:  # a state of zeros is a new stream
        got, *arrays = run(x.numpy(), *arrays, *(tensor.numpy() for tensor in rest))
        want, state = step(x, state, *rest)
        outputs.append(torch.from_numpy(got))
        wanted.append(want)
    assert_close(torch.stack(outputs), torch.stack(wanted))
    assert_close(outputs[-1], wanted[-1])


class Calling(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.slow
def test_reconstruct_exports_to_onnx(tmp_path):
    c = torch.randn(2, 5)
    (values,) = onnx_session(Calling(lambda c: reconstruct(c, 9)), (c,), tmp_path)(c.numpy())
    assert_close(torch.from_numpy(values), reconstruct(c, 9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "dynamic", "message"),
    [
        (LegS(4), True, "a dynamic length"),
        (LegSBlock(3, 4), True, "a dynamic length"),
        (LegSRNN(3, 4), False, "a LegSRNN"),
        (lambda x: LegS(4, "foh").step(x[:, 0]), False, "a step of foh"),
        (lambda x: LegS(4)(x, mask=x[..., 0] > 0), False, "a sequence with a state, times, a mask"),
    ],
)
def test_what_onnx_cannot_hold_is_refused_in_our_words(function, dynamic, message, tmp_path):
    shapes = ({1: torch.export.Dim("length")},) if dynamic else None
    with pytest.raises(Exception, match=f"hippo_torch cannot export {message}"):
        onnx_session(Calling(function), (torch.ones(2, 5, 3),), tmp_path, dynamic_shapes=shapes)


class PlainStep(Step):
    """With the state as a dictionary of tensors."""

    def forward(self, x, tensors, *rest):
        y, state = super().forward(x, self.layer.state_from_dict(tensors), *rest)
        return y, state.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "timed"), [("bilinear", False), ("selective", True), ("cell", False)])
def test_a_step_in_stock_operations_names_nothing_of_ours(name, timed, tmp_path):
    layer, steps, state = LAYERS[name](), stream(20, timed), None
    x, begun, *rest = example(Step(layer), steps)
    with stock_operations():
        program = torch.export.export(PlainStep(layer), (x, begun.to_dict(), *rest))
    assert "hippo_torch" not in program.graph_module.code + str(program.call_spec)
    step, tensors = program.module(), {key: 0 * tensor for key, tensor in begun.to_dict().items()}
    for x, *rest in steps:
        (got, tensors), (want, state) = step(x, tensors, *rest), Step(layer)(x, state, *rest)
        assert_close(got, want)


@pytest.mark.slow
def test_in_onnx_a_decreasing_stamp_turns_its_row_to_nan(tmp_path):
    step, steps = Step(LegS(5)), [(x, time, reset & False) for x, time, reset in stream(2, timed=True)]
    x, state, time, reset = example(step, steps)
    run, want = onnx_session(step, (x, state, time, reset), tmp_path), step(x, state, time, reset)[0]
    arrays = [tensor.numpy() for tensor in (x, *tree_leaves(state), time * torch.tensor([1, 0]), reset)]
    got = torch.from_numpy(run(*arrays)[0])
    assert_close(got[0], want[0])
    assert got[1].isnan().all()
