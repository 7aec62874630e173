import warnings

import numpy as np
import pytest
import torch

from hippo_torch import LegS, legs, reconstruct, set_table_budget
from tests.support import METHODS, assert_close, expected

X = torch.ones(2, 5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: LegS(4, "tustin"), ValueError, "method must be one of " + ", ".join(METHODS)),
        (lambda: LegS(0), ValueError, "order must be at least 1"),
        (lambda: LegS(4097), ValueError, "order must be at most 4096"),
        (lambda: LegS(4.0), TypeError, "order must be an integer"),
        (lambda: LegS(True), TypeError, "order must be an integer"),
        (lambda: LegS(4, backend="cuda"), ValueError, "backend must be one of"),
        (lambda: legs(torch.tensor(1.0), 4), ValueError, "x must have a length axis"),
        (lambda: legs(X.cfloat(), 4), TypeError, "complex x is not supported"),
        (lambda: legs(X.numpy(), 4), TypeError, "x must be a torch.Tensor"),
        (lambda: legs(X.to_sparse(), 4), TypeError, "dense tensor"),
        (lambda: legs(X, 4, state=X), TypeError, "state must be a LegSState"),
        (lambda: legs(X, 4, times=[0, 1]), ValueError, r"times must have shape \(5,\) or \(2, 5\)"),
        (lambda: legs(X, 4, times="now"), TypeError, "times must be a tensor or an array"),
        (lambda: legs(X, 4, mask=X.cfloat()), TypeError, "mask must be boolean"),
        (lambda: legs(X, 4, mask=X.cumsum(1).long()), ValueError, "only 0 and 1, but has 2 in row 0, .* pass reset"),
        (lambda: legs(X, 4, mask=X.tril().log()), ValueError, "only 0 and 1, but has -inf .* mask == 0"),
        (lambda: legs(X, 4, reset=X.cumsum(1)), ValueError, "reset must hold only 0 and 1"),
        (lambda: legs(X, 4, reset=[True]), ValueError, r"reset must have shape \(2, 5\)"),
        (lambda: legs(X, 4, reset=X, initial_slope=1), ValueError, "cannot be used with reset"),
        (lambda: LegS(4).step(X, reset=[True] * 3), ValueError, "reset must be a scalar or have shape"),
        (lambda: legs(X, 4, mask=X.T.bool()), ValueError, r"mask must have shape \(2, 5\)"),
        (lambda: legs(X, 4, lengths=[1, 6]), ValueError, "lengths must lie between"),
        (lambda: legs(X, 4, lengths=[-1, 5]), ValueError, "lengths must lie between"),
        (lambda: legs(X, 4, lengths=[1.5, 2]), TypeError, "lengths must be integers"),
        (lambda: legs(X, 4, lengths=[1]), ValueError, r"lengths must have shape \(2,\)"),
        (lambda: legs(X, 4, initial_slope=[1, 2, 3]), ValueError, "initial_slope must broadcast"),
        (lambda: LegS(4).step(X, time=[1, 2, 3]), ValueError, "time must be a scalar"),
        (lambda: set_table_budget(-1), ValueError, "must not be negative"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
def test_integers_become_the_default_float(dtype):
    x = torch.tensor([[1, 0, 1, 1]], dtype=dtype)
    c = legs(x, np.int64(3))
    assert c.dtype == torch.float32
    assert_close(c, expected(x, 3, "bilinear"))


@pytest.mark.parametrize("shape", [(0, 5), (2, 0), (2, 5, 0), (0, 0, 3)])
def test_empty_input_gives_an_empty_result(path, sequences, shape):
    x = path.noise(*shape, grad=True)
    c = path.layer(4, sequences)(x)
    assert torch.equal(c, c.new_zeros((*shape, 4) if sequences else (shape[0], *shape[2:], 4)))
    assert torch.autograd.grad(c.sum(), x)[0].shape == shape


def test_forward_euler_warns_above_order_8():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        LegS(8, "forward_euler")
    with pytest.warns(RuntimeWarning, match="forward_euler at order 9 can grow"):
        LegS(9, "forward_euler")


@pytest.mark.filterwarnings("ignore:forward_euler at order")
@pytest.mark.parametrize(("dtype", "largest"), [(torch.float16, 8), (torch.float32, 52), (torch.float64, 405)])
def test_forward_euler_is_refused_where_it_would_overflow(dtype, largest):
    x = torch.rand(3, 900).to(dtype)
    assert legs(x, largest, "forward_euler").isfinite().all()
    with pytest.raises(ValueError, match=f"would overflow {dtype}"):
        legs(x, largest + 2, "forward_euler")


@pytest.mark.parametrize("backend", ["dense", "numba"])
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e37), (torch.float16, 1e4)])
def test_overflow_on_finite_input_is_announced(backend, dtype, scale):
    x = torch.tensor([1, -1] * 8, dtype=dtype) * scale
    with pytest.raises(OverflowError, match="on finite input"):
        legs(x, 8, "forward_euler", backend=backend)


@pytest.mark.parametrize("method", ["bilinear", "forward_euler"])
def test_a_reset_does_not_hide_an_overflow(method):
    x, reset = torch.tensor([3e38, -3e38] * 4 + [1, 1]), torch.arange(10) == 8
    with pytest.raises(OverflowError, match="on finite input"):
        legs(x, 8, method, reset=reset)
    x[0] = torch.nan
    assert legs(x, 8, method, reset=reset)[8:].isfinite().all()


@pytest.mark.parametrize("backend", ["auto", "dense"])
@pytest.mark.parametrize("method", ["bilinear", "foh"])
def test_the_callers_tensors_can_still_be_resized(method, backend, sequences):
    x, times, mask, reset = torch.randn(2, 5), torch.arange(5.0).double(), X.bool(), X == 0
    lengths, points = torch.tensor([5, 4]), torch.rand(3, dtype=torch.float64)
    layer = LegS(4, method, return_sequences=sequences, backend=backend)
    reconstruct(layer(x), points)
    layer(x, times=times, lengths=lengths, mask=mask, reset=reset)
    c = layer(x.clone().requires_grad_())
    c.backward(cotangent := torch.ones(c.shape))
    for tensor in x, times, mask, reset, lengths, points, cotangent:
        assert tensor.resize_(1000).shape == (1000,)


def test_warnings_point_at_the_users_line():
    with pytest.warns(RuntimeWarning) as caught:
        LegS(9, "forward_euler")(torch.ones(12), times=torch.tensor([*range(11), 1000]))
    assert any("a long step" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
