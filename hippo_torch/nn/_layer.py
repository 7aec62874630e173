"""What all layers share."""

import functools
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import nn


class Layer(nn.Module):
    def __prepare_scriptable__(self) -> NoReturn:
        raise NotImplementedError(
            f"torch.jit.script does not support {type(self).__name__}; use torch.compile, or torch.export to save it"
        )


def keep_initializer(linear: nn.Linear, initialize: Callable[..., None], *arguments: int) -> None:
    """Make `initialize` the `reset_parameters` of `linear`, which a host model may call after its parent's.

    A subclass would do too, but quantizers and per-sample gradients know a linear layer by its exact type.
    """
    linear.reset_parameters = functools.partial(initialize, linear, *arguments)  # type: ignore[method-assign]


# Pickled modules name the functions below.
def open_gate(linear: nn.Linear) -> None:
    nn.Linear.reset_parameters(linear)
    nn.init.ones_(linear.bias)


def zero(linear: nn.Linear) -> None:
    nn.init.zeros_(linear.weight)
    nn.init.zeros_(linear.bias)


def scale_input(linear: nn.Linear, inputs: int) -> None:
    nn.Linear.reset_parameters(linear)
    draw_input_weights(linear, inputs)


@torch.no_grad()
def draw_input_weights(linear: nn.Linear, inputs: int) -> None:
    """Scale the first `inputs` columns by their own count, or the many hidden features would drown the input."""
    linear.weight[:, :inputs].uniform_(-1, 1).mul_((3 / inputs) ** 0.5)
