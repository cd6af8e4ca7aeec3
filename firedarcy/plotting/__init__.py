"""Matplotlib figures of solutions, fields and convergence histories.

Each function draws on ``ax``, or on a new figure, and returns the axes. Under MPI, call it on
every rank: rank 0 draws, and the others return ``None``.
"""

from firedarcy.plotting.active_set import plot_active_set
from firedarcy.plotting.boundary import plot_boundary_flux
from firedarcy.plotting.convergence import plot_convergence
from firedarcy.plotting.fields import plot_flow, plot_slice
from firedarcy.plotting.hydrograph import plot_hydrograph

__all__ = [
    "plot_active_set",
    "plot_boundary_flux",
    "plot_convergence",
    "plot_flow",
    "plot_hydrograph",
    "plot_slice",
]
