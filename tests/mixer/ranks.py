"""What each rank runs for test_ranks.py: `python -m tests.mixer.ranks RANK SIZE FOLDER`.

Every rank draws the same whole sequence, runs it alone, and compares its own piece of that.
"""

import copy
import json
import sys
import traceback
from datetime import timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint

from hippo_torch._mixer.ranks import summary
from tests.mixer.support import expected, noise, small
from tests.support import assert_close, uneven

needs_gloo = pytest.mark.skipif(not (dist.is_available() and dist.is_gloo_available()), reason="needs gloo")
LOOPBACK = {"linux": {"GLOO_SOCKET_IFNAME": "lo"}, "darwin": {"GLOO_SOCKET_IFNAME": "lo0"}}.get(sys.platform, {})

# The lengths of three pieces. With two ranks, the last two are one.
CUTS = {"long": (150, 70, 9), "short": (1, 1, 5), "first empty": (0, 4, 3), "middle empty": (4, 0, 3)}
CUTS |= {"last empty": (5, 0, 0), "all empty": (0, 0, 0)}


def piece(cut):
    edges = [0, cut[0], cut[0] + cut[1]][: dist.get_world_size()]
    return slice(*list(pairwise([*edges, sum(cut)]))[dist.get_rank()])


def options_for(names, batch, length):
    gaps = torch.rand(batch, length, dtype=torch.float64)
    options = {"times": (gaps * (gaps > 0.2)).cumsum(1).requires_grad_(), "mask": torch.rand(batch, length) < 0.6}
    options["reset"] = torch.rand(batch, length) < 1 / max(length, 5)
    return {name: options[name] for name in names}


def compare(layer, x, cut, options, call=None, tolerance=None):
    """Outputs, and the gradients of `x`, of the times and of the parameters."""
    own = piece(cut)
    axis = 1 if layer.batch_first else 0
    cotangent = torch.randn_like(x)
    times = [options["times"]] if "times" in options and options["times"].requires_grad else []
    leaves = [x.requires_grad_(), *times, *layer.parameters()]

    def part(tensor):
        return tensor.narrow(axis, own.start, own.stop - own.start)

    def whole(tensor):
        return tensor.transpose(0, 1 - axis)

    want = layer(whole(x), **{name: whole(tensor) for name, tensor in options.items()})
    wanted = torch.autograd.grad(want, leaves, whole(cotangent), materialize_grads=True)
    given = {name: part(whole(tensor)) for name, tensor in options.items()}
    got = (layer if call is None else call)(part(whole(x)), **given, group=dist.group.WORLD)
    found = torch.autograd.grad(got, leaves, part(whole(cotangent)), materialize_grads=True)
    found = [gradient.contiguous() for gradient in found]
    for gradient in found:
        dist.all_reduce(gradient)
    assert_close(got, part(want), tolerance)
    for gradient, want in zip(found, wanted, strict=True):
        assert_close(gradient, want, tolerance)


def agrees(cut, names, hooked=False, backend="dense", **settings):
    layer = small(backend, **{"conv": 4} | settings)
    if hooked:
        layer.conv.register_forward_hook(lambda module, inputs, output: output.tanh())
    compare(layer, noise(layer, 6, sum(cut)), cut, options_for(names, 6, sum(cut)))


def every_pattern_of_padding_and_resets():
    layer, cut = small("dense"), (2, 2, 1)
    bits = (torch.arange(1024)[:, None] >> torch.arange(10)) % 2 == 1
    x, times = noise(layer, 1024, 5), uneven(1024, 5) - 10 * bits[:, 5:].cumsum(1)  # each document has its own times
    compare(layer, x, cut, {"times": times.requires_grad_(), "mask": bits[:, :5], "reset": bits[:, 5:]})


def flags_on_some_ranks_and_dates():
    layer, own = small("dense"), piece((4, 4, 4))
    x, seconds = noise(layer, 2, 12), torch.randint(1, 4, (12,)).cumsum(0)
    mask, reset = torch.ones(2, 12, dtype=torch.bool), torch.zeros(2, 12, dtype=torch.bool)
    mask[0, 3], reset[0, 3], mask[1, 1] = False, True, False
    flags = {"mask": mask[:, own].long(), "reset": reset[:, own].long()} if dist.get_rank() == 0 else {}
    dates = (seconds.numpy() + 1_700_000_000).astype("M8[s]")
    with torch.no_grad():
        for times, given in (None, None), (seconds, dates[own]):
            got = layer(x[:, own], times=given, **flags, group=dist.group.WORLD)
            assert_close(got, expected(layer, x, times, mask, reset)[:, own])


def a_nan_stays_in_the_rest_of_its_stream():
    layer, own = small("dense"), piece((6, 6, 6))
    x, reset = noise(layer, 4, 18), torch.zeros(4, 18, dtype=torch.bool)
    x[:3, 1], x[3, 15] = torch.nan, torch.nan
    reset[0, 3], reset[1, 8] = True, True
    got = layer(x[:, own], reset=reset[:, own], group=dist.group.WORLD)
    torch.testing.assert_close(got, layer(x, reset=reset)[:, own], equal_nan=True)


def in_float32_and_under_autocast():
    layer, cut = small("dense", dtype=torch.float32), (600, 300, 20)
    compare(layer, noise(layer, 1, 920), cut, {})
    x = noise(layer, 1, 920)
    with torch.autocast("cpu"):
        got, want = layer(x[:, piece(cut)], group=dist.group.WORLD), layer(x)[:, piece(cut)]
    got.sum().backward()
    assert got.dtype == torch.bfloat16
    assert_close(got.float(), want.float(), 0.02)


def within_a_checkpoint():
    layer = small("dense")
    call = partial(checkpoint, layer, use_reentrant=False)
    compare(layer, noise(layer, 2, 9), (4, 2, 3), options_for(["times", "mask"], 2, 9), call)


def with_only_some_gradients():
    own = piece((4, 2, 3))
    for name in "skip", "conv.bias", "control.weight", "output.weight":
        for frozen in False, True:
            layer = small("dense").requires_grad_(not frozen)
            x, parameter = noise(layer, 2, 9), layer.get_parameter(name).requires_grad_()
            got = torch.autograd.grad(layer(x[:, own], group=dist.group.WORLD).sum(), parameter)[0].contiguous()
            dist.all_reduce(got)
            assert_close(got, torch.autograd.grad(layer(x).sum(), parameter)[0])


class Stack(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList([small("dense"), small("dense")])
        self.layers[1].conv.register_forward_hook(lambda *_: None)

    def forward(self, x, **options):
        for layer in self.layers:
            x = x + layer(x, **options)
        return x


def within_ddp(cut):
    model, own = Stack(), piece(cut)
    alone = copy.deepcopy(model)
    model = nn.parallel.DistributedDataParallel(model, bucket_cap_mb=1e-5)  # its exchanges come in between ours
    for _ in range(3):  # the buckets are arranged anew after the first step
        x, reset = noise(alone.layers[0], 2, sum(cut)), torch.rand(2, sum(cut)) < 0.1
        alone(x, reset=reset).square().sum().backward()
        model(x[:, own], reset=reset[:, own], group=dist.group.WORLD).square().sum().backward()
    for got, want in zip(model.parameters(), alone.parameters(), strict=True):
        assert_close(got.grad * dist.get_world_size(), want.grad)


def within_a_subgroup():
    layer, size = small("dense"), dist.get_world_size()
    group, x = dist.new_group([size - 2, size - 1]), noise(layer, 2, 8)
    place = dist.get_rank() - (size - 2)
    if place < 0:
        with pytest.raises(TypeError, match="holds this rank"):
            layer(x, group=group)
    else:
        assert_close(layer(x.chunk(2, 1)[place], group=group), layer(x).chunk(2, 1)[place])


def exchanges_do_not_grow():
    layer = small("dense")
    sizes = []
    for length in 3, 200:
        gather, reduce = mock.Mock(wraps=dist.all_gather), mock.Mock(wraps=dist.all_reduce)
        with mock.patch.multiple(dist, all_gather=gather, all_reduce=reduce):
            times = uneven(2, length) + 1000 * dist.get_rank()
            layer(noise(layer, 2, length), times=times, group=dist.group.WORLD).sum().backward()
        sizes.append([c.args[1].numel() for c in gather.mock_calls] + [c.args[0].numel() for c in reduce.mock_calls])
    assert sizes[0] == sizes[1] != []


def refusals():
    layer, rank = small("dense"), dist.get_rank()
    x, times = noise(layer, 2, 4), torch.arange(4.0) + 4 * rank
    misshapen = small("dense")
    misshapen.conv.register_forward_hook(lambda module, inputs, output: output[..., 1:])
    frozen = small("dense").requires_grad_(False)
    faults = [
        ("x must", {}, {"x": x[..., :2]}),
        ("x must", {}, {"x": None}),
        ("dtype|same type", {}, {"x": x.float()}),
        ("batch size", {}, {"x": x[:1]}),
        ("mask must", {}, {"mask": torch.ones(2, 5)}),
        ("reset must hold only", {}, {"reset": torch.full((2, 4), 2)}),
        ("kind of times", {}, {"times": times}),
        ("kind of times", {"times": times}, {"times": times.long()}),
        ("sort each sequence", {"times": times}, {"times": -times}),
        ("from one piece to the next", {"times": times}, {"times": times + (100 if rank == 0 else -100)}),
        ("needs gradients", {}, {"x": x.clone().requires_grad_()}),
        ("needs gradients", {"times": times}, {"times": times.clone().requires_grad_()}),
        ("needs gradients", {}, {"layer": torch.no_grad()(layer)}),
        ("needs gradients", {}, {"layer": frozen}),
        ("settings", {}, {"layer": small("dense", order=4)}),
        ("conv must turn", {}, {"layer": misshapen}),
        (r"torch\.func", {}, {"layer": lambda x, group: torch.func.grad(lambda x: layer(x, group=group).sum())(x)}),
        ("pass mask", {}, {"lengths": [1, 2]}),
        ("return_state", {}, {"return_state": True}),
        ("state", {}, {"state": layer(x, return_state=True)[1]}),
    ]
    for culprit in 0, dist.get_world_size() - 1:
        for message, usual, wrong in faults:
            given = {"layer": layer, "x": x} | usual | (wrong if rank == culprit else {})
            with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
                given.pop("layer")(**given, group=dist.group.WORLD)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(layer(x, group=dist.group.WORLD).sum(), layer.input.weight, create_graph=True)
    agrees(CUTS["short"], ())  # and the group is still in step


def under_compile():
    layer = small("dense")
    compare(layer, noise(layer, 2, 9), (4, 2, 3), {}, torch.compile(layer, backend="eager"))


ALL = "times", "mask", "reset"
CASES = {
    f"{name}, with {' '.join(names) or 'nothing'}": partial(agrees, cut, names)
    for name, cut in CUTS.items()
    for names in [(), ("times",), ("mask",), ("reset",), ALL]
}
CASES |= {f"{name}, hooked": partial(agrees, cut, ALL, hooked=True) for name, cut in CUTS.items()}
CASES |= {f"{name}, on the kernels": partial(agrees, cut, ALL, backend="auto") for name, cut in CUTS.items()}
CASES |= {f"{name}, in DDP": partial(within_ddp, CUTS[name]) for name in ("short", "first empty", "last empty")}
CASES["time first"] = partial(agrees, (5, 2, 4), ALL, batch_first=False)
CASES["one tap and one coefficient"] = partial(agrees, (5, 2, 4), ALL, conv=1, order=1)
CASES["order 32"] = partial(agrees, (40, 20, 4), (), order=32)
OTHERS = [
    every_pattern_of_padding_and_resets,
    flags_on_some_ranks_and_dates,
    a_nan_stays_in_the_rest_of_its_stream,
    in_float32_and_under_autocast,
    within_a_checkpoint,
    with_only_some_gradients,
    within_a_subgroup,
    exchanges_do_not_grow,
    refusals,
    under_compile,
]
CASES |= {case.__name__: case for case in OTHERS}


def main(rank, size, folder):
    torch.set_num_threads(1)
    summary._STRETCH_ON_CPU = 1  # so that the long pieces have several stretches
    store = dist.FileStore(str(folder / "store"), size)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=120))
    results = {}
    for name, case in CASES.items():
        torch.manual_seed(0)
        try:
            case()
            results[name] = None
        except (Exception, pytest.fail.Exception):
            results[name] = traceback.format_exc()
        (folder / f"{rank}.json").write_text(json.dumps(results))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
