"""A checked MODFLOW model as arrays, and the mesh that has its cells and its packages' names."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firedarcy.io.modflow.aquifer import Aquifer, read_aquifer
from firedarcy.io.modflow.files import STRESSES, read_simulation
from firedarcy.io.modflow.grid import Grid, read_grid
from firedarcy.io.modflow.packages import MOST_STEPS, Package, load_packages
from firedarcy.io.modflow.stresses import Stress, read_stress
from firedarcy.mesh import MeshArrays
from firedarcy.mesh.arrays import facets_of, set_keys
from firedarcy.mesh.names import WHOLE_DOMAIN, MeshNames

CELL = "modflow cell"  # the mesh's array of MODFLOW's numbers, from 1
HELD_FACES = "chd faces"
# Of the simulation's length, for a steady period that has none: the ends of steps must increase.
_MOMENT = 1e-9
# Of the resistance between two centres, for a face that has none of its own in some period.
_OPEN = 1e-8


@dataclass(frozen=True)
class Model:
    """All that the flow depends on.

    Attributes:
        times: The ends of the steps of each period.
        steady: Whether each period is.
    """

    grid: Grid
    aquifer: Aquifer
    start: np.ndarray
    stresses: list[Stress]
    barrier: Stress | None
    times: list[np.ndarray]
    steady: np.ndarray

    def held(self, period: int | None = None) -> np.ndarray:
        """Which cells have a constant head in a period, or in any."""
        held = np.zeros(len(self.start), bool)
        for stress in self.stresses:
            if stress.kind == "chd":
                held[stress.cells if period is None else stress.at(period)["cell"]] = True
        return held

    def interfaces(self) -> dict[str, np.ndarray]:
        """The faces that have a resistance in some period, by name."""
        grid, groups = self.grid, {}
        chosen = self.held()[grid.faces.cells].any(axis=1)
        if self.barrier:
            pairs = [grid.pair(x["cell"], x["other"]) for x in self.barrier.tables.values()]
            groups[self.barrier.name] = faces = grid.faces.find(np.unique(np.concatenate(pairs)))
            chosen[faces] = False
        return groups | ({HELD_FACES: np.flatnonzero(chosen)} if chosen.any() else {})

    def resistances(self, period: int) -> np.ndarray:
        """That of each face, as a ``Barrier`` takes it.

        MODFLOW holds a constant head at the centre of its cell. Here the whole cell has it, so the
        way from the centre to a face is that face's resistance. No water passes between two such
        cells, whose exchange MODFLOW leaves out of its budget.
        """
        grid, aquifer, faces = self.grid, self.aquifer, self.grid.faces
        across = aquifer.conductivity[faces.cells]
        if across.ndim > 2:
            across = np.einsum("fi,fcij,fj->fc", faces.normals, across, faces.normals)
        halves, thickness = faces.distances / across, aquifer.thickness[faces.cells]
        # Under a water table the saturated thickness is no part of a resistance.
        mean = np.ones(len(halves))
        if not aquifer.convertible.any():
            halves, mean = halves / thickness, thickness.mean(axis=1)
        held = self.held(period)[faces.cells]
        result = np.where(held.all(axis=1), np.inf, (halves * held).sum(axis=1))
        if self.barrier:
            table = self.barrier.at(period)
            face, given = faces.find(grid.pair(table["cell"], table["other"])), table["hydchr"]
            with np.errstate(divide="ignore"):
                wall, factor = 1 / (given * mean[face]), 1 / abs(given)
            np.add.at(result, face, np.where(given > 0, wall, (factor - 1) * halves[face].sum(1)))
        return np.maximum(result, _OPEN * halves.sum(axis=1))

    def mesh_arrays(self) -> MeshArrays:
        """The triangles, with a region for each stress package."""
        grid, interfaces = self.grid, self.interfaces()
        regions = [np.flatnonzero(np.isin(grid.parents, x.cells)) for x in self.stresses]
        sides = facets_of(grid.triangles).reshape(-1, 2)
        keys = set_keys(sides)
        order = np.argsort(keys)
        twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        one, other = order[twins], order[twins + 1]
        face = grid.faces.find(grid.pair(grid.parents[one // 3], grid.parents[other // 3]))
        facets = [sides[one[np.isin(face, faces)]] for faces in interfaces.values()]
        names = MeshNames(
            {name: (marker,) for marker, name in enumerate(interfaces, start=1)},
            {stress.name: (marker,) for marker, stress in enumerate(self.stresses, start=1)},
        )
        groups = dict(enumerate(facets, start=1)), dict(enumerate(regions, start=1))
        return MeshArrays(grid.points, grid.triangles, *groups, names, {CELL: grid.parents + 1.0})


def read_model(path: Path) -> Model:
    """Read and check a simulation, on one rank."""
    simulation = read_simulation(path)
    kinds = [file.kind for file in simulation.packages]
    for kind in ("ic", "npf", *({"sto", "hfb"} & set(kinds))):
        simulation.one(kind)
    timing, *packages = load_packages(simulation)
    only = {package.file.kind: package for package in packages}
    grid = read_grid(only.get("dis") or only["disv"])
    start = only["ic"].array("strt", len(grid.active))
    steady = _steady(only.get("sto"), int(timing.file.number("nper")))
    aquifer = read_aquifer(grid, only["npf"], None if steady.all() else only["sto"], start)

    stresses: dict[str, Stress] = {}
    held: list[Stress] = []
    for position, package in enumerate(packages):
        if (kind := package.file.kind) in (*STRESSES, "hfb"):
            name = _name(package, kinds.count(kind), kinds[: position + 1].count(kind))
            if name in (*stresses, WHOLE_DOMAIN, HELD_FACES):
                raise simulation.model.error(f"the name {name!r} is taken. Rename that package.")
            stresses[name] = stress = read_stress(package, name, grid, len(steady))
            if kind == "chd":
                held.append(stress)
                _check_heads(package, held, grid, aquifer)
    used = [stress for stress in stresses.values() if len(stress.cells)]
    barrier = next((stress for stress in used if stress.kind == "hfb"), None)
    used = [stress for stress in used if stress is not barrier]
    return Model(grid, aquifer, start, used, barrier, _times(timing, steady), steady)


def _name(package: Package, count: int, number: int) -> str:
    """The modeller's name for a package; failing that its type, numbered if there are several."""
    kind, name = package.file.kind, package.file.name
    if count > 1:
        return name or f"{kind}-{number}"
    return kind if re.fullmatch(rf"({kind}a?([-_]\d+)?)?", name) else name


def _check_heads(package: Package, held: list[Stress], grid: Grid, aquifer: Aquifer) -> None:
    for period in {period for stress in held for period in stress.tables}:
        counts = np.bincount(np.concatenate([stress.at(period)["cell"] for stress in held]))
        grid.refuse(package, np.flatnonzero(counts > 1), f"period {period + 1} has two heads")
        cell, head = (held[-1].at(period)[name] for name in ("cell", "head"))
        dry = cell[aquifer.convertible[cell] & (head < grid.bottom[cell])]
        grid.refuse(package, dry, f"the head of period {period + 1} is below BOTM")


def _steady(sto: Package | None, count: int) -> np.ndarray:
    steady = np.full(count, sto is None)
    for period in sto.periods if sto else ():
        assert sto is not None
        for row in sto.file.rows(period):
            if (word := row[0].lower()) not in ("steady-state", "transient"):
                raise sto.file.error(f"period {period + 1} must be STEADY-STATE or TRANSIENT.")
            steady[period:] = word != "transient"
    return steady


def _times(timing: Package, steady: np.ndarray) -> list[np.ndarray]:
    lengths, steps, growth = (timing.array(x, len(steady)) for x in ("perlen", "nstp", "tsmult"))
    if (wrong := (lengths < 0) | (steps < 1) | (growth <= 0) | (lengths == 0) & ~steady).any():
        raise timing.file.error(
            f"PERLEN, NSTP and TSMULT of period {wrong.argmax() + 1} must be positive."
        )
    if steps.sum() > MOST_STEPS:
        raise timing.file.error(
            f"it has {steps.sum():,.0f} steps, and the limit is {MOST_STEPS:,}."
        )
    moment = _MOMENT * (lengths.sum() or 1)
    start, times = 0.0, []
    for length, count, factor in zip(lengths, np.where(lengths, steps, 1), growth, strict=True):
        shares = np.cumsum(factor ** (np.arange(count) - (count - 1) * (factor > 1)))
        times.append(np.unique(start + (length or moment) * (shares / shares[-1])))
        start = times[-1][-1]
    return times
