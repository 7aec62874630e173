"""Time hippo_torch beside its baselines; print a table, and write JSON and a plot."""

import argparse
import importlib.util
import json
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from benchmarks import (
    calls,
    clocks,
    harness,
    layers,
    lengths,
    mixer,
    mixer_costs,
    peer,
    reader,
    report,
    startup,
    windows,
)
from benchmarks.even import Suite
from benchmarks.workload import Builder, Workload

_MODULES: dict[str, Callable[[Workload], Iterator[Builder]]] = {
    "calls": calls.cases,
    "irregular": clocks.cases,
    "rnn": layers.rnn_cases,
    "block": layers.block_cases,
    "mixer": mixer.cases,
    "mixer-costs": mixer_costs.cases,
    "mixers": layers.comparisons,
    "windows": lambda work: windows.cases(work.device, work.quick),
    "reader": reader.cases,
}
GROUPS = ("forward", "backward", "last", "layouts", "step", "scaling", *_MODULES, "startup", "lengths")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:1, mps, ...")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and one call: a check, not a measurement")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, help="the groups of cases to run")
    parser.add_argument("--rounds", type=int, default=7, help="interleaved rounds to take the median of")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--hippo-code", type=Path, metavar="PATH", help="also time this checkout of hippo-code (CPU)")
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for the JSON and the plot")
    options = parser.parse_args(arguments)
    if min(options.rounds, options.threads) < 1:
        parser.error("--rounds and --threads must be at least 1")

    try:
        device = torch.device(options.device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        sys.exit(f"There is no {options.device} device here, so nothing was measured.")
    on_cpu, rounds = device.type == "cpu", 0 if options.quick else options.rounds
    suite = Suite(device, options.quick, {"ours": "auto"} if on_cpu else {"auto": "auto", "dense": "dense"})
    if device.type == "cuda" and importlib.util.find_spec("triton"):
        suite.paths["triton"] = "triton"
    if options.hippo_code:
        if not on_cpu:
            parser.error("--hippo-code needs --device cpu")
        try:
            suite.peer_module, suite.peer_loop = peer.load(options.hippo_code)
        except (FileNotFoundError, ImportError) as error:
            parser.error(str(error))
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    title = f"{_hardware(device)}, {options.threads} threads, torch {torch.__version__}"
    print(title)

    results, judged = [], on_cpu and not options.quick
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "forward_euler at order")
        warnings.filterwarnings("ignore", "backend 'dense' must build")
        others = [(group, build) for group, cases in _MODULES.items() for build in cases(suite)]
        for group, build in [*suite.cases(), *others]:
            if group in options.only:
                case = build()
                results.append(report.record(case, harness.measure(case, device, rounds), judged))
                print(report.table(results[-1]), flush=True)
    starting = startup.measure(min(max(rounds, 1), 3)) if "startup" in options.only and on_cpu else {}
    for name, multiple in starting.items():
        print(f"{name}: {multiple:.2f} times `import torch` (target: at most {startup.LIMITS[name]})")

    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / f"benchmark-{device.type}"
    if results or starting:
        record = {"hardware": title, "cases": results, "startup": starting}
        stem.with_suffix(".json").write_text(json.dumps(record, indent=1))
        if results:
            report.plot(results, title, stem.with_suffix(".png"))
        print(f"\nWrote {stem}.json" + (f" and {stem}.png" if results else ""))
    points = [result for result in results if result["point"]]
    if points:
        picture = options.output / f"by-length-{device.type}.png"
        report.plot_by_length(points, title, picture)
        print(f"Wrote {picture}")

    if "lengths" in options.only:
        if on_cpu and not options.quick:
            print("The group `lengths` has sizes for a GPU, so the CPU runs it only with --quick.")
        else:
            lengths.run(suite, rounds, title, options.output / f"lengths-{device.type}")


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    details = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    return f"{names[0] if names else platform.processor()} ({device.type})"


if __name__ == "__main__":
    main()
