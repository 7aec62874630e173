"""What `reconstruct` prints: how the file was read, each channel's errors, and what to do about large ones."""

import numpy as np

from hippo_torch._cli import fidelity
from hippo_torch._cli.fidelity import Fit
from hippo_torch._cli.recordings import Recording

_HIGHEST_ORDER = 4096  # the layer's limit
_POOR = 0.5  # an error from which advice is due
_MOST_ADVICE = 4


def reading(recording: Recording, method: str) -> list[str]:
    length, channels = recording.samples.shape
    if recording.time_name:
        spacing = f"times from {recording.time_name}"
    elif recording.rate:
        spacing = f"evenly spaced at {recording.rate:,.0f} Hz"
    else:
        spacing = "evenly spaced"
    noun = "channels" if channels > 1 else "channel"
    headline = f"{length:,} samples of {channels} {noun}, {spacing}; method {method}"
    return [headline, *(f"Note: {note}" for note in recording.notes)]


def errors(recording: Recording, fits: dict[int, Fit]) -> list[str]:
    counts = recording.counts
    rows = [["order", *map(str, fits)], ["compression", *(f"{counts.mean() / order:,.1f}x" for order in fits)]]
    for channel, name in enumerate(recording.names):
        gaps = len(recording.samples) - counts[channel]
        label = f"{name} ({gaps:,} missing)" if gaps else name
        rows.append([label, *(f"{fit.errors[channel]:.3g}" for fit in fits.values())])
    width = max(len(label) for label, *_ in rows)
    table = [label.ljust(width) + "".join(f" {cell:>10}" for cell in cells) for label, *cells in rows]
    return ["RMS error of each channel, over its standard deviation (1 is no better than its mean):", *table]


def advice(recording: Recording, fits: dict[int, Fit], method: str) -> list[str]:
    """What to try for each channel whose error is large even at the highest order."""
    order = max(fits)
    poor = np.flatnonzero(~(fits[order].errors < _POOR))
    lines = [f"{recording.names[index]}: {_remedy(recording, index, order, method)}" for index in poor[:_MOST_ADVICE]]
    if len(poor) > _MOST_ADVICE:
        lines.append(f"The error is also above {_POOR} in {len(poor) - _MOST_ADVICE} more; pick them with --columns.")
    return lines


def _remedy(recording: Recording, channel: int, order: int, method: str) -> str:
    length = recording.counts[channel]
    needed = fidelity.needed_order(recording, channel)
    if needed <= order and method != "foh":
        return f"order {order} should do, but {method} does not resolve it in {length:,} samples; try --method foh."
    if needed <= order:
        return "its samples crowd into a small part of its time; split it at the long gaps, or try --time none."
    if needed >= length:
        return "it changes from one sample to the next, as noise does, so no order compresses it; smooth it first."

    cause = f"order {order} is far too low; keeping {fidelity.KEPT_POWER:.0%} of its variance takes about {needed:,}"
    if needed <= _HIGHEST_ORDER:
        return f"{cause}. Try --orders {needed} --method foh."
    piece = max(2, int(0.9 * len(recording.samples) * order / needed))
    duration = f" ({piece / recording.rate:.2g} s)" if recording.rate else ""
    return f"{cause}, and the limit is {_HIGHEST_ORDER}. Take a shorter piece{duration}: --first {piece} --method foh."
