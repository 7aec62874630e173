"""Draw one signal as each of the four memories keeps it, with the same number of coefficients.

python examples/memories.py
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from hippo_torch import FouT, LagT, LegS, LegT, reconstruct

LENGTH, ORDER, WINDOW, TIMESCALE = 3000, 32, 1000, 25


class Kept(NamedTuple):
    title: str
    curve: Tensor  # the reconstruction of the latest samples


def make_signal() -> Tensor:
    """Slow waves with a faster one on top, which 32 coefficients cannot hold for the whole length."""
    t = torch.arange(LENGTH) / LENGTH
    waves = (1.3, 1.0, 0.4), (4.1, 0.6, 2.0), (9.4, 0.4, 1.0), (22.7, 0.3, 0.0)
    return torch.stack([size * torch.sin(2 * torch.pi * cycles * t + phase) for cycles, size, phase in waves]).sum(0)


def remember(signal: Tensor) -> dict[str, Kept]:
    legt, fout, lagt = LegT(ORDER, WINDOW), FouT(ORDER, WINDOW), LagT(ORDER, TIMESCALE)
    whole_past = 1 - torch.arange(len(signal)).flip(0) / TIMESCALE
    return {
        "LegS": Kept("the whole past, evenly", reconstruct(LegS(ORDER)(signal)[-1], len(signal))),
        "LegT": Kept(f"a window of {WINDOW:,}, as a polynomial", legt.reconstruct(legt(signal)[-1], WINDOW)),
        "FouT": Kept(f"a window of {WINDOW:,}, as a Fourier series", fout.reconstruct(fout(signal)[-1], WINDOW)),
        "LagT": Kept(f"a fading past, with a timescale of {TIMESCALE}", lagt.reconstruct(lagt(signal)[-1], whole_past)),
    }


def draw(signal: Tensor, memories: dict[str, Kept], path: Path) -> None:
    figure, places = Figure(figsize=(9, 6.4), layout="constrained"), torch.arange(len(signal))
    rows = figure.subplots(len(memories), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (name, kept) in zip(rows, memories.items(), strict=True):
        axes.plot(places, signal, color="silver", linewidth=2.5, label="signal")
        axes.plot(places[-len(kept.curve) :], kept.curve, linewidth=1, label=f"rebuilt from {ORDER} coefficients")
        axes.set_title(f"{name}: {kept.title}", loc="left", fontsize="medium")
    figure.legend(*rows[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("sample", fontsize="medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results/memories.png"), help="the picture")
    options, signal = parser.parse_args(arguments), make_signal()
    draw(signal, remember(signal), options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
