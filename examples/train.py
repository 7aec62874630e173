"""Train a model on a long-range task, draw its learning curve, and report held-out results.

python examples/train.py --task text --data book.txt --model mixer
python examples/train.py --task adding --model legs
python examples/train.py --task selective-copying --model selective --grow --seconds 60
torchrun --standalone --nproc-per-node 2 examples/train.py --task copying --model block
"""

import argparse
import json
import math
import os
import time
from dataclasses import replace
from pathlib import Path

import models
import recipes
import tasks
import text
import torch
from matplotlib.figure import Figure
from options import parse, run_name
from recipes import Recipe
from stacks import Stack
from torch import distributed, nn
from tqdm import tqdm


def make_task(options: argparse.Namespace) -> tasks.Task:
    if options.task not in recipes.LENGTHS:
        return tasks.digits(options.task == "permuted-mnist", options.data, options.validate, options.augment)
    length = options.length or recipes.LENGTHS[options.task]
    if options.task == "text":
        return text.characters(options.data, length, options.validate)
    if options.task in ("adding", "copying", "induction", "recall", "nth"):
        return getattr(tasks, options.task)(length, options.validate)
    return tasks.selective_copying(length, options.validate, one_by_one=options.task == "cued-copying")


def make_model(options: argparse.Namespace, task: tasks.Task) -> tuple[nn.Module, Recipe]:
    ours = options.model if options.model in models.OURS else options.like
    recipe = recipes.recipe(ours, options.task, options.augment)
    size = replace(recipe.size, order=options.order or recipe.size.order, channels=options.keys or recipe.size.channels)
    if options.model != ours:
        size = models.matching(options.model, task, size, models.count(models.build(ours, task, size)))
    if options.model == ours or size.stacked:
        recipe = replace(recipe, size=size)
    else:
        recipe = Recipe(size, recipes.BASELINE_RATE, recipes.BASELINE_BATCH)
    torch.manual_seed(options.seed)
    model = models.build(options.model, task, recipe.size)
    return model, replace(recipe, rate=options.rate or recipe.rate, batch=options.batch or recipe.batch)


def processes() -> tuple[int, int]:
    """This one's rank, and their number."""
    return (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)


def backpropagate(
    model: nn.Module, task: tasks.Task, batch: tasks.Batch, device: torch.device, smoothing: float = 0.0
) -> torch.Tensor:
    """Every process draws the same batch and takes its share, so the gradient is that of one process."""
    rank, world = processes()
    if len(batch.y) % world:
        raise SystemExit(f"--batch must be a multiple of the {world} processes, but is {len(batch.y)}")
    loss = task.loss(model(task.inputs(batch.x[rank::world].to(device))), batch.y[rank::world].to(device), smoothing)
    unwrapped = model.module if isinstance(model, nn.parallel.DistributedDataParallel) else model
    penalty = unwrapped.penalty if isinstance(unwrapped, Stack) else 0.0
    (loss + penalty).backward()
    return loss.detach()


@torch.no_grad()
def evaluate(model: nn.Module, task: tasks.Task, batch: tasks.Batch, device: torch.device) -> float:
    if isinstance(model, Stack):
        return task.score(model.answers(batch.x.to(device), task.inputs).cpu(), batch.y)
    model.eval()
    outputs = []
    for rows in torch.arange(len(batch.y)).split(max(1, 700_000 // batch.x.shape[1])):
        kept = None if batch.kept is None else batch.kept[rows].to(device)
        outputs.append(model(task.inputs(batch.x[rows].to(device)), kept))
    model.train()
    return task.score(torch.cat(outputs).cpu(), batch.y)


def evaluate_all(model: nn.Module, task: tasks.Task, device: torch.device) -> dict[str, float]:
    """A stack skips the lengths that are beyond it, and all that follow a test with less than a third right."""
    scores: dict[str, float] = {}
    for condition, batch in task.tests.items():
        if isinstance(model, Stack) and scores:
            lost = task.metric == "accuracy" and min(scores.values()) < 1 / 3
            if lost or not model.reaches(batch.x.shape[1]):
                break
        scores[condition] = evaluate(model, task, batch, device)
    return scores


def fit(
    model: nn.Module, task: tasks.Task, recipe: Recipe, options: argparse.Namespace, device: torch.device, quiet: bool
) -> list[tuple[float, float]]:
    """Train with AdamW, a short warm-up and a cosine decay. Returns the seconds and the loss of each step."""
    trained = nn.parallel.DistributedDataParallel(model) if distributed.is_initialized() else model
    matrices = {"params": [tensor for tensor in model.parameters() if tensor.ndim == 2], "weight_decay": recipe.decay}
    others = {"params": [tensor for tensor in model.parameters() if tensor.ndim != 2], "weight_decay": 0.0}
    optimizer = torch.optim.AdamW([matrices, others], betas=(0.9, recipe.beta2), fused=device.type in ("cpu", "cuda"))
    random, world = torch.Generator().manual_seed(options.seed), processes()[1]

    def next_batch(done: float) -> tasks.Batch:
        if not options.grow:
            return task.draw(recipe.batch, task.length, random)
        if recipe.size.stacked:
            length, count = recipes.varied(done, task.length, recipe, random)
        else:
            length, count = recipes.grown(done, task.length, recipe.batch)
        return task.draw(-(-count // world) * world, length, random)

    # One pass off the clock compiles kernels and builds tables.
    backpropagate(trained, task, next_batch(0), device)
    curve: list[tuple[float, float]] = []
    start, done = time.perf_counter(), 0.0
    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=100, disable=quiet, mininterval=1, bar_format=layout) as bar:
        while done < 1:
            for group in optimizer.param_groups:
                group["lr"] = recipe.rate * min(0.1 + 20 * done, (1 + math.cos(math.pi * done)) / 2)
            optimizer.zero_grad()
            if task.alphabet and isinstance(model, Stack):
                # Every other batch goes on from an ever longer past, which prepares the model for a whole text.
                model.resuming = model.stateful and len(curve) % 2 == 1 and not options.grow
            if isinstance(model, Stack) and done >= recipes.PENALTY_START:
                model.history_penalty = recipe.history_penalty
            loss = backpropagate(trained, task, next_batch(done), device, recipe.smoothing)
            # All processes have the same gradient, so all stop together.
            if not nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
                raise SystemExit(
                    f"error: training diverged at step {len(curve) + 1}, with a loss of {float(loss):.3g} "
                    f"and a gradient that is not finite; try a --rate below {recipe.rate:g}"
                )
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


@torch.no_grad()
def draw_durations(model: models.Residual, task: tasks.Task, device: torch.device, path: Path) -> None:
    """The first block's durations along one held-out sequence, and the learned time that they add up to."""
    x = task.tests["as trained"].x[0]
    durations = model.durations(task.inputs(x.to(device))).cpu()
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(durations, linewidth=0.8)
    if not x.is_floating_point():
        tokens = (x < tasks.KINDS).nonzero().flatten()
        above.plot(tokens, durations[tokens], "o", markersize=4, label="a token to copy")
        figure.legend(loc="outside upper right", frameon=False)
    above.set(ylabel="duration")
    below.plot(durations.cumsum(0))
    below.set(xlabel="position", ylabel="learned time")
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> dict[str, float]:
    options = parse(arguments, __doc__)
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
    begun = time.process_time()
    try:
        curve = fit(model.to(device), task, recipe, options, device, quiet=not leader)
    except OverflowError as error:
        raise SystemExit(f"error: training diverged: {error}") from None
    spent = time.process_time() - begun
    if distributed.is_initialized():
        distributed.destroy_process_group()
    if not leader:
        return {}

    scores = evaluate_all(model, task, device)
    name = run_name(options)
    split, first = "validation" if options.validate else "test", next(iter(scores.values()))
    print(
        f"{name}: {models.count(model):,} parameters, {len(curve):,} steps in {curve[-1][0]:.0f} s ({spent:.0f} CPU s)"
    )
    for condition, score in scores.items():
        print(f"  {split} {task.metric}, {condition}: {score:.4g}")
    if task.alphabet and isinstance(model, Stack) and model.stateful:
        print(f"\n{text.sample(model, task, device)}\n")
    draw_curve(curve, f"{name}: {split} {task.metric} {first:.4g}", options.output / f"{name}.png")
    if options.model == "selective" and isinstance(model, models.Residual):
        draw_durations(model, task, device, options.output / f"{name}-durations.png")
    summary = {"parameters": models.count(model), "steps": len(curve), "split": split, task.metric: scores}
    (options.output / f"{name}.json").write_text(json.dumps(summary, indent=1))
    print(f"  wrote {options.output / name}.png and .json")
    return scores


if __name__ == "__main__":
    # Vanishing gradients become denormal numbers, which slow a GRU or an LSTM on the CPU up to tenfold.
    torch.set_flush_denormal(True)
    main()
