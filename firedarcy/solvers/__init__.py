"""The SNESVI driver, the active-set driver, and the linear core that both use."""

from firedarcy.solvers.solver import DarcySolver, Start

__all__ = ["DarcySolver", "Start"]
