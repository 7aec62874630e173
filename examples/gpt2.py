"""Replace attention layers of a pretrained GPT-2 by mixers, and train each to imitate the layer that it replaces.

python examples/gpt2.py book.txt
python examples/gpt2.py book.txt --layers 1 3 5 --validate
python examples/gpt2.py book.txt --save results/gpt2
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from gpt2_imitation import imitate, mean_outputs, record
from gpt2_model import MixerCacheLayer, with_mixers
from torch import Tensor
from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel

MIXER = {"order": 4, "keys": 16, "expand": 1}
TRAINING, VALIDATION, HELD_OUT = (0.0, 0.8), (0.8, 0.9), (0.9, 1.0)  # where each part of the text starts and ends


class Result(NamedTuple):
    loss: float
    cache_bytes: int


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = " (default: %(default)s)"
    parser.add_argument("text", type=Path, help="a text file in UTF-8")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="the name or folder of a GPT-2" + default)
    parser.add_argument("--layers", type=int, nargs="+", default=[0, 2, 4], help="to replace, from 0" + default)
    parser.add_argument("--length", type=int, default=1024, help="tokens in a window" + default)
    parser.add_argument("--windows", type=int, default=56, help="the most windows to train on" + default)
    parser.add_argument("--test-windows", type=int, default=10, help="the most windows to report on" + default)
    parser.add_argument("--steps", type=int, default=400, help="for each layer, of one window each" + default)
    parser.add_argument("--rate", type=float, default=3e-3, help="the peak learning rate" + default)
    parser.add_argument("--validate", action="store_true", help="report validation text, to choose settings on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a folder for the model and its tokenizer")
    options = parser.parse_args(arguments)
    try:
        _check(options)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    return options


def _check(options: argparse.Namespace) -> None:
    for name, least in ("length", 2), ("windows", 1), ("test_windows", 1), ("steps", 1):
        if getattr(options, name) < least:
            raise ValueError(f"--{name.replace('_', '-')} must be at least {least}")
    if not 0 < options.rate < math.inf:
        raise ValueError(f"--rate must be positive and finite, but is {options.rate}")
    try:
        options.text.read_text("utf-8")
    except UnicodeDecodeError as error:
        raise ValueError(f"{options.text} must be text in UTF-8, but byte {error.start} is not") from None
    settings, _ = GPT2Config.get_config_dict(options.model)
    if settings.get("model_type") != GPT2Config.model_type:
        raise ValueError(f"--model must be a plain GPT-2, but {options.model} is of type {settings.get('model_type')}")
    config = GPT2Config.from_dict(settings)
    if len(set(options.layers)) < len(options.layers) or not set(options.layers) <= set(range(config.n_layer)):
        raise ValueError(f"--layers must differ, and be from 0 to {config.n_layer - 1}, but got {options.layers}")
    if options.length > config.n_positions:
        raise ValueError(f"--length must be at most {config.n_positions} for this model, but is {options.length}")
    if options.save is not None:
        options.save.mkdir(parents=True, exist_ok=True)


def windows(tokens: Tensor, part: tuple[float, float], length: int, most: int) -> Tensor:
    """Up to `most` windows that do not overlap, spread evenly over that `part` of the text."""
    start, stop = (int(share * len(tokens)) for share in part)
    count = (stop - start) // length
    if count == 0:
        raise SystemExit(
            f"the text has {len(tokens):,} tokens, but a tenth of it must fill a window of {length:,}; "
            "give a longer text or a smaller --length"
        )
    rows = torch.linspace(0, count - 1, min(count, most)).round().long()
    return tokens[start : start + count * length].view(count, length)[rows]


@torch.no_grad()
def mean_loss(model: GPT2LMHeadModel, rows: Tensor) -> float:
    """The cross-entropy of each next token, in nats."""
    losses = [torch.nn.functional.cross_entropy(model(row[None]).logits[0, :-1], row[1:]) for row in rows]
    return torch.stack(losses).mean().item()


@torch.no_grad()
def cache_bytes(model: GPT2LMHeadModel) -> list[int]:
    """What each layer holds after one sequence of the model's greatest length."""
    tokens = torch.zeros(1, model.config.n_positions, dtype=torch.long)
    sizes = []
    for layer in model.transformer(tokens, use_cache=True).cache.layers:
        if isinstance(layer, MixerCacheLayer) and layer.state is not None:
            sizes.append(sum(tensor.nbytes for tensor in layer.state.to_dict().values()))
        else:
            sizes.append(layer.keys.nbytes + layer.values.nbytes)
    return sizes


def report(results: Sequence[Result], part: str, longest: int) -> None:
    print(f"\n| model | {part} loss | cache at length {longest:,} |\n| --- | --- | --- |")
    for name, result in zip(("original", "mean outputs", "mixers"), results, strict=True):
        print(f"| {name} | {result.loss:.3f} | {result.cache_bytes / 1e6:.1f} MB |")
    original, removed, ours = (result.loss for result in results)
    if removed > original:
        share = (removed - ours) / (removed - original)
        print(f"\nThe removal costs {removed - original:.3f}, and the mixers win back {share:.1%} of that.")
    else:
        print("\nThe removal costs nothing on this text.")


def main(arguments: list[str] | None = None) -> list[Result]:
    options = parse(arguments)
    torch.manual_seed(options.seed)
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    tokens = torch.tensor(tokenizer(options.text.read_text("utf-8"), verbose=False).input_ids)
    training = windows(tokens, TRAINING, options.length, options.windows)
    test = windows(tokens, VALIDATION if options.validate else HELD_OUT, options.length, options.test_windows)
    print(f"Layers {options.layers}: training on {training.numel():,} tokens, and testing on {test.numel():,}.")

    original = GPT2LMHeadModel.from_pretrained(options.model, dtype=torch.float32)
    recordings = record(original, options.layers, training)
    ours = with_mixers(options.model, options.layers, **MIXER).float()
    for index, recording in recordings.items():
        block = ours.transformer.h[index]
        imitate(block.ln_1, block.attn, recording, options.steps, options.rate)
    if options.save is not None:
        ours.save_pretrained(options.save)
        tokenizer.save_pretrained(options.save)

    sizes = cache_bytes(original)
    kept = [size for index, size in enumerate(sizes) if index not in options.layers]
    results = [Result(mean_loss(original, test), sum(sizes))]
    with mean_outputs(original, recordings):
        results.append(Result(mean_loss(original, test), sum(kept)))
    results.append(Result(mean_loss(ours, test), sum(cache_bytes(ours))))
    report(results, "validation" if options.validate else "held-out", original.config.n_positions)
    return results


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()  # else it lists the weights that the swap drops and adds
    main()
