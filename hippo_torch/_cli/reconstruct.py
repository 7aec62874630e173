"""Compress a recording into Legendre coefficients, rebuild it, and draw both.

hippo-torch reconstruct    # a neuron's membrane potential, from matplotlib's sample data
hippo-torch reconstruct weather.csv --time date --columns temperature pressure --orders 16 64

Allow about three coefficients for each cycle that you want to keep. docs/recordings.md says how files are read.
"""

import argparse
import re
import sys
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
from matplotlib import cbook

from hippo_torch._cli import drawing, fidelity, recordings, summary
from hippo_torch._cli.recordings import Choices, Recording, RecordingError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hippo-torch reconstruct", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, nargs="?", help="CSV, TSV, columns of numbers, .npy, .npz or sound")
    parser.add_argument("--orders", type=int, nargs="+", help="default: 64 256 1024, or lower for a short recording")
    parser.add_argument("--method", help="default: foh with times or gaps, and bilinear without")
    parser.add_argument("--output", type=Path, default=Path("results/reconstruction.png"), help="the picture")
    reading = parser.add_argument_group("reading the file")
    reading.add_argument("--time", metavar="COLUMN", help="a name or number (from 1), several between commas, or none")
    reading.add_argument("--columns", metavar="COLUMN", nargs="+", help="the channels' names or numbers")
    reading.add_argument(
        "--missing", metavar="VALUE", nargs="+", action="extend", type=str.strip, help="marks of a gap, as -999 or MM"
    )
    reading.add_argument("--by", metavar="COLUMN", nargs="+", help="what names each row's series, or none")
    reading.add_argument("--sort", action="store_true", help="put the rows in the order of their times")
    reading.add_argument("--first", metavar="COUNT", type=int, help="use only this many samples")
    reading.add_argument("--decimal", metavar="MARK", choices=[".", ","], help="a point or a comma")
    reading.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/2024")
    reading.add_argument("--encoding", help="such as cp1251, for text that is not Unicode")
    reading.add_argument("--time-axis", type=int, choices=[0, 1], help="of a 2-D array; default: the longer")
    return parser


def _shield_negatives(arguments: list[str]) -> list[str]:
    """argparse takes -1e30 and -200,0 for options, unless they hold a space."""
    return [f" {word}" if re.fullmatch(r"-(\d[\d.]*[,eE][-+\d]+|\d+\.|inf)", word) else word for word in arguments]


def _membrane(first: int | None) -> Recording:
    samples = np.fromfile(str(cbook.get_sample_data("membrane.dat", asfileobj=False)), "<f4")
    return Recording(["membrane potential"], samples[:first, None].astype(np.float64))


def _default_orders(length: int) -> list[int]:
    highest = 1024
    while highest > max(2, length / 2):
        highest //= 2
    return [order for order in (highest // 16, highest // 4, highest) if order]


def main(arguments: list[str] | None = None) -> dict[int, dict[str, float]]:
    """Returns the error at each order, of each channel."""
    parser = _parser()
    if arguments is None:
        arguments = sys.argv[1:]
    options = parser.parse_args(_shield_negatives(arguments))
    choices = Choices(**{field.name: getattr(options, field.name) for field in fields(Choices)})
    if choices.first is not None and choices.first < 2:
        parser.error(f"--first must be at least 2, but got {choices.first}")
    if options.file is None and choices != Choices(first=choices.first):
        parser.error("the options for reading need a file, named before them")

    try:
        output = drawing.checked_path(options.output)
        recording = recordings.read(options.file, choices) if options.file else _membrane(choices.first)
        method = options.method or fidelity.default_method(recording)
        print(*summary.reading(recording, method), sep="\n")
        orders = options.orders or _default_orders(recording.counts.max())
        with warnings.catch_warnings(record=True) as caught:
            fits = {order: fidelity.fit(recording, order, method) for order in orders}
    except RecordingError as error:
        raise SystemExit(f"error: cannot read {options.file}: {error}") from None
    except (ValueError, OverflowError) as error:
        raise SystemExit(f"error: {error}") from None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {message}")
    print(*summary.errors(recording, fits), *summary.advice(recording, fits, method), sep="\n")

    try:
        drawing.draw(recording, fits, output)
    except (OSError, RuntimeError, ValueError) as error:
        raise SystemExit(f"error: cannot write {output}: {error}") from None
    if len(recording.names) > drawing.MOST_CHANNELS:
        print(f"Wrote {output}, with the first {drawing.MOST_CHANNELS} channels")
    else:
        print(f"Wrote {output}")
    return {order: dict(zip(recording.names, fit.errors.tolist(), strict=True)) for order, fit in fits.items()}
