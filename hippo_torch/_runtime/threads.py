"""Threads for kernels that release the GIL.

After each of its operations, torch's OpenMP workers spin for some milliseconds, and would take the
cores from any threads of ours. So where its runtime can be called, the work runs on those very
workers. Elsewhere, and after a fork, which OpenMP does not survive, it runs on Python's threads.
Numba's `parallel=True` is no option: it can change torch's thread count and kill forked workers.
"""

import itertools
import os
import sys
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
    If one thread is enough, no other is woken.
    """
    threads = min(torch.get_num_threads(), -(-items // together), work // _WORK_PER_THREAD)
    if threads <= 1:
        job(0, items)
    else:
        _run(job, items, together, threads)


def share_products(job: Callable[[int, int], object], items: int, work: int) -> None:
    """`share`, for a job that also calls torch's matrix products.

    Within OpenMP's team, each product stays on the thread that calls it, so that thread can safely take subnormal
    numbers for zero, as the kernels do. On Python's threads each product would start a team of its own. So without
    OpenMP, the caller runs the whole job, and the threads are left to the products.
    """

    def flushing(first: int, stop: int) -> None:
        flushed_already = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)
        try:
            job(first, stop)
        finally:
            torch.set_flush_denormal(flushed_already)

    available = torch.get_num_threads()
    if available == 1:
        flushing(0, items)
    elif _team() is None:
        job(0, items)
    else:
        threads = min(available, items, work // _WORK_PER_THREAD)
        _run(flushing, items, 1, max(threads, 1))


def _team() -> team.Team | None:
    return None if _forked else team.find()


def _run(job: Callable[[int, int], object], items: int, together: int, threads: int) -> None:
    groups = -(-items // together)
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
        except BaseException as error:  # an exception cannot pass through OpenMP, so it is raised afterwards
            errors.append(error)

    openmp = _team()
    if openmp is not None:
        openmp.run(drain, threads, torch.get_num_threads())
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
