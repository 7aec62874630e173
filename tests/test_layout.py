import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "hippo_torch"
# As in docs/architecture.md. Nothing imports from a row above its own.
ROWS = [
    ["nn", "compat"],
    ["functional", "stepping", "tables", "reconstruction", "inputs", "state"],
    ["ops", "timeline"],
    ["backends"],
    ["transitions", "quadrature", "cache", "buffers", "threads"],
    ["schemes", "legendre"],
]
DEPTH = {name: depth for depth, row in enumerate(ROWS) for name in row}


def imported(file):
    names = []
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names += [f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("hippo_torch.")}


@pytest.mark.parametrize("file", sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}), ids=lambda f: f.stem)
def test_imports_run_one_way(file):
    name = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = set() if name == "reference" else {other for other in DEPTH if DEPTH[other] >= DEPTH[name]}
    assert imported(file) <= allowed
