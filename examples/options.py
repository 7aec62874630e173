"""The command line of `train.py`, checked before anything trains."""

import argparse
import math
import os
from pathlib import Path

import models
import recipes
import stacks
import torch


def parse(arguments: list[str] | None, description: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--task", choices=recipes.TASKS, default="adding")
    parser.add_argument("--model", choices=(*models.OURS, *models.BASELINES), default="legs")
    parser.add_argument("--like", choices=models.OURS, help="the model whose size a baseline gets")
    lengths = ", ".join(f"{length:,} for {task}" for task, length in recipes.LENGTHS.items())
    parser.add_argument("--length", type=int, help=f"by default {lengths}")
    parser.add_argument("--grow", action="store_true", help="train on short sequences first, then on longer ones")
    parser.add_argument("--data", type=Path, help="a text file; or a folder with the full MNIST as IDX files")
    parser.add_argument(
        "--augment", action=argparse.BooleanOptionalAction, default=True, help="shift, turn and scale training digits"
    )
    parser.add_argument("--seconds", type=float, default=120, help="train for this long (default: %(default)s)")
    parser.add_argument("--steps", type=int, help="train for this many steps instead, which is repeatable")
    parser.add_argument("--rate", type=float, help="the peak learning rate")
    parser.add_argument("--batch", type=int, help="sequences per step, over all processes")
    parser.add_argument("--order", type=int, help="the mixer's, in place of the task's own; baselines follow its size")
    parser.add_argument("--keys", type=int, help="likewise")
    parser.add_argument("--validate", action="store_true", help="report validation data, to choose settings on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for the pictures and JSON")
    options = parser.parse_args(arguments)
    if options.like is None:
        needs_stack = options.model in stacks.BASELINES or options.task == "text"
        options.like = "mixer" if needs_stack else "legs"
    try:
        _check_numbers(options)
        _check_model(options)
        _check_task(options)
        _check_device(options.device)
        _make_folder(options.output)
    except ValueError as error:
        parser.error(str(error))
    return options


def run_name(options: argparse.Namespace) -> str:
    """The stem of a run's files. Runs that differ in more than their duration get different ones."""
    parts = [f"{options.task}{options.length or ''}", options.model]
    marks = {
        f"like-{options.like}": options.model in models.BASELINES and options.like != "legs",
        "grown": options.grow,
        "full": options.data is not None and options.task != "text",
        options.data.stem if options.data else "": options.task == "text",
        "unaugmented": not options.augment,
        f"rate{options.rate}": options.rate is not None,
        f"batch{options.batch}": options.batch is not None,
        f"order{options.order}": options.order is not None,
        f"keys{options.keys}": options.keys is not None,
        "validation": options.validate,
    }
    return "-".join([*parts, *(mark for mark, applies in marks.items() if applies), str(options.seed)])


def _check_numbers(options: argparse.Namespace) -> None:
    for name, least in ("length", 2), ("steps", 1), ("batch", 2), ("threads", 1), ("order", 1), ("keys", 1):
        if getattr(options, name) is not None and getattr(options, name) < least:
            raise ValueError(f"--{name} must be at least {least}")
    for name in "rate", "seconds":
        if getattr(options, name) is not None and not 0 < getattr(options, name) < math.inf:
            raise ValueError(f"--{name} must be positive and finite, but is {getattr(options, name)}")
    if not 0 <= options.seed < 2**31:
        raise ValueError("--seed must be from 0 to 2^31 - 1")


def _check_model(options: argparse.Namespace) -> None:
    stacked = (options.model if options.model in models.OURS else options.like) == "mixer"
    if stacked and options.model not in stacks.LAYERS:
        raise ValueError(f"--like mixer is for the models {', '.join(stacks.LAYERS[1:])}")
    if not stacked and options.model in stacks.BASELINES:
        raise ValueError(f"--model {options.model} is a baseline for the mixer only; leave out --like")
    if not stacked and (options.order or options.keys):
        raise ValueError("--order and --keys are for the mixer and its baselines")
    if not stacked and options.task == "text":
        raise ValueError(f"--task text is for the models {', '.join(stacks.LAYERS)}, with the mixer's size")
    if stacked and options.task not in recipes.LENGTHS:
        raise ValueError("the MNIST tasks are not for the mixer and its baselines; try --model legs")


def _check_task(options: argparse.Namespace) -> None:
    if options.task == "text":
        if options.data is None or not options.augment:
            raise ValueError("--task text needs --data, a text file, and has no --no-augment")
    elif options.task in recipes.LENGTHS:
        if options.data is not None or not options.augment:
            raise ValueError("--data and --no-augment are for the MNIST tasks, and --data for text")
    elif options.length is not None or options.grow:
        raise ValueError("--length and --grow are not for the MNIST tasks, which have 784 pixels")


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"--device {name}: there is no such device here; try cpu, cuda or mps") from None


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"--output must be a folder, but {folder} cannot be one: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise ValueError(f"--output {folder} is not writable")
