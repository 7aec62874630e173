"""The conversions between a `Clock` and the two types that stand in for it."""

import pytest
import torch

from hippo_torch._time.clock import Clock, EvenClock, as_tensors, in_rows, simplest, stored


def counts(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(("shape", "rows"), [((), 1), ((1,), 1), ((3,), 3), ((3, 2), 6), ((1, 2, 2), 4)])
def test_a_clock_has_one_axis_of_rows_whatever_shape_it_was_stored_in(shape, rows):
    held = stored(Clock(counts(5), torch.tensor([[2, 9]]), counts(7), "numbers"), shape)
    assert (held.counts.shape, held.span.shape, held.elapsed.shape) == (shape, (*shape, 2), shape)
    clock = in_rows(held)
    assert type(clock) is Clock
    assert (clock.counts.tolist(), clock.span.tolist()) == ([5] * rows, [[2, 9]] * rows)
    assert (clock.elapsed.tolist(), clock.kind) == ([7] * rows, "numbers")


@pytest.mark.parametrize("shape", [(), (3,)])
def test_an_even_clock_comes_back_from_either_form(shape):
    assert in_rows(stored(EvenClock(4), shape)) == simplest(as_tensors(EvenClock(4))) == EvenClock(4)


@pytest.mark.parametrize(
    "clock",
    [
        Clock(counts(2, 3)),
        Clock(counts(-1, -1)),
        Clock(counts(2), torch.tensor([[0, 5]]), None, "numbers"),
        Clock(counts(2), None, counts(3)),
    ],
    ids=["out of step", "awaiting a sample", "with times", "with rates"],
)
def test_no_other_clock_passes_for_even(clock):
    assert simplest(clock) is clock
