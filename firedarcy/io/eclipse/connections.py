"""Faults and transmissibility multipliers, as resistances on the facets between cells.

A reservoir simulator gives a connection the resistance (h₁ + h₂) / m for each unit of its area,
where m is the multiplier, and h = |d|² / (k |n·d|) is that of half a cell: d leads from its centre
to that of its face, whose normal is n. The tetrahedra already resist as the two halves do, so the
facet gets the rest, (h₁ + h₂)(1/m - 1). These resistances are for a unit viscosity, in 1/m.
"""

import logging
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from firedarcy.io.eclipse.columns import Columns, spans
from firedarcy.io.eclipse.deck import Deck
from firedarcy.io.eclipse.pillars import AXES, BACK, BOTTOM, FRONT, LEFT, RIGHT, TOP, cell_name
from firedarcy.io.eclipse.walls import runs
from firedarcy.support.errors import InvalidFileError

logger = logging.getLogger(__name__)

_SIDES = {"X": RIGHT, "Y": BACK, "Z": BOTTOM, "X-": LEFT, "Y-": FRONT, "Z-": TOP}
#: The corners of each side in turn, of the top's four and then the bottom's.
_FACES = np.array([[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7], range(4), range(4, 8)])


@dataclass(frozen=True)
class Connections:
    """What the deck says of some facets between cells.

    Attributes:
        resistances: That of each facet, which is infinite if it seals.
        faults: The number of each facet's name in ``names``, or -1.
        names: The names in FAULTS.
        gains: The factors on each cell's permeability along I, J and K. No facet can have a
            negative resistance, so a multiplier above 1 raises the permeability of its two cells,
            and their other faces get the resistance that makes up for it.
    """

    resistances: np.ndarray
    faults: np.ndarray
    names: list[str]
    gains: np.ndarray


def connect(
    deck: Deck,
    columns: Columns,
    permeability: np.ndarray,
    closed: np.ndarray,
    cells: np.ndarray,
    sides: np.ndarray,
) -> Connections:
    """Apply the multipliers to facets.

    Args:
        deck, columns: The deck, and its cells.
        permeability: The positive values of each cell along I, J and K.
        closed: Whether no fluid may pass each cell along I, J and K.
        cells, sides: The two cells of each facet, and the side that it is of each.
    """
    factors, faults, names = _multipliers(deck, columns)
    factors[closed[:, AXES]] = 0
    named = faults[cells, sides].max(axis=1, initial=-1)

    # A facet between layers stands for a link from each cell to the next. There are several where
    # it passes the thin end of a wedge.
    lateral, level = np.flatnonzero(sides[:, 0] < TOP), np.flatnonzero(sides[:, 0] >= TOP)
    facet, step = runs(np.ptp(cells[level], axis=1))
    upper = cells[level].min(axis=1)[facet] + step
    _report_pinch_outs(deck, columns, np.unique(upper))
    facets = np.append(lateral, level[facet])
    cells = np.concatenate([cells[lateral], np.column_stack([upper, upper + 1])])
    sides = np.concatenate([sides[lateral], np.tile([BOTTOM, TOP], (len(upper), 1))])

    halves = half_resistances(columns, permeability)[cells, sides]
    multipliers = factors[cells, sides].prod(axis=1)
    links = np.s_[len(lateral) :]
    multipliers[links] = _through_pinch_outs(
        deck, columns, upper, halves[links], multipliers[links]
    )
    if "NONNC" in deck["keywords"]:
        multipliers[np.abs(np.diff(columns.index[cells], axis=1)).sum(axis=(1, 2)) > 1] = 0

    gains = np.ones(permeability.shape)
    np.maximum.at(gains, (cells, AXES[sides]), multipliers[:, None])
    if raised := np.sum(gains.max(axis=1) > 1):
        logger.warning("Multipliers above 1 raise the permeability of %d cells.", raised)
    with np.errstate(divide="ignore"):
        rest = halves * (1 / multipliers[:, None] - 1 / gains[cells, AXES[sides]])
    return Connections(np.bincount(facets, rest.sum(axis=1), len(named)), named, names, gains)


def half_resistances(columns: Columns, permeability: np.ndarray) -> np.ndarray:
    """Return h from each cell's centre to each of its six sides."""
    corners = columns.grid.corners(columns.index)
    across, corners = spans(corners), corners.reshape(-1, 8, 3)
    halves = np.empty((len(corners), 6))
    for side, (a, b, c, d) in enumerate(_FACES):
        normal = np.cross(corners[:, c] - corners[:, a], corners[:, d] - corners[:, b])
        span = across[:, AXES[side]]
        length, facing = np.linalg.norm(span, axis=1), np.abs(np.sum(normal * span, axis=1))
        # A side without area has no normal.
        secant = np.ones(len(span))
        np.divide(np.linalg.norm(normal, axis=1) * length, facing, out=secant, where=facing > 0)
        halves[:, side] = secant * length / 2 / permeability[:, AXES[side]]
    return halves


def _multipliers(deck: Deck, columns: Columns) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the multiplier on each side of each cell, its fault or -1, and the faults' names."""
    factors = np.ones((len(columns.index), 6))
    for axis, side in _SIDES.items():
        factors[:, side] = columns.values(deck, f"MULT{axis}")
    records = deck["fault_faces"].reshape(-1, 2).tolist()
    names = list(dict.fromkeys(name for name, _ in records))
    by_name = _fault_multipliers(deck, names)

    numbers = np.full(deck["shape"][::-1], -1)
    numbers[tuple(columns.index.T)] = np.arange(len(columns.index))
    faults = np.full(factors.shape, -1)
    for (name, face), (i1, i2, j1, j2, k1, k2) in zip(records, deck["fault_boxes"], strict=True):
        side = _SIDES.get(face.translate(str.maketrans("IJK", "XYZ", "+")), -1)
        if side < 0:
            raise InvalidFileError(f"its fault {name} has the face {face!r}, not X, Y, Z, X-, ...")
        cells = numbers[k1 - 1 : k2, j1 - 1 : j2, i1 - 1 : i2]
        factors[cells[cells >= 0], side] *= by_name[name]
        faults[cells[cells >= 0], side] = names.index(name)
    if np.any(wrong := ~np.isfinite(factors) | (factors < 0)):
        raise InvalidFileError(
            f"it has a transmissibility multiplier of {factors[wrong][0]:g} at cell "
            f"{cell_name(columns.index[wrong.any(axis=1)][0])}. A multiplier is 0 or more."
        )
    return factors, faults, names


def _fault_multipliers(deck: Deck, names: list[str]) -> dict[str, float]:
    """The last MULTFLT of a fault in GRID counts, times its last in EDIT."""
    sections = [dict.fromkeys(names, 1.0), dict.fromkeys(names, 1.0)]
    patterns = deck["fault_patterns"].tolist()
    for pattern, (factor, edited) in zip(patterns, deck["fault_factors"], strict=True):
        if not (
            chosen := [name for name in names if name == pattern or fnmatchcase(name, pattern)]
        ):
            logger.warning("MULTFLT is ignored for %r, which is not among the FAULTS.", pattern)
        sections[int(edited)] |= dict.fromkeys(chosen, factor)
    return {name: sections[0][name] * sections[1][name] for name in names}


def _through_pinch_outs(
    deck: Deck, columns: Columns, upper: np.ndarray, halves: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """Correct the multipliers of links for the cells between, if PINCH says ALL.

    In its item 4 that puts those cells in series. In item 5 it takes the least of their MULTZ.
    """
    if "ALL" not in deck.get("pinch_options", ()):
        return multipliers
    shape = deck["shape"][::-1]
    factors = deck.get("all MULTZ", np.ones(shape)).reshape(shape)
    top, j, i = columns.index[upper].T
    link, step = runs(columns.index[upper + 1, 0] - top - 1)
    between, above = ((top[link] + step + down, j[link], i[link]) for down in (1, 0))
    own = factors[top, j, i]
    if deck["pinch_options"][1] != "ALL":
        least = own.copy()
        np.minimum.at(least, link, factors[between])
        return multipliers * np.divide(least, own, out=np.zeros(len(own)), where=own > 0)

    vertical = deck.get("all PERMZ", deck.get("all PERMX", np.full(shape, np.inf))).reshape(shape)
    thickness = np.abs(np.diff(columns.grid.depths[between], axis=1)).mean(axis=(1, 2))
    last = factors[columns.index[upper + 1, 0] - 1, j, i]
    with np.errstate(divide="ignore", invalid="ignore"):
        inner = thickness / 2 / vertical[between] * (1 / factors[above] + 1 / factors[between])
        series = halves[:, 0] / own + np.bincount(link, inner, len(own)) + halves[:, 1] / last
        through = np.nan_to_num(multipliers / own * halves.sum(axis=1) / series)
    return np.where(np.bincount(link, minlength=len(own)) > 0, through, multipliers)


def _report_pinch_outs(deck: Deck, columns: Columns, upper: np.ndarray) -> None:
    if len(apart := upper[~columns.joined[upper]]):
        logger.warning(
            "%d pairs of cells touch across layers that pinch out, as below cell %s. They conduct "
            "here, but OPM Flow would not join them %s.",
            len(apart),
            cell_name(columns.index[apart[0]]),
            "under this PINCH" if "pinch_lengths" in deck else "without the keyword PINCH",
        )
