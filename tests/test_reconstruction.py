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


def test_it_compiles():
    c = torch.randn(2, 5)
    assert_close(torch.compile(reconstruct, fullgraph=True, backend="aot_eager")(c, 7), reconstruct(c, 7))
