"""Padding and timestamps."""

import warnings

import numpy as np
import pytest
import torch

from hippo_torch import LegS, legs
from tests.support import FOUR_NUMBER, METHODS, assert_close, check_both_ways, expected, uneven

# Padding on the left, on the right, holes, and no real sample.
MASK = torch.tensor([[0, 0, 1, 1, 1], [1, 1, 1, 0, 0], [1, 0, 1, 0, 1], [0, 0, 0, 0, 0]]).bool()


def padded(x, mask):
    return x.masked_fill(~mask.to(x.device), torch.nan).requires_grad_()


@pytest.mark.parametrize("timed", [False, True])
def test_each_row_gets_what_it_would_alone(path, sequences, timed):
    x, times = padded(path.noise(4, 5), MASK), padded(uneven(4, 5), MASK).detach() if timed else None
    check_both_ways(path.layer(3, sequences)(x, times=times, mask=MASK), x, path.method, times, MASK)


def test_lengths_pad_on_the_right(path, sequences):
    lengths = torch.tensor([4, 1, 0])
    mask = torch.arange(4) < lengths[:, None]
    x = padded(path.noise(3, 4), mask)
    check_both_ways(path.layer(3, sequences)(x, lengths=lengths), x, path.method, mask=mask)


@pytest.mark.parametrize("timed", ["no", "shared", "each"])
@pytest.mark.parametrize("holes", [False, True])
def test_larger_ragged_streams_time_first(fast_path, sequences, timed, holes):
    layer, x = fast_path.layer(5, sequences, batch_first=False), fast_path.noise(19, 40, 2, grad=True)
    times = {"no": None, "shared": uneven(40), "each": uneven(19, 40)}[timed]
    mask, state, outputs = torch.rand(19, 40) < 0.7 if holes else None, None, []
    for part in slice(0, 2), slice(2, 25), slice(25, 40):
        stamps, real = (None if given is None else given[..., part].t() for given in (times, mask))
        c, state = layer(x[:, part].transpose(0, 1), state, stamps, mask=real, return_state=True)
        outputs.append(c)
    check_both_ways(torch.cat(outputs).transpose(0, 1) if sequences else c, x, fast_path.method, times, mask)


def test_lengths_and_mask_combine():
    x = torch.randn(4, 5)
    assert_close(legs(x, 3, mask=MASK, lengths=[4] * 4), expected(x, 3, "bilinear", mask=MASK & (torch.arange(5) < 4)))


def check_nan_spreads_only_forwards(path, sequences, shape, place):
    x = path.noise(*shape)
    want = expected(x, 3, path.method)
    x[1, place] = torch.nan
    c = path.layer(3, sequences)(x)
    assert_close(c[::2], want[::2] if sequences else want[::2, -1])
    assert (c[1, place + 1 :] if sequences else c[1]).isnan().any(-1).all()
    if sequences:
        assert_close(c[1, :place], want[1, :place])


def test_a_real_nan_spoils_one_row_from_there_on(path, sequences):
    check_nan_spreads_only_forwards(path, sequences, (2, 5), 2)


@pytest.mark.parametrize("batch", [3, 33])
def test_a_real_nan_stays_out_of_earlier_chunks_and_other_lanes(fast_path, sequences, batch):
    check_nan_spreads_only_forwards(fast_path, sequences, (batch, 200), 101)


@pytest.mark.parametrize("shape", [(5,), (2, 5)], ids=["shared", "each"])
def test_shifting_and_scaling_times_changes_nothing(path, sequences, shape):
    x, times = path.noise(2, 5, grad=True), uneven(*shape)
    check_both_ways(path.layer(3, sequences)(x, times=1e-3 * times - 7), x, path.method, times)


def test_even_times_equal_none(path, sequences):
    x = path.noise(2, 5)
    assert_close(path.layer(3, sequences)(x, times=3 + 0.25 * np.arange(5)), expected(x, 3, path.method, sequences))


@pytest.mark.parametrize("start", [1_790_000_000 * 10**9, 1_790_000_000.0], ids=["nanoseconds", "seconds"])
def test_unix_time_keeps_its_precision(path, sequences, start):
    x, ticks = path.noise(1, 5, dtype=torch.float32), np.array([0, 1, 3, 4, 9])
    times = start + (ticks if isinstance(start, int) else ticks / 2**20)
    layer, want = path.layer(3, sequences), expected(x, 3, path.method, times=ticks)
    c, state = layer(x[:, :4], times=times[:4].tolist(), return_state=True)
    assert_close(c, want[:, :4] if sequences else want[:, 3])
    assert_close(layer.step(x[:, 4], state, times[4].item())[0], want[:, 4])


def test_a_repeated_stamp_is_a_step_of_zero_length(path, sequences):
    x, times = path.noise(2, 6, grad=True), torch.tensor([[0, 0, 1, 2, 2, 3], [5, 6, 6, 6, 8, 8]])
    check_both_ways(path.layer(3, sequences)(x, times=times), x, path.method, times)


@pytest.mark.parametrize("method", ["zoh", "foh"])
def test_holds_stand_long_gaps(method, sequences):
    x, times = torch.randn(2, 6, dtype=torch.float64), torch.tensor([0, 1e-3, 2e-3, 50, 50.5, 1e4], dtype=torch.float64)
    c = legs(x, 16, method, times=times, return_sequences=sequences)
    assert_close(c, expected(x, 16, method, sequences, times))


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        (0.5, r"times must not decrease, but times\[1, 2\] = 0.5"),
        (torch.nan, r"times must be finite, but times\[1, 2\]"),
        (torch.inf, r"times must be finite, but times\[1, 2\]"),
    ],
)
def test_bad_stamps_are_refused_with_their_position(path, sequences, stamp, message):
    with pytest.raises(ValueError, match=message):
        path.layer(3, sequences)(path.noise(2, 3), times=[[0, 1, 2], [0, 1, stamp]])


def test_a_stream_keeps_its_kind_of_clock():
    layer, x = LegS(3), torch.ones(2)
    timed, even = (layer(x, times=times, return_state=True)[1] for times in ([1, 5], None))
    dated = layer(x, times=np.array([1, 5], "M8[ns]"), return_state=True)[1]
    for state, times, message in [
        (timed, [4, 6], "must not decrease"),
        (timed, None, "began with times, and must go on with them"),
        (even, [6, 7], "began without times, and must go on without them"),
        (dated, [6, 7], "began with dates as times, and cannot go on with numbers"),
        (dated, np.array([6, 7], "m8[ns]"), "cannot go on with durations"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(x, state, times)
        with pytest.raises(ValueError, match=message):
            layer.step(x[0], state, None if times is None else times[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64], ids=str)
def test_a_mask_may_be_zeros_and_ones_of_any_type(dtype):
    x = torch.randn(4, 5)
    assert torch.equal(legs(x, 3, mask=MASK.to(dtype)), legs(x, 3, mask=MASK))


def warns_of(match, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        legs(*arguments, **options)
    return any(match in str(warning.message) for warning in caught)


def test_every_row_that_a_long_step_throws_off_is_warned_of():
    random = np.random.default_rng(0)
    times = random.exponential(size=(256, 1000)).cumsum(1)
    times[:20, 500:] += np.geomspace(3, 3000, 20)[:, None]  # later gaps too
    x = torch.from_numpy(np.sin(times / 40) + 0.1 * random.normal(size=times.shape))
    got, exact = (legs(x, 64, method, times=times, return_sequences=False) for method in ("bilinear", "foh"))
    far = (got - exact).norm(dim=1) > 0.1 * exact.norm(dim=1)
    warned = torch.tensor([warns_of("long step", *row[:1], 64, times=row[1]) for row in zip(x, times, strict=True)])
    assert far[:20].any()
    assert far[20:].any()
    assert warned[far].all()
    assert warned.float().mean() < 0.5  # and most rows stay quiet


def test_steps_that_grow_bit_by_bit_from_a_short_first_one_are_warned_of():
    times = np.cumsum([0, 0.035, 0.244, 0.578, 1.298, *[1.0] * 20])
    assert warns_of("long step", torch.ones(len(times)), 48, times=times)
    assert not warns_of("long step", torch.ones(len(times) - 1), 48, times=times[1:])


@pytest.mark.parametrize("method", METHODS)
def test_a_long_step_is_named_for_the_four_number_schemes_only(method):
    x, times = torch.ones(2, 4), [[0, 1, 2, 3], [0, 1, 2, 90]]
    assert warns_of("ends at times[1, 3], after", x, 4, method, times=times) == (method in FOUR_NUMBER)
    assert not warns_of("long step", torch.ones(256, 500), 8, method, times=uneven(256, 500))


@pytest.mark.slow
def test_a_long_step_is_found_in_a_stream_and_in_a_compiled_graph():
    layer, x = LegS(4), torch.ones(3)
    with pytest.warns(RuntimeWarning, match="use method='foh'"):
        layer.step(x[0], layer(x, times=[0, 1, 2], return_state=True)[1], 90)
    with pytest.warns(RuntimeWarning, match="use method='foh'"):
        torch.compile(layer, fullgraph=True, backend="aot_eager")(x, times=torch.tensor([0, 1, 90]))


@pytest.mark.parametrize(
    ("times", "coarse"),
    [
        (torch.tensor([1.79e9 + k for k in range(60)]), True),
        (torch.tensor([1.79e9 + 50 * k for k in range(60)]), True),
        (torch.tensor([1.79e9, 1.79e9 + 1]), True),
        (torch.arange(4000, 4060).half(), True),
        (1.79e18 + torch.arange(60, dtype=torch.float64), True),
        (1.79e9 + torch.arange(60, dtype=torch.float64), False),
        (torch.tensor([1.79e9 + 3600 * k for k in range(60)]), False),
        (torch.linspace(0, 1, 100_000), False),
        (torch.tensor([5.0, 5.0]), False),
    ],
)
def test_stamps_too_coarse_for_their_spacing_are_warned_of(times, coarse):
    assert warns_of(f"times in {times.dtype} are too coarse", torch.ones(len(times)), 2, "foh", times=times) == coarse
