"""Predicting the next character of a text file, and writing a sample."""

from pathlib import Path

import torch
from stacks import Stack
from tasks import Batch, Task
from torch import Generator


def characters(file: Path, length: int, validating: bool) -> Task:
    """The last tenth of the text is held out. While `validating`, the last tenth of the rest stands in for it."""
    try:
        text = file.read_text("utf-8")
    except UnicodeDecodeError as error:
        raise ValueError(f"--data must be a text file in UTF-8, but byte {error.start} of {file} is not") from None
    alphabet = "".join(sorted(set(text)))
    codes = {character: code for code, character in enumerate(alphabet)}
    seen = torch.tensor([codes[character] for character in text])
    for _ in range(1 + validating):
        seen, held = seen.tensor_split([len(seen) * 9 // 10])
    if len(held) <= length:
        raise ValueError(
            f"the held-out tenth of {file} has {len(held)} characters, too few for a length of {length}; "
            "give a longer text or a shorter --length"
        )

    def draw(count: int, length: int, random: Generator) -> Batch:
        pieces = seen.unfold(0, length + 1, 1)[torch.randint(len(seen) - length, (count,), generator=random)]
        return Batch(pieces[:, :-1], pieces[:, 1:])

    pieces = held.unfold(0, length + 1, length)
    tests = {"as trained": Batch(pieces[:, :-1], pieces[:, 1:]), "in one piece": Batch(held[None, :-1], held[None, 1:])}
    return Task(len(alphabet), len(alphabet), length, draw, tests, read=None, alphabet=alphabet)


@torch.no_grad()
def sample(model: Stack, task: Task, device: torch.device, length: int = 300, temperature: float = 0.8) -> str:
    """What the model writes, a `step` at a time, after the first held-out character."""
    random, states = Generator().manual_seed(0), [None] * len(model.layers)
    written = [task.tests["as trained"].x[0, :1]]
    for _ in range(length):
        scores = model.step(task.inputs(written[-1].to(device)), states)[0].cpu()
        written.append(torch.multinomial((scores / temperature).softmax(0), 1, generator=random))
    return "".join(task.alphabet[code] for code in torch.cat(written).tolist())
