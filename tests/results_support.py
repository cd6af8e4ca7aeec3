"""Solutions and comparisons that the tests of saved files and figures share."""

import firedrake as fd
import numpy as np

import firedarcy
from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import MeshNames, set_names
from firedarcy.solution import data_of

AWKWARD = '=SUM(A1), "$\\bad{$" é'


def box(dimension, cells=3, comm=fd.COMM_WORLD):
    """The unit square or cube. Its side x = 0 is "inlet", and x = 1 has an awkward name."""
    make = fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh
    mesh = make(*[cells] * dimension, comm=comm)
    set_names(mesh, MeshNames({"inlet": (1,), AWKWARD: (2,)}))
    return mesh


def column(dimension, cells=3, comm=fd.COMM_WORLD):
    """A capped column: the velocity is 0.5 along x, and the pressure is 3 - x / 4."""
    boundary = {
        "inlet": firedarcy.Pressure(3),
        AWKWARD: firedarcy.FluxBounds(lower=-1, upper=0.5),
    }
    mesh = box(dimension, cells, comm)
    problem = firedarcy.DarcyProblem(mesh, permeability=4, viscosity=2, boundary=boundary)
    return firedarcy.DarcySolver(problem).solve()


def rough_problem(mesh):
    """A problem that has every kind of datum, and facets in every state."""
    x, d = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    boundary = {
        "inlet": firedarcy.FluxBounds(pressure=x[1] * x[d - 1], resistance=0.3),
        AWKWARD: firedarcy.FluxBounds(lower=-0.2, upper=0.3, pressure=4 * x[1] - 1.7),
    }
    return firedarcy.DarcyProblem(
        mesh,
        permeability=(1 + x[0]) * fd.as_matrix((np.eye(d) + 0.3).tolist()),
        viscosity=0.7,
        source=x[1] - 0.4,
        body_force=[0.1, -0.2, 0.3][:d],
        boundary=boundary,
    )


def rough(dimension, cells=3, comm=fd.COMM_WORLD):
    return firedarcy.DarcySolver(rough_problem(box(dimension, cells, comm))).solve()


def fingerprint(solution):
    """Every number of a solution as bytes, by the place it belongs to. The same on every rank."""
    data, geometry = data_of(solution), geometry_of(solution.mesh)
    corners = [[tuple(point) for point in cell] for cell in geometry.corners().tolist()]
    on_cells = [data.permeability, data.conductivity, data.source, solution.cell_pressure.dat.data]
    on_cells += [] if data.body_force is None else [data.body_force]
    on_boundary = [*vars(data.law).values(), data.parts.astype(int)]
    for variation in data.variations:
        cellwise = variation.name in ("permeability", "viscosity", "source", "body_force")
        (on_cells if cellwise else on_boundary).append(variation.where)
    on_facets = [geometry.cell_rates(solution.velocity)]
    on_facets += map(geometry.facet_values, (solution.pressure, solution.boundary_state))

    found = {}
    for cell, points in enumerate(corners):
        key = frozenset(points)
        found[key] = [array[cell].tobytes() for array in on_cells]
        for slot, point in enumerate(points):
            found[key, point] = [array[cell, slot].tobytes() for array in on_facets]
    boundary = geometry.boundary
    for facet, (cell, slot) in enumerate(zip(boundary.cells, boundary.slots, strict=True)):
        points = corners[cell][:slot] + corners[cell][slot + 1 :]
        outside = dict(zip(points, data.corner_pressure[facet].tolist(), strict=True))
        found[frozenset(points)] = [outside, *(array[facet].tobytes() for array in on_boundary)]
    everything = {key: row for part in geometry.comm.allgather(found) for key, row in part.items()}
    names = data.boundary_names, [variation.name for variation in data.variations]
    return everything, names, solution.method, solution.history


def every_site(mesh, comm=fd.COMM_WORLD, **more):
    """A problem with each kind of site, on a new mesh of this dimension or on such a mesh."""
    if isinstance(mesh, int):
        mesh = box(mesh, 4, comm)
        firedarcy.name_region(mesh, "marsh", lambda x, y, *_: y > 0.5)
        firedarcy.name_interface(mesh, "brook", lambda x, y, *_: abs(y - 0.25) < 1e-9)
        firedarcy.name_interface(mesh, "fault", lambda x, y, *_: abs(x - 0.5) < 1e-9)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    screen = [0.8, 0.6] if mesh.geometric_dimension == 2 else [[0.8, 0.6, 0.1], [0.8, 0.6, 0.7]]
    return firedarcy.DarcyProblem(
        mesh,
        boundary={"inlet": [firedarcy.GeneralHead(2, 9), firedarcy.Drain(1, 1, capacity=0.1)]},
        exchange={
            "marsh": [firedarcy.Drain(2 * y, 1), firedarcy.Evapotranspiration(1 + x, 0.3, 0.5)],
            "brook": firedarcy.River(1 + x, x + 0.5, leakance=2),
        },
        interfaces={"fault": firedarcy.Barrier(0.2, capacity=0.4)},
        wells=[
            firedarcy.Well("town", screen, -5, limit=0, radius=1e-3),
            firedarcy.Well("farm", "marsh", 0.1),
        ],
        **more,
    )


def budget_numbers(budget):
    tables = budget.boundaries, budget.exchanges, budget.interfaces, budget.wells
    rows = [item for table in tables for item in table.items()]
    return {(name, key): float(value) for name, row in rows for key, value in vars(row).items()}
