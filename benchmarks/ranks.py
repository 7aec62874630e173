"""A training step of `LegSMixer` on one sequence: two ranks of one thread each, against one rank of one thread.

Run `python -m benchmarks.ranks`. The two take turns within one run, and their outputs are compared first.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import timedelta
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor
from torch.multiprocessing.spawn import spawn

from benchmarks import harness
from hippo_torch import LegSMixer

_RANKS = 2
_LOOPBACK = {"linux": "lo", "darwin": "lo0"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[128, 512])
    parser.add_argument("--numbers", type=int, default=1 << 22, help="the length times the width")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if options.rounds < 1 or min(options.widths) < 1 or options.numbers < _RANKS * max(options.widths):
        parser.error(f"--rounds and --widths must be positive, and --numbers at least {_RANKS} times each width")
    os.environ["OMP_NUM_THREADS"] = "1"
    if sys.platform in _LOOPBACK:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", _LOOPBACK[sys.platform])
    with tempfile.TemporaryDirectory() as folder:
        spawn(_rank, (os.path.join(folder, "store"), options), _RANKS)


def _rank(rank: int, file: str, options: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    store = dist.FileStore(file, _RANKS)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=_RANKS, timeout=timedelta(minutes=10))
    for width in options.widths:
        line = _compare(width, options.numbers // width, options.rounds)
        if rank == 0:
            print(line, flush=True)
    dist.destroy_process_group()


def _compare(width: int, length: int, rounds: int) -> str:
    torch.manual_seed(0)
    mixer = LegSMixer(width)
    x, cotangent = torch.randn(2, 1, length, width)
    rank = dist.get_rank()
    alone = partial(_step, mixer, x, cotangent, None)
    together = partial(_step, mixer, x.chunk(_RANKS, 1)[rank], cotangent.chunk(_RANKS, 1)[rank], dist.group.WORLD)
    error = harness.relative_error(together(), alone().chunk(_RANKS, 1)[rank].double())
    if not error <= 1e-4:
        raise AssertionError(f"at width {width}, rank {rank} is off by {error:.1e}")

    one = []
    two = []
    for _ in range(rounds):
        one.append(_seconds(alone if rank == 0 else lambda: None))
        two.append(_seconds(together))
    speed = statistics.median(first / second for first, second in zip(one, two, strict=True))
    times = f"{1e3 * statistics.median(two):.0f} ms against {1e3 * statistics.median(one):.0f}"
    line = f"width {width}, length {length:,}: {speed:.2f} times as fast ({times})"

    whole = harness._peak(alone, x.device)
    peaks = [0] * _RANKS
    dist.all_gather_object(peaks, harness._peak(together, x.device))
    if not whole:
        return line
    shares = " and ".join(f"{peak / whole:.2f}" for peak in peaks)
    return f"{line}; the ranks' peak memory is {shares} of one rank's {whole / 1e6:.0f} MB"


def _step(mixer: LegSMixer, x: Tensor, cotangent: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    """With a group, this includes adding up the parameters' gradients."""
    x = x.detach().requires_grad_()
    y = mixer(x, group=group)
    _, *gradients = torch.autograd.grad(y, [x, *mixer.parameters()], cotangent)
    if group is not None:
        dist.all_reduce(torch.cat([gradient.flatten() for gradient in gradients]), group=group)
    return y.detach()


def _seconds(run: Callable[[], object]) -> float:
    """Until the slower rank is done."""
    dist.barrier()
    start = time.perf_counter()
    run()
    dist.barrier()
    return time.perf_counter() - start


if __name__ == "__main__":
    main()
