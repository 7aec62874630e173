import convergence
import mpmath
import numpy as np
import pytest

from tests.support import METHODS, assert_close

SECOND_ORDER = ("bilinear", "foh")


def orders(name):
    curves = convergence.errors(convergence.SIGNALS[name])
    return {method: convergence.fitted_order(curve) for method, curve in curves.items()}


@pytest.mark.parametrize(
    ("name", "best"), [("2 t^3 exp(-t)", 2), ("three sines", 2), ("t^3", 2), ("sqrt(t)", 1.5), ("a step", 1)]
)
def test_orders_are_those_of_theorem_3(name, best):
    assert orders(name) == pytest.approx(
        {method: best if method in SECOND_ORDER else 1 for method in METHODS}, abs=0.05
    )


def test_a_parabola_shows_that_first_order_is_tight():
    found = orders("t^2")
    assert all(found[method] == pytest.approx(1, abs=0.05) for method in METHODS if method not in SECOND_ORDER)


def test_the_oscillating_input_converges_more_slowly():
    for curve in convergence.errors(convergence.SIGNALS["t^(1/20) sin(1/t)"]).values():
        assert curve[-1] < curve[0] / 100
        assert 0.5 < convergence.fitted_order(curve) < 0.95


@pytest.mark.slow
def test_its_exact_value_is_confirmed_along_the_real_axis():
    def coefficient(n):
        def integrand(u):
            return u**-2.05 * mpmath.sin(u) * mpmath.legendre(n, 1 / u - 1)

        head = mpmath.quad(integrand, mpmath.linspace(0.5, mpmath.pi, 6))
        return float(head + mpmath.quadosc(integrand, [mpmath.pi, mpmath.inf], omega=1)) * np.sqrt(2 * n + 1) / 2

    assert_close(convergence.oscillating_projection(), [coefficient(n) for n in range(8)], 1e-11)


@pytest.mark.slow
def test_the_script_prints_orders_and_draws(tmp_path, capsys):
    convergence.main(["--output", str(tmp_path / "figure.png")])
    assert capsys.readouterr().out.splitlines()[1].split()[-6:] == ["1.00", "1.00", "2.00", "1.00", "1.00", "2.00"]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
