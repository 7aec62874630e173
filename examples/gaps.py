"""Measure how far uneven times throw each method off, and whether the layer warns of it.

python examples/gaps.py
"""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray

from hippo_torch import legs

ORDER, LENGTH, ROWS = 64, 1000, 500
METHODS = ("bilinear", "approx_bilinear")


def spacings(random: np.random.Generator) -> dict[str, NDArray[np.float64]]:
    """The steps between stamps, for each kind of timing."""
    one_gap = np.ones((ROWS, LENGTH))
    one_gap[np.arange(ROWS), random.integers(2, LENGTH, ROWS)] = np.geomspace(2, 1000, ROWS)
    return {
        "steps from 0.5 to 1.5": random.uniform(0.5, 1.5, (ROWS, LENGTH)),
        "exponential steps": random.exponential(size=(ROWS, LENGTH)),
        "one gap of 2 to 1,000 steps": one_gap,
    }


def distance(x: torch.Tensor, times: NDArray[np.float64], method: str) -> tuple[float, bool]:
    """From the exact projection, over its size; and whether the call warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got, exact = (legs(x, ORDER, name, times=times, return_sequences=False) for name in (method, "foh"))
    return float((got - exact).norm() / exact.norm()), bool(caught)


def main() -> None:
    random = np.random.default_rng(0)
    print(f"{'times':<30}{'method':<18}{'warned':>8}{'worst if quiet':>16}{'worst if warned':>17}")
    for name, steps in spacings(random).items():
        times = steps.cumsum(1)
        x = torch.from_numpy(np.sin(25 * times / times[:, -1:]) + 0.1 * random.normal(size=times.shape))
        for method in METHODS:
            rows = [distance(signal, stamps, method) for signal, stamps in zip(x, times, strict=True)]
            quiet, warned = ([error for error, flagged in rows if flagged == kind] for kind in (False, True))
            worst = (f"{max(errors):.1%}" if errors else "-" for errors in (quiet, warned))
            print(f"{name:<30}{method:<18}{len(warned) / ROWS:>8.0%}" + "{:>16}{:>17}".format(*worst))


if __name__ == "__main__":
    main()
