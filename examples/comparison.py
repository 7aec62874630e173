"""What `compare.py` finds, as a record, a table and a picture."""

import math
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANELS_IN_A_ROW = 3

Scores = dict[str, float]  # by the name of a test


@dataclass
class Result:
    """One model on one task. `seconds` and `scores` have an entry for each seed."""

    task: str
    model: str
    metric: str
    length: int
    parameters: int
    steps: int
    trials: list[tuple[float, Scores]]  # each rate that was tried, with its validation scores
    rate: float
    seconds: list[float]  # of training
    scores: list[Scores]

    def values(self, test: str) -> list[float]:
        """One for each seed that reached `test`. Accuracy is in percent."""
        scale = 100 if self.metric == "accuracy" else 1
        return [scale * scores[test] for scores in self.scores if test in scores]


def table(results: list[Result]) -> str:
    """In Markdown, with a column for each model. A test that a model did not reach is left empty."""
    models = list(dict.fromkeys(result.model for result in results))
    rows = [["task", *models], ["---"] * (1 + len(models))]
    for task, group in _by_task(results).items():
        by_model = {result.model: result for result in group}
        found = [by_model[model] for model in models]
        for test in _tests(group):
            rows.append([f"{task}, {test}", *(_listed(result.values(test)) for result in found)])
        rows.append([f"{task}, rate", *(f"{result.rate:g}" for result in found)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(results: list[Result]) -> Figure:
    groups = _by_task(results)
    columns = min(_PANELS_IN_A_ROW, len(groups))
    rows = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(3.3 * columns, 3.2 * rows), layout="constrained")
    for place, group in enumerate(groups.values(), 1):
        axes = figure.add_subplot(rows, columns, place)
        if group[0].metric == "accuracy":
            _draw_accuracy(axes, group)
        else:
            _draw_loss(axes, group)
        axes.set_title(f"{group[0].task}, trained up to {group[0].length:,}", fontsize=11)
        axes.set_yticks(range(len(group)), [result.model for result in group])
        axes.set_ylim(len(group) - 0.5, -0.5)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_accuracy(axes: Axes, group: list[Result]) -> None:
    """A bar for each model and test, at its worst seed."""
    tests = _tests(group)
    height = 0.84 / len(tests)
    for number, test in enumerate(tests):
        reached = {row: min(result.values(test)) for row, result in enumerate(group) if result.values(test)}
        places = [row + (number - (len(tests) - 1) / 2) * height for row in reached]
        bars = axes.barh(places, list(reached.values()), height, label=test)
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=7)
    axes.set(xlim=(0, 115), xlabel="% right (worst seed)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.4, -0.25), ncols=2, fontsize=8, frameon=False)


def _draw_loss(axes: Axes, group: list[Result]) -> None:
    for row, result in enumerate(group):
        losses = result.values("as trained")
        axes.plot(losses, [row] * len(losses), "o", color="C0")
    axes.set(xlabel=f"{group[0].metric} (lower is better)")
    axes.grid(alpha=0.3)


def _by_task(results: list[Result]) -> dict[str, list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result.task, []).append(result)
    return groups


def _tests(group: list[Result]) -> list[str]:
    return list(dict.fromkeys(test for result in group for scores in result.scores for test in scores))


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
