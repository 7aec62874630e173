"""Long-range tasks. In each, a model reads a whole sequence and then gives one answer."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import mnist
import torch
from torch import Generator, Tensor
from torch.nn import functional

TOKENS, SYMBOLS = 10, 8


class Batch(NamedTuple):
    x: Tensor  # (batch, length, features)
    y: Tensor
    kept: Tensor | None = None  # (batch, length): the samples that were not dropped


@dataclass
class Task:
    features: int
    answers: int
    draw: Callable[[int, Generator], Batch]
    validation: Batch
    tests: dict[str, Batch]

    @property
    def metric(self) -> str:
        return "MSE" if self.validation.y.is_floating_point() else "accuracy"

    def loss(self, output: Tensor, y: Tensor) -> Tensor:
        if y.is_floating_point():
            return functional.mse_loss(output[:, 0], y)
        return functional.cross_entropy(output.reshape(y.numel(), -1), y.flatten())

    def score(self, output: Tensor, y: Tensor) -> float:
        if y.is_floating_point():
            return float(self.loss(output, y))
        return float((output.reshape(y.numel(), -1).argmax(1) == y.flatten()).float().mean())


def adding(length: int) -> Task:
    """Uniform values, and a marker on one in each half; the answer is the sum of the two."""

    def draw(count: int, random: Generator) -> Batch:
        values, half = torch.rand(count, length, generator=random), length // 2
        places = [torch.randint(*ends, (count, 1), generator=random) for ends in ((0, half), (half, length))]
        markers = torch.zeros_like(values).scatter_(1, torch.cat(places, 1), 1.0)
        return Batch(torch.stack([values, markers], -1), (values * markers).sum(1))

    return _generated(2, 1, draw)


def copying(delay: int) -> Task:
    """Ten one-hot tokens of eight kinds, then `delay` blanks; the answer is all ten tokens, in order."""

    def draw(count: int, random: Generator) -> Batch:
        tokens = torch.randint(SYMBOLS, (count, TOKENS), generator=random)
        return Batch(functional.pad(functional.one_hot(tokens, SYMBOLS).float(), (0, 0, 0, delay)), tokens)

    return _generated(SYMBOLS, TOKENS * SYMBOLS, draw)


def digits(permuted: bool, folder: Path | None, validating: bool) -> Task:
    """MNIST, a pixel at a time. Training images are shifted, turned and scaled a little, then flattened.

    While `validating`, a fifth of the training digits is held back, and stands in for the test digits.
    """
    (images, labels), (test_images, test_labels) = mnist.load(folder)
    pixels = torch.randperm(784, generator=_seeded(0)) if permuted else torch.arange(784)

    def sequences(images: Tensor) -> Tensor:
        return images.flatten(1)[:, pixels, None]

    held = torch.arange(len(labels)) % 5 == 0
    validation = Batch(sequences(images[held][:1000]), labels[held][:1000])
    if validating:
        images, labels = images[~held], labels[~held]

    def draw(count: int, random: Generator) -> Batch:
        chosen = torch.randint(len(labels), (count,), generator=random)
        warp = torch.eye(2, 3) + 0.15 * (2 * torch.rand(count, 2, 3, generator=random) - 1)
        grid = functional.affine_grid(warp, [count, 1, 28, 28], align_corners=False)
        return Batch(sequences(functional.grid_sample(images[chosen, None], grid, align_corners=False)), labels[chosen])

    test = validation if validating else Batch(sequences(test_images), test_labels)
    tests = {"as trained": test}
    if not permuted:
        doubled = functional.interpolate(test.x.mT, size=2 * 784 - 1, mode="linear", align_corners=True).mT
        kept = torch.rand(len(test.y), 784, generator=_seeded(1)).argsort(1) >= round(0.2 * 784)
        tests |= {"twice the rate": test._replace(x=doubled), "20% dropped": test._replace(kept=kept)}
    return Task(1, 10, draw, validation, tests)


def _generated(features: int, answers: int, draw: Callable[[int, Generator], Batch]) -> Task:
    return Task(features, answers, draw, draw(200, _seeded(1)), {"as trained": draw(1000, _seeded(2))})


def _seeded(number: int) -> Generator:
    return Generator().manual_seed(2**31 + number)  # beyond the seeds that training may use
