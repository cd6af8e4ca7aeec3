"""The arrays that FloPy reads for each package."""

import re
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from firedarcy.io.isolated import run_worker
from firedarcy.io.modflow.copies import write_copy
from firedarcy.io.modflow.files import InputFile, Simulation
from firedarcy.support.errors import InvalidFileError

MOST_CELLS = 1_000_000
MOST_STEPS = 1_000_000
_MEMORY = 2**31  # for FloPy, beside 50 bytes for each one in the files


@dataclass(frozen=True)
class Package:
    """A file with its arrays and columns, and with those of each stress period that it lists."""

    file: InputFile
    arrays: dict[str, np.ndarray]
    periods: dict[int, dict[str, np.ndarray]]

    def array(self, name: str, size: int, default: np.ndarray | float | None = None) -> np.ndarray:
        """An array, which must have this many finite numbers."""
        if name not in self.arrays:
            given = any(row[0].lower() == name for row in self.file.rows("griddata") if row)
            if default is None or given:
                raise self.file.error(f"its {name.upper()} is missing, or cannot be read.")
            return np.broadcast_to(np.asarray(default, float), size)
        values = self.arrays[name]
        if len(values) != size or not np.isfinite(values).all():
            raise self.file.error(
                f"its {name.upper()} needs {size:,} finite numbers, and has "
                f"{np.isfinite(values).sum():,}."
            )
        return values


def load_packages(simulation: Simulation) -> list[Package]:
    """TDIS, and then each package of the model."""
    if not find_spec("flopy"):
        raise ImportError("read_modflow needs FloPy: pip install 'firedarcy[modflow]'.")
    _check_sizes(simulation)
    files = [simulation.timing, *simulation.packages]
    size = sum(file.size for file in files)
    with tempfile.TemporaryDirectory() as folder:
        originals = write_copy(simulation, Path(folder))
        source, memory = Path(folder, "mfsim.nam"), _MEMORY + 50 * size
        try:
            arrays = run_worker("load_modflow", source, seconds=120 + size / 1e5, memory=memory)
        except InvalidFileError as error:
            cause = re.sub(r'[^\s"]*(copy_\d+\.\w+)', lambda x: str(originals[x[1]]), str(error))
            raise simulation.top.error(f"FloPy says: {cause}") from None

    packages = {}
    for position, file in enumerate(files):
        index = sum(other.kind == file.kind for other in files[:position])
        periods: dict = {key: {} for key in file.blocks if isinstance(key, int)}
        packages[file.kind, str(index)] = Package(file, {}, periods)
    for key, values in arrays.items():
        kind, number, *period, name = key.split("/")
        package = packages[kind, number]
        (package.periods[int(period[0])] if period else package.arrays)[name] = values
    return list(packages.values())


def _check_sizes(simulation: Simulation) -> None:
    grid = simulation.one("dis", "disv")
    if (layers := grid.number("nlay")) != 1:
        raise grid.error(f"it has {layers:g} layers (NLAY), and only models of one layer are read.")
    counts = [
        grid.number(word) for word in (("ncpl",) if grid.kind == "disv" else ("nrow", "ncol"))
    ]
    if not (min(counts) >= 1 and np.prod(counts) <= MOST_CELLS):
        raise grid.error(f"it has {np.prod(counts):,.0f} cells, and the limit is {MOST_CELLS:,}.")
    if not 1 <= (periods := simulation.timing.number("nper")) <= MOST_STEPS:
        raise simulation.timing.error(f"NPER is {periods:g}, and the limit is {MOST_STEPS:,}.")
