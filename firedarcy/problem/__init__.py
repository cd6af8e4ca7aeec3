"""A problem's data, their means on cells and facets, and their checks."""

from firedarcy.problem.darcy import DarcyProblem, read_data
from firedarcy.problem.data import ProblemData, Variation

__all__ = ["DarcyProblem", "ProblemData", "Variation", "read_data"]
