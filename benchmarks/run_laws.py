"""Laws on every cell: `python run_laws.py drains LEAKANCE`, or `transient 0`, also in parallel."""

import sys

import firedrake as fd
from timing import Result, report, stopwatch

import firedarcy as fdy


def hummocks(mesh: fd.MeshGeometry) -> object:
    """Land that rises from a lake at x = 0, with hollows in which the water comes out."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    return 30 + x / 500 + fd.sin(x / 300) * fd.sin(y / 250)


def drains(n: int, leakance: float) -> tuple[Result, list[fdy.DarcySolution]]:
    """A plan view of 5 km by 5 km. With no leakance there is no law, and the problem is linear."""
    mesh = fd.SquareMesh(n, n, 5000)
    exchange = {"everywhere": fdy.Drain(hummocks(mesh), fd.Constant(leakance))} if leakance else {}
    data = {"permeability": 400, "source": 5e-4, "boundary": {1: fdy.Pressure(30)}}
    with stopwatch() as result:
        solution = fdy.DarcySolver(fdy.DarcyProblem(mesh, exchange=exchange, **data)).solve()
    return result, [solution]


def transient(n: int, _: float) -> tuple[Result, list[fdy.DarcySolution]]:
    """Six months in an aquifer 40 m thick, with a drain in each cell and a well."""
    mesh = fd.BoxMesh(n, n, n // 8, 2000, 2000, 40)
    screen = [(1010, 1020, 5), (1010, 1020, 30)]
    mesh.comm.barrier()
    with stopwatch() as result:
        problem = fdy.DarcyProblem(
            mesh,
            permeability=10,
            storage=1e-3,
            boundary={1: fdy.Pressure(30), 6: fdy.Flux(-1e-3)},
            exchange={"everywhere": fdy.Drain(hummocks(mesh), 1e-4)},
            wells=[fdy.Well("town", screen, -1500, limit=25, radius=0.2)],
        )
        steps = list(fdy.DarcySolver(problem).run(range(30, 210, 30), initial=31, progress=False))
    return result, steps


if __name__ == "__main__":
    study, sizes = {"drains": (drains, (16, 708)), "transient": (transient, (8, 64))}[sys.argv[1]]
    for size in sizes:  # the small one compiles the kernels
        result, solutions = study(size, float(sys.argv[2]))
    steps = [step for solution in solutions for step in solution.history]
    result |= {"steps": len(steps), "cycles": sum(step.linear_iterations for step in steps)}
    if fd.COMM_WORLD.rank == 0:
        report(result)
