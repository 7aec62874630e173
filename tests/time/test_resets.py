"""Several streams in one row."""

import pytest
import torch

from hippo_torch import LegS, legs, reference
from tests.support import assert_close, check_both_ways, expected, uneven

# A reset at the start, two in a row, on a hole, on a trailing hole, and none.
RESET = torch.tensor([[1, 0, 0, 1, 1, 0, 0], [0, 0, 1, 0, 0, 0, 1], [0] * 7]).bool()
MASK = torch.tensor([[1, 1, 0, 1, 1, 1, 1], [1, 1, 0, 0, 1, 1, 0], [0, 1, 1, 1, 0, 1, 1]]).bool()


def restarting(reset):
    """Times that fall back at each reset."""
    return uneven(*reset.shape) - 1000 * reset.cumsum(1)


@pytest.mark.parametrize("ragged", [False, True])
def test_each_stream_gets_what_it_would_alone(path, sequences, ragged):
    x, (times, mask) = path.noise(3, 7, grad=True), (restarting(RESET), MASK) if ragged else (None, None)
    c = path.layer(3, sequences)(x, times=times, mask=mask, reset=RESET)
    check_both_ways(c, x, path.method, times, mask, RESET)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(("batch", "channels", "order"), [(1, 1, 37), (5, 3, 20), (35, 1, 6)])
def test_chunks_time_first(fast_path, sequences, timed, batch, channels, order):
    layer = fast_path.layer(
        min(order, 4) if fast_path.method == "forward_euler" else order, sequences, batch_first=False
    )
    x, reset, mask = (
        fast_path.noise(batch, 30, channels, grad=True),
        torch.rand(batch, 30) < 0.1,
        torch.rand(batch, 30) < 0.8,
    )
    reset[0, 11], mask[0, 11] = True, False  # it takes effect in the next call
    times, state, outputs = restarting(reset) if timed else None, None, []
    for part in slice(0, 12), slice(12, 13), slice(13, 30):
        stamps, real, opens = (None if given is None else given[:, part].T for given in (times, mask, reset))
        c, state = layer(x[:, part].transpose(0, 1), state, stamps, mask=real, return_state=True, reset=opens)
        outputs.append(c)
    check_both_ways(torch.cat(outputs).transpose(0, 1) if sequences else c, x, fast_path.method, times, mask, reset)


@pytest.mark.parametrize("timed", [False, True])
def test_steps(path, timed):
    layer, x, times = path.layer(3), path.noise(3, 7, 2, grad=True), restarting(RESET) if timed else None
    state, outputs = None, []
    for k in range(7):
        c, state = layer.step(
            x[:, k], state, times[:, k] if timed else None, RESET[:, k] if RESET[:, k].any() else None
        )
        outputs.append(c)
    check_both_ways(torch.stack(outputs, 1), x, path.method, times, reset=RESET)


def test_a_reset_on_a_hole_waits_for_a_later_step(path):
    layer, x = path.layer(3), path.noise(1, 3)
    _, state = layer(x, lengths=[2], reset=[[0, 0, 1]], return_state=True)
    assert_close(state.coefficients, expected(x[:, :2], 3, path.method, False))
    assert_close(layer.step(x[:, 2], state)[0], expected(x[:, 2:], 3, path.method, False))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("how", ["one call", "two calls", "steps"])
def test_nothing_crosses_a_reset(path, sequences, poison, how):
    layer, x, reset = path.layer(3, sequences), path.noise(1, 6), torch.arange(6)[None] == 3

    def second_stream(x):
        if how == "one call":
            c = layer(x, reset=reset)
            return c[:, -1] if sequences else c
        _, state = layer(x[:, :3], return_state=True)
        if how == "two calls":
            return layer(x[:, 3:], state, reset=reset[:, 3:], return_state=True)[1].coefficients
        for k in 3, 4, 5:
            c, state = layer.step(x[:, k], state, reset=reset[:, k])
        return c

    x[0, 1:3] = poison
    c = second_stream(x.requires_grad_())
    assert_close(c, expected(x[:, 3:], 3, path.method, False))
    assert not torch.autograd.grad(c, x, torch.full_like(c, poison))[0][0, :3].any()


@pytest.mark.parametrize("method", ["bilinear", "foh"])
def test_resets_all_along_a_long_row(method):
    x, reset = torch.randn(5000, dtype=torch.float64), torch.arange(5000) % 128 == 0
    want = reference.recurrence(torch.nn.functional.pad(x, (0, 120)).view(-1, 128).T, 40, method)
    assert_close(legs(x, 40, method, reset=reset), want.swapaxes(0, 1).reshape(-1, 40)[:5000])


def test_a_pending_slope_ends_with_its_stream():
    layer, x = LegS(3), torch.randn(1, 4, dtype=torch.float64)
    _, state = layer(x[:, :1], initial_slope=5.0, return_state=True)
    c, state = layer(x[:, 1:2], state, reset=[[True]], return_state=True)
    assert_close(torch.cat([c, layer(x[:, 2:], state)], 1), expected(x[:, 1:], 3, "bilinear"))


@pytest.mark.slow
def test_one_compiled_graph_serves_all_resets(sequences):
    torch.compiler.reset()
    layer = torch.compile(LegS(3, return_sequences=sequences), fullgraph=True, dynamic=True, backend="aot_eager")
    for length in 7, 9:
        x, reset = torch.randn(2, length, requires_grad=True), torch.rand(2, length) < 0.3
        with torch.compiler.set_stance("default" if length == 7 else "fail_on_recompile"):
            check_both_ways(layer(x, reset=reset), x, "bilinear", reset=reset)


STAMPS = {
    "none": lambda time: None,
    "float": lambda time: float(time[0]),
    "int": lambda time: int(time[0]),
    "scalar": lambda time: time[0].double(),
    "float32": torch.Tensor.float,
    "float64": torch.Tensor.double,
    "int64": torch.Tensor.long,
    "mixed": lambda time: time.double() if time[0] % 2 else time,
}


@pytest.mark.parametrize("method", ["bilinear", "foh"])
@pytest.mark.parametrize("resets", [False, True])
@pytest.mark.parametrize("form", STAMPS)
def test_steps_take_every_form_of_time(form, resets, method):
    x, reset = torch.randn(3, 12, dtype=torch.float64), torch.rand(3, 12) < 0.2 if resets else None
    times = torch.randint(1, 4, (1 if form in ("float", "int", "scalar") else 3, 12)).cumsum(1)
    layer, state, outputs = LegS(5, method), None, []
    for k in range(12):
        c, state = layer.step(x[:, k], state, STAMPS[form](times[:, k]), None if reset is None else reset[:, k])
        outputs.append(c)
    assert_close(torch.stack(outputs, 1), expected(x, 5, method, times=None if form == "none" else times, reset=reset))
    if form != "none":
        with pytest.raises(ValueError, match="times must not decrease"):
            layer.step(x[:, 0], state, STAMPS[form](times[:, 0] - 1))
