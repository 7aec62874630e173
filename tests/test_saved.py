"""Files saved in each format must open, whole, in every later release. Add to `saved/`; never rewrite it."""

import pytest
import torch

from hippo_torch import LegS, LegSBlock, LegSRNN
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
