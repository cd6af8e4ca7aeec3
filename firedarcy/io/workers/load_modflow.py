"""Read the numbers of a MODFLOW 6 flow model with FloPy: load_modflow.py INPUT OUTPUT.

INPUT is the mfsim.nam of a simulation with one model. The arrays are named TYPE/INDEX/NAME, and in
a stress period TYPE/INDEX/PERIOD/NAME, with all numbers from 0.
"""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np


def load_model(path: Path) -> dict[str, Any]:
    """Return the arrays of all packages."""
    from flopy.mf6 import MFSimulation

    simulation = MFSimulation.load(sim_ws=path.parent, verbosity_level=0, use_pandas=False)
    arrays: dict[str, Any] = {}
    counts: Counter[str] = Counter()
    for package in [simulation.tdis, *simulation.get_model().packagelist]:
        kind = {"rcha": "rch", "evta": "evt"}.get(package.package_type, package.package_type)
        try:
            found = dict(_arrays(package))
        except Exception as error:
            raise ValueError(f"{package.filename}: {_cause(error)}") from None
        arrays |= {f"{kind}/{counts[kind]}/{key}": value for key, value in found.items()}
        counts[kind] += 1
    return arrays


def _arrays(package: Any) -> Any:
    for title, block in package.blocks.items():
        for name, data in block.datasets.items():
            if title == "griddata" and data.has_data():
                yield name, np.array(data.get_data(apply_mult=True), float).ravel()
            elif title in ("vertices", "cell2d", "perioddata"):
                yield from _columns(data.get_data(), "")
            elif title == "period" and name != "iper" and package.package_type != "sto":
                for period, _ in data.get_active_key_list():
                    values = data.get_data(period, apply_mult=True)
                    if name == "stress_period_data":
                        yield from _columns(values, f"{period}/")
                    elif values is not None:
                        yield f"{period}/{name}", np.array(values, float).ravel()


def _columns(table: Any, prefix: str) -> Any:
    for name in () if table is None else table.dtype.names:
        yield prefix + name.lower(), np.array(table[name].tolist(), float)


def _cause(error: BaseException) -> str:
    """FloPy's messages, innermost first, without its advice on debugging."""
    messages = getattr(error, "messages", None)
    return " ".join(messages) if messages else f"{type(error).__name__}: {error}"


if __name__ == "__main__":
    try:
        result = load_model(Path(sys.argv[1]))
    except Exception as error:
        result = {"error": _cause(error)}
    np.savez(sys.argv[2], **result)
