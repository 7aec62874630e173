"""Draw the README's picture: one state follows a share price, and holds its whole history at every moment.

python examples/history.py --output docs/reconstruction.png
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import cbook, dates
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor

from hippo_torch import LegS, reconstruct

ORDER = 48
STOPS = (120, 400, 1047)  # trading days


class Prices(NamedTuple):
    days: NDArray[np.datetime64]
    dollars: NDArray[np.float64]


def load() -> Prices:
    """Google's daily closing price from 2004 to 2008, from matplotlib's sample data."""
    with np.load(str(cbook.get_sample_data("goog.npz", asfileobj=False))) as archive:
        table = archive["price_data"]
    return Prices(table["date"].copy(), table["close"].copy())


def follow(prices: Prices) -> Iterator[tuple[int, Tensor]]:
    """The coefficients at each stop. Every sample is fed once; the state carries all that came before."""
    layer = LegS(ORDER, "foh", return_sequences=False)
    signal, times = torch.from_numpy(prices.dollars), prices.days
    state, start = None, 0
    for stop in STOPS:
        coefficients, state = layer(signal[start:stop], state, times=times[start:stop], return_state=True)
        yield stop, coefficients
        start = stop


def draw(prices: Prices) -> Figure:
    days, signal = dates.date2num(prices.days), prices.dollars
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    grid = figure.subplots(len(STOPS), 2, sharex="col", sharey="col", width_ratios=[4, 1])
    for (history, bars), (stop, coefficients) in zip(grid, follow(prices), strict=True):
        history.plot(days[stop - 1 :], signal[stop - 1 :], color="0.88", linewidth=0.8, label="still to come")
        history.plot(days[:stop], signal[:stop], color="0.45", linewidth=0.8, label="seen so far")
        curve = reconstruct(coefficients, 1000).numpy()
        history.plot(np.linspace(days[0], days[stop - 1], 1000), curve, linewidth=1.6, label="rebuilt from the state")
        history.axvline(days[stop - 1], color="0.45", linewidth=0.8, linestyle=":")
        history.text(0.35, 0.88, f"{stop:,} samples", transform=history.transAxes, ha="right")
        bars.bar(range(ORDER), coefficients.numpy(), width=0.8)
        bars.set_yscale("symlog", linthresh=10)
        bars.set_yticks([-100, 0, 100], ["\u2212100", "0", "100"])
        for axes in (history, bars):
            axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].xaxis.set_major_locator(dates.YearLocator())
    grid[0, 0].xaxis.set_major_formatter(dates.DateFormatter("%Y"))
    grid[0, 0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, borderaxespad=0)
    grid[0, 1].set_title(f"its {ORDER} coefficients", fontsize="medium")
    grid[1, 1].set_ylabel("log scale beyond ±10", fontsize="small", labelpad=0)
    figure.supylabel("Google's closing price, in dollars", fontsize="medium")
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results/history.png"), help="the picture")
    output = parser.parse_args(arguments).output
    if output.is_dir():
        raise SystemExit(f"error: --output must name a file, but {output} is a folder")
    output = output if output.suffix else output.with_suffix(".png")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        draw(load()).savefig(output, dpi=110)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
