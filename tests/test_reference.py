import math

import numpy as np
import pytest

from hippo_torch.reference import exact_projection, recurrence
from tests.support import METHODS, assert_close

X, TIMES = [1, 3, -2, 0.5, 4], [10, 11, 13, 13.5, 16]
# At order 3: state 1, the last state, and the last state with TIMES.
KNOWN = {
    "forward_euler": [[1, 0, 0], [0.5, -1.443375673, 5.590169944], [1.452380952, -5.237391728, -9.529908761]],
    "backward_euler": [[2, 0.577350269, 0], [1.3, 0.404145188, 0.670820393], [1.467647059, 0.607144013, 0.625580872]],
    "bilinear": [
        [1.666666667, 0.577350269, 0.149071198],
        [0.952380952, -0.148461498, 0.946698910],
        [1.568965517, 0.084318903, 0.917105365],
    ],
    "approx_bilinear": [
        [2.333333333, 1.154700538, 0.298142397],
        [1.333333333, 0.548482756, 1.515395852],
        [1.517624521, 1.001062518, 1.942849846],
    ],
    "zoh": [[1, 0, 0], [0.625, -0.703645641, 0.104815686], [1.208333333, -0.631476857, -0.187633019]],
    "foh": [[2, 0.577350269, 0], [1, 0, 1.152972551], [1.375, 0.396928310, 1.135503270]],
}
ERRORS = dict(zip(METHODS, [4.049e-4, 4.042e-4, 2.121e-7, 7.704e-4, 1.164e-3, 3.790e-7], strict=True))


def smooth(t):
    return 2 * t**3 * np.exp(-t)


def global_error(method, steps):
    last = recurrence(smooth(np.linspace(0, 2, steps + 1)), 8, method)[-1]
    return np.linalg.norm(last - exact_projection(smooth, 8, 2))


@pytest.mark.parametrize("method", METHODS)
def test_known_values(method):
    even, timed = recurrence(X, 3, method), recurrence(X, 3, method, TIMES)
    np.testing.assert_allclose([even[0], even[1], even[-1], timed[-1]], [[1, 0, 0], *KNOWN[method]], atol=1e-9, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_known_global_error(method):
    assert global_error(method, 1024) == pytest.approx(ERRORS[method], rel=3e-4)


@pytest.mark.parametrize("method", METHODS)
def test_orders_are_those_of_theorem_3(method):
    steps = [256, 512, 1024, 2048]
    slope = np.polyfit(np.log(steps), np.log([global_error(method, count) for count in steps]), 1)[0]
    assert -slope == pytest.approx(2 if method in ("bilinear", "foh") else 1, abs=0.05)


@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_holds_are_exact_on_their_own_signals(method):
    t, x = np.array(TIMES) - 10.0, np.array(X)

    def signal(s):
        return np.interp(s, t, x) if method == "foh" else x[np.searchsorted(t, s, side="right") - 1]

    exact = [exact_projection(signal, 12, end, jumps=t) for end in t]
    assert_close(recurrence(x, 12, method, TIMES), exact, 1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_constants_are_preserved(method):
    assert_close(recurrence([2.5] * 5, 4, method, TIMES), [[2.5, 0, 0, 0]] * 5, 1e-12)


@pytest.mark.parametrize("step", [1, 1e-3])
def test_local_error_of_approx_bilinear_does_not_vanish(step):
    slope = 3.0
    first = recurrence([0, slope * step], 1, "approx_bilinear")[1]
    assert (exact_projection(lambda t: slope * t, 1, step) - first)[0] / step == pytest.approx(-slope / 6)


@pytest.mark.parametrize("method", ["forward_euler", "bilinear"])
def test_initial_slope_is_exact_on_a_line(method):
    t = np.array(TIMES) - 10.0
    exact = [exact_projection(lambda s: 1 + 3 * s, 4, end) for end in t]
    assert_close(recurrence(1 + 3 * t, 4, method, TIMES, initial_slope=3), exact, 1e-12)


def test_projection_of_a_line_and_of_a_step():
    assert_close(exact_projection(lambda t: 1 + t, 3, 2), [2, 1 / math.sqrt(3), 0], 1e-13)
    assert_close(exact_projection(lambda t: float(t > 0.6), 2, 2, jumps=[0.6]), [0.7, 0.21 * math.sqrt(3)], 1e-13)


def test_projection_warns_when_it_misses_its_tolerance():
    with pytest.warns(RuntimeWarning, match="exact_projection reached"):
        exact_projection(lambda t: t**0.05 * np.sin(1 / t), 8, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: recurrence(X, 3, "euler"), "method must be one of"),
        (lambda: recurrence(X, 0), "order must be"),
        (lambda: recurrence(1.0, 3), "length axis"),
        (lambda: recurrence(X, 3, times=TIMES[::-1]), "do not decrease"),
        (lambda: exact_projection(np.sin, 3, -1), "not negative"),
        (lambda: exact_projection(lambda t: t * np.nan, 3, 1), "real and finite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
