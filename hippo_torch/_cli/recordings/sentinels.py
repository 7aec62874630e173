"""Numbers such as -99.99 that stand for a missing value."""

import re

import numpy as np
from numpy.typing import NDArray

from hippo_torch._cli.recordings import numerals

_USUAL = re.compile(r"-?99+(\.9+)?|-[19]")  # marks that are worth a note even if they occur once


def declared(missing: list[str] | None) -> list[float]:
    """The numbers among the user's marks for a gap, also as a file of float32 holds them."""
    marks = [mark for mark in missing or [] if numerals.is_number(mark)]
    numbers = [float(numerals.parse([mark], [0], numerals.evident_mark([mark]) or ".")[0]) for mark in marks]
    return numbers + [float(np.float32(number)) for number in numbers if 1e-38 < abs(number) < 3.4e38]


def notes(names: list[str], samples: NDArray[np.float64]) -> list[str]:
    """Name the values that may mark a gap. None is dropped: a value far from the rest may be the one that matters."""
    found: dict[tuple[float, str], list[str]] = {}
    for name, channel in zip(names, samples.T, strict=True):
        channel = channel[~np.isnan(channel)]
        for value in float(channel.min()), float(channel.max()):
            count = int((channel == value).sum())
            if (count > 1 or _USUAL.fullmatch(_spelled(value))) and (oddity := _oddity(value, channel)):
                found.setdefault((value, oddity), []).append(f"{name} ({count:,} of {len(channel):,} samples)")
    said = []
    for (value, oddity), places in found.items():
        shown = ", ".join(places[:5])
        if len(places) > 5:
            shown += f" and {len(places) - 5} more"
        said.append(
            f"{_spelled(value)} {oddity} of {shown}, and was read as data; "
            f"if it marks a gap, give {numerals.as_option(_spelled(value))}."
        )
    return said


def _oddity(extreme: float, channel: NDArray[np.float64]) -> str | None:
    """Whether it lies further from the other values than they are spread, or has a sign that none of them has."""
    others = np.unique(channel[channel != extreme])
    if len(others) < 3:
        return None
    outliers = len(others) // 20
    spread = float(others[-1 - outliers]) - float(others[outliers])
    distance = max(float(others[0]) - extreme, extreme - float(others[-1]))
    if distance > spread:
        return "lies far outside the other values"
    if extreme < 0 <= others[0] and distance >= 1:
        return "is the only negative value"
    return None


def _spelled(value: float) -> str:
    return repr(value).removesuffix(".0")
