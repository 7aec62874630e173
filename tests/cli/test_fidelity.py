import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose

from hippo_torch import reference
from hippo_torch._cli import fidelity
from hippo_torch._cli.recordings import Recording


def alone(signal, **fields):
    return Recording(["signal"], signal[:, None], **fields)


@pytest.mark.parametrize("length", [500, 20_000])  # evaluated at each sample, and through the spline
def test_the_curve_and_its_error_match_the_reference(length):
    signal = 3 + np.random.default_rng(0).normal(size=length).cumsum()
    coefficients = reference.recurrence(signal[:, None], 24, "bilinear")[-1, 0]
    curve = legendre.legval(np.linspace(-1, 1, length), coefficients * np.sqrt(2 * np.arange(24) + 1))
    fit = fidelity.fit(alone(signal), 24, "bilinear")
    assert_allclose(fit.rebuilt[:, 0], curve, rtol=0, atol=1e-8)
    assert_allclose(fit.errors, np.sqrt(np.mean((curve - signal) ** 2)) / signal.std())


@pytest.mark.parametrize(("offset", "scale"), [(1e8, 1), (0, 1e300), (0, 1e-300)])
def test_the_error_ignores_offset_and_scale(offset, scale):
    sine = np.sin(np.linspace(0, 30, 500))
    wanted = fidelity.fit(alone(sine), 12, "bilinear").errors
    assert wanted > 0.5
    assert_allclose(fidelity.fit(alone(offset + scale * sine), 12, "bilinear").errors, wanted, rtol=1e-6)


def test_a_constant_is_rebuilt_exactly():
    fit = fidelity.fit(alone(np.full(50, 0.1)), 8, "bilinear")
    assert fit.errors[0] == 0
    assert (fit.rebuilt == 0.1).all()


@pytest.mark.parametrize("timed", [False, True])
def test_time_passes_in_a_gap_and_other_channels_keep_their_samples(timed):
    elapsed = np.arange(60) ** 2 if timed else np.arange(60)
    stamps = 1_790_000_000 * 10**9 + elapsed if timed else None
    line, noise = elapsed.astype(float), np.random.default_rng(0).normal(size=60)
    line[:3] = line[10:30] = np.nan
    recording = Recording(["line", "noise"], np.stack([line, noise], 1), stamps)
    assert fidelity.default_method(recording) == "foh"
    fit = fidelity.fit(recording, 4, "foh")
    assert_allclose(fit.rebuilt[:, 0], line)
    assert_allclose(fit.rebuilt[:, 1:], fidelity.fit(alone(noise, stamps=stamps), 4, "foh").rebuilt)


@pytest.mark.parametrize("cycles", [3, 20, 100])
def test_the_needed_order_is_enough_and_not_lavish(cycles):
    tone = alone(np.sin(np.linspace(0, 2 * np.pi * cycles, 4000)))
    order = fidelity.needed_order(tone, 0)
    assert fidelity.fit(tone, order, "foh").errors[0] < 0.25
    assert fidelity.fit(tone, order // 2, "foh").errors[0] > 0.5
