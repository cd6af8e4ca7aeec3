"""A problem's data, their means on cells and facets, and their checks."""

from firedarcy.model.data import ProblemData, Variation
from firedarcy.model.problem import DarcyProblem, read_data

__all__ = ["DarcyProblem", "ProblemData", "Variation", "read_data"]
