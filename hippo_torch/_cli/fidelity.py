"""Compress each channel of a recording, rebuild it, and measure what was lost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import dct
from scipy.interpolate import CubicSpline

from hippo_torch import LegS, reconstruct
from hippo_torch._cli.recordings import Recording

Array = NDArray[np.float64]

KEPT_POWER = 0.95  # `needed_order` aims to keep this share of the variance
_NODES_PER_COEFFICIENT = 16
_FEWEST_NODES = 16_384


@dataclass(frozen=True)
class Fit:
    rebuilt: Array  # (length, channels), with NaN at the recording's gaps
    errors: Array  # (channels,): RMS, over the channel's standard deviation


def default_method(recording: Recording) -> str:
    uneven = recording.stamps is not None or np.isnan(recording.samples).any()
    return "foh" if uneven else "bilinear"


def fit(recording: Recording, order: int, method: str) -> Fit:
    layer = LegS(order, method, return_sequences=False)
    rebuilt = np.full_like(recording.samples, np.nan)
    errors = np.empty(len(recording.names))
    for rows, channels in _groups(recording.samples):
        signal, centre, scale = _standardize(recording.samples[np.ix_(rows, channels)])
        times = _times(recording, rows)
        even = recording.stamps is None and rows[-1] - rows[0] < len(rows)
        stamps = None if even else torch.from_numpy(times)
        coefficients = layer(torch.from_numpy(signal)[None], times=stamps)[0]
        curve = _evaluate(coefficients, _positions(times))
        rebuilt[np.ix_(rows, channels)] = centre + scale * curve
        errors[channels] = np.sqrt(np.mean((curve - signal) ** 2, axis=0))
    return Fit(rebuilt, errors)


def needed_order(recording: Recording, channel: int) -> int:
    """An estimate from the spectrum: a polynomial takes pi coefficients for each cycle."""
    rows = np.flatnonzero(~np.isnan(recording.samples[:, channel]))
    signal, _, _ = _standardize(recording.samples[rows, channel])
    evenly = np.interp(np.linspace(0, 1, len(rows)), _positions(_times(recording, rows)), signal)
    power = np.cumsum(dct(evenly - evenly.mean()) ** 2)
    half_cycles = np.searchsorted(power, KEPT_POWER * power[-1])
    return int(np.pi / 2 * half_cycles) + 8  # the last cycles take a few more


def _groups(samples: Array) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Channels that have the same gaps share a call. Each group is its rows and its channels."""
    present = ~np.isnan(samples)
    groups: dict[bytes, list[int]] = {}
    for channel, pattern in enumerate(present.T):
        groups.setdefault(pattern.tobytes(), []).append(channel)
    return [(np.flatnonzero(present[:, channels[0]]), np.array(channels)) for channels in groups.values()]


def _standardize(samples: Array) -> tuple[Array, Array, Array]:
    """Mean 0 and deviation 1, or zeros for a constant; and the centre and scale that undo it.

    The layer is linear and keeps constants, so this only keeps a large offset from using up the digits.
    """
    middle = samples.min(axis=0) / 2 + samples.max(axis=0) / 2
    amplitude = np.abs(samples - middle).max(axis=0)
    bounded = (samples - middle) / np.where(amplitude > 0, amplitude, 1)  # within [-1, 1], so no square overflows
    mean = bounded.mean(axis=0)
    deviation = bounded.std(axis=0)
    standard = (bounded - mean) / np.where(deviation > 0, deviation, 1)
    return standard, middle + amplitude * mean, amplitude * deviation


def _times(recording: Recording, rows: NDArray[np.intp]) -> NDArray[Any]:
    times = recording.times
    return rows.astype(np.int64) if times is None else times[rows]


def _positions(times: NDArray[Any]) -> Array:
    return (times - times[0]) / (times[-1] - times[0])


def _evaluate(coefficients: torch.Tensor, positions: Array) -> Array:
    """The polynomials as (positions, channels). Over a long recording, a spline saves O(order) work per sample."""
    nodes = max(_FEWEST_NODES, _NODES_PER_COEFFICIENT * coefficients.shape[-1])
    if len(positions) <= nodes:
        return reconstruct(coefficients, positions).numpy().T
    # As a function of this angle, a polynomial oscillates no faster at its ends than in its middle.
    angles = np.linspace(0, np.pi, nodes)
    values = reconstruct(coefficients, (1 - np.cos(angles)) / 2).numpy().T
    return CubicSpline(angles, values, bc_type="clamped")(np.arccos(1 - 2 * positions))
