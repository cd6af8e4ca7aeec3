"""Darcy flow with bounds on the boundary flux.

The names here are the whole public interface. The modules that they come from are internal.
"""

from firedrake import ConvergenceError

from firedarcy import adjoint, units  # noqa: F401 (the first gives the solver its gradients)
from firedarcy.adaptivity import AdaptiveRun, adapt, mark_cells, refine_mesh, transfer_function
from firedarcy.duality.continuous import (
    dual_convexity,
    dual_energy,
    gap,
    primal_convexity,
    primal_energy,
)
from firedarcy.duality.discrete import (
    Gap,
    discrete_dual_convexity,
    discrete_dual_energy,
    discrete_gap,
    discrete_primal_convexity,
    discrete_primal_energy,
)
from firedarcy.estimate import ErrorEstimate, bound_flow_rate, estimate_error
from firedarcy.io.budgets import write_budget
from firedarcy.io.eclipse.reservoir import Reservoir, read_eclipse
from firedarcy.io.grids import grid_to_mesh
from firedarcy.io.maps.polygons import mesh_polygons
from firedarcy.io.maps.raster_output import write_raster
from firedarcy.io.maps.rasters import raster_to_mesh
from firedarcy.io.meshes.reader import read_mesh
from firedarcy.io.modflow.problem import ModflowProblem, read_modflow
from firedarcy.io.paraview import write_paraview
from firedarcy.io.storage.solutions import load_solution, save_solution
from firedarcy.io.time_series import TimeSeries
from firedarcy.mesh import (
    MeshDescription,
    MeshPart,
    cell_array,
    describe_mesh,
    name_boundary,
    name_interface,
    name_region,
)
from firedarcy.mesh.interpolants import interpolate_crouzeix_raviart, interpolate_raviart_thomas
from firedarcy.model import DarcyProblem
from firedarcy.model.kinds import Barrier, Drain, Evapotranspiration, GeneralHead, River, Seepage
from firedarcy.model.law import Flux, FluxBounds, Pressure
from firedarcy.model.water_table import WaterTable
from firedarcy.plotting import (
    plot_active_set,
    plot_boundary_flux,
    plot_convergence,
    plot_flow,
    plot_hydrograph,
    plot_slice,
)
from firedarcy.solution import DarcySolution, NewtonStep
from firedarcy.solution.budget import BoundaryBudget, Budget, WellBudget
from firedarcy.solvers import DarcySolver
from firedarcy.support.errors import InfeasibleProblemError, InvalidFileError, InvalidProblemError
from firedarcy.transport import (
    Dispersion,
    DisplacementState,
    Fluid,
    MiscibleDisplacement,
    SoluteBudget,
    Well,
    save_checkpoint,
)

__version__ = "0.2.0"

__all__ = [
    "AdaptiveRun",
    "Barrier",
    "BoundaryBudget",
    "Budget",
    "ConvergenceError",
    "DarcyProblem",
    "DarcySolution",
    "DarcySolver",
    "Dispersion",
    "DisplacementState",
    "Drain",
    "ErrorEstimate",
    "Evapotranspiration",
    "Fluid",
    "Flux",
    "FluxBounds",
    "Gap",
    "GeneralHead",
    "InfeasibleProblemError",
    "InvalidFileError",
    "InvalidProblemError",
    "MeshDescription",
    "MeshPart",
    "MiscibleDisplacement",
    "ModflowProblem",
    "NewtonStep",
    "Pressure",
    "Reservoir",
    "River",
    "Seepage",
    "SoluteBudget",
    "TimeSeries",
    "WaterTable",
    "Well",
    "WellBudget",
    "adapt",
    "cell_array",
    "describe_mesh",
    "discrete_dual_convexity",
    "discrete_dual_energy",
    "discrete_gap",
    "discrete_primal_convexity",
    "discrete_primal_energy",
    "dual_convexity",
    "dual_energy",
    "estimate_error",
    "bound_flow_rate",
    "gap",
    "grid_to_mesh",
    "interpolate_crouzeix_raviart",
    "interpolate_raviart_thomas",
    "load_solution",
    "mark_cells",
    "mesh_polygons",
    "name_boundary",
    "name_interface",
    "name_region",
    "plot_active_set",
    "plot_boundary_flux",
    "plot_convergence",
    "plot_flow",
    "plot_hydrograph",
    "plot_slice",
    "primal_convexity",
    "primal_energy",
    "raster_to_mesh",
    "read_eclipse",
    "read_mesh",
    "read_modflow",
    "refine_mesh",
    "save_checkpoint",
    "save_solution",
    "transfer_function",
    "units",
    "write_budget",
    "write_paraview",
    "write_raster",
]
