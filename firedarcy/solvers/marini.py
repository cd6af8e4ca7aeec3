"""The inverse Marini formula, which gives the Crouzeix-Raviart pressure of an RT0 × DG0 pair."""

import numpy as np

from firedarcy.mesh.geometry import ALL, Cells
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData


def marini_pressures(
    data: ProblemData, rates: np.ndarray, cell_pressure: np.ndarray, cells: Cells = ALL
) -> np.ndarray:
    """p_T + (b - K⁻¹ mean(u))·(x - x_T) at the facet midpoints x of each of some cells T."""
    offsets = data.geometry.facet_offsets(cells)
    velocity = np.einsum("ci,cik->ck", rates, offsets) / data.geometry.volumes[cells, None]
    gradient = -times(data.resistivity[cells], velocity)
    if data.body_force is not None:
        gradient += data.body_force[cells]
    return cell_pressure[:, None] + np.einsum("cik,ck->ci", offsets, gradient)
