"""The table of routes in docs/architecture.md."""

import collections
import itertools
import re
import warnings
from types import SimpleNamespace

import torch

from hippo_torch import legs
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs import backends, routing
from hippo_torch._legs.interface import Backend, Settings
from tests.support import METHODS, ROOT, uneven

Call = collections.namedtuple("Call", "backend device scheme clock wanted length sequences")
TRITON = Backend("triton", *[lambda *_: None] * 4)
DEVICES = {"CPU": "cpu", "GPU with Triton": "cuda:0", "GPU without": "mps"}
# What each phrase of the table means for a call.
PHRASES = {
    "any": lambda call: True,
    "`auto`": lambda call: call.backend == "auto",
    "`dense`": lambda call: call.backend == "dense",
    "`numba` or `triton`": lambda call: call.backend in ("numba", "triton"),
    "`forward_euler`": lambda call: call.scheme.explicit,
    "last coefficients, fresh": lambda call: (call.wanted, call.clock) == ("last", "fresh"),
    "last coefficients, fresh, 16 or more signals, short enough for one product": lambda call: (
        (call.wanted, call.clock) == ("last", "fresh") and call.sequences >= 16 and call.length <= 16_384
    ),
    "not a gradient for times": lambda call: call.wanted != "times",
    "fresh or padded, with tables within the budget": lambda call: (
        call.clock != "other" and call.wanted in ("all", "last") and call.length < 10**9
    ),
} | {name: lambda call, device=device: call.device == torch.device(device) for name, device in DEVICES.items()}


def documented():
    text = (ROOT / "docs/architecture.md").read_text("utf-8").split("## Routing")[1].split("\n#")[0]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", text, re.MULTILINE)[2:]]


def calls():
    sizes = (100, 1), (100, 16), (20_000, 16), (10**9, 1)
    kinds = ("fresh", "padded", "other"), ("all", "last", "times", "steps")
    for backend, device, method, clock, wanted, size in itertools.product(
        backends.NAMES, DEVICES.values(), METHODS, *kinds, sizes
    ):
        unfit = backend == "triton" and device != "cuda:0"
        if not unfit and (backend != "numba" or device == "cpu"):
            yield Call(backend, torch.device(device), SCHEMES[method], clock, wanted, *size)


def test_the_first_row_that_fits_a_call_is_its_route(monkeypatch):
    load = backends.load
    monkeypatch.setattr(backends, "load", lambda name: TRITON if name == "triton" else load(name))
    monkeypatch.setattr(backends, "gpu_kernel", lambda device: TRITON if device.type == "cuda" else None)
    rows, used = documented(), set()
    for call in calls():
        row = next(row for row in rows if all(PHRASES[phrase](call) for phrase in row[:-1]))
        settings = Settings(None if call.clock == "other" else 0, 4, call.scheme.name, call.backend, False)
        signal = SimpleNamespace(device=call.device, dtype=torch.float32, shape=(call.sequences, call.length, 1))
        path = routing.route(settings, signal, call.wanted, call.clock != "fresh")
        name = f"`{path.backend.name}`"
        wanted = {"the named one": f"`{call.backend}`", "weights": "`dense`"}.get(row[-1], row[-1].split(",")[0])
        assert (name, path.on_host) == (wanted, "host" in row[-1] and call.device.type != "cpu"), call
        used.add(tuple(row))
    assert len(used) == len(rows)


def test_a_named_dense_says_once_that_it_rebuilds(budget):
    def caught(**options):
        with warnings.catch_warnings(record=True) as found:
            warnings.simplefilter("always")
            for _ in range(2):
                legs(torch.ones(2, 40), 4, backend="dense", **options)
        return [str(warning.message) for warning in found]

    routing.warn_of_rebuilding.cache_clear()
    assert caught() == caught(lengths=[3, 40]) == []
    (message,) = caught(times=uneven(40))
    assert message.endswith("use backend='auto'")
    budget(100)
    (message,) = caught()
    assert "raise that with set_table_budget" in message
