"""A linear map ``(samples, carry) -> (states, carry)`` and its transpose as one PyTorch operator.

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
from typing import Any

import torch
from torch import Tensor

from hippo_torch._common.operators import define, for_backend, merge_rows, transformable, unmapped_shape
from hippo_torch._runtime.torch_private import is_plain_tensor, is_traced, transformed

Results = tuple[Tensor, ...]


class LinearOperator:
    """Registers `schema`. `compute` and `fake` take its arguments as one `kind`.

    ``clock_adjoint(arguments, grad_states, grad_carry)`` gives the gradients of the first three arguments,
    for a map whose clock can need one.
    """

    def __init__(
        self,
        schema: str,
        kind: Any,
        compute: Callable[[Any], Results],
        fake: Callable[[Any], Results],
        clock_adjoint: Callable[[Any, Tensor, Tensor | None], Results] | None = None,
    ) -> None:
        self.kind, self.compute, self.clock_adjoint = kind, compute, clock_adjoint
        self.tensors = schema.partition("->")[0].count("Tensor")
        self.operator = define(
            schema,
            lambda *inputs: compute(kind(*inputs)),
            lambda *inputs: fake(kind(*inputs)),
            self._vmap,
            save=self._save,
            backward=self._backward,
            capturable=True,
        )
        self.transformable = transformable(self.operator, self._save, self._backward, self._jvp)

        class Eager(torch.autograd.Function):
            backward = staticmethod(self._backward)

            @staticmethod
            def forward(ctx: Any, *inputs: Any) -> Results:
                self._save(ctx, inputs, None)
                return compute(kind(*inputs))

        self.eager = Eager.apply

    def __call__(self, given: Any) -> Results:
        if transformed():
            return self.transformable(*given)
        tensors = [tensor for tensor in given[: self.tensors] if tensor is not None]
        if is_traced() or not all(map(is_plain_tensor, tensors)):
            return for_backend(self.operator, given.signal, getattr(given, "backend", "triton"))(*given)
        # The dispatcher's detours through Python would cost as much as a small call itself.
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return self.eager(*given)
        return self.compute(given)

    def _save(self, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        (signal, carry, *clock), ctx.rest = inputs[: self.tensors], inputs[self.tensors :]
        ctx.shape, ctx.dtype, ctx.device = signal.shape, signal.dtype, signal.device
        ctx.carried, ctx.timed = carry is not None, clock[0] is not None and ctx.needs_input_grad[2]
        saved = (signal, carry, *clock) if ctx.timed else (None, None, *clock)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)  # zeros for unused states would be as large as the states

    def _backward(self, ctx: Any, grad_signal: Tensor | None, grad_carry: Tensor | None) -> tuple[Tensor | None, ...]:
        given, to_clock = self.kind(*ctx.saved_tensors, *ctx.rest), None
        if grad_signal is None:
            grad_signal = _zeros(ctx, ctx.shape[:3] if given.transposed else (*ctx.shape, 0))
        opposite = given._replace(signal=grad_signal, carry=grad_carry, transposed=not given.transposed)
        if given.transposed:
            had_states = bool(ctx.shape[3] != 0)
            signal, carry = self(opposite._replace(carry=grad_carry if given.complete else None, complete=had_states))
        elif ctx.timed and self.clock_adjoint is not None:
            signal, carry, to_clock = self.clock_adjoint(given, grad_signal, grad_carry)
        else:
            signal, carry = self(opposite._replace(complete=ctx.carried))
        return signal.to(ctx.dtype), carry if ctx.carried else None, to_clock, *[None] * (len(given) - 3)

    def _jvp(self, ctx: Any, signal: Tensor | None, carry: Tensor | None, *_: Any) -> Results:
        signal = _zeros(ctx, ctx.shape) if signal is None else signal
        return self(self.kind(signal, carry, *ctx.saved_tensors[2:], *ctx.rest))

    def _vmap(self, info: Any, mapped: Sequence[int | None], *inputs: Any) -> tuple[Results, tuple[int, int]]:
        given = self.kind(*inputs)
        copies, axis = info.batch_size, int(given.time_first)
        rows = unmapped_shape(given.signal, mapped[0])[axis]
        merged = [
            merge_rows(given.signal, mapped[0], copies, rows, axis),
            merge_rows(given.carry, mapped[1], copies, rows),
        ]
        for tensor, at in zip(inputs[2 : self.tensors], mapped[2:], strict=False):
            shared = tensor is None or (at is None and tensor.shape[0] == 1)
            merged.append(tensor if shared else merge_rows(tensor, at, copies, rows))
        result, final = self.operator(*merged, *inputs[self.tensors :])
        return (result.unflatten(axis, (copies, rows)), final.unflatten(0, (copies, rows))), (axis, 0)


def _zeros(ctx: Any, shape: Sequence[int]) -> Tensor:
    return torch.zeros(shape, dtype=ctx.dtype, device=ctx.device)
