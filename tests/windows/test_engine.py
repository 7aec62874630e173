"""The numbers of `LegT`, `FouT` and `LagT`, on the kernel and on matrix products alone."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hippo_torch import FouT, LagT, LegT, table_memory
from hippo_torch._common import kernels
from hippo_torch._common.kernels import KernelError
from hippo_torch._windows import engine, system
from hippo_torch._windows.system import System
from tests.support import assert_close
from tests.windows_support import KINDS, SCIPY_NAMES, expected, expected_gradient, step_matrices

each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(params=["kernel", "products"])
def filler(request, monkeypatch):
    if request.param == "products":
        monkeypatch.setattr(engine, "_kernel", lambda system, dtype: None)
    else:
        assert engine._filler(LegT(4, 8)._system, torch.ones(1)) is not engine.stepwise


def check_both_ways(layer, x, **marks):
    output = layer(x.requires_grad_(), **marks)
    assert_close(output, expected(layer, x, **marks))
    cotangent = torch.randn_like(output)
    assert_close(torch.autograd.grad(output, x, cotangent)[0], expected_gradient(layer, x, cotangent, **marks))


@pytest.mark.parametrize(
    ("layer", "last"),
    [
        (LegT(3, 5), [1.10629, 0.82822, 0.80227]),
        (LagT(3, 5), [1.08708, 0.73439, 0.50831]),
        (FouT(4, 5), [1.52609, 0, 1.32401, -0.03837]),
    ],
)
def test_the_numbers_are_those_of_s4(layer, last):
    assert_close(layer(torch.tensor([1, 3, -2, 0.5, 4]))[-1], last, 1e-5)


@each_kind
@pytest.mark.parametrize("method", SCIPY_NAMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_gradients(kind, method, dtype, sequences, filler, device):
    if device == "mps" and dtype == torch.float64:
        pytest.skip("this device has no float64")
    layer = kind(10, 500 if method == "forward_euler" else 37.5, method, return_sequences=sequences)
    check_both_ways(layer, torch.randn(2, 203, 3, dtype=dtype).to(device))


@pytest.mark.parametrize("order", [1, 2, 7, 8, 17])
@pytest.mark.parametrize("length", [1, 2, 32, 64, 65, 128])
def test_the_edges_of_vectors_and_chunks(order, length, filler):
    check_both_ways(LegT(order, 20), torch.randn(5, length, 7, dtype=torch.float64))


@each_kind
@pytest.mark.parametrize("samples", [10, 96, 720, 1e5])
def test_float32_holds_at_a_high_order(kind, samples, filler):
    layer, x = kind(256, samples), torch.randn(2, 720) + torch.tensor([[0], [3]])
    assert_close(layer(x), expected(layer, x))


@each_kind
@pytest.mark.parametrize("samples", [0.3, 1])
def test_a_window_may_be_shorter_than_the_order(kind, samples):
    check_both_ways(kind(12, samples), torch.randn(2, 150))


@given(
    st.sampled_from(KINDS), st.integers(1, 300), st.sampled_from([None, 0.05, 0.9]), st.sampled_from([None, 0.01, 0.4])
)
def test_holes_and_resets(sequences, filler, kind, length, real, resets):
    torch.manual_seed(length)
    mask, reset = (None if share is None else torch.rand(3, length) < share for share in (real, resets))
    layer = kind(6, 90, return_sequences=sequences)
    check_both_ways(layer, torch.randn(3, length, 2, dtype=torch.float64), mask=mask, reset=reset)


@pytest.mark.parametrize("marked", [False, True])
def test_blocks_and_pieces_join_up(marked, sequences, filler, monkeypatch):
    monkeypatch.setattr(engine, "BLOCK", 3200)
    layer, x = LegT(6, 3000, return_sequences=sequences), torch.randn(2, 6500, dtype=torch.float64, requires_grad=True)
    marks = (
        {"mask": torch.rand(2, 6500) < 0.8, "reset": torch.arange(6500) == torch.tensor([[900], [4000]])}
        if marked
        else {}
    )
    output, probe = layer(x, **marks), torch.randn_like(x)
    assert_close(output, expected(layer, x, **marks))
    cotangent = torch.randn_like(output)
    along_probe = (torch.autograd.grad(output, x, cotangent)[0] * probe).sum()
    assert_close(along_probe, (expected(layer, probe, **marks) * cotangent.numpy()).sum())


@each_kind
@pytest.mark.parametrize(("window", "method"), [(100, "bilinear"), (1e5, "bilinear"), (1e5, "zoh")])
def test_float32_holds_after_a_million_samples(kind, window, method):
    layer, x = kind(16, window, method), torch.randn(10**6) + torch.linspace(0, 40, 10**6).sin()
    matrix, drive = step_matrices(layer)
    weights = np.stack([np.linalg.matrix_power(matrix, age) @ drive for age in range(999, -1, -1)])
    leap, c, wanted = np.linalg.matrix_power(matrix, 1000), np.zeros(16), []
    for added in x.double().numpy().reshape(-1, 1000) @ weights:
        wanted.append(c := leap @ c + added)
    assert_close(layer(x)[999::1000], np.stack(wanted))
    assert_close(kind(16, window, method, return_sequences=False)(x), c)


def test_single_steps_do_not_stall_in_a_long_window():
    # Each of these changes is too small to move a float32 coefficient.
    layer, x = LegT(4, 1e5), torch.ones(1, 10**6)
    state = layer(x, return_state=True)[1]
    exact, sample = state.to(torch.float64), torch.tensor([1.002])
    for _ in range(3000):
        c, state = layer.step(sample, state)
    assert_close(c, layer(sample.double().expand(1, 3000), exact)[:, -1], 1e-6)


def test_a_large_past_is_forgotten(sequences):
    layer, x = LegT(8, 20, return_sequences=sequences), torch.randn(1, 400)
    x[:, :10] *= 1e8
    output = layer(x[:, 10:], layer(x[:, :10], return_state=True)[1])
    assert_close(output.reshape(-1, 8)[-1], expected(layer, x).reshape(-1, 8)[-1])


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("masked", [False, True])
def test_nan_spoils_its_own_sequence_up_to_a_reset(poison, masked, filler):
    layer, clean = LegT(8, 50), torch.randn(2, 400, 2)
    marks = {
        "reset": (torch.arange(400) == 270).expand(2, -1),
        "mask": (torch.arange(400) % 7 > 0).expand(2, -1) if masked else None,
    }
    x, spoiled = clean.clone(), torch.zeros(2, 400, 2, dtype=torch.bool)
    x[0, 100, 1], spoiled[0, 100:270, 1] = poison, True
    if masked:
        x[~marks["mask"]] = poison
    output, state = layer(x.requires_grad_(), **marks, return_state=True)
    wanted = expected(layer, clean, **marks)
    assert torch.equal(~output.isfinite().all(-1), spoiled)
    assert_close(output[~spoiled], wanted[~spoiled.numpy()])
    assert_close(state.coefficients, wanted[:, -1])

    cotangent, reached = torch.ones_like(output), torch.zeros_like(spoiled)
    cotangent[1, 349, 0], reached[1, 270:350, 0] = poison, True
    if masked:
        reached[~marks["mask"]] = False
    assert torch.equal(~torch.autograd.grad(output, x, cotangent)[0].isfinite(), reached)


def test_tables_do_not_grow_with_the_length(budget):
    layer, held = LagT(8, 100, return_sequences=False), []
    for length in 10**5, 10**6, 17:
        layer(torch.randn(length))
        held.append(table_memory().held)
    assert 0 < held[0] == held[1] == held[2]


def test_threads_share_the_work_without_changing_it(monkeypatch):
    layer, x = FouT(64, 100), torch.randn(50, 500, requires_grad=True)
    results = []
    for threads in 1, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        output = layer(x)
        results.append((output, *torch.autograd.grad(output, x, output)))
    assert all(torch.equal(*pair) for pair in zip(*results, strict=True))


def test_a_broken_numba_is_warned_of_and_passed_over(monkeypatch):
    def fail(system, dtype):
        raise KernelError("numba", "cannot compile")

    monkeypatch.setattr(engine, "_kernel", fail)
    monkeypatch.setattr(kernels, "works", {})
    layer, x = LegT(5, 12.25), torch.randn(2, 70)
    with pytest.warns(RuntimeWarning, match="cannot compile"):
        assert_close(layer(x), expected(layer, x))


@pytest.mark.parametrize("order", [2, 8, 24])
def test_forward_euler_is_refused_as_exact_singular_values_would_have_it(order, monkeypatch):
    systems = [
        System(measure, order, step, "forward_euler")
        for measure in ("legt", "lagt", "fourier")
        for step in np.geomspace(1e-6, 1, 13)
    ]
    verdicts = list(map(system.stable.__wrapped__, systems))
    monkeypatch.setattr(system, "_magnification", lambda matrix: np.linalg.norm(matrix, 2))
    assert verdicts == list(map(system.stable.__wrapped__, systems))
    assert set(verdicts) == {False, True}
