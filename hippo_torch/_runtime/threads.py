"""Threads for kernels that release the GIL.

After each of its operations, torch's OpenMP workers spin for some milliseconds, and would take the
cores from any threads of ours. So where its runtime can be reached, the work runs on those very
workers. Elsewhere, and after a fork, which OpenMP does not survive, it runs on plain threads.
Numba's `parallel=True` is no option: it can change torch's thread count and kill forked workers.
"""

import itertools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import torch

from hippo_torch._runtime import team

_WORK_PER_THREAD = 1 << 19  # (sample, coefficient) pairs that repay waking a thread


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "hippo_torch")  # its threads start on demand


def _after_fork() -> None:
    global _forked, _pool
    _forked = True
    _pool = _new_pool()


_forked = False
_pool = _new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def share(job: Callable[[int, int], object], items: int, together: int, work: int) -> None:
    """Call ``job(first, stop)`` on ranges that cover the items, and start at multiples of `together`.

    `work` is the size of all the jobs. It sets how many threads take part, of which the caller's is one.
    If that is enough, no other is woken.
    """
    groups = -(-items // together)
    available = torch.get_num_threads()
    threads = min(available, groups, work // _WORK_PER_THREAD)
    if threads <= 1:
        job(0, items)
        return
    jobs = min(groups, 4 * threads)
    edges = [min(items, groups * n // jobs * together) for n in range(jobs + 1)]
    # Each thread has a stretch of its own, and then helps with the others' from their far ends.
    stretches = [deque(range(jobs * n // threads, jobs * (n + 1) // threads)) for n in range(threads)]
    turns = itertools.count()
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            own = next(turns)
            for other in range(threads):
                stretch = stretches[(own + other) % threads]
                while not errors and (n := _take(stretch, far_end=other > 0)) is not None:
                    job(edges[n], edges[n + 1])
        except BaseException as error:  # it cannot pass through OpenMP
            errors.append(error)

    openmp = None if _forked else team.find()
    if openmp is not None:
        openmp.run(drain, threads, available)
    else:
        helpers = []
        with suppress(RuntimeError):  # no new threads once the interpreter is exiting
            for _ in range(1, threads):
                helpers.append(_pool.submit(drain))
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]
    if any(stretches):  # an interrupt that arrives before `drain` begins is swallowed by ctypes
        raise KeyboardInterrupt


def _take(stretch: deque[int], far_end: bool) -> int | None:
    try:
        return stretch.pop() if far_end else stretch.popleft()
    except IndexError:
        return None
