"""The clock in tensor operations, against the host's loop."""

import itertools

import pytest
import torch

from hippo_torch._time import definition, operator, padding
from hippo_torch._time.clock import Clock, EvenClock, Timing, as_tensors
from tests.support import uneven

NEW = as_tensors(EvenClock())
OPTIONS = [
    " ".join(names) for n in range(5) for names in itertools.combinations(["times", "mask", "reset", "rates"], n)
]


def timing(given, length, start, integers=False, shared=False):
    times = start + (uneven(1 if shared else 9, length) - 0.5 * torch.arange(length)).floor()  # some repeat
    every = {
        "times": times.long() if integers else times.requires_grad_(),
        "mask": torch.rand(9, length) < 0.6,
        "reset": torch.rand(9, length) < 0.25,
        "rates": torch.randn(9, length, dtype=torch.float64).relu().requires_grad_(),
    }
    return Timing(**{name: every[name] for name in given.split()}, kind="numbers" * ("times" in given))


@pytest.mark.filterwarnings("ignore:times in")
@pytest.mark.parametrize("stamps", ["float", "integer", "shared"])
@pytest.mark.parametrize("given", OPTIONS)
def test_both_clocks_agree_over_several_calls_and_so_do_their_gradients(given, stamps):
    ours, hosts, losses, inputs = NEW, NEW, [0, 0], []
    for call, length in enumerate([1, 0, 2, 1, 13, 1, 5]):
        now = timing(given, length, 100 * call, stamps == "integer", stamps == "shared")
        got, want = definition.advance(ours, now, length, True), operator.advance(hosts, now, length, 0.0)
        ours, hosts = got.after, want.after
        for name in "growth", "source", "first_step":
            torch.testing.assert_close(getattr(got, name), getattr(want, name), rtol=1e-14, atol=0)
        assert torch.equal(*torch.broadcast_tensors(ours.counts, hosts.counts))
        inputs += [tensor for tensor in now.tensors() if tensor is not None and tensor.requires_grad]
        weights = torch.randn_like(want.growth)
        for side, ticks in enumerate((got, want)):
            losses[side] += (ticks.growth.where(ticks.growth.isfinite(), 0) * weights).sum() + ticks.first_step.sum()
    for pair in zip(
        *(torch.autograd.grad(loss, inputs, materialize_grads=True) for loss in losses if inputs), strict=True
    ):
        torch.testing.assert_close(*pair)


@pytest.mark.parametrize("length", [1, 4])
def test_an_even_call_resumes_from_any_count(length):
    clock = Clock(torch.tensor([-1, 0, 1, 2, 2**40], dtype=torch.float64))
    got, want = definition.advance(clock, Timing(), length), operator.advance(clock, Timing(), length, 0.0)
    assert torch.equal(got.growth, want.growth)
    assert torch.equal(got.after.counts, want.after.counts)


def test_neither_a_nan_nor_a_huge_sum_crosses_a_reset():
    values = torch.tensor([1e300, torch.nan, 1, 2, 3, 0, 1e-300], dtype=torch.float64)
    sums = definition.running_sum(values, torch.tensor([0, 0, 1, 0, 0, 1, 0]).bool())
    assert sums[2:].tolist() == [1, 3, 6, 0, 1e-300]


@pytest.mark.parametrize(
    ("times", "kind"),
    [
        ([0, 2, 1], "numbers"),
        ([0, 1, torch.nan], "numbers"),
        ([0, 1, torch.inf], "numbers"),
        ([-(2**63), 1, 2], "dates"),
    ],
)
def test_a_bad_time_turns_its_own_row_to_nan(times, kind):
    growth = definition.advance(NEW, Timing(torch.tensor([[0, 1, 2], times]), kind=kind), 3).growth
    assert growth[0].tolist() == [-1, torch.inf, 1]
    assert growth[1].isnan().all()


def test_integers_keep_their_whole_range_and_are_never_rounded():
    ticks = definition.advance(NEW, Timing(torch.tensor([[1 - 2**63, 2**62, 2**63 - 1]]), kind="numbers"), 3)
    assert ticks.growth.tolist() == [[-1, torch.inf, 1 / 3]]
    assert definition.advance(ticks.after, Timing(torch.tensor([[1e19]]), kind="numbers"), 1).growth.isnan().all()


def test_steps_give_openings_and_gaps():
    given = Timing(torch.tensor([[1, 2, 4, 0, 7, 9]]), torch.tensor([[1, 0, 1, 0, 1, 1]]), kind="numbers")
    given = padding.joined(given._replace(reset=torch.tensor([[0, 0, 0, 1, 0, 0]])), 6)
    opens, gaps, after = definition.steps(NEW, given, 6)
    assert (opens.tolist(), gaps.tolist()) == ([[1, 0, 0, 0, 1, 0]], [[0, 0, 3, 0, 0, 2]])
    assert (after.counts.tolist(), after.span.tolist()) == ([2], [[7, 9]])


@pytest.mark.parametrize("stamps", ["float", "integer", "shared"])
@pytest.mark.parametrize("given", [names for names in OPTIONS if "rates" not in names])
@pytest.mark.parametrize("invalid", [False, True])
def test_the_steps_of_new_streams_are_those_of_any_call(given, stamps, invalid):
    call = timing(given, 12, 5, stamps == "integer", stamps == "shared")
    if invalid:
        call = call._replace(invalid_rows=torch.arange(9)[:, None] == 2)
    if invalid and stamps == "float" and "times" in given:
        times = call.times.detach().clone()
        times[:5, 4] = torch.tensor([torch.nan, torch.inf, 0, 0, torch.nan])
        call = call._replace(times=times.requires_grad_())
    starts_stream, gaps = definition.new_steps(call, 12, torch.device("cpu"))
    want_starts, want_gaps, _ = definition.steps(NEW, call, 12)
    assert torch.equal(starts_stream, want_starts)
    torch.testing.assert_close(gaps, want_gaps, equal_nan=True, rtol=0, atol=0)
    if gaps is not None and gaps.requires_grad:
        weights = torch.randn_like(gaps)
        torch.testing.assert_close(*(torch.autograd.grad(found, call.times, weights) for found in (gaps, want_gaps)))
