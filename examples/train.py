"""Train a model on a long-range task, draw its learning curve, and report held-out results.

python examples/train.py --task adding --model legs
torchrun --standalone --nproc-per-node 2 examples/train.py --task copying --model block
"""

import argparse
import json
import math
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import models
import tasks
import torch
from matplotlib.figure import Figure
from models import Size
from torch import distributed, nn
from tqdm import tqdm


@dataclass
class Recipe:
    size: Size
    rate: float
    batch: int


_DIGITS = Recipe(Size(512, 1, 512), 3e-3, 128)
LAST_STATE = {
    "adding": Recipe(Size(4, 8, 64), 1e-2, 64),
    "copying": Recipe(Size(256, 8, 128), 3e-3, 64),
    "permuted-mnist": _DIGITS,
    "mnist": replace(_DIGITS, size=Size(256, 1, 512, "foh")),
}
OTHERS = {
    "block": Recipe(Size(128, 4, 64), 1e-2, 16),
    "rnn": Recipe(Size(64, 4, 64), 1e-2, 64),
}
BASELINE_RATE, BASELINE_BATCH = 3e-3, 32


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--task", choices=LAST_STATE, default="adding")
    parser.add_argument("--model", choices=models.NAMES, default="legs")
    parser.add_argument(
        "--like", choices=("legs", *OTHERS), default="legs", help="the model whose size a GRU or LSTM gets"
    )
    parser.add_argument("--length", type=int, help="of adding (2,000), or the delay of copying (1,000)")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the full MNIST as IDX files, plain or gzipped")
    parser.add_argument("--seconds", type=float, default=120, help="train for this long (default: %(default)s)")
    parser.add_argument("--steps", type=int, help="train for this many steps instead, which is repeatable")
    parser.add_argument("--rate", type=float, help="the peak learning rate")
    parser.add_argument("--batch", type=int, help="sequences per step, over all processes")
    parser.add_argument("--validate", action="store_true", help="report validation data, to choose settings on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for the picture and JSON")
    options = parser.parse_args(arguments)
    for name, least in ("length", 2), ("steps", 1), ("batch", 2), ("threads", 1), ("seconds", 0.001):
        if getattr(options, name) is not None and getattr(options, name) < least:
            parser.error(f"--{name} must be at least {least}")
    if not 0 <= options.seed < 2**31:
        parser.error("--seed must be from 0 to 2^31 - 1")
    if (options.length, options.data)["mnist" not in options.task] is not None:
        parser.error("--length is for adding and copying, and --data for the MNIST tasks")
    return options


def make_task(options: argparse.Namespace) -> tasks.Task:
    if "mnist" in options.task:
        return tasks.digits(options.task == "permuted-mnist", options.data, options.validate)
    task = tasks.adding(options.length or 2000) if options.task == "adding" else tasks.copying(options.length or 1000)
    return replace(task, tests={"as trained": task.validation}) if options.validate else task


def make_model(options: argparse.Namespace, task: tasks.Task) -> tuple[nn.Module, Recipe]:
    baseline = options.model in models.BASELINES
    ours = options.like if baseline else options.model
    recipe = LAST_STATE[options.task] if ours == "legs" else OTHERS[ours]
    torch.manual_seed(options.seed)
    model = models.build(ours, task.features, task.answers, recipe.size)
    if baseline:
        model = models.baseline(options.model, task.features, task.answers, models.count(model))
        recipe = replace(recipe, rate=BASELINE_RATE, batch=BASELINE_BATCH)
    return model, replace(recipe, rate=options.rate or recipe.rate, batch=options.batch or recipe.batch)


def backpropagate(model: nn.Module, task: tasks.Task, batch: tasks.Batch, device: torch.device) -> torch.Tensor:
    """Every process draws the same batch and takes its share, so the gradient is that of one process."""
    rank, world = (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)
    if len(batch.y) % world:
        raise SystemExit(f"--batch must be a multiple of the {world} processes, but is {len(batch.y)}")
    loss = task.loss(model(batch.x[rank::world].to(device)), batch.y[rank::world].to(device))
    loss.backward()
    return loss.detach()


@torch.no_grad()
def evaluate(model: nn.Module, task: tasks.Task, batch: tasks.Batch, device: torch.device) -> float:
    model.eval()
    outputs = []
    for rows in torch.arange(len(batch.y)).split(max(1, 100_000 // batch.x.shape[1])):
        outputs.append(model(batch.x[rows].to(device), None if batch.kept is None else batch.kept[rows].to(device)))
    model.train()
    return task.score(torch.cat(outputs).cpu(), batch.y)


def fit(
    model: nn.Module, task: tasks.Task, recipe: Recipe, options: argparse.Namespace, device: torch.device, quiet: bool
) -> list[tuple[float, float]]:
    """Train with Adam, a short warm-up and a cosine decay. Returns the seconds and the loss of each step."""
    trained = nn.parallel.DistributedDataParallel(model) if distributed.is_initialized() else model
    optimizer, random = torch.optim.Adam(model.parameters()), torch.Generator().manual_seed(options.seed)
    # One pass off the clock compiles kernels and builds tables.
    backpropagate(trained, task, task.draw(recipe.batch, random), device)
    curve: list[tuple[float, float]] = []
    start, done = time.perf_counter(), 0.0
    with tqdm(
        total=100, disable=quiet, mininterval=1, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    ) as bar:
        while done < 1:
            for group in optimizer.param_groups:
                group["lr"] = recipe.rate * min(0.1 + 20 * done, (1 + math.cos(math.pi * done)) / 2)
            optimizer.zero_grad()
            loss = backpropagate(trained, task, task.draw(recipe.batch, random), device)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            curve.append((time.perf_counter() - start, float(loss)))
            done = len(curve) / options.steps if options.steps else curve[-1][0] / options.seconds
            if distributed.is_initialized():  # all must agree on the rate, and on when to stop
                shared = torch.tensor(done, device=device)
                distributed.broadcast(shared, 0)
                done = float(shared)
            bar.set_postfix(step=len(curve), loss=f"{curve[-1][1]:.3g}", refresh=False)
            bar.update(min(100, 100 * done) - bar.n)
    return curve


def draw_curve(curve: list[tuple[float, float]], title: str, path: Path) -> None:
    points = torch.tensor(curve)
    smoothed = torch.stack([part.mean(0) for part in points.chunk(100)])
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*points.T, color="lightgray", linewidth=0.5, label="each step")
    axes.plot(*smoothed.T, label="running mean")
    axes.set(yscale="log", xlabel="seconds", ylabel="training loss", title=title)
    axes.legend()
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> dict[str, float]:
    options = parse(arguments)
    device, leader = torch.device(options.device), os.environ.get("RANK", "0") == "0"
    if options.threads:
        torch.set_num_threads(options.threads)
    if "WORLD_SIZE" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        task = make_task(options)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    model, recipe = make_model(options, task)
    curve = fit(model.to(device), task, recipe, options, device, quiet=not leader)
    if distributed.is_initialized():
        distributed.destroy_process_group()
    if not leader:
        return {}

    scores = {name: evaluate(model, task, batch, device) for name, batch in task.tests.items()}
    name = f"{options.task}{options.length or ''}-{options.model}-{options.seed}"
    split, first = "validation" if options.validate else "test", next(iter(scores.values()))
    print(f"{name}: {models.count(model):,} parameters, {len(curve):,} steps in {curve[-1][0]:.0f} s")
    for condition, score in scores.items():
        print(f"  {split} {task.metric}, {condition}: {score:.4g}")
    options.output.mkdir(parents=True, exist_ok=True)
    draw_curve(curve, f"{name}: {split} {task.metric} {first:.4g}", options.output / f"{name}.png")
    summary = {"parameters": models.count(model), "steps": len(curve), "split": split, task.metric: scores}
    (options.output / f"{name}.json").write_text(json.dumps(summary, indent=1))
    print(f"  wrote {options.output / name}.png and .json")
    return scores


if __name__ == "__main__":
    # Vanishing gradients become denormal numbers, which slow a GRU or an LSTM on the CPU up to tenfold.
    torch.set_flush_denormal(True)
    main()
