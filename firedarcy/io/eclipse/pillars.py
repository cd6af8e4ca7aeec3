"""The nodes of a reservoir grid. Arrays are indexed [k, j, i], and depth counts downward."""

import itertools
import logging

import numpy as np

from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)


def block_centred_nodes(deck: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
    """Return (x, y, depth) of each node, the mean of the corners of the columns around it."""
    nz, ny, nx = active.shape
    x, y = (_edges(deck, name, active.shape, axis) for name, axis in (("DX", 2), ("DY", 1)))
    thickness = _sizes(deck, "DZ", active.shape, 0)
    if np.any(thickness < 0):
        raise InvalidFileError("it has a negative DZ.")
    offsets = np.concatenate([np.zeros((1, ny, nx)), np.cumsum(thickness, axis=0)])

    if "DEPTHZ" in deck:
        depths = deck["DEPTHZ"].reshape(ny + 1, nx + 1) + _at_nodes(offsets, active)
    elif "TOPS" in deck:
        tops = _layers(deck["TOPS"], "TOPS", active.shape)
        surfaces = tops[0] + offsets
        # Decks round each top and each thickness on its own.
        rounding = 0.01 * thickness.max(axis=0) + 1e-5 * np.abs(tops)
        gaps = (np.abs(tops - surfaces[: len(tops)]) > rounding) & active[: len(tops)]
        if gaps.any():
            raise InvalidFileError(
                f"its TOPS and DZ leave gaps or overlaps between layers, as above cell "
                f"{_cell(gaps)}. Fill a gap with a layer of inactive cells."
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


def corner_point_nodes(deck: dict[str, np.ndarray], active: np.ndarray) -> np.ndarray:
    """Return (x, y, depth) of each node of a corner-point grid without faults."""
    nz, ny, nx = active.shape
    corners = deck["ZCORN"].reshape(nz, 2, ny, 2, nx, 2)
    tolerance = 1e-6 * np.abs(corners[:, 1] - corners[:, 0]).mean(axis=(2, 4))[active].max()
    # The depths that the active cells give each node, from above and from below.
    low, high = np.full((2, 2, nz + 1, ny + 1, nx + 1), np.nan)
    for k, j, i in itertools.product((0, 1), repeat=3):
        depth = np.where(active, corners[:, k, :, j, :, i], np.nan)
        at = np.s_[k, k : k + nz, j : j + ny, i : i + nx]
        low[at], high[at] = np.fmin(low[at], depth), np.fmax(high[at], depth)
    if np.any(high - low > tolerance):
        throws = np.nan_to_num(high - low).max(axis=0)
        raise InvalidFileError(
            f"it is a faulted corner-point grid: neighbouring cells are offset by up to "
            f"{throws.max():.4g} m, at node {_cell(throws == throws.max())}. Tetrahedra must meet "
            "face to face, so mesh the faults in a mesh generator."
        )
    if np.any(gaps := np.abs(low[0] - low[1]) > tolerance):
        raise InvalidFileError(f"its ZCORN leaves gaps between layers, as at node {_cell(gaps)}.")

    depths = np.fmin(low[0], low[1])
    top, bottom = np.moveaxis(deck["COORD"].reshape(ny + 1, nx + 1, 2, 3), 2, 0)
    height = bottom[..., 2] - top[..., 2]
    share = (depths - top[..., 2]) / np.where(height == 0, np.inf, height)
    places = top[..., :2] + share[..., None] * (bottom - top)[..., :2]
    return np.concatenate([places, depths[..., None]], axis=-1)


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


def _layers(values: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return the leading layers that a keyword gives."""
    if not 0 < values.size <= np.prod(shape) or values.size % (shape[1] * shape[2]):
        raise InvalidFileError(f"its {name} has {values.size:,} values, not whole layers of cells.")
    return values.reshape(-1, *shape[1:])


def _sizes(deck: dict[str, np.ndarray], name: str, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Return each cell's size along an axis. Layers that are not given repeat the last."""
    if name in deck:
        given = _layers(deck[name], name, shape)
        return given[np.minimum(np.arange(shape[0]), len(given) - 1)]
    if f"{name}V" not in deck:
        raise InvalidFileError(f"it has no {name}. Only Cartesian and corner-point grids are read.")
    return np.broadcast_to(deck[f"{name}V"].reshape(-1, *(1,) * (2 - axis)), shape)


def _edges(deck: dict[str, np.ndarray], name: str, shape: tuple[int, ...], axis: int) -> np.ndarray:
    sizes = np.moveaxis(_sizes(deck, name, shape, axis), axis, 0).reshape(shape[axis], -1)
    if sizes.min() <= 0:
        raise InvalidFileError(f"its {name} is not positive everywhere.")
    if not np.allclose(sizes, sizes[:, :1], rtol=1e-6, atol=0):
        raise InvalidFileError(
            f"its {name} varies with more than {'KJI'[axis]}, so cells do not meet face to face."
        )
    return np.concatenate([[0], np.cumsum(sizes[:, 0])])


def _cell(flags: np.ndarray) -> str:
    k, j, i = np.argwhere(flags)[0] + 1
    return f"(I, J, K) = ({i}, {j}, {k})"
