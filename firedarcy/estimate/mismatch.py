"""How far a pressure and a velocity are from obeying Darcy's law and the laws of the sheets."""

from dataclasses import dataclass

import numpy as np

from firedarcy.duality.kinks import linear_mismatch
from firedarcy.duality.sheets import Sheet
from firedarcy.estimate import bernstein
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData


def dissipation(data: ProblemData, velocity: np.ndarray) -> np.ndarray:
    """½ ‖K^-½ v‖² on each cell, of a polynomial v."""
    parts = bernstein.orthonormal(velocity, data.geometry.dimension + 1)
    density = np.einsum("cnk,cnk->c", parts, times(data.resistivity, parts))
    return np.maximum(density, 0) * data.geometry.volumes / 2


def darcy_mismatch(data: ProblemData, velocity: np.ndarray, darcy: np.ndarray) -> np.ndarray:
    """Part I of the gap on each cell, from v and -K (grad q - b)."""
    return dissipation(data, bernstein.difference(velocity, darcy, data.geometry.dimension + 1))


@dataclass(frozen=True, eq=False)
class LawMismatch:
    """A bound on ∫ j(s) - g s + r g²/2 on each simplex of a sheet, in two parts.

    Let e be the polynomial whose coefficients are the fluxes that those of s drive, and m = s - r e
    what the bounds hold back. Then j(s) ≤ r e²/2 + Σ B_i e_i m_i, with equality unless the law
    switches inside the simplex. A coefficient that drives an infinite flux is left out.

    Attributes:
        miss: Coefficients of e - g whose squares add up to the leak, ∫ r (e - g)² / 2.
        contact: Σ m_i ∫ B_i (e_i - g), of which no term is negative.
    """

    miss: np.ndarray
    contact: np.ndarray

    @property
    def leak(self) -> np.ndarray:
        """∫ r (e - g)² / 2."""
        return (self.miss**2).sum(axis=1)


def law_mismatch(sheet: Sheet, excess: np.ndarray, flux: np.ndarray) -> LawMismatch:
    """The mismatch of polynomials s - p_ext and g, of which g keeps the bounds."""
    law, corners = sheet.law, sheet.corners
    lower, upper, resistance = law.lower[:, None], law.upper[:, None], law.resistance[:, None]
    excess = without_rounding(sheet, excess)
    mean_flux = bernstein.weighted_means(flux, corners, bernstein.degree_of(excess, corners))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        wanted = np.where(excess == 0, 0.0, excess / resistance)
    driven = wanted.clip(lower, upper)
    unbounded = np.isinf(driven)
    held = (driven != wanted) & ~unbounded
    driven = np.where(unbounded, mean_flux, driven)
    contact = np.where(held, (excess - resistance * driven) * (driven - mean_flux), 0)
    miss = np.sqrt(resistance) * bernstein.difference(driven, flux, corners)
    return LawMismatch(
        miss=bernstein.orthonormal(miss, corners) * np.sqrt(sheet.sizes / 2)[:, None],
        contact=np.maximum(contact, 0).mean(axis=1) * sheet.sizes,
    )


def sheet_gap(sheet: Sheet, excess: np.ndarray) -> np.ndarray:
    """Part II of the gap on each simplex, for the computed flux. It leaves out infinite fluxes."""
    if 2 <= excess.shape[1] == sheet.corners <= 3:
        return linear_mismatch(sheet.law, without_rounding(sheet, excess), sheet.flux) * sheet.sizes
    parts = law_mismatch(sheet, excess, sheet.flux[:, None])
    return parts.leak + parts.contact


def without_rounding(sheet: Sheet, excess: np.ndarray) -> np.ndarray:
    """s - p_ext, and zero where it is rounding, which a very wide bound would magnify."""
    return np.where(np.abs(excess) <= sheet.rounding[:, None], 0, excess)
