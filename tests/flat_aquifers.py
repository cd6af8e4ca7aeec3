"""Aquifers whose cells or rock make their matrices hard, and the cycles that their solves take."""

import firedrake as fd
import numpy as np
from scipy.spatial import Delaunay

import firedarcy as fdy
from benchmarks.problems import brick
from tests.support import MULTIGRID, mesh_of

WIDTH, THICKNESS = 4000.0, 60.0


def flat_mesh(counts, scattered=False, comm=fd.COMM_WORLD):
    """A slab in layers of cells, or in the Delaunay cells of a grid whose points were shaken."""
    grid = brick(counts, np.array(counts, float))
    points, cells = grid["points"], grid["cells"]
    if scattered:
        shifts = np.random.default_rng(0).uniform(-0.3, 0.3, points.shape)
        points = points + shifts * ((points > 0) & (points < counts))
        cells = Delaunay(points).simplices
        cells = cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9]
    mesh = mesh_of(points / counts * [*[WIDTH] * (len(counts) - 1), THICKNESS], cells, comm)
    fdy.name_boundary(mesh, "outlet", lambda *x: x[0] < 1e-6)
    return mesh


def drained(mesh, **data):
    """Recharge that leaves through one side. No site is bounded, so the problem is linear."""
    data = {"permeability": 10.0, "source": 1e-5} | data
    return fdy.DarcyProblem(mesh, boundary={"outlet": fdy.Pressure(50)}, **data)


def by_multigrid(problem):
    """The solution, and the number of cycles in all its steps."""
    solution = fdy.DarcySolver(problem, solver_parameters=MULTIGRID).solve()
    return solution, sum(step.linear_iterations for step in solution.history)


def hummocky(counts, comm=fd.COMM_WORLD):
    """Rain that drains in the hollows, in map coordinates, with a wall and two kinds of well."""
    mesh = flat_mesh(counts, comm=comm)
    fdy.name_interface(mesh, "wall", lambda *x: np.isclose(x[0], WIDTH / 2) & (x[-1] < 30))
    fdy.name_region(mesh, "field", lambda *x: abs(x[0] - 3000) < 200)
    corner = np.array([5e5, 5e6, 0])[: len(counts)]
    bore = corner + ([1010, 25] if len(counts) == 2 else [[1010, 1020, 5], [1010, 1020, 25]])
    mesh.coordinates.dat.data[:] += corner
    x = fd.SpatialCoordinate(mesh)[0] - corner[0]
    depth = WIDTH ** (len(counts) - 2)
    return drained(
        mesh,
        source=1e-4,
        exchange={"everywhere": fdy.Drain(50 + x / 400 + 3 * fd.sin(x / 200), 1e-4)},
        interfaces={"wall": fdy.Barrier(10)},
        wells=[
            fdy.Well("bore", bore, -0.01 * depth, limit=0, radius=0.01),
            fdy.Well("field", "field", -0.5 * depth, limit=0),
        ],
    )
