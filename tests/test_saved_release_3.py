"""What release 0.3.0 saved, with the numbers that it gave. Add to `saved/`; never rewrite it."""

import copy

import pytest
import torch
from torch.utils._pytree import tree_leaves

import hippo_torch
from hippo_torch import compat
from tests.support import assert_close
from tests.test_saved import SAVED, assert_same, reads_programs

LAYERS = torch.load(SAVED / "layers-3.pt", weights_only=True)
STREAMS = [(name, stream) for name, case in LAYERS.items() for stream in case["streams"]]
PROGRAMS = torch.load(SAVED / "program-3.pt", weights_only=True)
WITH_HOST = (SAVED / "schemas-with-host.txt").read_text("utf-8").splitlines()


def built(name):
    """A new layer with the saved weights, which therefore must fit today's defaults."""
    case = LAYERS[name]
    kind = getattr(compat if case["kind"] in compat.__all__ else hippo_torch, case["kind"])
    layer = kind(*case["arguments"], **case["settings"])
    layer.load_state_dict(case["weights"])
    return layer


def unpickled(name):
    return torch.load(SAVED / "layers-3-pickled.pt", weights_only=False)[name]


def output_of(result):
    return result[0] if isinstance(result, tuple) else result


@pytest.mark.parametrize("load", [built, unpickled])
@pytest.mark.parametrize("name", LAYERS)
def test_weights_and_pickles_give_the_same_numbers_and_gradients(name, load):
    case, layer = LAYERS[name], load(name)
    assert repr(layer) == repr(built(name))
    assert list(layer.state_dict()) == list(case["weights"])
    x = case["x"].clone().requires_grad_()
    y = output_of(layer(x))
    assert_close(y, case["output"])
    # An optimizer's saved state knows the parameters by their order.
    assert_same(torch.autograd.grad(y.square().sum(), [x, *layer.parameters()]), case["gradients"])


@pytest.mark.parametrize("name", [name for name, case in LAYERS.items() if case["kind"] == "LegSMixer"])
def test_a_pickled_mixer_steps_and_can_be_copied_and_reset(name):
    case, layer = LAYERS[name], copy.deepcopy(unpickled(name))
    stream, axis = case["streams"]["even"], int(layer.batch_first)
    state = stream["state"]
    for x, want in zip(case["x"].unbind(axis), stream["output"].unbind(axis), strict=True):
        y, state = layer.step(x, state)
        assert_close(y, want)
    layer.reset_parameters()
    assert not any(torch.equal(weight, case["weights"][key]) for key, weight in layer.state_dict().items())


@pytest.mark.parametrize(("name", "kind"), STREAMS)
def test_states_and_their_dictionaries_resume(name, kind):
    layer, x, stream = built(name), LAYERS[name]["x"], LAYERS[name]["streams"][kind]
    times = [] if stream["times"] is None else [stream["times"]]
    if stream["times_dtype"]:
        times = [stream["times"].numpy().astype(stream["times_dtype"])]
    for state in stream["state"], layer.state_from_dict(stream["dict"]):
        assert_close(output_of(layer(x, state, *times)), stream["output"])
    torch.testing.assert_close(stream["state"].to_dict(), stream["dict"], rtol=0, atol=0)


def check_program(program, case):
    x, *rest = case["inputs"]
    x = x.clone().requires_grad_()
    got = program(x, *rest)
    assert_same(got, case["output"])
    weights = dict(program.named_parameters())
    wanted = case["weight_gradients"]
    gradients = torch.autograd.grad(output_of(got).square().sum(), [x, *(weights[name] for name in wanted)])
    assert_same(gradients, (case["gradient"], *wanted.values()))


@reads_programs
@pytest.mark.parametrize("kind", ["default", "auto", "numba", "dense", "hooked", "ragged", "timed-step"])
def test_exported_mixers_give_the_same_numbers_states_and_gradients(kind):
    program = torch.export.load(SAVED / f"program-3-mixer-{kind}.pt2").module()
    for case in PROGRAMS[f"mixer-{kind}"]:
        check_program(program, case)


def run_with_backward(program, inputs):
    weights = [program.state_dict[name] for name in program.graph_signature.parameters]
    with torch.no_grad():
        return program.graph_module(*weights, *tree_leaves(inputs))


@reads_programs
@pytest.mark.parametrize("backend", ["numba", "dense"])
def test_a_mixer_exported_with_its_backward_pass_gives_the_same_gradients(backend):
    [case] = PROGRAMS[f"mixer-{backend}-gradients"]
    program = torch.export.load(SAVED / f"program-3-mixer-{backend}-gradients.pt2")
    assert_same(run_with_backward(program, case["inputs"]), case["output"])


@reads_programs
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["mixer", "mixer-timed", "others"])
def test_traces_give_the_same_numbers_and_gradients(kind):
    [case] = PROGRAMS[f"trace-{kind}"]
    check_program(torch.jit.load(SAVED / f"trace-3-{kind}.pt"), case)


@pytest.mark.parametrize("schema", WITH_HOST, ids=lambda schema: schema.partition("(")[0])
def test_each_overload_for_the_host_keeps_its_schema(schema):
    name = schema.removeprefix("hippo_torch::").partition(".")[0]
    assert str(getattr(torch.ops.hippo_torch, name).with_host._schema) == schema


@reads_programs
@pytest.mark.parametrize(
    ("file", "case"),
    [
        ("program-3-mixer-dense-gradients.pt2", PROGRAMS["mixer-dense-gradients"][0]),
        ("program-2-gradients.pt2", torch.load(SAVED / "program-2.pt", weights_only=True)["gradients"]),
    ],
    ids=["mixer", "others"],
)
def test_the_overloads_for_the_host_give_the_same_numbers(file, case):
    """Only a graph that was captured on a GPU holds them, so here they are put into one that was not."""
    program = torch.export.load(SAVED / file)
    nodes = [node for node in program.graph.nodes if hasattr(getattr(node.target, "overloadpacket", None), "with_host")]
    assert nodes
    for node in nodes:
        node.target = node.target.overloadpacket.with_host
    program.graph_module.recompile()
    assert_same(run_with_backward(program, case["inputs"]), case["output"])
