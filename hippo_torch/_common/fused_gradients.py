"""What the operators of the trainable layers share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from hippo_torch._common.guard import Guard, Shape
from hippo_torch._common.operators import Argument, Context, Results, Rule
from hippo_torch._runtime.torch_private import transformed


class Weights(NamedTuple):
    """Those of the linear layers that write to the memory and read from it."""

    write: Tensor
    write_bias: Tensor | None
    read: Tensor
    read_bias: Tensor | None

    def to(self, dtype: torch.dtype) -> "Weights":
        return Weights(*[None if tensor is None else tensor.to(dtype) for tensor in self])  # type: ignore[arg-type]

    def check(self, guard: Guard, dtype: torch.dtype, write: Shape, read: Shape) -> None:
        """Require these shapes of the two matrices."""
        guard.tensor("write", self.write, write, dtype)
        guard.tensor("write_bias", self.write_bias, self.write.shape[:1], dtype)
        guard.tensor("read", self.read, read, dtype)
        guard.tensor("read_bias", self.read_bias, self.read.shape[:1], dtype)


class _Context(Context, Protocol):
    settings: Sequence[Argument]  # the arguments after the tensors


class FusedRules:
    """The `save` and `backward` that `define` takes, for an operator whose first few arguments are its `tensors`.

    Those are saved, and so is the *record*: any outputs after the operator's `results`.
    ``gradients(needed, grad_outputs, record, arguments)`` gives the gradients of the first few arguments. It cannot
    itself be differentiated or mapped; then autograd runs through the operator's `definition` instead.
    """

    def __init__(self, tensors: int, results: int, definition: Rule, gradients: Rule) -> None:
        self.tensors = tensors
        self.results = results
        self.definition = definition
        self.gradients = gradients

    def save(self, ctx: _Context, inputs: Sequence[Any], output: Results) -> None:
        record = output[self.results :]
        ctx.save_for_backward(*inputs[: self.tensors], *record)
        ctx.settings = inputs[self.tensors :]
        if record:
            ctx.mark_non_differentiable(*record)
            ctx.set_materialize_grads(False)  # zeros for the record would be as large as it is

    def backward(self, ctx: _Context, *grad_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        needed = ctx.needs_input_grad
        arguments = *saved[: self.tensors], *ctx.settings
        if backward_is_differentiated():
            return gradients_by_definition(self.definition, arguments, needed, grad_outputs)
        found = self.gradients(needed, grad_outputs, saved[self.tensors :], arguments)
        return tuple(found[place] if wanted and place < len(found) else None for place, wanted in enumerate(needed))


def backward_is_differentiated() -> bool:
    """Whether the backward pass that is running may itself be differentiated or mapped."""
    return torch.is_grad_enabled() or transformed()


def gradients_by_definition(
    definition: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Any],
    needed: Sequence[bool],
    gradients: Sequence[Tensor | None],
) -> tuple[Tensor | None, ...]:
    """The gradients of an operator's `inputs`, by autograd through its `definition` in torch's operations."""
    places = [place for place, wanted in enumerate(needed) if wanted]

    def function(*chosen: Tensor) -> tuple[Tensor, ...]:
        replaced = dict(zip(places, chosen, strict=True))
        return tuple(definition(*(replaced.get(place, given) for place, given in enumerate(inputs))))

    outputs, pull_back = _vjp(function, [inputs[place] for place in places])
    pairs = zip(outputs, gradients, strict=False)
    cotangents = tuple(torch.zeros_like(output) if gradient is None else gradient for output, gradient in pairs)
    found = dict(zip(places, pull_back(cotangents), strict=True))
    return tuple(found.get(place) for place in range(len(inputs)))


def _vjp(function: Callable[..., tuple[Tensor, ...]], inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], Rule]:
    """`torch.func.vjp`, but by autograd alone wherever that serves, since `torch.func` refuses saved-tensor hooks."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        # One input may have been computed from another. A view of each keeps autograd from following that link.
        aliases = [tensor.view_as(tensor) for tensor in inputs]
        if transformed() and not all(alias.requires_grad for alias in aliases):  # a transform hides the graph
            return torch.func.vjp(function, *inputs)[:2]
        outputs = function(*(alias if alias.requires_grad else alias.requires_grad_() for alias in aliases))

    def pull_back(cotangents: Sequence[Tensor]) -> Sequence[Tensor]:
        places = [place for place, output in enumerate(outputs) if output.requires_grad]
        ends = [outputs[place] for place in places]
        given = [cotangents[place] for place in places]
        return torch.autograd.grad(ends, aliases, given, create_graph=differentiable, materialize_grads=True)

    return outputs, pull_back
