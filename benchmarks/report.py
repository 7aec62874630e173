"""Results as records, a printed table and a plot."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from benchmarks.harness import Case, Measurement

Record = dict[str, Any]


def record(case: Case, measured: dict[str, Measurement], judged: bool) -> Record:
    """A case's results, fit for JSON. Only if `judged` are its targets held against it."""
    ratios = []
    for target in case.targets:
        ratio = measured[target.contender].seconds / measured[target.baseline].seconds
        most = target.most if judged else None
        ratios.append(asdict(target) | {"ratio": ratio, "most": most, "met": None if most is None else ratio <= most})
    contenders = {
        name: asdict(found) | {"output_bytes_per_second": case.output_bytes / found.seconds or None}
        for name, found in measured.items()
    }
    point = None if case.point is None else asdict(case.point)
    return {"name": case.name, "contenders": contenders, "ratios": ratios, "notes": case.notes, "point": point}


def table(result: Record) -> str:
    lines = [f"\n{result['name']:<58}{'ms':>10}{'peak MB':>9}{'GB/s':>7}{'error':>9}"]
    for name, found in result["contenders"].items():
        cells = [
            _cell(found["seconds"], 1e3, 10, ".4g"),
            _cell(found["peak_bytes"], 1e-6, 9, ".0f"),
            _cell(found["output_bytes_per_second"], 1e-9, 7, ".1f"),
            _cell(found["error"], 1, 9, ".0e"),
        ]
        lines.append(f"  {name:<56}{''.join(cells)}")
    for ratio in result["ratios"]:
        verdict = (
            "" if ratio["met"] is None else f" (target {_times(ratio['most'])}: {'met' if ratio['met'] else 'MISSED'})"
        )
        lines.append(f"    {ratio['contender']}: {_times(ratio['ratio'])} of {ratio['baseline']}{verdict}")
    return "\n".join(lines + [f"    {note}" for note in result["notes"]])


def plot(results: list[Record], title: str, path: Path) -> None:
    heights = [len(result["contenders"]) + 2 for result in results]
    figure = Figure(figsize=(9, 0.24 * sum(heights) + 1), layout="constrained")
    figure.suptitle(title)
    for axes, result in zip(
        figure.subplots(len(results), height_ratios=heights, squeeze=False).flat, results, strict=True
    ):
        times = [1e3 * found["seconds"] for found in result["contenders"].values()]
        axes.bar_label(axes.barh(list(result["contenders"]), times), [f" {time:.4g} ms" for time in times])
        axes.set(xlim=(0, 1.2 * max(times)), xticks=[])
        axes.set_title(result["name"], loc="left", fontsize=10)
        axes.invert_yaxis()
    figure.savefig(path, dpi=90)


def plot_by_length(results: list[Record], title: str, path: Path) -> None:
    """A curve for each contender, through `results` that each have a point."""
    panels: dict[str, dict[str, dict[int, float]]] = {}  # milliseconds by panel, contender and length
    for result in results:
        curves = panels.setdefault(result["point"]["panel"], {})
        for name, found in result["contenders"].items():
            curves.setdefault(name, {})[result["point"]["length"]] = 1e3 * found["seconds"]
    lengths = sorted({result["point"]["length"] for result in results})

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    figure.suptitle(title, fontsize=10)
    (row,) = figure.subplots(1, len(panels), sharey=True, squeeze=False)
    lines: dict[str, Line2D] = {}
    for axes, (panel, curves) in zip(row, panels.items(), strict=True):
        for name, times in curves.items():
            color = lines[name].get_color() if name in lines else f"C{len(lines)}"
            (lines[name],) = axes.plot(list(times), list(times.values()), marker="o", color=color)
        axes.set(title=panel, xlabel="length", xscale="log", yscale="log")
        axes.set_xticks(lengths, [f"{length:,}" for length in lengths])
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    row[0].set_ylabel("milliseconds for a training step")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def _cell(value: float | None, scale: float, width: int, form: str) -> str:
    return ("-" if value is None else format(value * scale, form)).rjust(width)


def _times(ratio: float) -> str:
    return f"{1 / ratio:.1f}x the speed" if ratio < 0.67 else f"{ratio:.2f}x the time"
