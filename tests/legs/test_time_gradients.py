"""Gradients with respect to times."""

import numpy as np
import pytest
import torch

from hippo_torch import LegS, legs
from tests.support import FOUR_NUMBER, PATHS, array, assert_close, check_both_ways, expected, marked, uneven

MASK = torch.tensor([[0, 1, 1, 1, 0, 1, 1, 1], [1, 1, 1, 1, 1, 1, 1, 0]]).bool()
RESET = torch.tensor([[0] * 8, [0, 0, 0, 0, 1, 0, 0, 0]]).bool()


@pytest.fixture(
    params=marked([path for path in PATHS if path.method in FOUR_NUMBER], lambda path: not path.interpreted), ids=str
)
def path(request):
    return request.param


def slope_of_the_reference(x, cotangent, method, times, direction, mask=None, reset=None):
    """The derivative of ``(output * cotangent).sum()`` as `times` move along `direction`."""
    step, weights = 1e-6, array(cotangent)
    moved = (array(times) + sign * step * array(direction) for sign in (1, -1))
    ahead, behind = (expected(x, weights.shape[-1], method, weights.ndim > x.ndim, t, mask, reset) for t in moved)
    return ((ahead - behind) * weights).sum() / (2 * step)


def check_against_the_reference(c, x, method, times, mask=None, reset=None):
    cotangent, directions = torch.randn_like(c), torch.randn(4, *times.shape, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(c, times, cotangent)
    want = [slope_of_the_reference(x, cotangent, method, times, along, mask, reset) for along in directions]
    assert_close((directions * gradient).flatten(1).sum(1), np.array(want), 1e-6 if c.dtype == torch.float64 else 1e-4)


@pytest.mark.parametrize("kind", ["shared", "ragged"])
def test_they_are_the_references(path, sequences, kind):
    x, (mask, reset) = path.noise(2, 8, 2), (MASK, RESET) if kind == "ragged" else (None, None)
    times = uneven(*(8,) if kind == "shared" else (2, 8)).requires_grad_()
    c = path.layer(3, sequences)(x, times=times, mask=mask, reset=reset)
    check_against_the_reference(c, x, path.method, times, mask, reset)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize(("shape", "order"), [((1, 2200), 20), ((3, 300, 3), 33), ((35, 70), 7)])
@pytest.mark.slow
def test_across_tiles_and_stretches(sequences, dtype, shape, order):
    x, times = torch.randn(shape, dtype=dtype), uneven(shape[1]).requires_grad_()
    c = legs(x, order, "approx_bilinear", times=times, return_sequences=sequences)
    check_against_the_reference(c, x, "approx_bilinear", times)


@pytest.mark.parametrize("method", FOUR_NUMBER)
def test_gradcheck_through_chunks_and_steps(method, sequences):
    layer, x = LegS(3, method, return_sequences=sequences), torch.randn(2, 8, dtype=torch.float64, requires_grad=True)

    def streamed(x, times):
        _, state = layer(x[:, :3], times=times[:, :3], mask=MASK[:, :3], return_state=True)
        _, state = layer.step(x[:, 3], state, times[:, 3])
        return layer(x[:, 4:], state, times[:, 4:], mask=MASK[:, 4:], reset=RESET[:, 4:])

    assert torch.autograd.gradcheck(streamed, (x, uneven(2, 8).requires_grad_()))


def test_they_flow_through_a_slope_and_stop_at_detach():
    layer, x, times = LegS(3), torch.randn(5, dtype=torch.float64), uneven(5).requires_grad_()
    assert torch.autograd.gradcheck(lambda times: layer(x, times=times, initial_slope=2.0), times)
    state = layer(x[:3], times=times[:3], return_state=True)[1].detach()
    assert not torch.autograd.grad(layer(x[3:], state, times[3:]).sum(), times)[0][:3].any()


def test_a_step_of_zero_length_has_its_one_sided_derivative(path):
    x, times = path.noise(1, 6), torch.tensor([0, 0, 1, 2, 2, 3], dtype=torch.float64, requires_grad=True)
    c, later = path.layer(3, False)(x, times=times), np.arange(6) >= 4
    (gradient,) = torch.autograd.grad(c.sum(), times)
    assert gradient.isfinite().all()
    want = slope_of_the_reference(x, torch.ones_like(c), path.method, array(times) + 1e-6 * later, 0.5 * later)
    assert_close(gradient[4:].sum(), 2 * want, 1e-4)


@pytest.mark.slow
def test_under_compile_and_function_transforms():
    x, times = torch.randn(3, 6, dtype=torch.float64), uneven(3, 6).requires_grad_()

    def loss(times, x):
        return legs(x, 3, times=times).square().sum()

    (want,) = torch.autograd.grad(loss(times, x), times)
    assert_close(torch.autograd.grad(torch.compile(loss, fullgraph=True, dynamic=True)(times, x), times)[0], want)
    assert_close(torch.func.vmap(torch.func.grad(loss))(times, x), want)
    assert_close(torch.func.grad(lambda times: torch.func.vmap(loss)(times, x).sum())(times), want)


def test_backward_saves_no_states():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor.numel()), lambda _: None):
        legs(torch.ones(2, 50), 64, times=uneven(2, 50).requires_grad_())
    assert max(saved) == 100


def test_what_has_no_gradient_is_refused_by_name():
    x, times = torch.ones(3), torch.arange(3.0).requires_grad_()
    for method in "zoh", "foh":
        with pytest.raises(ValueError, match=f"method '{method}' has no gradients with respect to times"):
            legs(x, 3, method, times=times)
    with pytest.raises(ValueError, match="forward-mode gradients with respect to times"):
        torch.func.jvp(lambda t: legs(x, 3, times=t), (times,), (times,))
    (gradient,) = torch.autograd.grad(legs(x, 3, times=times).square().sum(), times, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.sum().backward()


@pytest.mark.parametrize("method", FOUR_NUMBER)
def test_without_numba_stock_operations_give_them(method, sequences, without_numba):
    x, times = torch.randn(2, 8, 2, dtype=torch.float64, requires_grad=True), uneven(2, 8).requires_grad_()
    c = legs(x, 3, method, times=times, mask=MASK, reset=RESET, return_sequences=sequences)
    check_against_the_reference(c, x, method, times, MASK, RESET)
    c = legs(x, 3, method, times=times, mask=MASK, reset=RESET, return_sequences=sequences)
    check_both_ways(c, x, method, times, MASK, RESET)
