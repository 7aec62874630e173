"""Streams, and the state that carries them."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch

from hippo_torch import LegS, LegSState, legs, table_memory
from hippo_torch._time.clock import EvenClock, as_tensors
from hippo_torch.state import FORMAT_VERSION
from tests.support import array, assert_close, check_both_ways, expected, expected_gradient, uneven


def in_chunks(layer, x, sizes, times=None):
    state, outputs = None, []
    stamps = [None] * len(sizes) if times is None else times.split(sizes, -1)
    for chunk, stamp in zip(x.split(sizes, 1), stamps, strict=True):
        c, state = layer(chunk, state, stamp, return_state=True)
        outputs.append(c)
    return torch.cat(outputs, 1) if layer.return_sequences else outputs[-1], state


def in_steps(layer, x, times=None):
    """The output of each step, for `x` (batch, length, ...) or (length,)."""
    state, outputs = None, []
    for k, sample in enumerate(x.unbind(min(1, x.ndim - 1))):
        c, state = layer.step(sample, state, None if times is None else times[:, k])
        outputs.append(c)
    return outputs


def check_late_gradient(output, x, method, times=None):
    cotangent = torch.randn_like(output)
    if output.ndim > x.ndim:
        cotangent[:, :-1] = 0  # all that reaches early samples has come through the carry
    assert_close(torch.autograd.grad(output, x, cotangent)[0], expected_gradient(x, cotangent, method, times))


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("sizes", [[0, 1, 0, 2, 3, 1, 0], [2, 1, 4]], ids=str)
def test_chunks_equal_one_call(path, sequences, sizes, timed):
    x, times = path.noise(2, 7, grad=True), uneven(2, 7) if timed else None
    c, state = in_chunks(path.layer(4, sequences), x, sizes, times)
    assert_close(c, expected(x, 4, path.method, sequences, times))
    assert_close(state.coefficients, expected(x, 4, path.method, False, times))
    check_late_gradient(c, x, path.method, times)


@pytest.mark.parametrize("batch", [1, 35])
@pytest.mark.slow
def test_long_chunks_equal_one_call(fast_path, sequences, batch):
    x = fast_path.noise(batch, 150, grad=True)
    check_both_ways(in_chunks(fast_path.layer(6, sequences), x, [40, 1, 77, 32])[0], x, fast_path.method)


@pytest.mark.parametrize("timed", [False, True])
def test_steps_equal_one_call(path, sequences, timed):
    x, times = path.noise(2, 6, 1, grad=True), uneven(2, 6) if timed else None
    outputs = in_steps(path.layer(4, sequences), x, times)
    assert_close(torch.stack(outputs, 1), expected(x, 4, path.method, times=times))
    check_late_gradient(outputs[-1], x, path.method, times)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_steps_of_a_batch_that_fills_no_group(fast_path, dtype):
    order = 5 if fast_path.method == "forward_euler" else 37
    x = fast_path.noise(5, 9, 3, dtype=dtype, grad=True)
    check_both_ways(torch.stack(in_steps(fast_path.layer(order), x), 1), x, fast_path.method)


@pytest.mark.parametrize("method", ["bilinear", "foh"])
@pytest.mark.parametrize("given", ["", "time", "reset", "time reset"])
def test_an_ordinary_step_on_the_cpu_goes_straight_to_its_kernel(method, given, monkeypatch):
    layer, x, reset = (
        LegS(4, method),
        torch.randn(2, 4, requires_grad=True),
        torch.tensor([[0, 0, 0, 1], [0] * 4]).bool(),
    )
    times, reset = uneven(2, 4) if "time" in given else None, reset if "reset" in given else None
    _, state = layer(x[:, :3], times=None if times is None else times[:, :3], return_state=True)
    monkeypatch.setattr("hippo_torch.nn.memory.legs", None)  # the general call
    c, _ = layer.step(x[:, 3], state, *(None if tensor is None else tensor[:, 3] for tensor in (times, reset)))
    check_both_ways(c, x, method, times, None, reset)


def test_a_single_signal_steps_by_scalars():
    x = torch.randn(5)
    assert_close(in_steps(LegS(4), x)[-1], expected(x[None], 4, "bilinear", False)[0])


def test_steps_have_second_gradients():
    def stepped(x):
        return in_steps(LegS(3), x)[-1].square()

    assert torch.autograd.gradgradcheck(stepped, torch.randn(2, 5, dtype=torch.float64, requires_grad=True))


def test_detach_truncates_backpropagation(path, sequences):
    layer, x = path.layer(4, sequences), path.noise(1, 6, grad=True)
    c = layer(x[:, 3:], layer(x[:, :3], return_state=True)[1].detach())
    c = c[:, -1] if sequences else c
    want = expected_gradient(x, torch.ones_like(c), path.method) * (np.arange(6) >= 3)
    assert_close(torch.autograd.grad(c.sum(), x)[0], want)


def test_a_state_is_never_changed(path, sequences):
    layer, x = path.layer(4, sequences), path.noise(2, 3)
    c, state = layer(x, return_state=True)
    first = layer(x, state)
    samples = x.clone()
    for tensor in c, state.coefficients, layer.step(x[:, 0], state)[0], x:
        tensor.zero_()
    assert torch.equal(layer(samples, state), first)


def test_rows_may_be_at_different_points_of_their_streams(path, sequences):
    layer, x = path.layer(4, sequences), path.noise(3, 6, grad=True)
    mask = torch.tensor([[1, 1, 1, 1, 1, 1], [0, 0, 0, 1, 1, 1], [1, 0, 0, 1, 1, 1]]).bool()
    _, state = layer(x[:, :3], lengths=[3, 0, 1], return_state=True)
    c, state = layer(x[:, 3:5], state, return_state=True)
    want = expected(x, 4, path.method, mask=mask)
    assert_close(c, want[:, 3:5] if sequences else want[:, 4])
    assert_close(layer.step(x[[2, 0], 5], state[[2, 0]])[0], want[[2, 0], 5])
    check_both_ways(layer.step(x[:, 5], state)[0], x, path.method, mask=mask)


@pytest.mark.parametrize("rows", [1, slice(1, None), [2, 2, 0], torch.tensor([True, False, True])], ids=str)
def test_rows_can_be_selected(rows):
    layer, x, times = LegS(4), torch.randn(3, 6), uneven(3, 6)
    _, state = layer(x[:, :4], times=times[:, :4], return_state=True)
    index = torch.arange(3)[rows].reshape(-1).tolist()
    assert_close(layer(x[index, 4:], state[rows], times[index, 4:]), expected(x, 4, "bilinear", True, times)[index, 4:])


def test_a_state_changes_precision_but_stays_wide():
    x = torch.randn(2, 9, dtype=torch.float64)
    _, state = legs(x[:, :5], 4, return_state=True)
    assert state.to(torch.float16).coefficients.dtype == torch.float32
    assert_close(state.to(torch.float32).to(torch.float64).coefficients, state.coefficients, 1e-13)
    assert_close(legs(x[:, 5:].float(), 4, state=state), expected(x, 4, "bilinear")[:, 5:])
    assert state.to("meta").coefficients.is_meta


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:forward_euler at order")
@pytest.mark.parametrize("chunk", [10**6, 9_973])
def test_float32_does_not_drift_over_a_million_samples(fast_path, chunk):
    # Chunks of forward_euler pass through its early growth, which float32 holds at low orders only.
    order = 8 if fast_path.method == "forward_euler" and chunk < 10**6 else 64
    x = 1 + torch.sin(40 * torch.linspace(0, 1, 10**6, dtype=torch.float64))[None]
    layer, sizes = fast_path.layer(order, False), [len(part) for part in x[0].split(chunk)]
    samples = x.float().to(fast_path.device)
    c = layer(samples) if len(sizes) == 1 else in_chunks(layer, samples, sizes)[0]
    assert_close(c, legs(x, order, fast_path.method, return_sequences=False))


@pytest.mark.parametrize(("method", "backend"), [(m, b) for m in ("bilinear", "foh") for b in ("numba", "dense")])
@pytest.mark.slow
def test_all_states_do_not_drift_either(method, backend):
    x = 1 + torch.sin(40 * torch.linspace(0, 1, 10**6, dtype=torch.float64))
    order = 64 if (method, backend) == ("bilinear", "numba") else 8
    assert_close(legs(x.float(), order, method, backend=backend)[-1], legs(x, order, method, return_sequences=False))


@pytest.mark.parametrize("method", ["bilinear", "foh"])
def test_steps_do_not_drift_late_in_a_stream(method):
    # Each of these steps is too small to move a float32 coefficient, unless what rounding drops is carried along.
    layer, (_, early) = LegS(4, method), legs(torch.ones(1, 2), 4, method, return_state=True)
    start = state = LegSState(method, early._carry, EvenClock(10**8))
    x = torch.full((1, 10_000), 2.0)
    for sample in x.T:
        c, state = layer.step(sample, state)
    assert_close(c, legs(x.double(), 4, method, state=start, return_sequences=False), 2e-7)


def test_memory_is_constant(fast_path, sequences, budget):
    budget(20_000)
    layer, x, state, sizes = fast_path.layer(4, sequences), fast_path.noise(2, 8), None, set()
    for _ in range(100):
        _, state = layer(x, state, return_state=True)
        sizes.add(state._carry.untyped_storage().nbytes())
    assert len(sizes) == 1
    assert table_memory().held <= 20_000


@pytest.mark.parametrize("seen", [2**24, 2**31 - 1, 2**40])
@pytest.mark.parametrize("lengths", [None, [3]], ids=["even", "ragged"])
def test_late_steps_count_rightly(path, sequences, seen, lengths):
    layer, x = path.layer(2, sequences), path.noise(1, 4, dtype=torch.float32).abs() + 1
    _, state = layer(torch.zeros_like(x), return_state=True)
    state._clock = EvenClock(seen)
    # After so long a silence, c = B (the scheme's integral of f) / t, to within a few parts in t.
    newest = {"forward_euler": 0, "zoh": 0, "bilinear": 0.5, "foh": 0.5}.get(path.method, 1)
    want = (array(x).cumsum(1) - (1 - newest) * array(x))[..., None] * np.sqrt([1, 3]) / seen
    c, state = layer(x[:, :3], state, lengths=lengths, return_state=True)
    assert_close(c, want[:, :3] if sequences else want[:, 2])
    c, state = layer.step(x[:, 3], state)
    assert_close(c, want[:, 3])
    assert int(as_tensors(state._clock).counts) == seen + 4


def saved_and_loaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("revive", [saved_and_loaded, copy.deepcopy, lambda state: pickle.loads(pickle.dumps(state))])
@pytest.mark.parametrize("times", [None, uneven(2, 6), 10**18 + torch.arange(6) ** 2], ids=["even", "float", "int"])
def test_a_state_survives_saving(fast_path, revive, times):
    layer, x = fast_path.layer(), fast_path.noise(2, 6, grad=True)
    head, tail = (None, None) if times is None else times.split(3, -1)
    _, state = layer(x[:, :3], times=head, return_state=True)
    assert_close(layer(x[:, 3:], revive(state), tail), expected(x, 4, fast_path.method, times=times)[:, 3:])


def test_a_later_format_is_refused():
    saved = legs(torch.ones(3), 4, return_state=True)[1].__getstate__()
    assert saved["version"] == FORMAT_VERSION
    with pytest.raises(ValueError, match=f"saved in format {FORMAT_VERSION + 1}"):
        LegSState.__new__(LegSState).__setstate__(saved | {"version": FORMAT_VERSION + 1})


@pytest.mark.parametrize(
    ("layer", "shape", "message"),
    [
        (LegS(5), (2, 3), "state has order 4"),
        (LegS(4, "backward_euler"), (2, 3), "state comes from method 'bilinear'"),
        (LegS(4), (3, 3), "state has batch shape"),
        (LegS(4), (2, 3, 1), "state has batch shape"),
    ],
)
def test_a_foreign_state_is_refused(layer, shape, message):
    _, state = legs(torch.ones(2, 3), 4, return_state=True)
    with pytest.raises(ValueError, match=message):
        layer(torch.ones(shape), state)
    with pytest.raises(ValueError, match=message):
        layer.step(torch.ones(shape)[:, 0], state)


def stream_of(layer, x, times=None, **options):
    return layer(x, times=times, return_state=True, **options)[1]


@pytest.mark.parametrize("timed", [False, True])
def test_streams_at_different_points_can_be_joined(fast_path, timed):
    layer, x, times = fast_path.layer(), fast_path.noise(4, 8, 2, grad=True), uneven(4, 8) if timed else None
    parts = (slice(0, 2), 5), (slice(2, 3), 1), (slice(3, 4), 0)
    states = [stream_of(layer, x[rows, :seen], times[rows, :seen] if timed and seen else None) for rows, seen in parts]
    mask = torch.arange(8) < torch.tensor([[5], [5], [1], [0]])
    mask[:, 6:] = True
    c, state = layer(x[:, 6:7], LegSState.cat(states), times[:, 6:7] if timed else None, return_state=True)
    assert_close(c, expected(x, 4, fast_path.method, True, times, mask)[:, 6:7])
    check_both_ways(layer.step(x[:, 7], state, times[:, 7] if timed else None)[0], x, fast_path.method, times, mask)


def test_joining_keeps_a_pending_slope_and_promotes_stamps():
    layer, x = LegS(4), torch.randn(2, 3, dtype=torch.float64)
    states = stream_of(layer, x[:1, :1], [0], initial_slope=2.0), stream_of(layer, x[1:, :2], [0.0, 0.5])
    alone = [layer(x[row : row + 1, 2:], state, [2]) for row, state in enumerate(states)]
    assert_close(layer(x[:, 2:], LegSState.cat(states), [2]), torch.cat(alone))


def test_select_repeats_rows_as_beam_search_does():
    layer, x, beams = LegS(4), torch.randn(3, 6), torch.tensor([2, 2, 0, 2])
    state = stream_of(layer, x[:, :5], lengths=[5, 2, 3])
    assert_close(layer.step(x[beams, 5], state.select(beams))[0], layer.step(x[:, 5], state)[0][beams])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda x: stream_of(LegS(5), x), r"one order, but states\[1\] has 5, not 4"),
        (lambda x: stream_of(LegS(4, "foh"), x), "one method"),
        (lambda x: stream_of(LegS(4), x[..., None]), "one channel shape"),
        (lambda x: stream_of(LegS(4), x.double()), "one dtype"),
        (lambda x: stream_of(LegS(4), x.to("meta")), "one device"),
        (lambda x: stream_of(LegS(4), x, [0, 1, 2]), "has numbers as times, not no times"),
        (lambda x: stream_of(LegS(4), x[0]), "no batch axis"),
        (lambda x: x, r"states\[1\] is Tensor"),
    ],
)
def test_incompatible_states_are_not_joined(other, message):
    x = torch.ones(2, 3)
    with pytest.raises((TypeError, ValueError), match=message):
        LegSState.cat([stream_of(LegS(4), x), other(x)])


def test_a_state_passes_through_function_transforms():
    layer, x = LegS(3), torch.randn(2, 5, 4)
    state = stream_of(layer, x[:, :4])
    want = layer.step(x[:, 4], state)[0]
    c, after = torch.func.vmap(layer.step)(x[:, 4], state)
    assert_close(c, want)
    assert_close(layer(x, after), layer(x, stream_of(layer, x)))
    assert_close(torch.func.vjp(layer.step, x[:, 4], state)[0][0], want)
    assert_close(torch.func.jvp(layer.step, (x[:, 4], state), (x[:, 4], state))[1][0], want)
