"""How far a pressure and a flux are from obeying the laws of the sheets."""

import numpy as np

from firedarcy.duality.kinks import linear_mismatch
from firedarcy.duality.sheets import Sheet
from firedarcy.estimate import bernstein
from firedarcy.estimate.envelope import Envelope
from firedarcy.estimate.quotient import quotient_bound


def law_mismatch(
    sheet: Sheet, law: Envelope, excess: np.ndarray, flux: np.ndarray, convexity: float
) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the integral over each simplex of the maximum of d (s - r g) - c r d²/2.

    Here s - p_ext and g are polynomials, g + d is any flux within the bounds, and c is the
    convexity. For c = 1 this is j(s) - g s + r g²/2. The push s - r g is split into a polynomial m
    that the bounds hold back, and the rest. The bound is exact if the data are constant and the law
    does not switch inside the simplex. A coefficient that drives an infinite flux is left out.

    Returns:
        The leak ∫ rest² / 2r, which counts 1 / c times, and the contact, which is the integral of m
        times the room between g and its bound.
    """
    corners, resistance = sheet.corners, law.least_resistance
    drop = bernstein.product(law.resistance, flux)
    rest = push = bernstein.difference(without_rounding(sheet, excess), drop, corners)
    contact = law.slack(flux)
    for sign, room in zip((1, -1), law.rooms(flux), strict=True):
        endless = np.isinf(room).any(axis=1, keepdims=True)
        room = np.where(endless, 0, room)
        room = bernstein.weighted_means(room, corners, bernstein.degree_of(push, corners))
        held = np.where(endless, 0, np.maximum(sign * push - convexity * resistance * room, 0))
        rest, contact = rest - sign * held, contact + (held * room).mean(axis=1)
    leaky = (resistance[:, 0] > 0) & ~law.fixed

    def inner(*fields: np.ndarray) -> np.ndarray:
        first, second = (bernstein.orthonormal(field, corners) for field in fields)
        return (first * second).sum(axis=1) * sheet.sizes / 2

    least = np.where(leaky, resistance[:, 0], 1)
    leak = quotient_bound(rest, flux, law.resistance, law.miss[:, 0], least, inner)
    return np.where(leaky, leak, 0), contact * sheet.sizes


def sheet_gap(sheet: Sheet, excess: np.ndarray) -> np.ndarray:
    """Part II of the gap on each simplex, for the computed flux. It leaves out infinite fluxes."""
    if 2 <= excess.shape[1] == sheet.corners <= 3:
        return linear_mismatch(sheet.law, without_rounding(sheet, excess), sheet.flux) * sheet.sizes
    leak, contact = law_mismatch(
        sheet, Envelope.of(sheet.law), excess, sheet.flux[:, None], convexity=1
    )
    return leak + contact


def without_rounding(sheet: Sheet, excess: np.ndarray) -> np.ndarray:
    """s - p_ext, and zero where it is rounding, which a very wide bound would magnify."""
    return np.where(np.abs(excess) <= sheet.rounding[:, None], 0, excess)
