"""Files saved in each format must open, whole, in every later release. Add to `saved/`; never rewrite it."""

import pytest
import torch

from hippo_torch import LegS, LegSBlock, LegSRNN, LegSState
from hippo_torch.state import FORMAT_VERSION
from tests.support import ROOT, assert_close


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def saved(request):
    return torch.load(ROOT / f"tests/saved/format-{request.param}.pt", weights_only=True)


@pytest.mark.parametrize("kind", ["even", "ragged", "float times", "integer times", "slope"])
def test_streams_resume(saved, kind):
    stream = saved["streams"][kind]
    assert_close(LegS(3)(saved["x"], stream["state"], stream["times"]), stream["output"])


def test_a_block_loads(saved):
    block = LegSBlock(2, 3, channels=2)
    block.load_state_dict(saved["block"]["weights"])
    assert_close(block(saved["x"], saved["block"]["state"]), saved["block"]["output"])


def test_an_rnn_loads(saved):
    rnn = LegSRNN(2, 3, num_layers=2, bidirectional=True)
    rnn.load_state_dict(saved["rnn"]["weights"])
    assert_close(rnn(saved["x"], saved["rnn"]["state"])[0], saved["rnn"]["output"])


def assert_same(got, want):
    """Outputs, and the numbers in any states among them."""
    if isinstance(want, tuple):
        for pair in zip(got, want, strict=True):
            assert_same(*pair)
    elif isinstance(want, LegSState):
        assert_close(got.coefficients, want.coefficients)
    else:
        assert_close(got, want)


@pytest.mark.parametrize("name", ["LegS", "LegSBlock", "LegSCell", "LegSRNN", "HiPPO_LegS"])
def test_pickled_modules_give_the_same_numbers(name):
    case = torch.load(ROOT / "tests/saved/modules-1.pt", weights_only=False)[name]
    assert type(case["module"]).__name__ == name
    assert repr(case["module"]).startswith(name)
    assert_same(case["module"](case["x"]), case["output"])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not read programs that a later torch saved")
@pytest.mark.parametrize("kind", ["even", "timed"])
def test_exported_programs_give_the_same_numbers_and_states(kind):
    case = torch.load(ROOT / "tests/saved/program-1.pt", weights_only=True)[kind]
    got = torch.export.load(ROOT / f"tests/saved/program-1-{kind}.pt2").module()(*case["inputs"])
    assert_same(got, case["output"])
    x, times = case["inputs"][0], 100 + torch.arange(6) if kind == "timed" else None
    assert_close(LegS(4)(x, got[1], times), LegS(4)(x, case["output"][1], times))


@pytest.mark.parametrize("kind", ["dates", "pending reset", "selective"])
def test_streams_of_format_2_resume(kind):
    saved = torch.load(ROOT / "tests/saved/format-2.pt", weights_only=True)
    stream, layer = saved["streams"][kind], LegS(3)
    if kind == "selective":
        layer = LegSBlock(2, 3, channels=2, selective=True)
        layer.load_state_dict(stream["weights"])
    times = stream["times"].numpy().astype("M8[s]") if kind == "dates" else stream["times"]
    assert_close(layer(saved["x"], stream["state"], times), stream["output"])
