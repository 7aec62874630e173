"""The size, learning rate and batch of each model on each task, and how the length grows during training."""

from dataclasses import dataclass, replace

import torch
from models import Size

SHORTEST = 32  # where a growing length starts
PENALTY_START = 0.4  # the share of training without one. Any earlier, it could stop a head that is yet to find its use.


@dataclass
class Recipe:
    size: Size
    rate: float
    batch: int
    smoothing: float = 0.0  # of the labels
    decay: float = 0.0  # AdamW's, on matrices
    beta2: float = 0.999  # AdamW's
    short: float = 0.3  # for `varied`: the share of training that is over when the length starts to grow
    history_penalty: float = 0.0  # for mixers: the weight in the loss of the mean of log(1 + history)


LENGTHS = {"adding": 2000, "copying": 1000, "selective-copying": 4096, "cued-copying": 4096}
LENGTHS |= {"induction": 256, "recall": 256, "nth": 1024, "text": 256}
TASKS = (*LENGTHS, "permuted-mnist", "mnist")

_DIGITS = Recipe(Size(512, 1, 512), 3e-3, 128)
_STACK = Size(16, 8, 32, depth=2, stacked=True)  # the order and keys that the docs recommend for tokens
# Once every answer is right, smoothed labels, weight decay and a low beta2 still push the stray durations down.
_TOKENS = Recipe(_STACK, 1e-2, 32, smoothing=0.1, decay=0.2, beta2=0.95)
_FOR_ANY_TASK = {
    "mixer": Recipe(replace(_STACK, order=8, channels=4), 2e-2, 32),
    "legs": Recipe(Size(256, 8, 128), 3e-3, 64),
    "block": Recipe(Size(128, 4, 64), 1e-2, 16),
    "selective": Recipe(Size(32, 8, 96), 1e-2, 64),
    "rnn": Recipe(Size(64, 4, 64), 1e-2, 64),
}
_FOR_ONE_TASK = {
    ("legs", "adding"): Recipe(Size(4, 8, 64), 1e-2, 64),
    ("legs", "permuted-mnist"): _DIGITS,
    ("legs", "mnist"): replace(_DIGITS, size=Size(256, 1, 512, "foh")),
    ("selective", "adding"): Recipe(Size(4, 4, 32), 1e-2, 64),
    ("selective", "cued-copying"): Recipe(Size(24, 6, 96, depth=2), 1e-2, 32),
    ("mixer", "cued-copying"): replace(_TOKENS, short=0.15),
    ("mixer", "induction"): _TOKENS,
    ("mixer", "recall"): replace(_TOKENS, history_penalty=0.01),
    ("mixer", "nth"): _TOKENS,
    ("mixer", "text"): Recipe(replace(_STACK, width=96, depth=3), 5e-3, 4, decay=0.3),
}
_DIGITS_AS_THEY_ARE = Recipe(Size(512, 1, 768, "foh", depth=2, dropout=0.3), 3e-3, 256, 0.1)
BASELINE_RATE, BASELINE_BATCH = 3e-3, 32


def recipe(model: str, task: str, augment: bool) -> Recipe:
    """For one of our models. The baselines take their size from it."""
    if (model, task, augment) == ("legs", "permuted-mnist", False):
        return _DIGITS_AS_THEY_ARE
    return _FOR_ONE_TASK.get((model, task), _FOR_ANY_TASK[model])


def grown(done: float, length: int, batch: int) -> tuple[int, int]:
    """The length and the batch when the share `done` of training is over.

    The length is short for the first half, grows geometrically, and is full for the last tenth.
    The batch shrinks meanwhile, down to four.
    """
    shortest = min(SHORTEST, length)
    now = round(shortest * (length / shortest) ** min(1.0, max(0.0, (done - 0.5) / 0.4)))
    return now, max(min(batch, 4), min(batch, 4 * batch * shortest // now))


def varied(done: float, length: int, recipe: Recipe, random: torch.Generator) -> tuple[int, int]:
    """The same for a stack: a random length, uniform in its logarithm, up to a bound that is full after 70%.

    Where every step has about the length of the one before, a model can tune itself to that length, and fail at others.
    """
    shortest, bound = min(SHORTEST, length), min(1.0, max(0.0, (done - recipe.short) / (0.7 - recipe.short)))
    now = round(shortest * (length / shortest) ** (bound * float(torch.rand((), generator=random))))
    return now, max(2, min(recipe.batch, 3 * recipe.batch * shortest // (2 * now)))
