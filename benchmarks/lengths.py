"""A training step of `LegSMixer` and its peers against the length, in bfloat16, at sizes for a GPU.

The batch shrinks as the length grows, so that every step has the same number of positions. A layer that fails gets a
note, and the run goes on.
"""

import copy
import gc
import itertools
import json
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from torch import Tensor, nn

from benchmarks import harness
from benchmarks.gpu_peers import BUILDERS, PACKAGES
from benchmarks.workload import Step, Workload, training_step
from hippo_torch import LegSMixer

_STATES = (32, 128)  # for each inner channel: the mixer's default, and Mamba-2's
_CHECKED = 160  # positions that are compared with float64 on the CPU; they span several chunks
_TOLERANCE = 4 * torch.finfo(torch.bfloat16).eps


@dataclass
class Sizes:
    """A step has as many positions as the longest of the `lengths`."""

    width: int
    lengths: tuple[int, ...]

    def shape(self, length: int) -> tuple[int, int, int]:
        return self.lengths[-1] // length, length, self.width

    def __str__(self) -> str:
        return f"a training step of {self.lengths[-1]:,} positions at width {self.width:,}, in bfloat16"


_FULL = Sizes(1024, (1024, 2048, 4096, 8192, 16_384, 32_768))
_QUICK = Sizes(256, (16, 32))  # Mamba-2's convolution needs a multiple of 8 heads, which no smaller width gives


@dataclass
class Curve:
    """One layer at one size of state. `measured` is by length, and `notes` say why any is missing."""

    layer: str
    state: int
    parameters: int | None = None
    measured: dict[int, harness.Measurement] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def run(work: Workload, rounds: int, hardware: str, stem: Path) -> None:
    """Print a table, and write the JSON and the plot beside `stem`."""
    sizes = _QUICK if work.quick else _FULL
    print(f"\nMilliseconds by length, for {sizes}")
    print(f"  {'layer':<18}{'state':>6}{'parameters':>12}" + "".join(f"{length:>9,}" for length in sizes.lengths))
    curves = []
    for layer, state in itertools.product(BUILDERS, _STATES):
        curves.append(_curve(layer, state, sizes, work.device, rounds))
        print(_row(curves[-1], sizes), flush=True)
    record = {"hardware": hardware, **asdict(sizes), "curves": [asdict(curve) for curve in curves]}
    stem.with_suffix(".json").write_text(json.dumps(record, indent=1))
    _plot(curves, sizes, hardware).savefig(stem.with_suffix(".png"), dpi=110)
    print(f"\nWrote {stem}.json and {stem}.png")


def _curve(name: str, state: int, sizes: Sizes, device: torch.device, rounds: int) -> Curve:
    curve = Curve(name, state)
    try:
        layer = BUILDERS[name](sizes.width, state).to(device, torch.bfloat16)
    except Exception as error:
        advice = f"; pip install {PACKAGES[name]}" if isinstance(error, ImportError) and name in PACKAGES else ""
        curve.notes.append(f"could not be built: {_described(error)}{advice}")
        return curve
    curve.parameters = sum(parameter.numel() for parameter in layer.parameters())
    failures: dict[str, list[str]] = {}
    for length in sizes.lengths:
        try:
            curve.measured[length] = _measure(name, layer, sizes.shape(length), device, rounds)
        except Exception as error:
            failures.setdefault(_described(error), []).append(str(length))
        gc.collect()  # a failed call's tensors may be held by cycles through its traceback
    curve.notes += [f"failed at length {', '.join(lengths)}: {cause}" for cause, lengths in failures.items()]
    return curve


def _measure(
    name: str, layer: nn.Module, shape: tuple[int, int, int], device: torch.device, rounds: int
) -> harness.Measurement:
    x = torch.randn(shape, device=device, dtype=torch.bfloat16, requires_grad=True)
    step = partial(training_step, layer, x, torch.randn_like(x))
    error = partial(_error, layer, x) if isinstance(layer, LegSMixer) else None
    case = harness.Case("the check", {name: harness.Contender(step, error, _TOLERANCE)})
    return harness.measure(case, device, rounds)[name]


@torch.no_grad()
def _error(mixer: LegSMixer, x: Tensor, step: Step) -> float:
    exact = copy.deepcopy(mixer).cpu().double()
    exact.backend = "dense"
    return harness.relative_error(step.y[-1:, :_CHECKED], exact(x[-1:, :_CHECKED].cpu().double()))


def _described(error: Exception) -> str:
    if isinstance(error, torch.OutOfMemoryError):
        return "out of memory"
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def _row(curve: Curve, sizes: Sizes) -> str:
    parameters = "-" if curve.parameters is None else f"{curve.parameters:,}"
    times = {length: f"{1e3 * found.seconds:.4g}" for length, found in curve.measured.items()}
    cells = "".join(times.get(length, "-").rjust(9) for length in sizes.lengths)
    row = f"  {curve.layer:<18}{curve.state:>6}{parameters:>12}{cells}"
    return "\n    ".join([row, *curve.notes])


def _plot(curves: list[Curve], sizes: Sizes, hardware: str) -> Figure:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    figure.suptitle(f"{str(sizes).capitalize()}\n{hardware}", fontsize=10)
    (row,) = figure.subplots(1, len(_STATES), sharex=True, sharey=True, squeeze=False)
    panels = dict(zip(_STATES, row, strict=True))
    for curve in curves:
        times = [1e3 * found.seconds for found in curve.measured.values()]
        label = curve.layer if times else f"{curve.layer} (did not run)"
        panels[curve.state].plot(list(curve.measured), times, marker="o", label=label)
    for state, axes in panels.items():
        axes.set(title=f"{state} numbers of state for each channel", xlabel="length")
        axes.set_xlim(sizes.lengths[0] / 1.2, sizes.lengths[-1] * 1.2)
        axes.set_xscale("log", base=2)
        axes.set_xticks(sizes.lengths, [f"{length:,}" for length in sizes.lengths])
        axes.grid(alpha=0.3)
        axes.legend()
    first = panels[_STATES[0]]
    first.set_ylabel("milliseconds")
    if any(curve.measured for curve in curves):  # a logarithmic axis needs a point
        first.set_yscale("log")
        first.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        first.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        first.yaxis.set_minor_formatter(NullFormatter())
    return figure
