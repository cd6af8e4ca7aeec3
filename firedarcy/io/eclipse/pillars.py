"""A deck's geometry, as straight pillars and the depths of each cell's corners on them.

Arrays are indexed [k, j, i]. The four corners of a column go round it in the order of ``CORNERS``.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from firedarcy import units
from firedarcy.io.eclipse.deck import Deck
from firedarcy.io.workers.load_deck import WHOLE
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

#: The steps in j and i from a column's first pillar to each of its four.
CORNERS = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
#: The sides of a cell. Each of the first four runs from the corner of its number to the next.
FRONT, RIGHT, BACK, LEFT, TOP, BOTTOM = range(6)
#: The direction that each side faces: 0 for I, 1 for J and 2 for K.
AXES = np.array([1, 0, 1, 0, 2, 2])

#: Depths are one if they differ by less than this share of the mean thickness of a cell. It is
#: about the rounding of a depth that a modelling program has held in single precision.
_SAME_DEPTH = 1e-4
_LENGTHS = {"MET": 1.0, "PVT": 1.0, "FIE": units.foot, "FEE": units.foot, "LAB": 0.01, "CM": 0.01}


@dataclass(frozen=True)
class Grid:
    """A corner-point grid, in metres.

    Attributes:
        origins, slopes: The pillar [j, i] passes through (x, y) = origin + slope * depth.
        depths: Indexed [k, j, i, top or bottom, corner]. They grow with k.
        up: z is this times the depth: -1, unless the deck counts its layers upward.
        tolerance: Depths that differ by no more are one.
    """

    origins: np.ndarray
    slopes: np.ndarray
    depths: np.ndarray
    up: float
    tolerance: float

    def pillars(self, index: np.ndarray) -> np.ndarray:
        """Return the flat numbers of the four pillars of the cells with these rows of k, j, i."""
        j, i = (index[:, None, 1:] + CORNERS).transpose(2, 0, 1)
        return j * self.origins.shape[1] + i

    def corners(self, index: np.ndarray) -> np.ndarray:
        """Return (x, y, z) of the cells' corners, indexed [cell, top or bottom, corner]."""
        depths, pillars = self.depths[tuple(index.T)][..., None], self.pillars(index)[:, None]
        places = self.origins.reshape(-1, 2)[pillars] + self.slopes.reshape(-1, 2)[pillars] * depths
        return np.concatenate([places, self.up * depths], axis=-1)


def read_grid(deck: Deck, active: np.ndarray) -> Grid:
    """Return the geometry of a corner-point or a block-centred deck."""
    if "grid_unit" in deck:
        given, assumed = (str(deck[key]).upper().strip()[:3] for key in ("grid_unit", "units"))
        if given not in _LENGTHS:
            raise InvalidFileError(f"its GRIDUNIT is {deck['grid_unit']}, not METRES, FEET or CM.")
        scale = _LENGTHS[given] / _LENGTHS[assumed]
        lengths = (*WHOLE, "DX", "DY", "DZ", "TOPS")
        deck = deck | {key: deck[key] * scale for key in lengths if key in deck}
    nz, ny, nx = active.shape
    if "ZCORN" in deck or "COORD" in deck:
        top, bottom = np.moveaxis(_array(deck, "COORD", (ny + 1, nx + 1, 2, 3)), 2, 0)
        height = (bottom - top)[..., 2:]
        slopes = (bottom - top)[..., :2] / np.where(height == 0, np.inf, height)
        origins = top[..., :2] - slopes * top[..., 2:]
        zcorn = _array(deck, "ZCORN", (nz, 2, ny, 2, nx, 2)).transpose(0, 2, 4, 1, 3, 5)
        depths = zcorn[..., CORNERS[:, 0], CORNERS[:, 1]]
    else:
        nodes = _block_centred_nodes(deck, active)
        origins, slopes = nodes[0, ..., :2], np.zeros((ny + 1, nx + 1, 2))
        surfaces = np.stack([nodes[:, j : j + ny, i : i + nx, 2] for j, i in CORNERS], axis=-1)
        depths = np.stack([surfaces[:-1], surfaces[1:]], axis=3)

    thickness = (depths[..., 1, :] - depths[..., 0, :])[active].mean()
    down = -1.0 if thickness < 0 else 1.0
    return Grid(origins, down * slopes, down * depths, -down, _SAME_DEPTH * abs(thickness))


def cell_name(index: np.ndarray) -> str:
    """Name the cell with this k, j and i as a deck does."""
    k, j, i = index + 1
    return f"(I, J, K) = ({i}, {j}, {k})"


def _array(deck: Deck, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if name not in deck:
        raise InvalidFileError(f"it has no {name}.")
    if deck[name].size != math.prod(shape):
        raise InvalidFileError(
            f"its {name} has {deck[name].size:,} values, and its dimensions call for "
            f"{math.prod(shape):,}."
        )
    if not np.isfinite(deck[name]).all():
        raise InvalidFileError(f"its {name} has values that are not finite.")
    return deck[name].reshape(shape)


def _block_centred_nodes(deck: Deck, active: np.ndarray) -> np.ndarray:
    """Return (x, y, depth) of each node, the mean of the corners of the columns around it."""
    nz, ny, nx = active.shape
    x, y = (_edges(deck, name, active.shape, axis) for name, axis in (("DX", 2), ("DY", 1)))
    thickness = _sizes(deck, "DZ", active.shape, 0)
    if np.any(thickness < 0):
        raise InvalidFileError("it has a negative DZ.")
    offsets = np.concatenate([np.zeros((1, ny, nx)), np.cumsum(thickness, axis=0)])

    if "DEPTHZ" in deck:
        depths = _array(deck, "DEPTHZ", (ny + 1, nx + 1)) + _at_nodes(offsets, active)
    elif "TOPS" in deck:
        tops = _layers(deck, "TOPS")
        surfaces = tops[0] + offsets
        # Decks round each top and each thickness on its own.
        rounding = 0.01 * thickness.max(axis=0) + 1e-5 * np.abs(tops)
        gaps = (np.abs(tops - surfaces[: len(tops)]) > rounding) & active[: len(tops)]
        if gaps.any():
            raise InvalidFileError(
                f"its TOPS and DZ leave gaps or overlaps between layers, as above cell "
                f"{_first(gaps)}. Fill a gap with a layer of inactive cells."
            )
        depths = _at_nodes(surfaces, active)
        shift = max(
            np.abs(corner - surfaces[:-1])[active].max() for corner in _corners(depths[:-1])
        )
        shift = max(shift, *(np.abs(c - surfaces[1:])[active].max() for c in _corners(depths[1:])))
        if shift > 1e-9 * offsets.max():
            logger.warning(
                "Neighbouring columns lie at different depths. Their corner depths are averaged, "
                "which moves a corner by at most %.4g m.",
                shift,
            )
    else:
        raise InvalidFileError("it has neither TOPS nor DEPTHZ.")
    return np.stack(np.broadcast_arrays(x, y[:, None], depths), axis=-1)


def _corners(nodes: np.ndarray) -> list[np.ndarray]:
    return [nodes[:, :-1, :-1], nodes[:, :-1, 1:], nodes[:, 1:, :-1], nodes[:, 1:, 1:]]


def _at_nodes(surfaces: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Average over the columns around each node, leaving out those with no active cell."""
    weights = active.max(axis=0, keepdims=True).astype(float)
    sums, counts = (
        sum(_corners(np.pad(values, ((0, 0), (1, 1), (1, 1)))))
        for values in (surfaces * weights, weights)
    )
    return sums / np.maximum(counts, 1)


def _layers(deck: Deck, name: str) -> np.ndarray:
    """Return a keyword's values down to the last layer that has any."""
    given = ~np.isnan(deck[name])
    count = np.flatnonzero(given.any(axis=(1, 2))).max(initial=0) + 1
    if not given[:count].all():
        raise InvalidFileError(f"it gives no {name} for cell {_first(~given[:count])}.")
    return deck[name][:count]


def _sizes(deck: Deck, name: str, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Return each cell's size along an axis. Layers that are not given repeat the last."""
    if name in deck:
        given = _layers(deck, name)
        return given[np.minimum(np.arange(shape[0]), len(given) - 1)]
    if f"{name}V" not in deck:
        raise InvalidFileError(f"it has no {name}. Only Cartesian and corner-point grids are read.")
    return np.broadcast_to(_array(deck, f"{name}V", (shape[axis], *(1,) * (2 - axis))), shape)


def _edges(deck: Deck, name: str, shape: tuple[int, ...], axis: int) -> np.ndarray:
    sizes = np.moveaxis(_sizes(deck, name, shape, axis), axis, 0).reshape(shape[axis], -1)
    if sizes.min() <= 0:
        raise InvalidFileError(f"its {name} is not positive everywhere.")
    if not np.allclose(sizes, sizes[:, :1], rtol=1e-6, atol=0):
        raise InvalidFileError(
            f"its {name} varies with more than {'KJI'[axis]}, so cells do not meet face to face."
        )
    return np.concatenate([[0], np.cumsum(sizes[:, 0])])


def _first(flags: np.ndarray) -> str:
    return cell_name(np.argwhere(flags)[0])
