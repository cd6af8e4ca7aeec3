"""Small displacements, and measurements on them that do not use firedarcy's own accounts."""

import firedrake as fd
import numpy as np

from firedarcy import (
    Barrier,
    Dispersion,
    Drain,
    Evapotranspiration,
    Fluid,
    FluxBounds,
    GeneralHead,
    MiscibleDisplacement,
    River,
    Well,
    name_interface,
    name_region,
)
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


def catchment(dimension, comm=fd.COMM_WORLD, *, evaporation=2e-4, injected=0.8, **options):
    """A square kilometre in map coordinates, in metres and days, with every kind of site."""
    east, north, thickness = 5e5, 4e6, 20 if dimension == 3 else 1
    if dimension == 2:
        mesh = fd.RectangleMesh(8, 8, 1000, 1000, comm=comm)
    else:
        mesh = fd.BoxMesh(4, 4, 2, 1000, 1000, thickness, comm=comm)
    mesh.coordinates.dat.data[:, :2] += east, north
    name_region(mesh, "marsh", lambda x, y, *_: y > north + 500)
    name_interface(mesh, "river", lambda x, *_: abs(x - east - 250) < 1e-3)
    name_interface(mesh, "fault", lambda x, y, *_: (abs(x - east - 500) < 1e-3) & (y < north + 750))

    def bore(x, y):
        point = east + x, north + y
        return point if dimension == 2 else ((*point, 0), (*point, thickness))

    y = fd.SpatialCoordinate(mesh)[1] - north
    arguments = {
        "permeability": fd.conditional(y < 250, 1e-3, 30),
        "porosity": 0.25,
        "dispersion": Dispersion(molecular=1e-4, longitudinal=10, transverse=1),
        "boundary": {2: [GeneralHead(48, leakance=0.02), Drain(47, leakance=0.01)]},
        "exchange": {
            "river": River(stage=50 + y / 500, bottom=45, leakance=0.5),
            "marsh": Drain(50.5, leakance=1e-3),
            "everywhere": Evapotranspiration(surface=52, rate=evaporation, depth=4),
        },
        "interfaces": {"fault": Barrier(resistance=20, capacity=0.03)},
        "wells": [
            Well("town", bore(830, 590), -200 * thickness, limit=46, radius=0.15),
            Well("pit", bore(410, 330), 5 * thickness, concentration=injected),
            Well("old", bore(610, 830), 0, radius=0.1),
        ],
        "inflow_concentration": {"river": 0.2},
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
