"""What a solve returns: fields, rates and the budget."""

from firedarcy.solution.fields import DarcySolution, NewtonStep, data_of

__all__ = ["DarcySolution", "NewtonStep", "data_of"]
