"""`LegT`, `FouT` and `LagT` as layers: shapes, streams, states, transforms and refusals."""

import inspect
import io
import pickle

import mpmath
import pytest
import torch
from torch import nn

from hippo_torch import FouT, LagT, LegS, LegT, WindowState
from hippo_torch.nn.window_state import FORMAT_VERSION
from tests.support import ROOT, assert_close
from tests.windows_support import KINDS, expected

each_kind = pytest.mark.parametrize("kind", KINDS)


def marks(batch, length):
    return {"mask": torch.rand(batch, length) < 0.6, "reset": torch.rand(batch, length) < 0.1}


def state_after(layer, x, **options):
    return layer(x, return_state=True, **options)[1]


@pytest.mark.parametrize("name", ["forward", "step"])
def test_arguments_come_in_the_order_of_legs(name):
    ours, theirs = (list(inspect.signature(getattr(kind, name)).parameters) for kind in (LegT, LegS))
    assert ours == theirs


@pytest.mark.parametrize("shape", [(9,), (2, 9), (2, 9, 3, 2), (0, 9), (2, 0), (2, 9, 0)])
def test_shapes_are_those_of_legs(shape, sequences):
    x = torch.randn(shape, requires_grad=True)
    output, state = LegT(4, 5, return_sequences=sequences)(x, return_state=True)
    assert output.shape == LegS(4, return_sequences=sequences)(x).shape
    assert output.is_contiguous()
    assert state.coefficients.shape == LegS(4, return_sequences=False)(x).shape
    assert torch.autograd.grad(output.sum(), x)[0].shape == shape


def test_time_may_come_first(sequences):
    layer, x, given = (
        LagT(9, 30, return_sequences=sequences),
        torch.randn(19, 150, 2, requires_grad=True),
        marks(19, 150),
    )
    turned = LagT(9, 30, batch_first=False, return_sequences=sequences)
    output = turned(x.transpose(0, 1), **{name: flags.T for name, flags in given.items()})
    output = output.transpose(0, 1) if sequences else output
    assert_close(output, expected(layer, x, **given))
    cotangent = torch.randn(output.shape[::-1]).permute(*reversed(range(output.ndim)))
    assert_close(*(torch.autograd.grad(c, x, cotangent)[0] for c in (output, layer(x, **given))))


@pytest.mark.parametrize("dtype", [torch.int64, torch.float32, torch.bfloat16])
def test_marks_may_be_zeros_and_ones(dtype):
    layer, x, given = LegT(4, 9), torch.randn(3, 2, 20), marks(2, 20)
    numbers = {name: flags.to(dtype) for name, flags in given.items()}
    assert torch.equal(layer(x[0], **numbers), layer(x[0], **given))
    mapped = torch.vmap(lambda x, mask: layer(x, mask=mask))(x, numbers["mask"].expand(3, -1, -1))
    assert_close(mapped[2], layer(x[2], mask=given["mask"]))


def test_lengths_and_a_mask_combine(sequences):
    layer, x, mask = LegT(5, 30, return_sequences=sequences), torch.randn(3, 80), torch.rand(3, 80) < 0.8
    within = torch.arange(80) < torch.tensor([[80], [0], [33]])
    assert_close(layer(x, lengths=[80, 0, 33]), expected(layer, x, within))
    assert_close(layer(x, lengths=[80, 0, 33], mask=mask), expected(layer, x, within & mask))


@each_kind
@pytest.mark.parametrize("names", [(), ("mask",), ("reset",), ("mask", "reset")])
def test_a_stream_in_parts_is_the_whole(kind, names):
    layer, x = kind(6, 70), torch.randn(8, 200, 2, dtype=torch.float64, requires_grad=True)
    given, state, parts = {name: marks(8, 200)[name] for name in names}, None, []
    for part in torch.arange(200).split([1, 3, 0, 1, 1, 100, 2, 92]):
        output, state = layer(x[:, part], state, return_state=True, **{name: given[name][:, part] for name in names})
        parts.append(output)
    joined = torch.cat(parts, 1)
    assert_close(joined, expected(layer, x, **given))
    cotangent = torch.randn_like(joined)
    assert_close(*(torch.autograd.grad(c, x, cotangent)[0] for c in (joined, layer(x, **given))))


@each_kind
def test_steps_are_the_whole(kind):
    layer, x, reset = kind(6, 12), torch.randn(3, 30, 2), torch.rand(3, 30) < 0.2
    wanted, state = expected(layer, x, reset=reset), None
    for k in range(30):
        c, state = layer.step(x[:, k], state, reset=reset[:, k])
        assert_close(c, wanted[:, k])
    assert_close(layer.step(x[0, 5, 0], state_after(layer, x[0, :5, 0]))[0], layer(x[0, :6, 0])[-1])


def test_a_reset_at_a_hole_waits_for_a_real_sample_in_a_later_call():
    layer, x = LegT(4, 10), torch.randn(2, 6)
    x[0, 0] = torch.nan
    mask, reset = torch.tensor([[1, 1, 1, 1, 0, 0]] * 2).bool(), torch.tensor([[0, 0, 0, 0, 1, 0], [0] * 6]).bool()
    state = state_after(layer, x, mask=mask, reset=reset)
    state = layer(x, state, lengths=[0, 0], return_state=True)[1]
    y = torch.randn(2, 3)
    wanted = torch.stack([layer(y[0]), layer(torch.cat([x[1, :4], y[1]]))[4:]])
    assert_close(layer(y, state), wanted)
    assert_close(layer(y, state, lengths=[3, 3]), wanted)
    assert_close(layer.step(y[:, 0], state)[0], wanted[:, 0])
    assert_close(layer(y[[1, 0]], WindowState.cat([state[1], state[0]])), wanted[[1, 0]])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("method", ["bilinear", "zoh"])
def test_half_precision_is_rounded_once(dtype, method, sequences):
    layer = LegT(8, 300, method, return_sequences=sequences).to(dtype)
    x = torch.randn(2, 500).to(dtype).requires_grad_()
    output, state = layer(x, return_state=True)
    assert (output.dtype, state.coefficients.dtype) == (dtype, torch.float32)
    assert_close(output, expected(layer, x), torch.finfo(dtype).eps)
    wide = x.detach().double().requires_grad_()
    wanted = torch.autograd.grad(layer(wide), wide, output.double())[0]
    assert_close(torch.autograd.grad(output, x, output)[0], wanted, torch.finfo(dtype).eps)


def test_autocast_costs_no_precision(sequences):
    layer, x = LegT(8, 50, return_sequences=sequences), torch.randn(2, 200)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(layer(x), expected(layer, x), 1e-5)


def test_derivatives_of_every_kind(sequences):
    layer, given = FouT(4, 6, return_sequences=sequences), marks(2, 5)

    def run(before, x):
        output, state = layer(x, state_after(layer, before), **given, return_state=True)
        return output, state.coefficients

    inputs = tuple(torch.randn(2, length, dtype=torch.float64, requires_grad=True) for length in (3, 5))
    assert torch.autograd.gradcheck(run, inputs, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(run, inputs)


def test_vmap_maps_samples_and_marks():
    layer, x, reset = LegT(4, 9), torch.randn(3, 2, 20), torch.rand(2, 20) < 0.2
    lengths = torch.randint(0, 21, (3, 2))
    mapped = torch.vmap(lambda x, lengths: layer(x, lengths=lengths, reset=reset))(x, lengths)
    assert_close(mapped, torch.stack([layer(a, lengths=b, reset=reset) for a, b in zip(x, lengths, strict=True)]))


def test_the_callers_tensors_stay_untouched(sequences):
    layer, x, given = LegT(4, 9, return_sequences=sequences), torch.randn(2, 200, requires_grad=True), marks(2, 200)
    state = state_after(layer, x)
    cotangent = torch.randn_like(layer(x))
    tensors = x, cotangent, state._carry, *given.values()
    copies = [tensor.clone() for tensor in tensors]
    for options in {}, given:
        torch.autograd.grad(layer(x, state, **options), (x, state._carry), cotangent, retain_graph=True)
    assert all(torch.equal(*pair) for pair in zip(tensors, copies, strict=True))


def test_the_meta_device_gives_shapes():
    assert LegT(4, 9)(torch.empty(2, 7, 3, device="meta"), lengths=[7, 2]).shape == (2, 7, 3, 4)


@pytest.mark.slow
def test_it_compiles_whole(sequences):
    layer = LegT(6, 20, return_sequences=sequences)

    def run(x, mask, reset, lengths):
        state = layer.step(x[:, 0], reset=reset[:, 0])[1]
        return layer(x, state, mask=mask.float(), reset=reset, lengths=lengths)

    compiled = torch.compile(run, fullgraph=True, dynamic=True, backend="aot_eager")
    for length in 9, 150:
        x, given = torch.randn(3, length, requires_grad=True), marks(3, length) | {"lengths": torch.tensor([9, 4, 7])}
        outputs = compiled(x, **given), run(x, **given)
        assert_close(*outputs)
        assert_close(*(torch.autograd.grad(c.square().sum(), x)[0] for c in outputs))


class Step(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, state):
        return self.layer.step(x, state)


def reloaded(program):
    torch.export.save(program, file := io.BytesIO())
    return torch.export.load(file)


def test_one_exported_step_runs_any_length_before_and_after_saving():
    layer, x = FouT(6, 15.5), torch.randn(2, 40, 3)
    first, wanted = layer.step(x[:, 0])[1], expected(layer, x)
    program = torch.export.export(Step(layer), (x[:, 1].clone(), first))
    for step in program.module(), reloaded(program).module():
        state = first
        for k in range(1, 40):
            c, state = step(x[:, k], state)
            assert_close(c, wanted[:, k])


def test_an_export_takes_any_length(sequences):
    layer, axes = LagT(4, 20, return_sequences=sequences), {1: torch.export.Dim("length", min=2)}
    shapes = {"x": axes, "mask": axes, "reset": axes}
    program = torch.export.export(layer, (torch.randn(2, 9),), marks(2, 9), dynamic_shapes=shapes)
    x, given = torch.randn(2, 170), marks(2, 170)
    assert_close(reloaded(program).module()(x, **given), expected(layer, x, **given))


@pytest.mark.slow
def test_onnx_refuses_a_whole_sequence_in_our_words():
    with pytest.raises(Exception, match="cannot export a whole sequence of LegT"):
        torch.onnx.export(LegT(4, 9).eval(), (torch.randn(2, 5),), verbose=False)


def test_states_are_selected_joined_moved_and_detached():
    layer, x, y = LegT(5, 25), torch.randn(3, 30, 2, requires_grad=True), torch.randn(4, 6, 2)
    early, late = state_after(layer, x[:, :4]), state_after(layer, x)
    joined = WindowState.cat([late.select([2, 2]), early[0], late[torch.tensor([False, True, False])]])
    pasts = x[2], x[2], x[0, :4], x[1]
    wanted = torch.stack([layer(torch.cat(pair)[None])[0, -6:] for pair in zip(pasts, y, strict=True)])
    assert_close(layer(y, joined), wanted)
    assert_close(layer(y.double(), joined), wanted, 1e-5)
    assert layer(y, joined).requires_grad
    assert not layer(y, joined.detach()).requires_grad
    assert joined.to(torch.half).coefficients.dtype == torch.float32
    assert joined.to("meta").coefficients.is_meta
    exact = state_after(layer, x.double())
    assert_close(exact.to(torch.float32).to(torch.float64).coefficients, exact.coefficients, 1e-13)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@each_kind
def test_saved_streams_resume(kind, version):
    saved = torch.load(ROOT / f"tests/saved/windows-{version}.pt", weights_only=True)
    stream = saved[kind.__name__]
    assert_close(kind(4, 7.5)(saved["x"], stream["state"]), stream["output"])


def test_states_and_layers_survive_saving():
    layer, x = LegT(4, 9, "zoh"), torch.randn(2, 8, requires_grad=True)
    state = state_after(layer, x, **marks(2, 8))
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x, torch.load(file, weights_only=True)), layer(x, state))
    assert not layer.state_dict()
    with pytest.raises(ValueError, match="format 99"):
        state.__setstate__(state.__getstate__() | {"version": 99})


def wave(t):
    return torch.sin(2 * torch.pi * t / 500 + 1) + torch.cos(2 * torch.pi * t / 1000) / 2 + 0.3


@pytest.mark.parametrize(
    "layer", [LegT(24, 1000), FouT(16, 1000), LagT(128, 100)], ids=lambda layer: type(layer).__name__
)
def test_the_reconstruction_is_the_signal(layer):
    span = 100 if isinstance(layer, LagT) else 1000
    t = torch.arange(20_000, dtype=torch.float64)

    def signal(t):  # LagT keeps a signal whose distant past fades
        return wave(t) * torch.exp((t - 19_999.5) / 400) if isinstance(layer, LagT) else wave(t)

    c = layer(signal(t))[-1]
    # Each sample is held for one step, so it stands for the middle of that step.
    assert_close(layer.reconstruct(c, 101), signal(19_999.5 + span * torch.linspace(-1, 0, 101).double()), 1e-3)
    positions = torch.tensor([-5 if isinstance(layer, LagT) else 0.1, 0.75], dtype=torch.float64)
    assert_close(layer.reconstruct(c.float(), positions), signal(19_999.5 + span * (positions - 1)), 1e-3)


def test_laguerre_functions_are_right_far_back():
    ages = [0, 3.5, 1600, 1990]
    wanted = [float(mpmath.laguerre(499, 0, age) * mpmath.exp(-age / 2)) for age in ages]
    assert_close(LagT(500, 1).reconstruct(torch.eye(500).double()[-1], [1 - age for age in ages]), wanted)


@each_kind
@pytest.mark.parametrize("points", [50, [0.1, 0.8]], ids=["count", "positions"])
def test_neither_autocast_nor_tf32_costs_the_reconstruction_accuracy(kind, points, tf32):
    layer, c = kind(32, 10), torch.randn(2, 3, 32)
    with torch.autocast("cpu"):
        got = layer.reconstruct(c, points)
    assert_close(got, layer.reconstruct(c.double(), points))


@each_kind
def test_the_reconstruction_is_differentiable(kind):
    c, positions = torch.randn(2, 6).double().requires_grad_(), torch.tensor([0.1, 0.8]).double().requires_grad_()
    assert torch.autograd.gradcheck(kind(6, 10).reconstruct, (c, positions))


@each_kind
@pytest.mark.parametrize("samples", [0, -3, float("inf"), float("nan"), 1e-320, "9", True, None])
def test_a_bad_window_is_refused(kind, samples):
    with pytest.raises((ValueError, TypeError), match="timescale must" if kind is LagT else "window must"):
        kind(4, samples)


@pytest.mark.parametrize(
    ("kind", "order", "samples"), [(LegT, 64, 100), (FouT, 64, 1000), (LagT, 256, 2), (LagT, 1, 0.24)]
)
def test_forward_euler_is_refused_where_it_is_unstable(kind, order, samples):
    with pytest.raises(ValueError, match="forward_euler is unstable"):
        kind(order, samples, "forward_euler")


X = torch.ones(2, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer: layer(X, times=torch.arange(5)), "LegT takes no times"),
        (lambda layer: layer.step(X, None, 3.0), "LegT takes no time"),
        (lambda layer: layer(X, initial_slope=1.0), "LegT takes no initial_slope"),
        (lambda layer: layer(X[0, 0]), "use LegT.step"),
        (lambda layer: layer(X, lengths=[2, 6]), r"lengths\[1\] = 6"),
        (lambda layer: layer(X, mask=2 * X), "mask must hold only 0 and 1"),
        (lambda layer: layer(X, reset=X.long().cumsum(1)), "reset must hold only 0 and 1"),
        (lambda layer: layer(X, reset=X.T.bool()), "reset must have shape"),
        (lambda layer: layer.step(X, reset=[True]), r"reset must be a scalar or have shape \(2,\)"),
        (lambda layer: layer(X, state_after(LegS(4), X)), "must be a WindowState"),
        (lambda layer: layer(X, state_after(FouT(4, 9), X)), "state comes from FouT"),
        (lambda layer: layer(X, state_after(LegT(4, 8), X)), r"state comes from LegT\(4, 8"),
        (lambda layer: layer(X[:1], state_after(layer, X)), "batch shape"),
        (lambda layer: layer(X, state_after(layer, X).to("meta")), "state is on meta"),
        (lambda layer: WindowState.cat([]), "at least one"),
        (lambda layer: WindowState.cat([state_after(layer, X), state_after(LegT(4, 8), X)]), "one memory"),
        (lambda layer: WindowState.cat([state_after(layer, X), state_after(layer, X.double())]), "one dtype"),
        (lambda layer: WindowState.cat([state_after(layer, X[0])]), "single signal"),
        (lambda layer: layer.reconstruct(X, 3), "must have 4 coefficients"),
        (lambda layer: FouT(4, 9).reconstruct(X[:, :4], [0.5, -0.1]), r"points\[1\] = -0.1"),
        (lambda layer: LagT(4, 9).reconstruct(X[:, :4], [1.5]), "at most 1"),
        (lambda layer: FouT(5, 9), "must be even"),
        (lambda layer: LegT(4, 9, "foh"), "method must be one of"),
    ],
)
def test_bad_calls_are_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(LegT(4, 9))
