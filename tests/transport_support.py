"""Small displacements, and measurements on them that do not use firedarcy's own accounts."""

import firedrake as fd
import numpy as np

from firedarcy import Dispersion, Fluid, FluxBounds, MiscibleDisplacement, Well
from firedarcy.support.parallel import largest, smallest

# The step of five_spot: a quarter of its pore volume.
STEP = 0.05


def porosity_of(mesh):
    return 0.1 + 0.2 * fd.SpatialCoordinate(mesh)[1]


def five_spot(mesh, *, width=0.25, **options):
    """An injector and a producer in opposite corners of rough rock, with a leaking side."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    permeability = fd.Function(cells).interpolate(fd.exp(3 * fd.sin(9 * x + 4 * y) * fd.cos(7 * y)))
    arguments = {
        "permeability": permeability,
        "porosity": porosity_of(mesh),
        "resident": Fluid(viscosity=4, density=1),
        "solvent": Fluid(viscosity=1, density=2),
        "gravity": [0] * (mesh.geometric_dimension - 1) + [-1],
        "dispersion": Dispersion(molecular=1e-6, longitudinal=1e-4, transverse=1e-5),
        "wells": [
            Well("in", fd.max_value(x, y) < width, rate=1, concentration=1),
            Well("out", fd.min_value(x, y) > 1 - width, rate=-0.75),
        ],
        "boundary": {2: FluxBounds(lower=0, upper=0.6)},
    }
    return MiscibleDisplacement(mesh, **arguments | options)


def last(states):
    *_, state = states
    return state


def value_range(function):
    values = function.dat.data_ro
    return smallest(function.comm, values), largest(function.comm, values)


def difference(state, other):
    """The largest difference between the concentrations of two states on one mesh."""
    values = state.concentration.dat.data_ro - other.concentration.dat.data_ro
    return largest(state.concentration.comm, np.abs(values))


def fingerprint(state):
    """Moments of the concentration, by which states on different meshes can be compared."""
    c = state.concentration
    x = fd.SpatialCoordinate(c.function_space().mesh())
    power = fd.Constant(0)
    form = c * (1 + c) * fd.exp(power * (x[0] - 2 * x[1])) * fd.dx(degree=8)
    return [(power.assign(value), fd.assemble(form))[1] for value in (0, 1, -1)]


def values_where(function, condition):
    """The values of a discontinuous function on the cells whose centroids meet a condition."""
    space = function.function_space()
    cells = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
    chosen = cells.interpolate(fd.conditional(condition, 1, 0)).dat.data_ro > 0.5
    return function.dat.data_ro[space.cell_node_map().values[chosen]]
