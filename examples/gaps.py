"""Measure how far uneven times throw each method off, and whether the layer warns of it.

python examples/gaps.py
"""

import warnings
from collections import defaultdict

import numpy as np
import torch
from numpy.typing import NDArray

from hippo_torch import legs

SIZES = ((16, 200), (48, 600), (64, 1000))  # orders and lengths
ROWS = 2000  # of each size
METHODS = ("bilinear", "approx_bilinear")


def spacings(random: np.random.Generator, length: int) -> dict[str, NDArray[np.float64]]:
    """The steps between stamps, for each kind of timing."""
    one_gap = np.ones((ROWS, length))
    one_gap[np.arange(ROWS), random.integers(2, length, ROWS)] = np.geomspace(2, 1000, ROWS)
    slow_start = random.exponential(size=(ROWS, length))
    slow_start[:, 1:4] *= np.geomspace(0.02, 1, ROWS)[:, None] ** [1, 0.5, 0.25]
    return {
        "steps from 0.5 to 1.5": random.uniform(0.5, 1.5, (ROWS, length)),
        "exponential steps": random.exponential(size=(ROWS, length)),
        "the same with short first steps": slow_start,
        "one gap of 2 to 1,000 steps": one_gap,
    }


def warns(times: NDArray[np.float64], order: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        legs(torch.zeros(len(times)), order, times=times, return_sequences=False)
    return bool(caught)


def distances(x: torch.Tensor, times: NDArray[np.float64], order: int) -> NDArray[np.float64]:
    """(rows, methods): from the exact projection, over its size."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exact, *got = (legs(x, order, name, times=times, return_sequences=False) for name in ("foh", *METHODS))
    return torch.stack([(c - exact).norm(dim=1) / exact.norm(dim=1) for c in got], 1).numpy()


def main() -> None:
    random, found = np.random.default_rng(0), defaultdict(list)
    for order, length in SIZES:
        for name, steps in spacings(random, length).items():
            times = steps.cumsum(1)
            x = torch.from_numpy(np.cos(order / 2 * times / times[:, -1:]) + 0.1 * random.normal(size=times.shape))
            found[name].append((distances(x, times, order), [warns(row, order) for row in times]))
    print(f"{'times':<36}{'method':<18}{'warned':>8}{'others: 99% under':>19}{'worst':>8}{'worst warned':>14}")
    for name, parts in found.items():
        errors, warned = map(np.concatenate, zip(*parts, strict=True))
        for method, error in zip(METHODS, errors.T, strict=True):
            usual, worst = np.quantile(error[~warned], [0.99, 1])
            flagged = f"{error[warned].max():.1%}" if warned.any() else "-"
            print(f"{name:<36}{method:<18}{warned.mean():>8.0%}{usual:>19.1%}{worst:>8.1%}{flagged:>14}")


if __name__ == "__main__":
    main()
