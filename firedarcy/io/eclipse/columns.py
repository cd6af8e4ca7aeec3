"""Which cells of a deck are meshed, and which of them are joined down each column."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from firedarcy.io.eclipse.deck import Deck
from firedarcy.io.eclipse.pillars import TOP, Grid, cell_name, read_grid
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Columns:
    """The cells that are meshed, column by column and downward.

    Attributes:
        grid: The geometry, in which these cells do not overlap.
        index: The k, j and i of each cell.
        rows: Its row in the deck's arrays of the active cells.
        joined: Whether a reservoir simulator joins it to the next, which is then below it.
    """

    grid: Grid
    index: np.ndarray
    rows: np.ndarray
    joined: np.ndarray

    def values(self, deck: Deck, name: str, default: float = 1.0) -> np.ndarray:
        """Return a property of each cell."""
        return deck[name][self.rows] if name in deck else np.full(len(self.rows), default)

    def solids(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell and the corner depths of each solid to be meshed.

        The cells come first. Then come the bridges, which fill the gap between two cells that are
        joined but do not touch, and count as part of the lower one.
        """
        depths = self.grid.depths[tuple(self.index.T)]
        gaps = np.stack([depths[:-1, 1], depths[1:, 0]], axis=1)
        wide = np.flatnonzero(self.joined[:-1] & (_thickness(gaps).max(1) > self.grid.tolerance))
        return np.append(np.arange(len(depths)), wide + 1), np.concatenate([depths, gaps[wide]])

    def offset(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Whether two cells of neighbouring columns meet in other layers or with other sides."""
        depths = self.grid.depths[tuple(self.index.T)]
        # The two go along their wall in opposite directions.
        one, other = (
            depths[cells[:, n, None], :, (sides[:, n, None] + [n, 1 - n]) % 4] for n in (0, 1)
        )
        moved = np.abs(one - other).max(axis=(1, 2)) > self.grid.tolerance
        return (sides[:, 0] < TOP) & (moved | (np.ptp(self.index[cells, 0], axis=1) > 0))

    def outermost(self, cells: np.ndarray, corners: np.ndarray, way: int) -> np.ndarray:
        """Whether the layers above (-1) or below (1) some cells are absent at three corners."""
        thickness = np.abs(_thickness(self.grid.depths))[::-way]
        beyond = (np.cumsum(thickness, axis=0) - thickness)[::-way][tuple(self.index[cells].T)]
        return np.take_along_axis(beyond, corners, axis=1).max(axis=1) <= self.grid.tolerance


def read_columns(deck: Deck, wanted: np.ndarray) -> Columns:
    """Choose those of the wanted active cells that have a volume and pass MINPV."""
    rows = np.full(deck["shape"][::-1], -1)
    rows.flat[deck["active"]] = np.arange(len(deck["active"]))
    if len(deck["active"]) == 0:
        raise InvalidFileError("it has no active cells.")
    grid = read_grid(deck, rows >= 0)
    solid = (rows >= 0) & (np.abs(_thickness(grid.depths)).max(axis=-1) > grid.tolerance)
    grid = _without_overlaps(grid, solid)
    solid &= _thickness(grid.depths).max(axis=-1) > grid.tolerance

    small = _below_minpv(deck, grid, solid, rows)
    sealing = solid & ~small & ~wanted[rows]
    index = np.argwhere((solid & ~small & ~sealing).transpose(1, 2, 0))[:, [2, 0, 1]]
    if len(index) == 0:
        raise InvalidFileError("it has no active cells with a volume, pores and permeability.")
    joined = _joined(deck, grid, index, small, sealing)
    return Columns(grid, index, rows[tuple(index.T)], joined)


def spans(corners: np.ndarray) -> np.ndarray:
    """Return the vectors across cells from face centre to face centre, as [cell, I J or K, xyz]."""
    plan = corners.mean(axis=1)
    along_i = (plan[:, 1] + plan[:, 2] - plan[:, 0] - plan[:, 3]) / 2
    along_j = (plan[:, 2] + plan[:, 3] - plan[:, 0] - plan[:, 1]) / 2
    return np.stack([along_i, along_j, (corners[:, 1] - corners[:, 0]).mean(axis=1)], axis=1)


def _thickness(depths: np.ndarray) -> np.ndarray:
    return depths[..., 1, :] - depths[..., 0, :]


def _without_overlaps(grid: Grid, solid: np.ndarray) -> Grid:
    """Lower each corner that lies above one before it in its column."""
    depths = np.where(solid[..., None, None], grid.depths, -np.inf)
    deepest = np.full(depths.shape[1:3] + (4,), -np.inf)
    for layer in depths:
        for level in (0, 1):
            deepest = layer[:, :, level] = np.maximum(layer[:, :, level], deepest)
    depths = np.where(solid[..., None, None], depths, grid.depths)
    shifts = (depths - grid.depths).max(axis=(3, 4))
    if shifts.max() > grid.tolerance:
        worst = cell_name(np.argwhere(shifts == shifts.max())[0])
        fault = f"cells overlap or are inside out by up to {shifts.max():.4g} m, at {worst}"
        if shifts.max() > np.abs(_thickness(grid.depths))[solid].mean():
            raise InvalidFileError(f"its {fault}, which is more than the mean cell is thick.")
        logger.warning("Some %s. Their corners are lowered until they are not.", fault)
    return replace(grid, depths=depths)


def _below_minpv(deck: Deck, grid: Grid, solid: np.ndarray, rows: np.ndarray) -> np.ndarray:
    small = np.zeros(solid.shape, dtype=bool)
    if "MINPV" not in deck and "MINPVV" not in deck:
        return small
    if "PORO" not in deck:
        logger.warning("MINPV is ignored, because the deck has no PORO.")
        return small
    pores = np.abs(np.linalg.det(spans(grid.corners(np.argwhere(solid)))))
    for name in ("PORO", "NTG", "MULTPV"):
        pores *= deck[name][rows[solid]] if name in deck else 1
    least = deck["MINPVV"][solid] if "MINPVV" in deck else np.nan
    small[solid] = pores < np.where(np.isnan(least), deck.get("MINPV", 0), least)
    if small.any():
        logger.warning("MINPV leaves out %d cells, whose pore volume is too small.", small.sum())
    return small


def _joined(
    deck: Deck, grid: Grid, index: np.ndarray, small: np.ndarray, sealing: np.ndarray
) -> np.ndarray:
    """Join neighbours in K, and cells with nothing between them but what PINCH passes over."""
    above, below = tuple(index[:-1].T), tuple(index[1:].T)
    gaps = grid.depths[below][:, 0] - grid.depths[above][:, 1]
    joined = below[0] == above[0] + 1
    if "pinch_lengths" in deck:
        threshold, widest = deck["pinch_lengths"]
        passed = np.abs(_thickness(grid.depths)).mean(axis=-1) <= max(threshold, grid.tolerance)
        if deck["pinch_options"][0] != "NOGAP":
            passed |= small
        blocks = np.cumsum(~passed | sealing, axis=0)
        clear = blocks[below[0] - 1, below[1], below[2]] == blocks[above]
        joined = (joined | clear) & (gaps.min(axis=1) <= max(widest, grid.tolerance))
    return np.append(joined & (index[:-1, 1:] == index[1:, 1:]).all(axis=1), False)
