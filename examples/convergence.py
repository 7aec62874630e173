"""The experiment of Park, Suh, Hong and Ryu (arXiv:2412.08595): global error against the number of steps.

python examples/convergence.py
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hippo_torch import LegS, reference

Array = NDArray[np.float64]

ORDER, END = 8, 2.0
METHODS = ("forward_euler", "backward_euler", "bilinear", "approx_bilinear", "zoh", "foh")
STEPS = 2 ** np.arange(6, 17)
FITTED = slice(4, None)  # orders are fitted from 1,024 steps on
JUMP = 0.5  # just after a sample at every count of steps, so that the error falls evenly


def oscillating(t: Array) -> Array:
    return t**0.05 * np.sin(1 / np.where(t > 0, t, np.inf))


def oscillating_projection() -> Array:
    """No quadrature in ``t`` resolves the endless oscillation, so this leaves the real axis.

    With ``u = 1 / t``, each coefficient is the imaginary part of the integral of ``g(u) exp(i u)`` from
    ``1 / END`` to infinity, for an analytic ``g``. Along ``u = 1 / END + i y`` that decays like ``exp(-y)``.
    """
    nodes, weights = np.polynomial.legendre.leggauss(24)
    y = (np.arange(200)[:, None] + (nodes + 1) / 2).ravel() / 4
    u = 1 / END + 1j * y
    basis = np.polynomial.legendre.legvander(2 / (u * END) - 1, ORDER - 1) * np.sqrt(2 * np.arange(ORDER) + 1)
    return (1j * np.tile(weights, 200) / 8 * u**-2.05 * np.exp(1j * u) @ basis).imag / END


class Signal(NamedTuple):
    f: Callable[[Array], Array]
    jumps: tuple[float, ...] = ()

    def exact(self) -> Array:
        if self.f is oscillating:
            return oscillating_projection()
        return reference.exact_projection(self.f, ORDER, END, jumps=self.jumps, tolerance=1e-14)


PAPER = {
    "2 t^3 exp(-t)": Signal(lambda t: 2 * t**3 * np.exp(-t)),
    "three sines": Signal(lambda t: np.sin(10 * t) / 4 + np.sin(10 * t / 3) / 2 + np.sin(10 * t / 7)),
    "sqrt(t)": Signal(np.sqrt),
    "t^(1/20) sin(1/t)": Signal(oscillating),
}
SIGNALS = PAPER | {
    "a step": Signal(lambda t: (t > JUMP).astype(float), (JUMP,)),
    "t^2": Signal(lambda t: t**2),
    "t^3": Signal(lambda t: t**3),
}


def last_state(f: Callable[[Array], Array], steps: int, order: int, method: str) -> Array:
    return LegS(order, method, return_sequences=False)(torch.from_numpy(f(np.linspace(0, END, steps + 1)))).numpy()


def errors(signal: Signal) -> dict[str, Array]:
    """For each method, the 2-norm of the last state's error at each count of `STEPS`."""
    exact = signal.exact()
    return {
        method: np.array(
            [np.linalg.norm(last_state(signal.f, steps, ORDER, method) - exact) for steps in STEPS.tolist()]
        )
        for method in METHODS
    }


def fitted_order(curve: Array) -> float:
    return -np.polyfit(np.log(STEPS[FITTED]), np.log(curve[FITTED]), 1)[0]


def draw(curves: dict[str, dict[str, Array]], path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for letter, name, axes in zip("abcd", PAPER, figure.subplots(2, 2, sharex=True).flat, strict=True):
        for method, marker in zip(METHODS, "^vo+sx", strict=True):
            axes.loglog(STEPS, curves[name][method], marker=marker, markersize=4, linewidth=1, label=method)
        axes.set_ylim(axes.get_ylim())  # the guides may run off the panel
        for power, style in (1, "--"), (2, ":"):
            guide = curves[name]["bilinear"][0] / 2 * (STEPS[0] / STEPS) ** power
            axes.loglog(STEPS, guide, style, color="gray", label=f"slope -{power}")
        axes.set_title(f"({letter}) {name}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("steps")
    figure.supylabel(f"global error at t = {END:g}, order {ORDER}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def print_row(label: str, cells: list[str] | tuple[str, ...]) -> None:
    print(f"{label:<26}" + "".join(f"{cell:>16}" for cell in cells))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results/convergence.png"), help="the picture")
    options = parser.parse_args(arguments)

    curves = {name: errors(signal) for name, signal in SIGNALS.items()}
    print_row("fitted order", METHODS)
    for name, curve in curves.items():
        print_row(name, ["exact" if error.max() < 1e-12 else f"{fitted_order(error):.2f}" for error in curve.values()])
    print()
    print_row("error on three sines", METHODS[1:])  # forward_euler diverges at these orders
    f = PAPER["three sines"].f
    for order in 16, 64, 256:
        exact = reference.exact_projection(f, order, END)
        for steps in 100, 1000, 10_000:
            found = (np.linalg.norm(last_state(f, steps, order, method) - exact) for method in METHODS[1:])
            print_row(f"order {order}, {steps:,} steps", [f"{error:.1e}" for error in found])
    draw(curves, options.output)
    print(f"\nWrote {options.output}")


if __name__ == "__main__":
    main()
