"""Long-range tasks. In each, a model reads a whole sequence and then answers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import mnist
import torch
from torch import Generator, Tensor
from torch.nn import functional

TOKENS, SYMBOLS = 10, 8
SCATTERED, KINDS = 16, 14  # for selective copying; a blank and a cue make the vocabulary 16
BLANK, CUE = KINDS, KINDS + 1
PAIRS, WORDS = 16, 32  # for recall; there are that many words for keys, as many for values, and a blank


class Batch(NamedTuple):
    x: Tensor  # (batch, length, features); or (batch, length), of indices into the features
    y: Tensor
    kept: Tensor | None = None  # (batch, length): the samples that were not dropped


Draw = Callable[[int, int, Generator], Batch]  # from the number of sequences, and their length


@dataclass
class Task:
    features: int
    answers: int  # numbers that the model gives at each position that is read
    length: int
    draw: Draw
    tests: dict[str, Batch]
    read: int | None = 1  # the last positions that are read; None for all
    alphabet: str = ""  # of a text

    @property
    def metric(self) -> str:
        if self.alphabet:
            return "nats per character"
        return "MSE" if self.tests["as trained"].y.is_floating_point() else "accuracy"

    def inputs(self, x: Tensor) -> Tensor:
        """`x` with its features. Indices become one-hot only now, since long tests would not fit in memory."""
        return x if x.is_floating_point() else functional.one_hot(x.long(), self.features).float()

    def loss(self, output: Tensor, y: Tensor, smoothing: float = 0.0) -> Tensor:
        if y.is_floating_point():
            return functional.mse_loss(output.flatten(), y)
        return functional.cross_entropy(output.reshape(y.numel(), -1), y.flatten(), label_smoothing=smoothing)

    def score(self, output: Tensor, y: Tensor) -> float:
        if self.metric != "accuracy":
            return float(self.loss(output, y))
        return float((output.reshape(y.numel(), -1).argmax(1) == y.flatten()).float().mean())


def adding(length: int, validating: bool) -> Task:
    """Uniform values, and a marker on one in each half; the answer is the sum of the two."""

    def draw(count: int, length: int, random: Generator) -> Batch:
        values, half = torch.rand(count, length, generator=random), length // 2
        places = [torch.randint(*ends, (count, 1), generator=random) for ends in ((0, half), (half, length))]
        markers = torch.zeros_like(values).scatter_(1, torch.cat(places, 1), 1.0)
        return Batch(torch.stack([values, markers], -1), (values * markers).sum(1))

    return Task(2, 1, length, draw, _held_out(draw, length, validating))


def copying(delay: int, validating: bool) -> Task:
    """Ten one-hot tokens of eight kinds, then `delay` blanks; the answer is all ten tokens, in order."""

    def draw(count: int, delay: int, random: Generator) -> Batch:
        tokens = torch.randint(SYMBOLS, (count, TOKENS), generator=random)
        return Batch(functional.pad(functional.one_hot(tokens, SYMBOLS).float(), (0, 0, 0, delay)), tokens)

    return Task(SYMBOLS, TOKENS * SYMBOLS, delay, draw, _held_out(draw, delay, validating))


def selective_copying(length: int, validating: bool, one_by_one: bool) -> Task:
    """Sixteen tokens of fourteen kinds at random places among `length` blanks, to be given back in order.

    They are asked for all at once, after one cue; or `one_by_one`, at each of sixteen cues.
    """
    if length < SCATTERED:
        raise ValueError(f"--length must be at least {SCATTERED}, to hold the tokens")
    cues = SCATTERED if one_by_one else 1

    def draw(count: int, length: int, random: Generator) -> Batch:
        scattered, tokens = _scattered(count, length, random)
        return Batch(functional.pad(scattered, (0, cues), value=CUE), tokens)

    tests = _held_out(draw, length, validating)
    tests["16 times the length"] = draw(10 if validating else 40, 16 * length, _seeded(3 + validating))
    return Task(CUE + 1, SCATTERED * KINDS // cues, length, draw, tests, cues)


def nth(length: int, validating: bool) -> Task:
    """Sixteen tokens of fourteen kinds at random places among `length` blanks; then sixteen questions.

    Each question names a rank, in random order, and its answer is the token that came at that rank.
    """
    if length < SCATTERED:
        raise ValueError(f"--length must be at least {SCATTERED}, to hold the tokens")

    def draw(count: int, length: int, random: Generator) -> Batch:
        scattered, tokens = _scattered(count, length, random)
        ranks = torch.rand(count, SCATTERED, generator=random).argsort(1)
        return Batch(torch.cat([scattered, CUE + ranks.byte()], 1), tokens.gather(1, ranks))

    tests = _held_out(draw, length, validating)
    tests["16 times the length"] = draw(10 if validating else 40, 16 * length, _seeded(3 + validating))
    return Task(CUE + SCATTERED, KINDS, length, draw, tests, SCATTERED)


def induction(length: int, validating: bool) -> Task:
    """Random tokens of fifteen kinds, with a cue at a random place and at the end; the answer follows the first."""
    if length < 3:
        raise ValueError("--length must be at least 3, to hold two cues and the answer")

    def draw(count: int, length: int, random: Generator) -> Batch:
        x = torch.randint(CUE, (count, length), generator=random, dtype=torch.uint8)
        places = torch.randint(length - 2, (count, 1), generator=random)
        x.scatter_(1, places, CUE)[:, -1] = CUE
        return Batch(x, x.gather(1, places + 1).long())

    tests = _held_out(draw, length, validating)
    for factor, count in ((64, 32), (512, 8)) if validating else ((64, 64), (4096, 16)):
        tests[f"length {factor * length:,}"] = draw(count, factor * length, _seeded(factor + validating))
    return Task(CUE + 1, CUE, length, draw, tests)


def recall(length: int, validating: bool) -> Task:
    """Sixteen keys, each followed by its value, at random places among blanks; then the keys again, shuffled.

    The keys are distinct and the values random, each from 32 words. The answer to each key is its value.
    """
    if length < 2 * PAIRS:
        raise ValueError(f"--length must be at least {2 * PAIRS}, to hold the pairs")

    def draw(count: int, length: int, random: Generator) -> Batch:
        keys = torch.rand(count, WORDS, generator=random).topk(PAIRS).indices
        values = torch.randint(WORDS, (count, PAIRS), generator=random)
        places = torch.rand(count, length - PAIRS, generator=random).topk(PAIRS).indices.sort().values
        places += torch.arange(PAIRS)  # room for the values
        x = torch.full((count, length), 2 * WORDS).scatter_(1, places, keys).scatter_(1, places + 1, WORDS + values)
        asked = torch.rand(count, PAIRS, generator=random).argsort(1)
        return Batch(torch.cat([x, keys.gather(1, asked)], 1), values.gather(1, asked))

    tests = _held_out(draw, length, validating)
    tests["16 times the length"] = draw(10 if validating else 40, 16 * length, _seeded(3 + validating))
    return Task(2 * WORDS + 1, WORDS, length, draw, tests, PAIRS)


def digits(permuted: bool, folder: Path | None, validating: bool, augment: bool) -> Task:
    """MNIST, a pixel at a time. With `augment`, training images are first shifted, turned and scaled a little.

    While `validating`, a fifth of the training digits is held back, and stands in for the test digits.
    """
    (images, labels), (test_images, test_labels) = mnist.load(folder)
    pixels = torch.randperm(784, generator=_seeded(0)) if permuted else torch.arange(784)

    def sequences(images: Tensor) -> Tensor:
        return images.flatten(1)[:, pixels, None]

    if validating:
        held = torch.arange(len(labels)) % 5 == 0
        images, labels, test_images, test_labels = images[~held], labels[~held], images[held], labels[held]

    def draw(count: int, _: int, random: Generator) -> Batch:
        chosen = torch.randint(len(labels), (count,), generator=random)
        if not augment:
            return Batch(sequences(images[chosen]), labels[chosen])
        warp = torch.eye(2, 3) + 0.15 * (2 * torch.rand(count, 2, 3, generator=random) - 1)
        grid = functional.affine_grid(warp, [count, 1, 28, 28], align_corners=False)
        return Batch(sequences(functional.grid_sample(images[chosen, None], grid, align_corners=False)), labels[chosen])

    test = Batch(sequences(test_images), test_labels)
    tests = {"as trained": test}
    if not permuted:
        doubled = functional.interpolate(test.x.mT, size=2 * 784 - 1, mode="linear", align_corners=True).mT
        kept = torch.rand(len(test.y), 784, generator=_seeded(1)).argsort(1) >= round(0.2 * 784)
        tests |= {"twice the rate": test._replace(x=doubled), "20% dropped": test._replace(kept=kept)}
    return Task(1, 10, 784, draw, tests)


def _scattered(count: int, length: int, random: Generator) -> tuple[Tensor, Tensor]:
    """Rows of blanks with sixteen tokens among them, and those tokens in order."""
    tokens = torch.randint(KINDS, (count, SCATTERED), generator=random, dtype=torch.uint8)
    places = torch.rand(count, length, generator=random).topk(SCATTERED).indices.sort().values
    return torch.full((count, length), BLANK, dtype=torch.uint8).scatter_(1, places, tokens), tokens.long()


def _held_out(draw: Draw, length: int, validating: bool) -> dict[str, Batch]:
    count = min(1000, max(100, 2_000_000 // length)) // (4 if validating else 1)
    return {"as trained": draw(count, length, _seeded(1 if validating else 2))}


def _seeded(number: int) -> Generator:
    return Generator().manual_seed(2**31 + number)  # beyond the seeds that training may use
