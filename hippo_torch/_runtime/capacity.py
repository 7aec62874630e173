"""How much memory a device has, so that a result which could never fit is refused before any work."""

import contextlib
import math
import os
from pathlib import Path

import torch

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def in_bytes(device: torch.device) -> float:
    """The bytes that `device` has in all; infinity if that cannot be known."""
    if device.type in ("cuda", "xpu"):
        return torch.get_device_module(device).get_device_properties(device).total_memory
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    limits = [math.inf]
    if device.type == "cpu" and hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for path in _CONTAINER_LIMITS:
            with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
                limits.append(int(Path(path).read_text()))
    return min(limits)
