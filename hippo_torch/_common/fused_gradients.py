"""What the operators of the trainable layers share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hippo_torch._common.guard import Guard
from hippo_torch._common.operators import Rule, define
from hippo_torch._runtime.torch_private import transformed


class Weights(NamedTuple):
    """Those of the linear layers that write to the memory and read from it."""

    write: Tensor
    write_bias: Tensor | None
    read: Tensor
    read_bias: Tensor | None

    def to(self, dtype: torch.dtype) -> "Weights":
        return Weights(*[None if tensor is None else tensor.to(dtype) for tensor in self])  # type: ignore[arg-type]

    def check(self, guard: Guard, dtype: torch.dtype, write: tuple[Any, Any], read: tuple[Any, Any]) -> None:
        """Require these shapes of the two matrices."""
        guard.tensor("write", self.write, write, dtype)
        guard.tensor("write_bias", self.write_bias, self.write.shape[:1], dtype)
        guard.tensor("read", self.read, read, dtype)
        guard.tensor("read_bias", self.read_bias, self.read.shape[:1], dtype)


def define_fused(
    schema: str, compute: Rule, fake: Rule, definition: Rule, backward: Rule, results: int | None = None
) -> Any:
    """Register an operator whose tensors come first, and which saves them and any outputs after its `results`.

    ``backward(needed, gradients, record, arguments)`` gives the gradients of the first few arguments. It cannot
    itself be differentiated or mapped; then autograd runs through the plain `definition` instead.
    """
    tensors = schema.partition("->")[0].count("Tensor")

    def save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        record = () if results is None else output[results:]
        ctx.save_for_backward(*inputs[:tensors], *record)
        ctx.rest = inputs[tensors:]
        if record:
            ctx.mark_non_differentiable(*record)
            ctx.set_materialize_grads(False)  # zeros for the record would be as large as it is

    def differentiate(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad
        arguments = *saved[:tensors], *ctx.rest
        if torch.is_grad_enabled() or transformed():
            return gradients_by_definition(definition, arguments, needed, gradients)
        found = backward(needed, gradients, saved[tensors:], arguments)
        return tuple(found[place] if wanted and place < len(found) else None for place, wanted in enumerate(needed))

    return define(schema, compute, fake, save=save, backward=differentiate, capturable=True)


def gradients_by_definition(
    definition: Callable[..., Sequence[Tensor]], inputs: Sequence[Any], needed: Sequence[bool], gradients: Sequence[Any]
) -> tuple[Tensor | None, ...]:
    """The gradients of an operator's `inputs`, by autograd through its plain `definition`."""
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
    """`torch.func.vjp`, but by plain autograd wherever that serves, since `torch.func` refuses saved-tensor hooks."""
    differentiable = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        # Each has a node of its own, so that one input's gradient takes no path through another that it led to.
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
