"""Wells and runs in time on several ranks."""

from xml.etree import ElementTree

import firedrake as fd
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    InvalidProblemError,
    Pressure,
    TimeSeries,
    Well,
    load_solution,
    save_solution,
)
from tests.runs_support import TIMES, block, fingerprint, seasons
from tests.support import DIRECT, MULTIGRID


@pytest.mark.parametrize(("dimension", "n", "parameters"), [(2, 12, MULTIGRID), (3, 4, DIRECT)])
@pytest.mark.parallel(3)
def test_a_restarted_run_on_ranks_is_the_serial_run(dimension, n, parameters, common_path):
    solver, clock = seasons(block(dimension, n, fd.COMM_SELF))
    alone = list(solver.run(TIMES[:4], initial=30, time=clock))
    solver, clock = seasons(block(dimension, n), solver_parameters=parameters)
    points, last = {"farm": [310, 620, 7][:dimension]}, 30
    for times in (TIMES[:2], TIMES[:4]):
        series = TimeSeries(points, path=common_path / "run.csv")
        steps = solver.run(times, initial=last, time=clock, output=common_path / "run.pvd")
        for last in steps:
            series.append(last)
        save_solution(last, common_path / "step.npz")
        last = load_solution(common_path / "step.npz", mesh=last.mesh)
    assert fingerprint(last) == pytest.approx(fingerprint(alone[-1]), rel=1e-8)
    assert series.pressures["farm"] == pytest.approx([s.pressure_at(points["farm"]) for s in alone])
    fd.COMM_WORLD.barrier()
    assert len(ElementTree.parse(common_path / "run.pvd").findall(".//DataSet")) == 4
    with pytest.raises(InvalidProblemError, match="outside the mesh"):
        last.pressure_at([-1] * dimension)


@pytest.mark.parallel(3)
def test_wells_that_ranks_share_give_the_serial_rates_and_pressures():
    def rows(comm):
        mesh = block(3, 4, comm)
        wells = [
            Well("slant", [(100, 100, 18), (900, 800, 3)], -1e5, limit=20, radius=0.1),
            Well("partial", [(500, 500, 20), (500, 500, 13)], 300, radius=0.1),
            Well("line", [(0, 900, 10), (1000, 900, 10)], -1e5, limit=22),
            Well("point", (750.0, 250.0, 10.0), 50, limit=40),
        ]
        problem = DarcyProblem(mesh, permeability=5, boundary={1: Pressure(30)}, wells=wells)
        budget = DarcySolver(problem).solve().budget()
        assert [row.at_limit for row in budget.wells.values()] == [True, False, True, False]
        return [x for row in budget.wells.values() for x in (row.delivered, row.pressure)]

    assert rows(fd.COMM_WORLD) == pytest.approx(rows(fd.COMM_SELF), rel=1e-8)
    with pytest.raises(InvalidProblemError, match="Well 'far' lies outside the mesh"):
        DarcySolver(DarcyProblem(block(2), wells=[Well("far", (-5.0, 0.0), -1)])).solve()
