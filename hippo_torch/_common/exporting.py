"""Whether a call is being exported to a graph that can hold only stock operations."""

from typing import NoReturn

import torch

from hippo_torch._runtime.torch_private import constant_when_compiled


def stock_only() -> bool:
    return (torch.compiler.is_compiling() or torch.jit.is_tracing()) and _in_exporter()


@constant_when_compiled
def _in_exporter() -> bool:
    # Traced by Dynamo, this would be false, and the exporter's second attempt would end in a message of its own.
    return torch.onnx.is_in_onnx_export()


def refuse(what: str) -> NoReturn:
    raise NotImplementedError(
        f"hippo_torch cannot export {what} to ONNX. It exports whole, evenly spaced sequences of a fixed length, "
        "and single steps of all methods but zoh and foh"
    )
