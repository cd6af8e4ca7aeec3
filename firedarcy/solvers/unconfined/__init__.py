"""Newton's method for a problem with a water table."""

from firedarcy.solvers.unconfined.linear import default_parameters
from firedarcy.solvers.unconfined.newton import UnconfinedSolver

__all__ = ["UnconfinedSolver", "default_parameters"]
