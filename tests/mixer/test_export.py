"""The mixer under compilers and exporters."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from hippo_torch import LegSMixer, stock_operations
from tests.support import assert_close, uneven
from tests.test_export import Step, check_stream, example, onnx_session, stream

pytestmark = pytest.mark.slow


def mixer():
    return LegSMixer(3, 2, keys=2, heads=2, conv=3)


@pytest.mark.parametrize(("timed", "backend"), [(False, "inductor"), (True, "aot_eager")])
def test_one_compiled_graph_serves_every_length(timed, backend):
    layer = mixer()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    for length in 9, 30:
        x, options, results = torch.randn(4, length, 3, requires_grad=True), {}, []
        if timed:
            flags = {"mask": torch.rand(4, length) < 0.7, "reset": torch.rand(4, length) < 0.2}
            options = {"times": uneven(4, length), **flags}
        for call in compiled, layer:
            with torch.compiler.set_stance("default" if length == 9 else "fail_on_recompile"):
                y, state = call(x, return_state=True, **options)
            loss = y.square().sum() + state.coefficients.sum()
            results.append([y, *torch.autograd.grad(loss, [x, *layer.parameters()])])
        for got, want in zip(*results, strict=True):
            assert_close(got, want)
    if timed:
        with pytest.raises(ValueError, match="times must not decrease"):
            compiled(x, return_state=True, **options | {"times": -options["times"]})


def test_a_compiled_step_runs_a_stream():
    step = Step(mixer())
    check_stream(torch.compile(step, fullgraph=True, backend="aot_eager"), step, stream(12))


@pytest.mark.parametrize(("timed", "strict"), [(False, True), (True, False)])
def test_one_exported_step_runs_a_stream_after_saving(timed, strict, tmp_path):
    step, steps = Step(mixer()), stream(12, timed)
    torch.export.save(torch.export.export(step, example(step, steps), strict=strict), tmp_path / "step.pt2")
    check_stream(torch.export.load(tmp_path / "step.pt2").module(), step, steps)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_an_exported_or_traced_sequence_may_have_any_length():
    layer, x, other = mixer(), torch.randn(2, 5, 3), torch.randn(2, 40, 3)
    program = torch.export.export(layer, (x,), dynamic_shapes=({1: torch.export.Dim("length")},))
    assert_close(program.module()(other), layer(other))
    assert_close(torch.jit.trace(layer, x)(other), layer(other))


def test_a_step_exports_to_stock_operations():
    step, steps = Step(mixer()), stream(12)
    with stock_operations():
        program = torch.export.export(step, example(step, steps))
    assert "ops.hippo_torch" not in program.graph_module.code
    check_stream(program.module(), step, steps)


class Sequence(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = mixer()

    def forward(self, x, tensors, timing):
        y, state = self.layer(x, self.layer.state_from_dict(tensors), return_state=True, **timing)
        return y, state.to_dict()


def pieces(timed, lengths):
    times = uneven(2, sum(lengths)).split(lengths, 1)
    for length, stamps in zip(lengths, times, strict=True):
        timing = {"times": stamps.clone(), "mask": torch.rand(2, length) < 0.8, "reset": torch.rand(2, length) < 0.03}
        yield torch.randn(2, length, 3), timing if timed else {}


def dynamic_example(model, timed):
    x, timing = next(pieces(timed, [20]))
    tensors = model.layer(x, return_state=True, **timing)[1].detach().to_dict()
    length = {1: torch.export.Dim("length")}
    return (x, tensors, timing), (length, dict.fromkeys(tensors), dict.fromkeys(timing, length))


def check_pieces(run, model, tensors, timed, lengths):
    ours = theirs = {name: torch.zeros_like(tensor) for name, tensor in tensors.items()}
    for x, timing in pieces(timed, lengths):
        got, theirs = run(x, theirs, timing)
        want, ours = model(x, ours, timing)
        assert_close(got, want)
    for name, want in ours.items():
        assert_close(theirs[name], want, 1e-5)


@pytest.mark.parametrize(("timed", "strict"), [(False, True), (True, False)])
@torch.no_grad()
def test_a_sequence_of_any_length_exports_to_stock_operations(timed, strict, tmp_path):
    model = Sequence()
    inputs, shapes = dynamic_example(model, timed)
    with stock_operations():
        torch.export.save(torch.export.export(model, inputs, dynamic_shapes=shapes, strict=strict), tmp_path / "a.pt2")
    program = torch.export.load(tmp_path / "a.pt2")
    assert "ops.hippo_torch" not in program.graph_module.code
    check_pieces(program.module(), model, inputs[1], timed, [2, 16, 150, 33])


@pytest.mark.parametrize("timed", [False, True])
def test_a_sequence_of_any_length_in_onnxruntime(timed, tmp_path):
    model = Sequence()
    inputs, shapes = dynamic_example(model, timed)
    session = onnx_session(model, (*inputs, {}), tmp_path, dynamic_shapes=shapes)

    def run(*given):
        y, *leaves = map(torch.from_numpy, session(*(leaf.numpy() for leaf in tree_leaves(given))))
        return y, dict(zip(inputs[1], leaves, strict=True))

    with torch.no_grad():
        check_pieces(run, model, inputs[1], timed, [1, 2, 16, 1500, 33])


@pytest.mark.parametrize("timed", [False, True])
def test_steps_in_onnxruntime(timed, tmp_path):
    step, steps, state = Step(mixer()), stream(200, timed), None
    inputs = example(step, steps)
    run, arrays = onnx_session(step, inputs, tmp_path), [0 * leaf.numpy() for leaf in tree_leaves(inputs[1])]
    outputs, wanted = [], []
    for x, *rest in steps:  # a state of zeros is a new stream
        got, *arrays = run(x.numpy(), *arrays, *(tensor.numpy() for tensor in rest))
        want, state = step(x, state, *rest)
        outputs.append(torch.from_numpy(got))
        wanted.append(want)
    assert_close(torch.stack(outputs), torch.stack(wanted))
