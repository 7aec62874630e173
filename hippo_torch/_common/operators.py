"""The one way to define an operator, `define`, and what the operators' rules share.

The names and schemas of operators are in saved programs, and never change.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn, Protocol, TypeAlias, TypeVar

import torch
from torch import Tensor

from hippo_torch._common import kernels
from hippo_torch._runtime.torch_private import constant_when_compiled, is_bare_tensor, is_traced, transformed

_LIBRARY = torch.library.Library("hippo_torch", "DEF")

_NOTHING_TO_DO = nullcontext()

Argument: TypeAlias = Tensor | int | float | str | Sequence[float] | None  # all that our schemas take
Results = tuple[Tensor, ...]
Rule = Callable[..., Any]  # its arguments and results follow an operator's schema
Result = TypeVar("Result")


class Context(Protocol):
    """Autograd's `ctx`. A rule that keeps more on it names those attributes in a protocol of its own."""

    @property
    def saved_tensors(self) -> tuple[Any, ...]: ...  # each a tensor or None, as it was saved

    @property
    def needs_input_grad(self) -> tuple[bool, ...]: ...

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def save_for_forward(self, *tensors: Tensor | None) -> None: ...

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


class VmapInfo(Protocol):
    """The first argument of a vmap rule."""

    batch_size: int


class Operator:
    """What `define` returns. Call it with the arguments of its schema, in order."""

    def __init__(self, registered: Rule, with_host: Rule, compute: Rule, tensors: int) -> None:
        self.registered = registered  # in `torch.ops`
        self.with_host = with_host  # the overload that compilers keep out of CUDA graphs
        self.compute = compute
        self.tensors = tensors  # how many of its arguments are tensors
        self.transformable: Rule | None = None  # for `torch.func` and forward mode
        self.eager = registered  # for autograd alone

    def __call__(self, *arguments: Argument) -> Any:  # noqa: ANN401  # one tensor or several, as the schema says
        if self.transformable is not None and transformed():
            return self.transformable(*arguments)
        return self.registered(*arguments)

    def directly(self, arguments: Sequence[Any], backend: str) -> Results:
        """The same call, which skips torch's dispatcher unless a tracer or a kind of tensor needs that.

        The dispatcher's detours through Python would cost as much as a small call itself. The tensors must come
        first among the `arguments`, and `backend` is as in `for_backend`.
        """
        tensors = [tensor for tensor in arguments[: self.tensors] if tensor is not None]
        if is_traced() or not all(map(is_bare_tensor, tensors)):
            return for_backend(self, tensors[0], backend)(*arguments)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return self.eager(*arguments)
        return self.compute(*arguments)


def define(
    schema: str,
    compute: Rule,
    fake: Rule,
    vmap: Rule | None = None,
    *,
    save: Rule | None = None,
    backward: Rule | None = None,
    jvp: Rule | None = None,
    capturable: bool = False,
) -> Operator:
    """Register an operator. `fake` gives empty results of the right shapes, for tracers.

    `save` and `backward` are as in `torch.library.register_autograd`, and `jvp` as in `torch.autograd.Function`. With
    these and `vmap`, the operator also serves `torch.func`. `LinearRules` and `FusedRules` provide such rules.

    Unless it is `capturable`, it works on the host, and compilers keep it out of CUDA graphs. If it is, it has
    an overload that they do keep out: see `for_backend`.
    """
    name = schema.partition("(")[0]
    within_graphs = (torch.Tag.pt2_compliant_tag,)
    outside_graphs = (*within_graphs, torch.Tag.cudagraph_unsafe)
    overloads: dict[str, Sequence[torch.Tag]] = {name: outside_graphs}
    if capturable:
        overloads = {name: within_graphs, f"{name}.with_host": outside_graphs}
    for overload, tags in overloads.items():
        _LIBRARY.define(overload + schema.removeprefix(name), tags=tags)
        _LIBRARY.impl(overload, compute, "CompositeExplicitAutograd")
        torch.library.register_fake(f"hippo_torch::{overload}", fake, lib=_LIBRARY)
        if vmap is not None:
            torch.library.register_vmap(f"hippo_torch::{overload}", vmap, lib=_LIBRARY)
        if backward is not None:
            torch.library.register_autograd(f"hippo_torch::{overload}", backward, setup_context=save, lib=_LIBRARY)

    packet = getattr(torch.ops.hippo_torch, name)
    with_host = packet.with_host if capturable else packet.default
    operator = Operator(packet.default, with_host, compute, count_tensors(schema))
    if save is not None and backward is not None:
        operator.eager = _eager(compute, save, backward)
        if vmap is not None:
            operator.transformable = _transformable(packet.default, save, backward, jvp)
    return operator


def count_tensors(schema: str) -> int:
    """How many of the arguments in `schema` are tensors."""
    return schema.partition("->")[0].count("Tensor")


def for_backend(operator: Operator, like: Tensor, backend: str) -> Rule:
    """A capturable `operator`, or its other overload if on this GPU the call will need the host."""
    if not like.is_cuda or transformed() or torch.compiler.is_exporting() or kernels.takes_triton(like.device, backend):
        return operator
    return operator.with_host


def _transformable(registered: Rule, save: Rule, backward: Rule, jvp: Rule | None = None) -> Rule:
    """An operator for use under `torch.func` and forward mode, which its registered autograd does not serve."""
    rules = {"forward": lambda *inputs: registered(*inputs), "setup_context": save, "backward": backward, "jvp": jvp}
    body = {name: staticmethod(rule) for name, rule in rules.items() if rule is not None}
    function: Any = type("Transformable", (torch.autograd.Function,), body | {"generate_vmap_rule": True})
    return function.apply


def _eager(compute: Rule, save: Rule, backward: Rule) -> Rule:
    """`compute` with autograd and without the dispatcher. A separate `setup_context` would make each call slower."""

    def forward(ctx: Context, *inputs: Argument) -> Results:
        output = compute(*inputs)
        save(ctx, inputs, output)
        return output

    body = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type("Eager", (torch.autograd.Function,), body)
    return function.apply


def save_nothing(ctx: Context, inputs: Sequence[Argument], output: Results) -> None:
    """For an operator that has no derivative."""


def refuse_second_derivative(*_: object) -> NoReturn:
    raise NotImplementedError(
        "second derivatives are not supported where times need a gradient, as in a selective block; pass times.detach()"
    )


def merge_rows(tensor: Tensor | None, mapped: int | None, copies: int, rows: int, axis: int = 0) -> Tensor | None:
    """For vmap rules: `tensor` with its `mapped` axis (or copies of it) folded into its `rows` on `axis`."""
    if tensor is None:
        return None
    tensor = tensor.unsqueeze(axis) if mapped is None else tensor.movedim(mapped, axis)
    return tensor.expand(*tensor.shape[:axis], copies, rows, *tensor.shape[axis + 2 :]).flatten(axis, axis + 1)


def unmapped_shape(tensor: Tensor, mapped: int | None) -> list[int]:
    """For vmap rules: the shape that the mapped function sees."""
    return [size for place, size in enumerate(tensor.shape) if place != mapped]


def autocasting(device: torch.device) -> bool:
    return _has_autocast(device.type) and torch.is_autocast_enabled(device.type)


@constant_when_compiled  # torch 2.9 cannot trace it
def _has_autocast(kind: str) -> bool:
    return torch.amp.is_autocast_available(kind)


def exactly(compute: Callable[..., Result]) -> Callable[..., Result]:
    """`compute`, whose first argument is a tensor, `without_autocast`."""

    def guarded(first: Tensor, *rest: object) -> Result:
        with without_autocast(first.device):
            return compute(first, *rest)

    return guarded


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Within this, products keep the precision of their input."""
    return torch.autocast(device.type, enabled=False) if autocasting(device) else _NOTHING_TO_DO
