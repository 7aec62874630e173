"""Compile the Triton kernels of a training step for GPUs that need not be present, and count their machine code.

    python -m benchmarks.registers legs --orders 64 256 --methods bilinear foh
    python -m benchmarks.registers block
    python -m benchmarks.registers mixer --memories 8,4 32,4 --shape 1 32768 --targets sm_90

Without a layer, it takes `--calls`, `--orders` and `--dtypes`, and makes a small step of `LegS` and the block for each.

Each kernel is compiled from the arguments of a real call, so it is the variant that users get. Registers and spilled
bytes are for each thread. `tensor` and `float64` say how many of a kernel's instructions use tensor cores and double
precision. `seconds` is the CPU time to compile, from an empty cache. A count is not a speed.

For `LegS` on NVIDIA's GPUs it also counts the instructions that warps issue for each 256 bytes of coefficients: those
of the loop over steps, and a step's share of the loop around it. That leaves out `zoh` and `foh`, whose steps have
loops of their own, and calls with so few signals that time is cut into chunks, which run every step twice.
"""

import argparse
import itertools
import math
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import torch
import triton
from torch import Tensor, nn

from benchmarks import machine_code
from benchmarks.compiling import TARGETS, Launch, launches
from hippo_torch import LegS, LegSBlock, LegSMixer
from hippo_torch._common.schemes import SCHEMES
from hippo_torch._legs import triton as backend

_DTYPES = ("float32", "bfloat16", "float16", "float64")
_OPTIONS = ("state", "times", "mask", "reset")
_COLUMNS = ("launches", "programs", "warps", "registers", "spilled", "instructions", "tensor", "float64", "seconds")
_CALLS = {
    "four-number": ["legs"],
    "zoh": ["legs", "--methods", "zoh"],
    "foh": ["legs", "--methods", "foh"],
    "block": ["block"],
}
_PROCESSORS = 108  # an A100's, which decide whether `LegS` cuts time into chunks


@dataclass
class Step:
    """A training step of `layer` on an input of `shape`, with the `options` of these names."""

    title: str
    layer: nn.Module
    shape: tuple[int, int, int]
    dtype: torch.dtype
    options: list[str] = field(default_factory=list)


def main(arguments: list[str] | None = None) -> None:
    commands = [
        _parser().parse_args(command) for command in _commands(sys.argv[1:] if arguments is None else arguments)
    ]
    if triton.knobs.runtime.interpret:
        raise SystemExit("TRITON_INTERPRET is set, so Triton compiles nothing; unset it.")
    print(f"Triton {triton.__version__}")
    slots = _PROCESSORS * backend._WARPS_PER_PROCESSOR
    with tempfile.TemporaryDirectory() as cache, mock.patch.object(backend, "_slots", return_value=slots):
        triton.knobs.cache.dir = cache
        for chosen in commands:
            for step, target in itertools.product(chosen.steps(chosen), chosen.targets):
                _report(step, target)


def _commands(arguments: list[str]) -> list[list[str]]:
    """`arguments`, if they name a layer or ask for help; else a command for each of their `--calls` and `--dtypes`."""
    if arguments[:1] and arguments[0] in ("legs", "block", "mixer", "-h", "--help"):
        return [arguments]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.registers")
    parser.add_argument("--orders", nargs="+", default=["64", "256", "1024", "4096"])
    parser.add_argument("--calls", choices=_CALLS, nargs="+", default=list(_CALLS))
    parser.add_argument("--dtypes", choices=_DTYPES, nargs="+", default=["float32"])
    chosen = parser.parse_args(arguments)
    shared = ["--orders", *chosen.orders, "--shape", "2", "256", "--width", "8", "--targets", *TARGETS]
    return [
        [*_CALLS[call], *shared, "--dtype", dtype] for call, dtype in itertools.product(chosen.calls, chosen.dtypes)
    ]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.registers", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    layers = parser.add_subparsers(required=True, metavar="{legs,block,mixer}")

    def layer(name: str, shape: list[int], width: int, dtype: str) -> argparse.ArgumentParser:
        command = layers.add_parser(name, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
        command.add_argument("--targets", nargs="+", choices=TARGETS, default=["sm_80", "sm_89", "sm_90"], help="GPUs")
        command.add_argument("--shape", type=_positive, nargs=2, default=shape, help="the batch and the length")
        command.add_argument("--width", type=_positive, default=width, help="the input's channels")
        command.add_argument("--dtype", choices=_DTYPES, default=dtype, help="of the input and the layer")
        command.add_argument("--options", nargs="+", choices=_OPTIONS, default=[], help="what else the call is given")
        return command

    legs = layer("legs", [8, 256], 256, "float32")
    legs.add_argument("--orders", type=_positive, nargs="+", default=[64], help="the numbers of coefficients")
    legs.add_argument("--methods", choices=SCHEMES, nargs="+", default=["bilinear"], help="the schemes")
    legs.set_defaults(steps=_legs)
    block = layer("block", [8, 256], 256, "float32")
    block.add_argument("--orders", type=_positive, nargs="+", default=[64], help="the numbers of coefficients")
    block.set_defaults(steps=_block)
    mixer = layer("mixer", [1, 4096], 1024, "bfloat16")
    memories = [(8, 4), (8, 16), (8, 64), (32, 4)]
    mixer.add_argument("--memories", type=_pair, nargs="+", default=memories, help="each as ORDER,KEYS")
    mixer.set_defaults(steps=_mixer)
    return parser


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, but got {text!r}")
    return int(text)


def _pair(text: str) -> tuple[int, int]:
    order, comma, keys = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(f"expected an order and a number of keys, such as 8,4, but got {text!r}")
    return _positive(order), _positive(keys)


def _legs(chosen: argparse.Namespace) -> Iterator[Step]:
    for method, order in itertools.product(chosen.methods, chosen.orders):
        yield _step(f"LegS({order}, {method!r})", LegS(order, method, backend="triton"), chosen)


def _block(chosen: argparse.Namespace) -> Iterator[Step]:
    for order in chosen.orders:
        layer = LegSBlock(chosen.width, order, selective=True, backend="triton")
        yield _step(f"LegSBlock({chosen.width}, {order}, selective=True)", layer, chosen)


def _mixer(chosen: argparse.Namespace) -> Iterator[Step]:
    for order, keys in chosen.memories:
        layer = LegSMixer(chosen.width, order, keys=keys, backend="triton")
        yield _step(f"LegSMixer({chosen.width}, {order}, keys={keys})", layer, chosen)


def _step(title: str, layer: nn.Module, chosen: argparse.Namespace) -> Step:
    batch, length = chosen.shape
    dtype = getattr(torch, chosen.dtype)
    described = ", ".join([title, chosen.dtype, f"input {batch} x {length} x {chosen.width}", *chosen.options])
    return Step(described, layer.to(dtype), (batch, length, chosen.width), dtype, chosen.options)


def _train(step: Step) -> None:
    batch, length, _ = step.shape
    x = torch.zeros(step.shape, dtype=step.dtype, requires_grad=True)
    positions = torch.arange(length).expand(batch, length)
    timing: dict[str, Tensor] = {"times": positions.double(), "mask": positions % 5 != 4, "reset": positions % 100 == 0}
    given = {name: tensor for name, tensor in timing.items() if name in step.options}
    if "state" in step.options:
        _, state = step.layer(x, return_state=True, **given)
        if "times" in given:
            given["times"] = given["times"] + length
        y = step.layer(x, state=state.detach(), **given)
    else:
        y = step.layer(x, **given)
    y.backward(torch.zeros_like(y))


def _report(step: Step, target: str) -> None:
    found = launches(partial(_train, step), TARGETS[target])
    print(f"\n{step.title}, on {target}")
    _print_row("kernel", *_COLUMNS)
    repeats = Counter(map(_identity, found))
    for launch in found:
        if _identity(launch) not in repeats:
            continue
        code = machine_code.read(launch.binary)
        grid = repeats.pop(_identity(launch)), math.prod(launch.grid), launch.binary.metadata.num_warps
        counts = code.registers, code.spilled, len(code.instructions), code.tensor, code.float64
        _print_row(launch.name, *grid, *counts, f"{launch.seconds:.1f}")
    seconds = sum(launch.seconds for launch in found)
    print(f"{len(found)} launches of Triton kernels, compiled in {seconds:.1f} s of CPU time", flush=True)
    if TARGETS[target].backend != "cuda" or any(map(_links, found)):
        return
    if isinstance(step.layer, LegS) and SCHEMES[step.layer.method].rule:
        pieces = step.layer.order * step.dtype.itemsize / 256
        forward, adjoint = (_instructions_in_a_step(launch) / pieces for launch in found[-2:])
        print(f"instructions for each 256 bytes of coefficients: {forward:.0f} forward, {adjoint:.0f} adjoint")


def _links(launch: Launch) -> bool:
    return launch.binary.name == backend.kernels.link.__name__


def _instructions_in_a_step(launch: Launch) -> float:
    """Over all warps of a signal. The kernel's other nest of loops, which makes tables, is the shorter."""
    loops = machine_code.loops(machine_code.read(launch.binary))
    nests = [(outer, inner) for outer, inner in itertools.permutations(loops, 2) if inner.start in outer[1:]]
    block = backend.kernels.BLOCK.value
    in_a_warp = max(len(inner) + (len(outer) - len(inner)) / block for outer, inner in nests)
    return in_a_warp * launch.binary.metadata.num_warps


def _identity(launch: Launch) -> tuple[str, tuple[int, ...]]:
    return launch.binary.hash, tuple(launch.grid)


def _print_row(kernel: str, *cells: object) -> None:
    padded = (str(cell).rjust(len(column) + 2) for cell, column in zip(cells, _COLUMNS, strict=True))
    print(kernel.ljust(32) + "".join(padded))


if __name__ == "__main__":
    main()
