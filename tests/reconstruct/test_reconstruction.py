import numpy as np
import pytest
import torch
from numpy.polynomial import legendre

from hippo_torch import legs, reconstruct
from tests.support import assert_close


@pytest.mark.parametrize("order", [1, 2, 300])
def test_it_evaluates_the_legendre_series(order, device):
    c, positions = torch.randn(2, 3, order), [0.0, 0.123, 1.0]
    scaled = c.double().numpy() * np.sqrt(2 * np.arange(order) + 1)
    want = legendre.legval(2 * np.array(positions) - 1, np.moveaxis(scaled, -1, 0))
    assert_close(reconstruct(c.to(device), positions), want)


def test_it_recovers_a_smooth_signal():
    x = torch.sin(9 * torch.linspace(0, 1, 4001, dtype=torch.float64))
    assert_close(reconstruct(legs(x, 24, "foh")[-1], 4001), x, 1e-6)


def test_it_is_differentiable():
    c, positions = torch.randn(2, 4, dtype=torch.float64), torch.tensor([0.2, 0.7], dtype=torch.float64)
    assert torch.autograd.gradcheck(reconstruct, (c.requires_grad_(), positions.requires_grad_()))


@pytest.mark.parametrize("points", [[0.5, 1.5], [float("nan")], -1, 0.5, [[0.5]]], ids=str)
def test_bad_points_are_refused(points):
    with pytest.raises(ValueError, match="points must"):
        reconstruct(torch.ones(3), points)


@pytest.mark.slow
def test_it_compiles():
    c = torch.randn(2, 5)
    assert_close(torch.compile(reconstruct, fullgraph=True, backend="aot_eager")(c, 7), reconstruct(c, 7))


def test_positions_have_every_kind_of_derivative():
    c, positions = torch.randn(2, 7, dtype=torch.float64), torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)
    inputs = c.requires_grad_(), positions.requires_grad_()
    assert torch.autograd.gradcheck(reconstruct, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(reconstruct, inputs, check_fwd_over_rev=True)
    each = torch.stack([positions, positions / 2])
    assert_close(torch.func.vmap(reconstruct)(c, each), torch.stack(list(map(reconstruct, c, each))))
    assert_close(torch.func.vmap(reconstruct, (0, None))(c, positions), reconstruct(c, positions))


def test_many_points_and_their_gradient():
    c, cotangent = torch.randn(300, dtype=torch.float64, requires_grad=True), torch.randn(3001, dtype=torch.float64)
    basis = legendre.legvander(np.linspace(-1, 1, 3001), 299) * np.sqrt(2 * np.arange(300) + 1)
    assert_close(reconstruct(c, 3001), basis @ c.detach().numpy())
    assert_close(torch.autograd.grad(reconstruct(c, 3001), c, cotangent)[0], cotangent.numpy() @ basis)


def test_neither_autocast_nor_tf32_costs_accuracy(tf32):
    c = torch.randn(4, 64, requires_grad=True)
    want = reconstruct(c.double(), 100)
    with torch.autocast("cpu"):
        got = reconstruct(c, 100)
        assert_close(*(torch.autograd.grad(values.square().sum(), c)[0] for values in (got, want)))
    assert_close(got, want)
