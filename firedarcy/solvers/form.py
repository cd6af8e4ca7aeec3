"""The dual problem in UFL, on RT0 × DG0."""

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl import Form

from firedarcy.mesh import Geometry
from firedarcy.model import ProblemData


def dual_residual(
    unknown: fd.Function, resistivity: fd.Function, source: fd.Function, body_force: fd.Function
) -> Form:
    """The optimality conditions of the dual problem in the cells. A site adds p_ext + r g."""
    (u, p), (v, q) = fd.split(unknown), fd.TestFunctions(unknown.function_space())
    darcy = fd.dot(resistivity * u - body_force, v) - p * fd.div(v)
    balance = (source - fd.div(u)) * q
    # The one-point rule is the paper's projection of u and v to their cell means.
    return (darcy + balance) * fd.dx(degree=0)


class CellForm:
    """The form, with the rates of each cell apart, so that a site can take water between two.

    Attributes:
        rows: The degree of freedom of each facet of each cell.
    """

    def __init__(self, geometry: Geometry, conductivity_shape: tuple[int, ...]) -> None:
        self._geometry = geometry
        rates = fd.FunctionSpace(geometry.mesh, fd.BrokenElement(geometry.flux_space.ufl_element()))
        self.rows = np.asfortranarray(rates.cell_node_map().values, np.intp)
        self._unknown = fd.Function(rates * geometry.cell_space)
        self._residual = fd.Cofunction(self._unknown.function_space().dual())
        shapes = conductivity_shape, (), (geometry.dimension,)
        self._data = [geometry.zero_cell_function(shape) for shape in shapes]
        self._form = dual_residual(self._unknown, *self._data)
        self._assembler = get_assembler(self._form)  # assemble() would analyse the form each time

    def load(self, data: ProblemData, scale: float) -> None:
        """Put a problem's data into the form, for pressures that are multiplied by ``scale``."""
        resistivity, source, force = self._data
        resistivity.dat.data_wo[:] = scale * data.resistivity
        source.dat.data_wo[:] = data.source
        if data.body_force is not None:
            force.dat.data_wo[:] = scale * data.body_force

    def residual(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At no pressure: Darcy's law tested with each unit outward rate, and the balances."""
        weights = self._geometry.rate_weights
        self._unknown.dat[0].data_wo[self.rows.T] = (rates / weights).T
        self._assembler.assemble(tensor=self._residual)
        darcy, balance = self._residual.dat.data_ro
        return darcy.take(self.rows.T).T / weights, balance

    def jacobian(self) -> PETSc.Mat:
        """The matrix of the form."""
        return fd.assemble(fd.derivative(self._form, self._unknown), mat_type="aij").petscmat
