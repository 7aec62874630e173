"""The picture of a recording beside its reconstructions."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from hippo_torch._cli.fidelity import Fit
from hippo_torch._cli.recordings import Recording

MOST_CHANNELS = 4
_SETTINGS: dict = {
    "text.parse_math": False,  # names come from the user's file, and may hold dollar signs
    "text.usetex": False,
    "agg.path.chunksize": 10_000,  # a long, noisy line is too much for one path
}


def checked_path(path: Path) -> Path:
    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if path.is_dir():
        raise ValueError(f"--output must name a file, but {path} is a folder")
    if path.suffix and path.suffix[1:].lower() not in formats:
        raise ValueError(f"--output must end in one of {', '.join(formats)}, but got {path}")
    return path if path.suffix else path.with_suffix(".png")


def draw(recording: Recording, fits: dict[int, Fit], path: Path) -> None:
    """A row for each order, and a column for each of the first channels."""
    places = recording.stamps
    if places is None:
        places = np.arange(len(recording.samples)) / (recording.rate or 1)
    names = recording.names[:MOST_CHANNELS]
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=(max(9, 3.5 * len(names)), 1 + 1.4 * len(fits)), layout="constrained")
        grid = figure.subplots(len(fits), len(names), sharex=True, sharey="col", squeeze=False)
        for channel, name in enumerate(names):
            grid[0, channel].set_title(name if len(name) <= 40 else f"{name[:39]}…", fontsize="medium")
            present = ~np.isnan(recording.samples[:, channel])
            for axes, fit in zip(grid[:, channel], fits.values(), strict=True):
                axes.plot(places[present], recording.samples[present, channel], color="silver", linewidth=0.8)
                axes.plot(places[present], fit.rebuilt[present, channel], linewidth=0.8)
        if places.dtype.kind == "M":
            ticks = AutoDateLocator(minticks=3, maxticks=6)
            grid[0, 0].xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
        for axes, order in zip(grid[:, 0], fits, strict=True):
            axes.set_ylabel(f"order {order}")
        figure.legend(
            grid[0, 0].lines, ["signal", "reconstruction"], loc="outside upper center", ncols=2, frameon=False
        )
        figure.supxlabel(recording.time_name or ("seconds" if recording.rate else "sample"), fontsize="medium")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)
