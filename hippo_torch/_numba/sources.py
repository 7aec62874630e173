"""The source files that a kernel is made from: its own, and all of ours that it imports, however indirectly."""

import ast
import functools
import hashlib
import time
from collections.abc import Callable
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# These shape every kernel, and what else they import shapes none.
_COMPILER = {_PACKAGE / "_numba" / name for name in ("jit.py", "pipeline.py")}
_IMPORTED = time.time()


def fingerprint(kernel: Callable[..., object], signature: str) -> str:
    """A name that changes with the `signature` or any source. An OSError if the files are not the code that runs."""
    digest = hashlib.sha256(signature.encode())
    for file in sorted(used_by(Path(kernel.__globals__.get("__file__", "")))):
        digest.update(file.read_bytes())
        if _IMPORTED < file.stat().st_mtime <= time.time():
            raise OSError(f"{file} has changed since hippo_torch was imported")
    return digest.hexdigest()[:16]


def used_by(file: Path) -> set[Path]:
    found = {file, *_COMPILER}
    waiting = [file]
    while waiting:
        new = _imports(waiting.pop()) - found
        found |= new
        waiting += new
    return found


@functools.cache
def _imports(file: Path) -> set[Path]:
    targets = []
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            targets += [_PACKAGE.parent.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = file.parents[node.level - 1] if node.level else _PACKAGE.parent
            targets += [start.joinpath(*(node.module or "").split("."), alias.name) for alias in node.names]
    return {_file_of(target) for target in targets if target.is_relative_to(_PACKAGE)}


def _file_of(target: Path) -> Path:
    """The file of a module, or of the module that holds a name."""
    places = target.with_suffix(".py"), target / "__init__.py", target.parent.with_suffix(".py")
    return next(filter(Path.is_file, places), target.parent / "__init__.py")
