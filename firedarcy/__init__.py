"""Darcy flow with bounds on the boundary flux."""

import importlib
import re
from pathlib import Path
from typing import Any

from firedarcy.boundary import Flux, FluxBounds, Pressure  # noqa: F401
from firedarcy.budget import BoundaryBudget, Budget  # noqa: F401
from firedarcy.duality.discrete import *  # noqa: F403
from firedarcy.errors import InfeasibleProblemError, InvalidProblemError  # noqa: F401
from firedarcy.solution import DarcySolution, Step  # noqa: F401
from firedarcy.spaces.interpolants import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    root = Path(__file__).parent
    if (root / f"{name}.py").exists() or (root / name).is_dir():
        return importlib.import_module(f"firedarcy.{name}")
    for path in sorted(root.rglob("*.py")):
        listed = re.search(r"^__all__ = \[(.*?)\]", path.read_text(), re.S | re.M)
        if listed and f'"{name}"' in listed[1]:
            parts = path.relative_to(root.parent).with_suffix("").parts
            return getattr(importlib.import_module(".".join(parts).removesuffix(".__init__")), name)
    raise AttributeError(name)
