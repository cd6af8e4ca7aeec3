"""Gradients of steady confined flow, through ``firedrake.adjoint``.

The solver lies below this layer, so it is told here what to do while a tape is recording.
"""

from firedarcy.adjoint.solution import solve_on_tape
from firedarcy.solvers.solver import DarcySolver

DarcySolver._solve_on_tape = solve_on_tape
