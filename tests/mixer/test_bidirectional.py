"""Both directions, against the reference on each document alone."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch

from hippo_torch import BidirectionalMixer
from tests.mixer.both_ways import expected_both_ways, lively
from tests.support import ROOT, assert_close, uneven

BATCH, LENGTH = 3, 11


def both(**settings):
    return lively(BidirectionalMixer(6, 3, keys=2, heads=3, conv=3, dtype=torch.float64, **settings))


def noise(length=LENGTH):
    return torch.randn(BATCH, length, 6, dtype=torch.float64)


def arguments(length=LENGTH):
    return {
        "times": uneven(BATCH, length),
        "lengths": torch.tensor([length, length - 4, 0]),
        "mask": torch.rand(BATCH, length) < 0.7,
        "reset": torch.rand(BATCH, length) < 0.25,
    }


@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize(
    "names", ["", "times", "lengths", "mask", "reset", "lengths mask", "mask reset", "times lengths mask reset"]
)
def test_each_document_is_read_from_both_ends(names, batch_first):
    layer = both(batch_first=batch_first, time_unit=0.7)
    x = noise()
    given = {name: value for name, value in arguments().items() if name in names.split()}

    def swap(tensor):
        return tensor if batch_first or tensor.ndim == 1 else tensor.transpose(0, 1)

    got = layer(swap(x), **{name: swap(value) for name, value in given.items()})
    assert_close(swap(got), expected_both_ways(layer, x, **given))


@pytest.mark.parametrize("batch_first", [True, False])
def test_one_row_of_times_serves_the_batch(batch_first):
    layer = both(batch_first=batch_first)
    x = noise()
    times = uneven(LENGTH)
    got = layer(x, times) if batch_first else layer(x.transpose(0, 1), times).transpose(0, 1)
    assert_close(got, expected_both_ways(layer, x, times))


@pytest.mark.slow
def test_every_placing_of_resets_and_padding_cuts_the_same_documents_both_ways():
    layer = both()
    flags = torch.cartesian_prod(*[torch.tensor([False, True])] * 6)
    mask, reset = flags.split(3, 1)
    x = torch.randn(len(flags), 3, 6, dtype=torch.float64)
    assert_close(layer(x, mask=mask, reset=reset), expected_both_ways(layer, x, mask=mask, reset=reset))


def test_times_may_restart_at_a_reset_and_be_anything_at_padding():
    layer = both()
    x = noise(8)
    times = torch.tensor([5.0, 6, 9, torch.nan, 0, 0.5, -7, 4]).expand(BATCH, 8)
    mask = torch.tensor([1, 1, 1, 0, 1, 1, 0, 1]).bool().expand(BATCH, 8)
    reset = (torch.arange(8) == 3).expand(BATCH, 8)
    got = layer(x.masked_fill(~mask.unsqueeze(2), torch.nan), times, mask=mask, reset=reset)
    assert_close(got, expected_both_ways(layer, x, times, mask=mask, reset=reset))


TICKS = np.array([0, 1, 3, 4, 9, 10, 12, 20, 21, 22, 30])
INT64 = np.iinfo(np.int64)
TIMES = {
    "list": (TICKS.tolist(), 1),
    "uint8": (torch.tensor(TICKS, dtype=torch.uint8), 1),
    "least int8": (torch.tensor(TICKS - 128, dtype=torch.int8), 1),
    "least int64": (torch.tensor(TICKS + INT64.min), 1),
    "greatest int64": (torch.tensor(TICKS - 30 + INT64.max), 1),
    "float32": (torch.tensor(TICKS / 4, dtype=torch.float32), 1 / 4),
    "dates": (np.datetime64("2024-02-27") + TICKS, 86_400),
    "dates in nanoseconds": (np.datetime64("2024-02-27", "ns") + TICKS, 1e-9),
    "the last dates": ((TICKS - 30 + INT64.max).astype("M8[ns]"), 1e-9),
    "dates beyond int64": (np.datetime64("1024-02-27") + TICKS, 86_400),
    "datetimes": ((np.datetime64("2024-02-27T00", "s") + TICKS).tolist(), 1),
    "durations": (TICKS.astype("m8[m]"), 60),
}


@pytest.mark.parametrize("kind", TIMES)
def test_every_kind_of_time_has_the_same_gaps_backwards(kind):
    times, unit = TIMES[kind]
    layer = both(time_unit=unit)
    x = noise()
    want = expected_both_ways(layer, x, torch.tensor(TICKS).double() * unit)
    assert_close(layer(x, times), want, 1e-8 if kind == "dates beyond int64" else None)


def test_flags_may_be_lists_of_zeros_and_ones():
    layer = both()
    x = noise()
    given = arguments()
    lists = {name: given[name].long().tolist() for name in ("lengths", "mask", "reset")}
    assert_close(layer(x, given["times"], **lists), expected_both_ways(layer, x, **given))


def test_gradients_reach_the_input_and_the_times():
    layer = both()
    x = noise(5).requires_grad_()
    given = arguments(5)
    times = given.pop("times").requires_grad_()
    assert torch.autograd.gradcheck(lambda x, times: layer(x, times, **given), (x, times), fast_mode=True)


@pytest.mark.parametrize("shape", [(0, 4, 6), (2, 0, 6), (2, 1, 6)])
def test_empty_and_single_positions(shape):
    layer = both()
    x = torch.randn(shape, dtype=torch.float64)
    flags = torch.ones(shape[:2], dtype=torch.bool)
    given = {"times": uneven(*shape[:2]), "lengths": flags.sum(1), "mask": flags, "reset": flags}
    assert_close(layer(x, **given), expected_both_ways(layer, x, **given))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": torch.tensor([[0, 1, 2, 3], [5, 4, 6, 7]])}, r"times\[1, 1\] = 4 follows 5"),
        ({"times": np.array([0, "NaT", 2, 3], "m8[s]")}, r"times\[1\] = NaT"),
        ({"lengths": [4, 5]}, r"lengths\[1\] = 5"),
        ({"mask": [[2, 1, 1, 1], [1, 1, 1, 1]]}, "mask must hold only 0 and 1, but has 2 in row 0, at sample 0"),
        ({"reset": [[0, 0, 0, 0], [0, 3, 0, 0]]}, "reset must hold only 0 and 1, but has 3 in row 1, at sample 1"),
        ({"reset": torch.zeros(4, 2)}, r"reset must have shape \(2, 4\)"),
    ],
)
def test_an_error_names_the_callers_own_indices(given, message):
    with pytest.raises(ValueError, match=message):
        both()(torch.zeros(2, 4, 6, dtype=torch.float64), **given)


def test_coarse_times_bring_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        both()(noise(), 1.7e9 + 60 * torch.arange(LENGTH).float(), lengths=[5, 5, 5])
    assert ["too coarse for their spacing up to times[4]" in str(warning.message) for warning in caught] == [True]


def test_both_directions_get_the_settings_and_their_own_weights():
    layer = both(horizons=iter([2, 3, 4]))
    assert layer.forwards.horizons == layer.backwards.horizons == (2, 3, 4)
    assert not torch.equal(layer.forwards.input.weight, layer.backwards.input.weight)


def test_it_builds_and_runs_on_the_meta_device_and_then_takes_its_initial_values():
    layer = BidirectionalMixer(8, device="meta")
    assert layer(torch.empty(2, 5, 8, device="meta"), lengths=[5, 2]).shape == (2, 5, 8)
    layer.to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.data.fill_(torch.nan)
    layer.reset_parameters()
    assert all(parameter.isfinite().all() for parameter in layer.parameters())


@pytest.mark.parametrize("revive", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_copy_gives_the_same_numbers(revive):
    layer = both()
    x = noise()
    assert torch.equal(revive(layer)(x), layer(x))


def test_a_saved_module_and_saved_weights_give_the_same_numbers():
    case = torch.load(ROOT / "tests/saved/bidirectional-1.pt", weights_only=True)
    fresh = both()
    fresh.load_state_dict(case["weights"])
    for layer in fresh, torch.load(ROOT / "tests/saved/bidirectional-1-pickled.pt", weights_only=False):
        assert_close(layer(case["x"], **case["arguments"]), case["output"])


@pytest.mark.slow
def test_one_compiled_graph_serves_every_length():
    layer = both()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    for length in 9, 14:
        x = noise(length).requires_grad_()
        given = arguments(length)
        with torch.compiler.set_stance("default" if length == 9 else "fail_on_recompile"):
            y = compiled(x, **given)
        assert_close(y, expected_both_ways(layer, x, **given))
        assert_close(*(torch.autograd.grad(output.square().sum(), x)[0] for output in (y, layer(x, **given))))
    given["mask"][0] = True
    given["reset"][0] = False
    given["times"][0, 2] = -1
    with pytest.raises(ValueError, match=r"times\[0, 2\] = -1"):
        compiled(x, **given)
