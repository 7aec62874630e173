import ast
import importlib.util
import re

import pytest

import hippo_torch
from tests.support import ROOT

PACKAGE = ROOT / "hippo_torch"
# As in docs/architecture.md. Nothing imports from a row above its own.
ROWS = [
    ["__main__", "_cli"],
    ["nn", "compat", "functional", "state"],
    ["_block", "_rnn", "_mixer", "_windows", "_reconstruct"],
    ["_legs"],
    ["_time"],
    ["_common"],
    ["_numba"],
    ["_runtime"],
]
DEPTH = {name: depth for depth, row in enumerate([*ROWS, ["reference"]]) for name in row}
FILES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.relative_to(PACKAGE)))


def imported(source, package):
    """The top-level parts of hippo_torch that `source`, a module of `package`, imports."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("hippo_torch.")}


@pytest.mark.parametrize(
    "source", ["import hippo_torch.nn.rnn", "from hippo_torch import nn", "from .. import nn", "from ..nn import rnn"]
)
def test_every_form_of_import_is_seen(source):
    assert imported(source, "hippo_torch._time") == {"nn"}


@each_file
def test_imports_run_one_way(file):
    name = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = {other for other in DEPTH if DEPTH[other] >= DEPTH[name]}
    if name in ROWS[0]:
        allowed |= {*hippo_torch.__all__, "__version__"}
    if name in ROWS[2]:
        allowed -= set(ROWS[2]) - {name}  # no feature knows another
    assert imported(file.read_text("utf-8"), ".".join(file.parent.relative_to(ROOT).parts)) <= allowed


@each_file
def test_private_torch_names_stay_in_one_file(file):
    private = r"torch(?:\.\w+)*\._[A-Za-z]\w*|from torch\S* import _\w+|forward_ad\._\w+|\._is_zero\w+|\._\w+_hooks"
    found = re.findall(private, file.read_text("utf-8").replace("hippo_torch", ""))
    assert bool(found) == (file.name == "torch_private.py"), found
