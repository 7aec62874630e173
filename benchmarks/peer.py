"""HazyResearch/hippo-code, from a checkout that the user provides."""

import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any


def load(checkout: Path) -> tuple[Any, Any]:
    """Its `HiPPO_LegS` class, and its C++ loop over one signal if that extension is importable, else None."""
    if not (checkout / "model" / "hippo.py").is_file():
        raise FileNotFoundError(f"{checkout} is not a checkout of hippo-code: it has no model/hippo.py")
    sys.path[:0] = [str(checkout), str(checkout / "csrc")]
    if importlib.util.find_spec("nengo") is None:
        sys.modules["nengo"] = types.ModuleType("nengo")  # imported there for a demonstration only
    module = importlib.import_module("model.hippo").HiPPO_LegS
    try:
        return module, importlib.import_module("hippo").legs_function_approx_trapezoidal
    except ImportError:
        return module, None
