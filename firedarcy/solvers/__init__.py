"""The dual problem under SNESVI, active sets, their safeguard, and the linear core of all three."""

from firedarcy.solvers.guesses import Start
from firedarcy.solvers.solver import DarcySolver

__all__ = ["DarcySolver", "Start"]
