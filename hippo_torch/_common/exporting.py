"""Whether a call is being exported to a graph that may hold only stock operations."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NoReturn

import torch

from hippo_torch._runtime.torch_private import constant_when_compiled

_asked_for = ContextVar("stock_operations", default=False)


@contextmanager
def stock_operations() -> Iterator[None]:
    """Within this, `torch.export` records only torch's own operations, as the ONNX exporter always does.

    The program then runs without this package, under ExecuTorch for example. Eager calls are not affected.
    """
    token = _asked_for.set(True)
    try:
        yield
    finally:
        _asked_for.reset(token)


def stock_only() -> bool:
    return (torch.compiler.is_compiling() or torch.jit.is_tracing()) and _wanted()


@constant_when_compiled
def _wanted() -> bool:
    # Traced by Dynamo, this would be false, and the exporter's second attempt would end in a message of its own.
    return _asked_for.get() or torch.onnx.is_in_onnx_export()


def is_dynamic(size: int) -> bool:
    """Whether a program that is being exported must serve other values of `size` too."""
    if not torch.compiler.is_exporting():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import

    return not has_static_value(size)


def refuse(what: str) -> NoReturn:
    raise NotImplementedError(
        f"hippo_torch cannot export {what} to ONNX or other stock operations. It exports whole sequences of "
        "LegSMixer, evenly spaced ones of LegS at a fixed length, and single steps of all layers but LegS with zoh "
        "or foh"
    )
