import numpy as np
import pytest
import torch

from hippo_torch import LegS, legs, legs_matrices, quadrature_weights, table_memory
from tests.support import METHODS, assert_close, expected, held_tables, python


def test_matrices_are_those_of_the_paper():
    A, B = legs_matrices(3, torch.float64)
    assert_close(B, np.sqrt([1, 3, 5]))
    assert_close(A, np.sqrt([[1, 0, 0], [3, 4, 0], [5, 15, 9]]))


@pytest.mark.parametrize("method", METHODS)
def test_transitions_run_the_recurrence(method):
    f = torch.randn(12, dtype=torch.float64)
    matrix, left, right = LegS(6, method).transitions(11, torch.float64)
    states = [f[0] * torch.eye(6, dtype=torch.float64)[0]]
    for k in range(11):
        states.append(matrix[k] @ states[k] + left[k] * f[k] + right[k] * f[k + 1])
    assert_close(torch.stack(states), expected(f[None], 6, method)[0])


@pytest.mark.parametrize("method", METHODS)
def test_transitions_are_rounded_once(method, device):
    layer = LegS(6, method)
    for narrow, wide in zip(layer.transitions(9, device=device), layer.transitions(9, torch.float64), strict=True):
        assert torch.equal(narrow, wide.float().to(device))


@pytest.mark.parametrize("length", [1, 2, 40])
@pytest.mark.parametrize("method", METHODS)
def test_weights_give_the_last_state(method, length):
    assert_close(quadrature_weights(length, 7, method, torch.float64), expected(np.eye(length), 7, method, False))


def test_precompute_leaves_nothing_to_build(fast_path, sequences, budget):
    layer = fast_path.layer(8, sequences)
    layer.precompute(100, device=fast_path.device)
    held = {key: id(entry) for key, entry in held_tables().items()}
    layer(fast_path.noise(20, 100, dtype=torch.float32))
    assert {key: id(entry) for key, entry in held_tables().items()} == held


def test_a_path_that_needs_no_table_builds_none(budget):
    legs(torch.ones(40, 100), 16)
    assert table_memory().held == 0
    legs(torch.ones(40, 100), 16, backend="dense")
    assert table_memory().held > 0


@pytest.mark.parametrize("method", ["bilinear", "foh"])
def test_shorter_lengths_reuse_the_tables(method, budget):
    layer = LegS(8, method, backend="dense")
    layer.precompute(256)
    held = table_memory().held
    for length in range(130, 256, 7):
        x = torch.randn(2, length)
        assert_close(layer(x), expected(x, 8, method))
    assert table_memory().held == held


@pytest.mark.slow
def test_new_lengths_never_pass_the_budget(sequences, budget):
    budget(200_000)
    for length in range(10, 700, 23):
        legs(torch.ones(16, length), 16, "foh", return_sequences=sequences, backend="dense")
        assert 0 < table_memory().held <= 200_000


@pytest.mark.slow
def test_precompute_loads_the_kernel():
    code = """
import torch, hippo_torch
from hippo_torch._numba.jit import compiled
for method in "bilinear", "foh":
    layer, before = hippo_torch.LegS(8, method), compiled.cache_info().misses
    layer.precompute(100)
    loaded = compiled.cache_info().misses
    layer(torch.ones(3, 100))
    print(loaded - before, compiled.cache_info().misses - loaded)
"""
    assert python("-c", code).split() == ["1", "0", "1", "0"]


@pytest.mark.parametrize(
    "request_",
    [
        lambda: LegS(4096).transitions(10**6),
        lambda: quadrature_weights(10**11, 4096),
        lambda: LegS(1024, "foh", backend="dense").precompute(10**6),
    ],
)
def test_a_table_that_cannot_fit_is_refused_with_its_size(request_):
    with pytest.raises(MemoryError, match=r"take [\d,.]+ GiB"):
        request_()
