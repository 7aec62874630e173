"""Train the mixer beside its peers, each at the best of the same three learning rates, and draw the results.

python examples/compare.py --data tinyshakespeare.txt
python examples/compare.py --tasks nth --models mixer order1 --threads 1

A result that is already in the output folder is read back, so several processes can share out the tasks and models.
"""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import comparison
import recipes
import stacks
import torch
import train
from comparison import Result, Scores
from options import parse as parse_run
from tasks import Task
from torch import nn

STEPS = {"nth": 1800, "recall": 3000, "induction": 800, "cued-copying": 1500, "text": 3000}
MODELS = "mixer", "order1", "mamba2", "deltanet", "attention"
RATE_FACTORS = 1, 0.4, 2.5  # on the rate of the task's recipe. The first of equals is chosen.
TEXT_TRIAL_SHARE = 0.25  # of the steps


class Run(NamedTuple):
    model: nn.Module
    seconds: float


def compare(task_name: str, model_name: str, options: argparse.Namespace) -> Result:
    """Choose a rate on validation data with seed 0, and then test that rate on each seed."""
    steps = options.steps or STEPS[task_name]
    is_text = task_name == "text"
    arguments = ["--task", task_name, "--model", model_name, "--like", "mixer", "--device", options.device]
    arguments += ["--output", str(options.output)]
    arguments += ["--data", str(options.data)] if is_text else ["--grow"]
    if options.length:
        arguments += ["--length", str(options.length)]
    validation = train.make_task(parse_run([*arguments, "--validate"]))
    test = train.make_task(parse_run(arguments))
    device = torch.device(options.device)

    trial_steps = math.ceil(TEXT_TRIAL_SHARE * steps) if is_text else steps
    trials: dict[float, Run] = {}
    validated: dict[float, Scores] = {}
    for factor in RATE_FACTORS:
        rate = factor * recipes.recipe("mixer", task_name, True).rate
        trials[rate] = _trained(validation, arguments, rate, trial_steps, seed=0)
        validated[rate] = _scores(trials[rate], validation, device, "validation")
        if validation.metric == "accuracy" and min(validated[rate].values()) == 1:
            break  # every answer is right, so no other rate could be chosen
    rate = best_rate(validated, validation.metric)

    # A text's trial has seen less of it. Any other is the very run that seed 0 would make.
    runs = [] if is_text else [trials[rate]]
    seeds = options.seeds if model_name == "mixer" else 1
    runs += [_trained(test, arguments, rate, steps, seed) for seed in range(len(runs), seeds)]
    return Result(
        task=task_name,
        model=model_name,
        metric=test.metric,
        length=test.length,
        parameters=train.models.count(runs[0].model),
        steps=steps,
        trials=list(validated.items()),
        rate=rate,
        seconds=[run.seconds for run in runs],
        scores=[_scores(run, test, device, "test") for run in runs],
    )


def best_rate(validated: dict[float, Scores], metric: str) -> float:
    """That of the highest accuracy, summed over the lengths; or of the lowest loss."""
    if metric == "accuracy":
        return max(validated, key=lambda rate: sum(validated[rate].values()))
    return min(validated, key=lambda rate: validated[rate]["as trained"])


def _trained(task: Task, arguments: list[str], rate: float, steps: int, seed: int) -> Run:
    options = parse_run([*arguments, "--rate", str(rate), "--steps", str(steps), "--seed", str(seed)])
    device = torch.device(options.device)
    model, recipe = train.make_model(options, task)
    curve = train.fit(model.to(device), task, recipe, options, device, quiet=True)
    seconds = curve[-1][0]
    print(f"{options.task}, {options.model}, rate {rate:g}, seed {seed}: {steps:,} steps in {seconds:.0f} s")
    return Run(model, seconds)


def _scores(run: Run, task: Task, device: torch.device, split: str) -> Scores:
    scores = train.evaluate_all(run.model, task, device)
    print(f"  {split}: {', '.join(f'{condition} {score:.4g}' for condition, score in scores.items())}", flush=True)
    return scores


def _stored_or_new(task: str, model: str, options: argparse.Namespace) -> Result:
    marks = {"length": options.length, "steps": options.steps}
    if model == "mixer":
        marks["seeds"] = options.seeds
    if task == "text":
        marks["of-"] = options.data.stem
    name = "-".join(["compare", task, model, *(f"{mark}{value}" for mark, value in marks.items() if value)])
    file = options.output / f"{name}.json"
    if file.exists():
        print(f"read {file}; delete it to train again")
        return Result(**json.loads(file.read_text()))
    result = compare(task, model, options)
    file.write_text(json.dumps(asdict(result), indent=1))
    return result


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--models", nargs="+", choices=stacks.LAYERS, default=MODELS)
    parser.add_argument("--data", type=Path, help="a text file, for the task text")
    parser.add_argument("--seeds", type=int, default=3, help="for the mixer; a baseline has one (default: %(default)s)")
    parser.add_argument("--steps", type=int, help="in place of each task's own")
    parser.add_argument("--length", type=int, help="likewise")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for the JSON and the picture")
    options = parser.parse_args(arguments)
    for name in "seeds", "steps", "length", "threads":
        if getattr(options, name) is not None and getattr(options, name) < 1:
            parser.error(f"--{name} must be at least 1")
    if "text" in options.tasks and (options.data is None or not options.data.is_file()):
        parser.error("the task text needs --data, a text file; or leave it out of --tasks")
    return options


def main(arguments: list[str] | None = None) -> list[Result]:
    options = _parse(arguments)
    if options.threads:
        torch.set_num_threads(options.threads)
    try:
        results = [_stored_or_new(task, model, options) for task in options.tasks for model in options.models]
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    print(f"\n{comparison.table(results)}\n")
    comparison.plot(results).savefig(options.output / "comparison.png", dpi=100)
    print(f"wrote {options.output / 'comparison.png'}")
    return results


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # as in train.py
    main()
