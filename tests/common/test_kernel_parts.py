"""What the CPU kernels share: signatures from annotations, the exponential, and the panel product."""

import numpy as np
import pytest
import torch

from hippo_torch._numba import activations, jit, kinds, panels
from hippo_torch._numba.simd import LANES, pointer


def test_a_signature_spells_out_the_annotations():
    def loop(x: kinds.Floats2, c: kinds.ContiguousFloats2, job: tuple[int, float], work: kinds.Array) -> bool: ...

    spelled = kinds.signature(loop, np.dtype("f4"), work=kinds.ContiguousDoubles1)
    assert spelled == "b1(f4[:,:], f4[:,::1], Tuple([i8, f8]), f8[::1])"
    with pytest.raises(TypeError, match="a kernel cannot take or return"):
        kinds.signature(loop, np.dtype("f4"))


def _tanhs(values: kinds.ContiguousFloats1) -> None:
    for at in range(len(values)):
        values[at] = activations.tanh(values[at])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tanh_keeps_its_relative_accuracy_at_every_size(dtype):
    sizes = np.concatenate([np.geomspace(1e-30, 1e4, 5000), [0, np.inf, np.nan]])
    values = np.concatenate([sizes, -sizes]).astype(dtype)
    want = np.tanh(values.astype(np.float64))
    jit.kernel(_tanhs, values.dtype)(values)
    np.testing.assert_allclose(values, want, rtol=4 * np.finfo(dtype).eps)


def _multiply(
    target: kinds.ContiguousFloats1, left: kinds.ContiguousFloats2, matrix: kinds.ContiguousFloats3, columns: int
) -> None:
    panels.product(pointer(target, 0), pointer(left, 0), matrix, len(left), columns)


@pytest.mark.parametrize("rows", [1, 4, 5, 8, 11])
@pytest.mark.parametrize("columns", [1, LANES, LANES + 5])
def test_the_panel_product_is_right_and_keeps_within_its_room(rows, columns):
    left = torch.randn(rows, 7, dtype=torch.float64)
    matrix = torch.randn(7, columns, dtype=torch.float64)
    size = rows * columns
    target = np.full(size + 2 * LANES, np.nan)
    jit.kernel(_multiply, target.dtype)(target, left.numpy(), panels.in_panels(matrix).numpy(), columns)
    np.testing.assert_allclose(target[:size].reshape(rows, columns), left @ matrix, atol=1e-13)
    assert np.isnan(target[size + LANES :]).all()
