"""The wait for the compiler: saying why it is there, and keeping it short."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_PATIENCE = 1.0  # seconds
_NOTICE = "hippo_torch: compiling CPU kernels, which are kept for later runs (HIPPO_TORCH_QUIET=1 hides this)"
_announced = False


@contextmanager
def announced(compiling: Callable[[], bool]) -> Iterator[None]:
    """Say so, once and only on a terminal, if this takes long and is `compiling` rather than reading the cache."""
    ended = threading.Event()

    def watch() -> None:
        global _announced
        while not ended.wait(_PATIENCE) and not _announced:
            if compiling():
                _announced = True
                print(_NOTICE, file=sys.stderr, flush=True)

    with suppress(AttributeError, ValueError, RuntimeError):  # no stderr, a closed one, or no threads at exit
        if not _announced and os.environ.get("HIPPO_TORCH_QUIET", "") in ("", "0") and sys.stderr.isatty():
            threading.Thread(target=watch, name="hippo_torch", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


@contextmanager
def without_collection() -> Iterator[None]:
    """The compiler makes so many objects that Python would search all of torch's for garbage, again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
