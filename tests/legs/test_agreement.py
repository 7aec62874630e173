"""Every backend against the reference."""

import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hippo_torch import legs, reference
from tests.support import METHODS, array, assert_close, check_both_ways, expected, uneven

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["float64", "float32"])


@DTYPES
@pytest.mark.parametrize(("shape", "order"), [((1, 1), 3), ((2, 2), 1), ((2, 3, 2), 2), ((1, 9), 5)])
def test_tiny_sizes(every_path, sequences, dtype, shape, order):
    x = every_path.noise(*shape, dtype=dtype, grad=True)
    check_both_ways(every_path.layer(order, sequences)(x), x, every_path.method)


@DTYPES
@pytest.mark.parametrize(
    ("shape", "order"), [((1, 301), 33), ((3, 70, 1), 64), ((37, 19), 7), ((5, 41, 2, 7), 17), ((67, 2), 9)]
)
def test_sizes_that_fill_no_tile(fast_path, sequences, dtype, shape, order):
    order = min(order, 5) if fast_path.method == "forward_euler" else order
    x = fast_path.noise(*shape, dtype=dtype, grad=True)
    check_both_ways(fast_path.layer(order, sequences)(x), x, fast_path.method)


@functools.cache
def high_order_case(method):
    x = torch.randn(17, 6, generator=torch.Generator().manual_seed(0))
    return x, expected(x, 1024, method)


@pytest.mark.slow
@DTYPES
def test_order_1024(fast_path, sequences, dtype):
    if fast_path.method == "forward_euler" or dtype == torch.float64 != fast_path.widest:
        pytest.skip("beyond the range of the dtype")
    x, want = high_order_case(fast_path.method)
    for rows in 1, 17:
        got = fast_path.layer(1024, sequences)(x[:rows].to(fast_path.device, dtype))
        assert_close(got, want[:rows] if sequences else want[:rows, -1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bilinear", "foh"])
def test_the_largest_order_opens_with_the_lower_ones(method):
    x = torch.randn(2, 50, dtype=torch.float64)
    assert_close(legs(x, 4096, method, return_sequences=False)[:, :64], expected(x, 64, method, False))


def test_time_first_gives_the_same_numbers(path, sequences):
    x = path.noise(2, 4, 2, grad=True)
    c = path.layer(3, sequences, batch_first=False)(x.transpose(0, 1).contiguous())
    assert c.is_contiguous()
    check_both_ways(c.transpose(0, 1) if sequences else c, x, path.method)


def test_strided_and_expanded_input(path, sequences):
    layer, x = path.layer(3, sequences), path.noise(8, 2, grad=True)
    for view in x.T[:, ::2], x[:4, 0].expand(2, 4), x[:2, :1].expand(2, 3), x.T.flip(1)[:, 5:]:
        check_both_ways(layer(view), view, path.method)


def test_an_expanded_cotangent(path, sequences):
    x = path.noise(2, 4, grad=True)
    c = path.layer(3, sequences)(x)
    dense = torch.autograd.grad(c, x, torch.ones_like(c), retain_graph=True)[0]
    assert_close(torch.autograd.grad(c.sum(), x)[0], dense)


def test_first_and_second_gradients(path, sequences):
    layer, x = path.layer(3, sequences), path.noise(1, 4, dtype=torch.float64, grad=True)

    def resumed(x):
        return layer(x[:, 2:], layer(x[:, :2], return_state=True)[1]).square()

    for function in layer, resumed:
        assert torch.autograd.gradcheck(function, x, check_forward_ad=True, fast_mode=path.interpreted)
    assert torch.autograd.gradgradcheck(resumed, x, fast_mode=True)


@pytest.mark.parametrize("timed", [False, True])
def test_initial_slope(path, sequences, timed):
    layer, x, slope = path.layer(3, sequences), path.noise(2, 4), path.noise(2)
    times = uneven(4) if timed else None
    if path.method not in ("forward_euler", "bilinear"):
        with pytest.raises(ValueError, match="initial_slope applies to forward_euler and bilinear"):
            layer(x, initial_slope=slope)
        return
    want = reference.recurrence(array(x.T), 3, path.method, times, initial_slope=array(slope)).swapaxes(0, 1)
    assert_close(layer(x, times=times, initial_slope=slope), want if sequences else want[:, -1])
    head, tail = (None, None) if times is None else (times[:1], times[1:])
    _, state = layer(x[:, :1], times=head, initial_slope=slope, return_state=True)
    assert_close(layer(x[:, 1:], state, tail), want[:, 1:] if sequences else want[:, -1])
    if x.dtype == torch.float64:
        slope.requires_grad_()
        assert torch.autograd.gradcheck(lambda s: layer(x, times=times, initial_slope=s), slope, fast_mode=True)


@pytest.mark.parametrize("size", [0, 20_000])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_dense_works_block_by_block_beyond_its_budget(method, sequences, device, budget, size):
    budget(size)
    x = torch.randn(3, 200, device=device, requires_grad=True)
    order = 4 if method == "forward_euler" else 12
    check_both_ways(legs(x, order, method, backend="dense", return_sequences=sequences), x, method)


CASES = {"batch": st.integers(1, 40), "length": st.integers(1, 60), "order": st.integers(1, 6)}


@given(**CASES, weight=st.floats(-3, 3))
def test_linearity(fast_path, sequences, batch, length, order, weight):
    layer, (x, y) = fast_path.layer(order, sequences), fast_path.noise(2, batch, length)
    assert_close(layer(x + weight * y), layer(x) + weight * layer(y))


@given(**CASES, data=st.data())
def test_causality(fast_path, batch, length, order, data):
    x, seen = fast_path.noise(batch, length), data.draw(st.integers(1, length))
    assert_close(fast_path.layer(order)(x)[:, :seen], fast_path.layer(order)(x[:, :seen]))


@given(**CASES)
def test_a_lower_order_is_a_prefix(fast_path, sequences, batch, length, order):
    x = fast_path.noise(batch, length)
    assert_close(fast_path.layer(8, sequences)(x)[..., :order], fast_path.layer(order, sequences)(x))


@given(**CASES, data=st.data())
def test_sequences_do_not_affect_each_other(fast_path, sequences, batch, length, order, data):
    layer, x = fast_path.layer(order, sequences), fast_path.noise(batch, length)
    row = data.draw(st.integers(0, batch - 1))
    assert_close(layer(x)[row], layer(x[row]))
