"""The stress packages as tables, and a table as laws on the cells."""

from dataclasses import dataclass

import numpy as np

from firedarcy.io.modflow.aquifer import Aquifer
from firedarcy.io.modflow.files import COLUMNS
from firedarcy.io.modflow.grid import Grid
from firedarcy.io.modflow.packages import Package
from firedarcy.model.kinds import Drain, Evapotranspiration, GeneralHead, River
from firedarcy.model.law import Flux

Table = dict[str, np.ndarray]  # columns; "cell" is a number of the grid

_MULTIPLIED = {"head", "q", "recharge", "cond", "rate"}  # by AUXMULTNAME; each type has one
# Straight pieces for the cubic of AUTO_FLOW_REDUCE. They miss it by 1% of the rate at most.
_RAMP = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Stress:
    """A package with its table for each period in which that changes.

    Attributes:
        cells: Those that it lists in any period.
        depth: The most rows that it has for one cell at one time.
        ramp: The share of a cell's thickness over which a well's rate is reduced, or 0.
    """

    name: str
    kind: str
    tables: dict[int, Table]
    cells: np.ndarray
    depth: int
    ramp: float

    def at(self, period: int) -> Table:
        """The table that holds in a period."""
        return self.tables[max(start for start in self.tables if start <= period)]


def read_stress(package: Package, name: str, grid: Grid, periods: int) -> Stress:
    """A package's checked tables, with an empty one before the first."""
    file = package.file
    held: Table = {}
    tables = {-1: _listed(package, -1, {}, grid)}
    for period, given in package.periods.items():
        if period < periods:
            held |= given  # an array holds until it is given again
            arrays = "readasarrays" in file.options
            table = (
                _gridded(package, held, grid) if arrays else _listed(package, period, given, grid)
            )
            tables[period] = _checked(package, period, table, grid)
    cells = np.unique(np.concatenate([table["cell"] for table in tables.values()]))
    depth = max(np.bincount(table["cell"]).max(initial=0) for table in tables.values())
    ramp = 0.0
    if "auto_flow_reduce" in file.options:
        ramp = min(file.number("auto_flow_reduce"), 1)
        ramp = ramp if ramp > 0 else 0.1
    return Stress(name, file.kind, tables, cells, int(depth), ramp)


def laws(stress: Stress, period: int, grid: Grid, aquifer: Aquifer, free: np.ndarray) -> list:
    """The conditions that add up to a package, with a number for each cell of the grid.

    They have the same kinds in every period. As in MODFLOW, only the ``free`` cells take part,
    which are those without a constant head.
    """
    table, size = stress.at(period), len(free)
    cell, kind = table["cell"], stress.kind
    if kind == "chd":
        leakance = np.where(np.bincount(cell, minlength=size), np.inf, 0)
        return [GeneralHead(np.bincount(cell, table["head"], size), leakance)]
    per_area = free[cell] / grid.areas[cell]
    if kind == "rch":
        return [Flux(-np.bincount(cell, free[cell] * table["recharge"], size))]
    if kind == "wel":
        return _wells(stress, cell, table["q"] * per_area, grid, aquifer)

    order = np.argsort(cell, kind="stable")
    ranks = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    result: list = []
    for rows in (order[ranks == rank] for rank in range(stress.depth)):
        on = {name: np.bincount(cell[rows], column[rows], size) for name, column in table.items()}
        scale = np.bincount(cell[rows], per_area[rows], size)
        if kind == "ghb":
            result.append(GeneralHead(on["bhead"], on["cond"] * scale))
        elif kind == "drn":
            result.append(Drain(on["elev"], on["cond"] * scale))
        elif kind == "riv":
            result.append(River(on["stage"], on["rbot"], on["cond"] * scale))
        else:
            curve = _segments(on)
            result += _falling(on["surface"], on["rate"] * free, on["depth"], *curve)
    return result


def _wells(
    stress: Stress, cell: np.ndarray, gain: np.ndarray, grid: Grid, aquifer: Aquifer
) -> list:
    size = len(grid.active)
    reduced = (gain < 0) & aquifer.convertible[cell] & (stress.ramp > 0)
    result = [Flux(-np.bincount(cell, gain * ~reduced, size))]
    if not stress.ramp:
        return result
    depth, rate = stress.ramp * aquifer.thickness, -np.bincount(cell, gain * reduced, size)
    return result + _falling(
        aquifer.bottom + depth, rate, depth, _RAMP, 1 - _RAMP**2 * (3 - 2 * _RAMP)
    )


def _segments(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the extinction depth at which EVT's curve bends, and of its rate there."""
    zero = np.zeros(len(table["rate"]))
    inner = [[table[name] for name in table if name.startswith(x)] for x in ("pxdp", "petm")]
    return np.array([zero, *inner[0], zero + 1]), np.array([zero + 1, *inner[1], zero])


def _falling(
    surface: np.ndarray, rate: np.ndarray, depth: np.ndarray, depths: np.ndarray, rates: np.ndarray
) -> list:
    """A loss that falls with depth along straight pieces, as one law for each piece."""
    pieces = zip(depths[:-1], np.diff(depths, axis=0), -np.diff(rates, axis=0), strict=True)
    return [
        Evapotranspiration(surface - start * depth, share * rate, width * depth)
        for start, width, share in pieces
    ]


def _names(package: Package) -> list[str]:
    bends = int(package.file.number("nseg", 1)) - 1
    numbers = [str(i + 1) for i in range(bends)] if bends > 1 else [""] * bends
    return [*COLUMNS[package.file.kind], *(x + i for x in ("pxdp", "petm") for i in numbers)]


def _listed(package: Package, period: int, given: Table, grid: Grid) -> Table:
    file, lines = package.file, package.file.blocks.get(period, [])
    places = {"cell": "cellid1", "other": "cellid2"} if file.kind == "hfb" else {"cell": "cellid"}
    if not lines:
        empty = {name: np.zeros(0) for name in _names(package)}
        return empty | {name: np.zeros(0, int) for name in places}
    if not given and all(line.lower().startswith("open/close") for line in lines):
        return _listed(package, -1, given, grid)  # the file that it opens is empty
    table = {name: given[name] for name in _names(package)}
    for name, column in places.items():
        index = given[column]
        if (outside := ~((index >= 0) & (index < (1, *grid.shape))).all(axis=1)).any():
            cell = " ".join(f"{i + 1:g}" for i in index[outside][0])
            raise file.error(f"in period {period + 1}, the cell {cell} is outside the grid.")
        table[name] = np.ravel_multi_index(tuple(index[:, 1:].T.astype(int)), grid.shape)
        inactive = table[name][~grid.active[table[name]]]
        grid.refuse(package, inactive, f"period {period + 1} lists a cell that is not active")
    if "auxmultname" in file.options:
        (name,) = _MULTIPLIED & set(table)
        table[name] = table[name] * given[file.options["auxmultname"][0]]
    return table


def _gridded(package: Package, held: Table, grid: Grid) -> Table:
    file, size, cells = package.file, len(grid.active), np.flatnonzero(grid.active)
    arrays, names = Package(file, held, {}), _names(package)
    table = {name: arrays.array(name, size)[cells] for name in names}
    if "auxmultname" in file.options:
        factors = arrays.array("aux", size * len(file.auxiliary)).reshape(-1, size)
        (name,) = _MULTIPLIED & set(table)
        table[name] *= factors[file.auxiliary.index(file.options["auxmultname"][0]), cells]
    return table | {"cell": cells}


def _checked(package: Package, period: int, table: Table, grid: Grid) -> Table:
    kind, cell = package.file.kind, table["cell"]
    faults = {
        f"{name.upper()} is not a finite number": ~np.isfinite(x) for name, x in table.items()
    }
    for name in {"cond", "rate", "depth"} & set(table):
        faults[f"{name.upper()} is negative"] = table[name] < 0
    if kind == "riv":
        faults["RBOT is above STAGE"] = table["rbot"] > table["stage"]
    if kind == "evt":
        depths, rates = np.diff(_segments(table), axis=1)
        faults["PXDP must rise and PETM fall"] = ((depths < 0) | (rates > 0)).any(axis=0)
    if kind == "hfb":
        faces = grid.faces.find(grid.pair(cell, table["other"]))
        faults["the barrier's other cell is no neighbour"] = faces < 0
        faults["a HYDCHR below -1 raises the conductance, which is not read"] = table["hydchr"] < -1
    for fault, wrong in faults.items():
        grid.refuse(package, cell[wrong], f"in period {period + 1}, {fault}")
    return table
