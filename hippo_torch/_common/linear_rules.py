"""The rules of an operator that is a linear map ``(samples, carry) -> (states, carry)``, or its transpose.

Its derivative is itself and its gradient is its transpose, so autograd, forward mode and vmap need
nothing more, and only the clock is saved for backward.

The operator's arguments are the fields of a named tuple, of which these are read here:

- `signal` and `carry`, which come first: the map's input or, if `transposed`, the gradients of its output;
- the clock: the tensors that follow, each with one row or one for each row of the batch;
- `time_first`: whether the first two axes of samples and states change places;
- `complete`: whether the states are wanted or, if `transposed`, the gradient of the first carry.
  Absent states have an empty last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from hippo_torch._common.operators import Argument, Context, Results, VmapInfo, merge_rows, unmapped_shape


class _Context(Context, Protocol):
    settings: Sequence[Argument]  # the arguments after the tensors
    shape: torch.Size  # this and the next two are the signal's
    dtype: torch.dtype
    device: torch.device
    carried: bool  # whether a carry was given
    timed: bool  # whether the clock needs a gradient


class LinearRules:
    """The `save`, `backward`, `jvp` and `vmap` that `define` takes, for the operator called `name`.

    `kind` is the named tuple of its arguments, of which the first few are `tensors`. `run` calls it on such a tuple.
    ``clock_adjoint(arguments, grad_states, grad_carry)`` gives the gradients of the first three arguments, for a map
    whose clock can need one.
    """

    def __init__(
        self,
        name: str,
        kind: Callable[..., Any],
        tensors: int,
        run: Callable[[Any], Results],
        clock_adjoint: Callable[[Any, Tensor, Tensor | None], Results] | None = None,
    ) -> None:
        self.name = name
        self.kind = kind
        self.tensors = tensors
        self.run = run
        self.clock_adjoint = clock_adjoint

    def save(self, ctx: _Context, inputs: Sequence[Any], output: Results) -> None:
        signal, carry, *clock = inputs[: self.tensors]
        ctx.settings = inputs[self.tensors :]
        ctx.shape = signal.shape
        ctx.dtype = signal.dtype
        ctx.device = signal.device
        ctx.carried = carry is not None
        ctx.timed = clock[0] is not None and ctx.needs_input_grad[2]
        saved = (signal, carry, *clock) if ctx.timed else (None, None, *clock)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)  # zeros for unused states would be as large as the states

    def backward(
        self, ctx: _Context, grad_result: Tensor | None, grad_final: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        given = self.kind(*ctx.saved_tensors, *ctx.settings)
        if grad_result is None:
            grad_result = _zeros(ctx, ctx.shape[:3] if given.transposed else (*ctx.shape, 0))
        opposite = given._replace(signal=grad_result, carry=grad_final, transposed=not given.transposed)
        grad_clock = None
        if given.transposed:
            had_states = bool(ctx.shape[3] != 0)
            carry = grad_final if given.complete else None
            grad_signal, grad_carry = self.run(opposite._replace(carry=carry, complete=had_states))
        elif ctx.timed and self.clock_adjoint is not None:
            grad_signal, grad_carry, grad_clock = self.clock_adjoint(given, grad_result, grad_final)
        else:
            grad_signal, grad_carry = self.run(opposite._replace(complete=ctx.carried))
        no_gradients = [None] * (len(given) - 3)
        return grad_signal.to(ctx.dtype), grad_carry if ctx.carried else None, grad_clock, *no_gradients

    def jvp(self, ctx: _Context, signal: Tensor | None, carry: Tensor | None, *_: object) -> Results:
        if signal is None:
            signal = _zeros(ctx, ctx.shape)
        return self.run(self.kind(signal, carry, *ctx.saved_tensors[2:], *ctx.settings))

    def vmap(self, info: VmapInfo, mapped: Sequence[int | None], *inputs: Argument) -> tuple[Results, tuple[int, int]]:
        """The mapped axis becomes more rows of the batch."""
        given = self.kind(*inputs)
        copies = info.batch_size
        axis = int(given.time_first)
        rows = unmapped_shape(given.signal, mapped[0])[axis]
        merged = [
            merge_rows(given.signal, mapped[0], copies, rows, axis),
            merge_rows(given.carry, mapped[1], copies, rows),
        ]
        for tensor, at in zip(given[2 : self.tensors], mapped[2:], strict=False):
            shared = tensor is None or (at is None and tensor.shape[0] == 1)
            merged.append(tensor if shared else merge_rows(tensor, at, copies, rows))
        registered = getattr(torch.ops.hippo_torch, self.name).default
        result, final = registered(*merged, *inputs[self.tensors :])
        return (result.unflatten(axis, (copies, rows)), final.unflatten(0, (copies, rows))), (axis, 0)


def _zeros(ctx: _Context, shape: Sequence[int]) -> Tensor:
    return torch.zeros(shape, dtype=ctx.dtype, device=ctx.device)
