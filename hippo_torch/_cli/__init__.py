"""The command `hippo-torch`. The library imports none of this."""

import argparse
import importlib
import importlib.util
import sys

_COMMANDS = {
    "reconstruct": "compress a recording into Legendre coefficients, rebuild it, and draw both",
    "check": "compile the kernels, test every layer on each device, and print what a bug report needs",
}
_EXTRA = ("matplotlib", "pandas", "scipy", "soundfile")  # the extra "cli" in pyproject.toml


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(prog="hippo-torch", description="HiPPO-LegS memory for PyTorch.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    # Each command parses its own options, so that one works without the packages of another.
    command = parser.parse_args(arguments[:1]).command
    if command == "reconstruct":
        _require_extra()
    importlib.import_module(f"{__name__}.{command}").main(arguments[1:])


def _require_extra() -> None:
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise SystemExit(
            f"error: hippo-torch reconstruct needs {', '.join(missing)}. Install hippo-torch with its extra [cli], "
            f"or run: python -m pip install {' '.join(missing)}"
        )
