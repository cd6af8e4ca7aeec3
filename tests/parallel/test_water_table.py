"""The water table on several ranks."""

import firedrake as fd
import numpy as np
import pytest

import firedarcy as dy
from tests.unconfined_problems import problem_of, random_aquifer, random_hillside, random_slope


def numbers(solution):
    budget = solution.budget()
    rows = {**budget.boundaries, **budget.exchanges, **budget.wells, **budget.interfaces}
    assert abs(budget.imbalance) <= 1e-10 * budget.throughput
    wet = fd.assemble(solution.saturated_fraction * fd.dx) / fd.assemble(1 * fd.dx(solution.mesh))
    flow = fd.assemble(abs(fd.div(solution.velocity)) * fd.dx)
    return [wet, flow, *(rate for row in rows.values() for rate in (row.inflow, row.outflow))]


def walled(comm):
    mesh = fd.RectangleMesh(12, 8, 600, 400, comm=comm)
    dy.name_interface(mesh, "wall", lambda x, y: (abs(x - 300) < 1e-6) & (y < 250))
    return dy.DarcyProblem(
        mesh,
        permeability=4,
        source=1e-3,
        boundary={1: dy.Pressure(5)},
        interfaces={"wall": dy.Barrier(50)},
        wells=[dy.Well("bore", (420.0, 210.0), -900, radius=0.2), dy.Well("pit", (99.0, 99.0), -9)],
        water_table=dy.WaterTable(fd.SpatialCoordinate(mesh)[0] / 50, 30, 0.1),
    )


PROBLEMS = {
    "hollows": lambda comm: problem_of(random_aquifer(9), comm=comm, specific_yield=0.1),
    "block": lambda comm: random_hillside(1, (5, 4, 4), comm, specific_yield=0.1),
    "walled": walled,
}


@pytest.mark.parametrize(
    ("name", "preconditioner"), [("hollows", "lu"), ("block", "hypre"), ("walled", "hypre")]
)
@pytest.mark.parallel([2, 3])
def test_ranks_find_the_serial_water_table(name, preconditioner):
    results = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        options = {"table_pc_type": preconditioner}
        solver = dy.DarcySolver(PROBLEMS[name](comm), solver_parameters=options)
        steady = solver.solve()
        # In a block, the heads of dry cells are only known to be dry, and are no start.
        initial = 20 if name == "block" else steady.cell_pressure + 1
        *_, last = solver.run([5, 50], initial=initial)
        results.append(numbers(steady) + numbers(last))
    assert results[1] == pytest.approx(results[0], rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("shape", "in_plan"), [((12, 6), True), ((16, 6), False), ((5, 2, 4), False)]
)
@pytest.mark.parallel([2, 3])
def test_ranks_find_the_same_water_on_a_slope(shape, in_plan):
    results = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        solution = dy.DarcySolver(random_slope(1, shape, in_plan, comm)).solve()
        places = [5e5, 58e5] + np.outer([10, 110, 310], [1, 0.4])
        results.append([*numbers(solution), *solution.water_table_at(places)])
    assert results[1] == pytest.approx(results[0], rel=1e-6, abs=1e-8)
