"""The conductivity, the thickness and the storage of each cell, from NPF and STO."""

from dataclasses import dataclass

import numpy as np

from firedarcy.io.modflow.grid import Grid
from firedarcy.io.modflow.packages import Package

# With SS_CONFINED_ONLY, the share of the specific yield up to which elastic storage is negligible.
_NEGLIGIBLE = 0.01
# Beside convertible cells, confined ones are put this many heights of the model below it.
_DEPTH = 100


@dataclass(frozen=True)
class Aquifer:
    """One row for each cell of the grid.

    Attributes:
        conductivity: A number, or a tensor in the axes of the map.
        bottom, top: A confined cell among convertible ones lies so deep that it stays full.
        storativity: That of a full cell.
    """

    conductivity: np.ndarray
    convertible: np.ndarray
    bottom: np.ndarray
    top: np.ndarray
    storativity: np.ndarray
    specific_yield: np.ndarray

    @property
    def thickness(self) -> np.ndarray:
        """From the bottom to the top."""
        return self.top - self.bottom


def read_aquifer(grid: Grid, npf: Package, sto: Package | None, start: np.ndarray) -> Aquifer:
    """The aquifer. ``sto`` is None if all periods are steady."""
    size, active = len(grid.active), grid.active
    kinds, bottom, top = npf.array("icelltype", size, 0), grid.bottom, grid.top
    convertible = active & (kinds != 0)
    if "thickstrt" in npf.file.options:
        convertible, top = active & (kinds > 0), np.where(kinds < 0, np.minimum(start, top), top)
        empty = np.flatnonzero(active & (top <= bottom))
        grid.refuse(npf, empty, "THICKSTRT gives no thickness, for STRT is not above BOTM")
    if convertible.any():
        deep = bottom[active].min() - _DEPTH * (top[active].max() - bottom[active].min())
        bottom, top = np.where(
            convertible, [bottom, top], [np.full(size, deep), deep + top - bottom]
        )
    storage = np.zeros((2, size)) if sto is None else _storage(grid, sto, convertible)
    return Aquifer(_conductivity(grid, npf), convertible, bottom, top, *storage)


def _conductivity(grid: Grid, npf: Package) -> np.ndarray:
    size = len(grid.active)
    first = npf.array("k", size)
    if "k22overk" in npf.file.options:
        second = first * npf.array("k22", size, 1)
    else:
        second = npf.array("k22", size, first)
    closed = np.flatnonzero(grid.active & (np.minimum(first, second) <= 0))
    grid.refuse(npf, closed, "K or K22 is not positive")
    for name in ("angle2", "angle3"):
        tilted = np.flatnonzero(grid.active & (npf.array(name, size, 0) != 0))
        grid.refuse(npf, tilted, f"{name.upper()} tilts the conductivity, which is not read")
    if (first == second)[grid.active].all():
        return first
    angle = grid.angle + np.radians(npf.array("angle1", size, 0))
    axis = np.column_stack([np.cos(angle), np.sin(angle)])
    along = axis[:, :, None] * axis[:, None]
    return first[:, None, None] * along + second[:, None, None] * (np.eye(2) - along)


def _storage(grid: Grid, sto: Package, convertible: np.ndarray) -> np.ndarray:
    size, options = len(grid.active), sto.file.options
    mixed = np.flatnonzero(grid.active & ((sto.array("iconvert", size, 0) != 0) != convertible))
    grid.refuse(
        sto, mixed, "ICONVERT and NPF's ICELLTYPE differ on whether the cell is convertible"
    )
    elastic = sto.array("ss", size)
    if "storagecoefficient" not in options:
        elastic = elastic * (grid.top - grid.bottom)
    drained = convertible * sto.array("sy", size, None if convertible.any() else 0)
    wrong = grid.active & ((elastic < 0) | (drained < 0) | (drained > 1))
    grid.refuse(sto, np.flatnonzero(wrong), "SS is negative, or SY is outside [0, 1]")
    if "ss_confined_only" in options:
        grid.refuse(
            sto,
            np.flatnonzero(convertible & (elastic > _NEGLIGIBLE * drained)),
            f"SS_CONFINED_ONLY, which is not read, changes the storage by over {_NEGLIGIBLE:.0%}",
        )
    return np.array([elastic, drained])
