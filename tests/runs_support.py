"""Problems that change in time, for the tests on one rank and on several."""

import firedrake as fd
import numpy as np

from firedarcy import (
    Barrier,
    DarcyProblem,
    DarcySolver,
    Drain,
    River,
    Well,
    name_interface,
    name_region,
)

TIMES = 20.0 * np.arange(1, 7)


def block(dimension, n=8, comm=fd.COMM_WORLD):
    """An aquifer of 1 km by 1 km, which in 3D is 20 m thick."""
    if dimension == 2:
        mesh = fd.RectangleMesh(n, n, 1000, 1000, comm=comm)
    else:
        mesh = fd.BoxMesh(n, n, 2, 1000, 1000, 20, comm=comm)
    name_region(mesh, "marsh", lambda x, y, *_: (x > 500) & (y > 750))
    name_interface(mesh, "wall", lambda x, y, *_: (abs(x - 500) < 1e-6) & (y <= 500))
    return mesh


def seasons(mesh, **options):
    """The solver and the clock of a problem with every kind of site, whose data change."""
    x, clock = fd.SpatialCoordinate(mesh), fd.Constant(0)
    thickness = 20 if len(x) == 3 else 1
    wave = fd.sin(clock / 15)
    where = [(730, 270, 0), (730, 270, 20)] if len(x) == 3 else (730.0, 270.0)
    problem = DarcyProblem(
        mesh,
        permeability=200 / thickness,
        source=1e-3 / thickness * (1 + wave) * x[0] / 1000,
        storage=0.01 / thickness,
        boundary={1: River(30 + wave, 29, 0.5 / thickness)},
        exchange={"marsh": Drain(30, 0.01 / thickness)},
        interfaces={"wall": Barrier(5 * thickness)},
        wells=[Well("town", where, -10 * clock, limit=24, radius=0.2)],
    )
    return DarcySolver(problem, **options), clock


def net(row):
    return row.outflow - row.inflow


def fingerprint(solution):
    """Numbers that do not depend on the numbering of the mesh."""
    volumes, names = solution.cumulative_budget(), (1, "marsh", "wall", "town", "storage")
    head = solution.pressure_at([310, 620, 7][: solution.mesh.geometric_dimension])
    rates = map(solution.flow_rate, names)
    return [
        solution.time,
        head,
        volumes["town"].pressure,
        *rates,
        *(net(volumes[k]) for k in names),
    ]
