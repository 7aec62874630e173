"""Files saved in each format must open, whole, in every later release. Add to `saved/`; never rewrite it."""

import re
import zipfile

import pytest
import torch
from torch.utils._pytree import tree_leaves

from hippo_torch import LegS, LegSBlock, LegSMixerState, LegSRNN, LegSState, WindowState, compat
from hippo_torch.state import FORMAT_VERSION
from tests.support import ROOT, assert_close

SAVED = ROOT / "tests/saved"
SCHEMAS = {re.split(r"::|\(", line)[1]: line for line in (SAVED / "schemas.txt").read_text("utf-8").splitlines()}
reads_programs = pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not read a later torch's programs")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def saved(request):
    return torch.load(SAVED / f"format-{request.param}.pt", weights_only=True)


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
    elif isinstance(want, dict):
        assert got.keys() == want.keys()
        for name in want:
            assert_close(got[name], want[name], tolerance=1e-5)
    elif isinstance(want, LegSState | WindowState | LegSMixerState):
        for pair in zip(tree_leaves(got), tree_leaves(want), strict=True):
            assert_close(*pair, tolerance=1e-5)
    else:
        assert_close(got, want)


@pytest.mark.parametrize("name", ["LegS", "LegSBlock", "LegSCell", "LegSRNN", "HiPPO_LegS"])
def test_pickled_modules_give_the_same_numbers(name):
    case = torch.load(SAVED / "modules-1.pt", weights_only=False)[name]
    assert type(case["module"]).__name__ == name
    assert repr(case["module"]).startswith(name)
    assert_same(case["module"](case["x"]), case["output"])


@reads_programs
@pytest.mark.parametrize("kind", ["even", "timed"])
def test_exported_programs_give_the_same_numbers_and_states(kind):
    case = torch.load(SAVED / "program-1.pt", weights_only=True)[kind]
    got = torch.export.load(SAVED / f"program-1-{kind}.pt2").module()(*case["inputs"])
    assert_same(got, case["output"])
    x, times = case["inputs"][0], 100 + torch.arange(6) if kind == "timed" else None
    assert_close(LegS(4)(x, got[1], times), LegS(4)(x, case["output"][1], times))


@pytest.mark.parametrize(
    ("version", "kind"),
    [*((n, kind) for n in (2, 3) for kind in ("dates", "pending reset", "selective")), (3, "by channel")],
)
def test_streams_of_later_formats_resume(version, kind):
    saved = torch.load(SAVED / f"format-{version}.pt", weights_only=True)
    stream, layer = saved["streams"][kind], LegS(3)
    if kind == "selective":
        layer = LegSBlock(2, 3, channels=2, selective=True)
        layer.load_state_dict(stream["weights"])
    times = stream["times"].numpy().astype("M8[s]") if kind == "dates" else stream["times"]
    assert_close(layer(saved["x"], stream["state"], times), stream["output"])


@pytest.mark.parametrize(
    "name",
    ["LegS", "LegSBlock", "LegSCell", "LegSRNN", "LegT", "FouT", "LagT", *sorted({*compat.__all__} - {"transition"})],
)
def test_modules_and_states_of_the_second_release_give_the_same_numbers(name):
    case = torch.load(SAVED / "modules-2.pt", weights_only=False)[name]
    module = case["module"]
    assert type(module).__name__ == name
    assert repr(module).startswith(name)
    module.load_state_dict(case["weights"])
    assert_same(module(case["x"]), case["output"])
    if name not in compat.__all__:
        assert_same(module(case["x"], case["state"]), case["resumed"])


@reads_programs
@pytest.mark.parametrize("kind", ["clock", "block", "rnn", "window", "series", "block-step", "cell-step"])
def test_programs_of_the_second_release_give_the_same_numbers_and_gradients(kind):
    case = torch.load(SAVED / "program-2.pt", weights_only=True)[kind]
    x, *rest = case["inputs"]
    got = torch.export.load(SAVED / f"program-2-{kind}.pt2").module()(x.requires_grad_(), *rest)
    assert_same(got, case["output"])
    if "gradient" in case:
        assert_close(torch.autograd.grad(got[0].square().sum(), x)[0], case["gradient"])


@reads_programs
@torch.no_grad()
def test_a_program_that_holds_its_backward_pass_gives_the_same_gradients():
    case = torch.load(SAVED / "program-2.pt", weights_only=True)["gradients"]
    program = torch.export.load(SAVED / "program-2-gradients.pt2")
    weights = [program.state_dict[name] for name in program.graph_signature.parameters]
    assert_same(program.graph_module(*weights, *case["inputs"]), case["output"])


def test_a_mixer_its_weights_and_its_states_give_the_same_numbers():
    module = torch.load(SAVED / "modules-3.pt", weights_only=False)["LegSMixer"]
    case = torch.load(SAVED / "mixer-1.pt", weights_only=True)
    module.load_state_dict(case["weights"])
    for stream in case["streams"].values():
        assert_close(module(case["x"], stream["state"], stream["times"]), stream["output"])


@reads_programs
@torch.no_grad()
def test_programs_of_a_mixer_give_the_same_numbers():
    case = torch.load(SAVED / "mixer-1.pt", weights_only=True)
    step, gradients = (torch.export.load(SAVED / f"program-3-mixer-{kind}.pt2") for kind in ("step", "gradients"))
    assert_same(step.module()(case["x"][:, 0], case["streams"]["even"]["state"]), case["step"])
    weights = [gradients.state_dict[name] for name in gradients.graph_signature.parameters]
    assert_same(gradients.graph_module(*weights, case["x"]), case["gradients"])


@pytest.mark.parametrize("name", SCHEMAS)
def test_each_released_operator_keeps_its_schema_and_is_in_a_saved_program(name):
    assert str(getattr(torch.ops.hippo_torch, name).default._schema) == SCHEMAS[name]
    archives = [zipfile.ZipFile(file) for file in SAVED.glob("*.pt2")]
    graphs = [archive.read(part) for archive in archives for part in archive.namelist() if part.endswith("model.json")]
    assert any(f"hippo_torch.{name}.default".encode() in graph for graph in graphs)
