"""Threads for the kernel.

Numba's own `parallel=True` can change torch's thread count, load a second OpenMP runtime and kill
forked workers. Serial kernels that release the GIL, on plain threads, do none of that.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

_pool: ThreadPoolExecutor


def _renew() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(1, (os.cpu_count() or 1) - 1), "hippo_torch")  # threads start on demand


_renew()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)  # a child inherits none of the threads


def share(work: Callable[[int], object], jobs: int, threads: int) -> None:
    """Call ``work(0) ... work(jobs - 1)`` on at most `threads` threads, the caller's among them."""
    # Each thread has a stretch of its own, and then helps with the others' from their far ends.
    stretches = [deque(range(jobs * n // threads, jobs * (n + 1) // threads)) for n in range(threads)]

    def drain(own: int) -> None:
        for other in range(threads):
            stretch = stretches[(own + other) % threads]
            while stretch:
                try:
                    job = stretch.pop() if other else stretch.popleft()
                except IndexError:
                    break
                work(job)

    helpers = []
    with suppress(RuntimeError):  # no new threads once the interpreter is exiting
        for own in range(1, threads):
            helpers.append(_pool.submit(drain, own))
    try:
        drain(0)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
