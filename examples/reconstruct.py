"""Compress a recording into Legendre coefficients, rebuild it, and draw both.

python examples/reconstruct.py                  # a neuron's membrane potential, from matplotlib's sample data
python examples/reconstruct.py speech.wav --orders 256 1024
"""

import argparse
import time
from pathlib import Path

import numpy as np
import soundfile
import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from torch import Tensor

from hippo_torch import LegS, reconstruct

_MOST_POINTS = 50_000  # the error is measured, and the picture drawn, at no more samples than this


def read(path: Path | None) -> Tensor:
    """The recording as (length, channels), in float32."""
    if path is None:
        samples = np.fromfile(str(cbook.get_sample_data("membrane.dat", asfileobj=False)), "<f4")
    else:
        with path.open("rb") as file:
            is_array = file.read(6) == b"\x93NUMPY"
            file.seek(0)
            samples = np.load(file) if is_array else soundfile.read(file, dtype="float32")[0]
    if samples.dtype.kind not in "biuf" or samples.ndim not in (1, 2):
        raise ValueError(f"expected real numbers in one or two axes, but got {samples.dtype} of shape {samples.shape}")
    samples = samples[:, None] if samples.ndim == 1 else samples
    if path is not None and is_array and samples.shape[1] > len(samples):
        samples = samples.T  # arrays come either way round; time is the longer axis
    if len(samples) < 2 or not samples.size:
        raise ValueError("a recording needs at least two samples")
    with np.errstate(over="ignore"):
        signal = torch.from_numpy(samples.astype(np.float32))
    for sample, channel in (~signal.isfinite()).nonzero()[:1].tolist():
        raise ValueError(f"sample {sample} of channel {channel} is {samples[sample, channel]}, not a finite float32")
    return signal


def compress(layer: LegS, signal: Tensor) -> tuple[Tensor, float]:
    """The coefficients (channels, order), and the seconds that the fastest of three calls took."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        c = layer(signal[None])
        seconds.append(time.perf_counter() - start)
    return c[0], min(seconds)


def draw(places: Tensor, signal: Tensor, rebuilt: dict[int, Tensor], path: Path) -> None:
    channels = min(signal.shape[1], 4)
    figure = Figure(figsize=(9, 0.5 + 1.4 * len(rebuilt)), layout="constrained")
    grid = figure.subplots(len(rebuilt), channels, sharex=True, sharey="col", squeeze=False)
    for row, (order, curve) in zip(grid, rebuilt.items(), strict=True):
        row[0].set_ylabel(f"order {order}")
        for channel, axes in enumerate(row):
            axes.plot(places, signal[:, channel], color="silver", linewidth=0.8, label="signal")
            axes.plot(places, curve[:, channel], linewidth=0.8, label="reconstruction")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("sample", fontsize="medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> dict[int, float]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path, nargs="?", help="a WAV or .npy file, mono or multichannel")
    parser.add_argument("--orders", type=int, nargs="+", default=[64, 256, 1024])
    parser.add_argument("--method", default="bilinear")
    parser.add_argument("--output", type=Path, default=Path("results/reconstruction.png"), help="the picture")
    options = parser.parse_args(arguments)
    try:
        layers = [LegS(order, options.method, return_sequences=False) for order in options.orders]
    except ValueError as error:
        parser.error(str(error))
    try:
        signal = read(options.file)
    except (OSError, ValueError, EOFError, soundfile.SoundFileError) as error:
        raise SystemExit(f"error: cannot read {options.file} as a WAV or .npy recording: {error}") from None

    length, channels = signal.shape
    places = torch.linspace(0, length - 1, min(length, _MOST_POINTS), dtype=torch.float64).round()
    shown, errors, rebuilt = signal[places.long()].double(), {}, {}
    spread = (shown - shown.mean(0)).norm() or shown.norm() or 1
    print(
        f"{length:,} samples, {channels} channel{'s' * (channels > 1)}; error is RMS, relative to the signal's spread"
    )
    print(f"{'order':>6}{'compression':>13}{'error':>9}{'samples/s':>15}")
    for layer in layers:
        c, seconds = compress(layer, signal)
        rebuilt[layer.order] = curve = reconstruct(c, places / (length - 1)).T
        errors[layer.order] = error_size = float((curve - shown).norm() / spread)
        print(f"{layer.order:>6}{length / layer.order:>12,.1f}x{error_size:>9.3g}{signal.numel() / seconds:>15,.0f}")
    draw(places, shown, rebuilt, options.output)
    print(f"Wrote {options.output}")
    return errors


if __name__ == "__main__":
    main()
