"""What PyTorch does to a layer: precision, compilers, transforms and copies."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint

from hippo_torch import LegS, legs
from tests.support import METHODS, assert_close, check_both_ways, expected, expected_gradient, uneven
from tests.test_saved import SCHEMAS


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_accumulates_wide(path, sequences, dtype):
    x = path.noise(1, 6 if path.interpreted else 3000, dtype=dtype).add(1).requires_grad_()
    c, state = path.layer(3, sequences)(x, return_state=True)
    assert (c.dtype, state.coefficients.dtype) == (dtype, torch.float32)
    want = expected(x, 3, path.method)
    assert_close(state.coefficients, want[:, -1])
    assert_close(c, want if sequences else want[:, -1], torch.finfo(dtype).eps)
    short = x[:, :6]
    c = path.layer(3, sequences)(short)
    gradient, cotangent = torch.autograd.grad(c.sum(), short)[0], torch.ones_like(c)
    assert_close(gradient, expected_gradient(short, cotangent, path.method), torch.finfo(dtype).eps)


@pytest.mark.parametrize("batch", [1, 16])
def test_autocast_changes_nothing(path, sequences, batch, budget):
    x = path.noise(1 if path.interpreted else batch, 6, dtype=torch.float32, grad=True)
    with torch.autocast(x.device.type, torch.bfloat16):
        c = path.layer(3, sequences)(x)
    assert c.dtype == torch.float32
    check_both_ways(c, x, path.method)


def test_a_layer_holds_nothing_that_copies_or_casts_could_spoil(path, sequences):
    with torch.device("meta"):
        layer = path.layer(3, sequences)
    x = path.noise(1, 4)
    first = layer.to_empty(device=path.device)(x)
    assert_close(first, expected(x, 3, path.method, sequences))
    assert not layer.state_dict()
    for other in layer.half().float(), copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), nn.Sequential(layer):
        assert torch.equal(other(x), first)


def test_training_follows_inference_mode(path, sequences, budget):
    layer, x = path.layer(3, sequences), path.noise(1 if path.interpreted else 16, 5, grad=True)
    with torch.inference_mode():
        layer(x)
        _, state = layer(x[:, :3], return_state=True)
    check_both_ways(layer(x), x, path.method)
    c = layer.step(x[:, 3], state)[0]
    want = expected_gradient(x[:, :4], torch.ones_like(c), path.method)[:, 3]
    assert_close(torch.autograd.grad(c.sum(), x)[0][:, 3], want)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(path, sequences, reentrant):
    x = path.noise(1, 5, grad=True)
    c = checkpoint(path.layer(3, sequences), x, use_reentrant=reentrant)
    c.sum().backward()
    assert_close(x.grad, expected_gradient(x, torch.ones_like(c), path.method))


def test_backward_saves_no_states(path, sequences):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor.numel()), lambda _: None):
        path.layer(3, sequences)(path.noise(2, 5, grad=True))
    assert sum(saved) <= 5 * 3  # at most the weights, which the batch shares


def test_function_transforms(path, sequences):
    layer, (x, tangent) = path.layer(2, sequences), path.noise(2, 2, 3)
    jacobian = expected(torch.eye(3), 2, path.method, sequences)
    assert_close(torch.func.vmap(layer, 1)(x.T), expected(x, 2, path.method, sequences))
    assert_close(torch.func.jvp(layer, (x,), (tangent,))[1], expected(tangent, 2, path.method, sequences))
    assert_close(torch.func.jacrev(layer)(x[0]).movedim(-1, 0), jacobian)
    gradients = torch.func.vmap(torch.func.grad(lambda row: layer(row).square().sum() / 2))(x)
    assert_close(gradients, expected_gradient(x, layer(x), path.method))


def test_vmap_over_times_masks_and_states(fast_path, sequences):
    layer, x, times, mask = fast_path.layer(3, sequences), fast_path.noise(3, 8), uneven(3, 8), torch.rand(3, 8) < 0.7

    def resumed(x, times, mask):
        return layer(
            x[4:], layer(x[:4], times=times[:4], mask=mask[:4], return_state=True)[1], times[4:], mask=mask[4:]
        )

    want = expected(x, 3, fast_path.method, True, times, mask)
    assert_close(torch.func.vmap(resumed)(x, times, mask), want[:, 4:] if sequences else want[:, -1])


@pytest.mark.slow
def test_one_compiled_graph_serves_every_length(path, sequences):
    layer = torch.compile(path.layer(3, sequences), fullgraph=True, dynamic=True, backend="aot_eager")
    for length in 3, 4, 7:
        x = path.noise(2, length, grad=True)
        with torch.compiler.set_stance("default" if length == 3 else "fail_on_recompile"):
            check_both_ways(layer(x), x, path.method)


@pytest.mark.slow
def test_inductor_compiles_times_masks_and_states(device, sequences):
    layer = LegS(3, return_sequences=sequences)

    @torch.compile(fullgraph=True, dynamic=True)
    def resumed(x, times, mask):
        c, state = layer(x[:, :2], times=times[:, :2], mask=mask[:, :2], return_state=True)
        rest = layer(x[:, 2:], state, times[:, 2:], mask=mask[:, 2:])
        return torch.cat([c, rest], 1) if sequences else rest

    for length in 6, 9:
        x, times = torch.randn(5, length, device=device, requires_grad=True), uneven(5, length)
        mask = torch.rand(5, length) < 0.8
        with torch.compiler.set_stance("default" if length == 6 else "fail_on_recompile"):
            check_both_ways(resumed(x, times, mask), x, "bilinear", times, mask)


@pytest.mark.slow
def test_a_compiled_step_does_not_recompile_as_the_stream_ages():
    counter, x, state = CompileCounterWithBackend("aot_eager"), torch.randn(20, 2), None
    step = torch.compile(LegS(3).step, fullgraph=True, backend=counter)
    for sample in x:
        c, state = step(sample, state)
    assert_close(c, expected(x.T, 3, "bilinear", False))
    assert counter.frame_count <= 3


@pytest.mark.slow
def test_opcheck(path, sequences):
    x, carry = path.noise(1, 3, 1, grad=True), path.noise(1, 1, 5, grad=True)
    arguments = x, carry, None, 2, 2, path.method, path.backend, False, sequences, False
    assert set(torch.library.opcheck(torch.ops.hippo_torch.recurrence.default, arguments).values()) == {"SUCCESS"}


@pytest.mark.slow
def test_opcheck_of_the_clock():
    arguments = uneven(2, 4), torch.rand(2, 4) < 0.7, None, torch.zeros(1, dtype=torch.int64), None, 4, "times"
    assert set(torch.library.opcheck(torch.ops.hippo_torch.timeline.default, arguments).values()) == {"SUCCESS"}
    times, rates, flags = uneven(2, 4).requires_grad_(), torch.rand(2, 4, requires_grad=True), torch.rand(2, 2, 4) < 0.7
    arguments = times, flags[0], None, flags[1], rates, torch.zeros(1).double(), None, None, 4, "", False, 0.0
    assert set(torch.library.opcheck(torch.ops.hippo_torch.clock.default, arguments).values()) == {"SUCCESS"}


@pytest.mark.slow
def test_export_keeps_the_length_free(path, sequences):
    shapes = ({1: torch.export.Dim("length", min=2)},)
    program = torch.export.export(path.layer(3, sequences), (path.noise(2, 4),), dynamic_shapes=shapes)
    x = path.noise(2, 6)
    assert_close(program.module()(x), expected(x, 3, path.method, sequences))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_onnx_runs_in_onnxruntime(method, sequences, tmp_path, budget):
    onnxruntime, file = pytest.importorskip("onnxruntime"), str(tmp_path / "legs.onnx")
    layer, x = (
        LegS(5, method, return_sequences=sequences).eval(),
        torch.randn(2, 37, 3),
    )  # more than two chunks of the tables
    torch.onnx.export(layer, (torch.zeros_like(x),), file, input_names=["x"], dynamo=True, verbose=False)
    (c,) = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"]).run(None, {"x": x.numpy()})
    assert_close(torch.from_numpy(c), expected(x, 5, method, sequences))
    assert_close(legs(x, 5, method, backend="dense"), expected(x, 5, method))  # tracing left no fake table behind


def test_a_symbolic_trace_holds_the_layer_as_one_call():
    x, times = torch.randn(2, 5), uneven(5)
    assert_close(torch.fx.symbolic_trace(LegS(3))(x, times=times), expected(x, 3, "bilinear", times=times))
    assert_close(torch.fx.symbolic_trace(nn.Sequential(LegS(3)))(x), expected(x, 3, "bilinear"))


@pytest.mark.parametrize("name", SCHEMAS)
def test_only_the_operators_that_work_on_the_host_stay_out_of_cuda_graphs(name):
    on_host = name in ("clock", "clock_adjoint", "timeline", "within", "booleans", "series")
    assert (torch.Tag.cudagraph_unsafe in getattr(torch.ops.hippo_torch, name).default.tags) == on_host
