"""The solver gives on several ranks what it gives on one."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    FluxBounds,
    InfeasibleProblemError,
    InvalidProblemError,
    Pressure,
)
from tests.flat_aquifers import hummocky
from tests.random_problems import random_problem
from tests.random_sites import problem_with_sites
from tests.references import Reference
from tests.support import DIRECT, MULTIGRID, SADDLE_POINT, Case, mesh_of, unit_mesh

SOLVERS = [
    ("auto", DIRECT),
    ("auto", MULTIGRID),
    ("auto", SADDLE_POINT),
    ("active_set", DIRECT),
    ("active_set", MULTIGRID),
]


def solutions(problem, solvers=SOLVERS):
    for method, parameters in solvers:
        yield DarcySolver(problem, method=method, solver_parameters=parameters).solve()


def split_square(owner):
    """A unit square whose cells go to the rank ``owner(centroids)``."""
    comm = fd.COMM_WORLD
    plex = unit_mesh(2, 6, comm=fd.COMM_SELF, reorder=False).topology_dm
    centroids = np.array([plex.computeCellGeometryFVM(cell)[1] for cell in range(72)])
    ranks = owner(centroids)
    sizes, points = np.bincount(ranks, minlength=comm.size), np.argsort(ranks, kind="stable")
    partition = sizes.astype(np.int32), points.astype(np.int32)
    if comm.rank:  # which has no cells to give
        partition = 0 * partition[0], partition[1][:0]
    return unit_mesh(2, 6, distribution_parameters={"partition": partition})


@pytest.mark.parallel([2, 3])
def test_problems_with_every_kind_of_site_have_the_serial_answer():
    for seed in (4, 5, 6, 8, 9, 19, 22, 23):
        problem, alone = problem_with_sites(seed), problem_with_sites(seed, fd.COMM_SELF)
        serial, reference = DarcySolver(alone).solve(), Reference(alone)
        energy, size = reference.energy()
        for solution in solutions(problem, SOLVERS[:2] + SOLVERS[3:]):
            assert solution.dual_energy == pytest.approx(energy, abs=1e-8 * size)
            assert solution.primal_energy == pytest.approx(energy, abs=1e-8 * size)
            for name in reference.keys:
                slack = 1e-9 * serial.budget().throughput
                assert solution.flow_rate(name) == pytest.approx(serial.flow_rate(name), abs=slack)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parallel([2, 3])
def test_rough_problems_have_the_serial_answer(seed):
    arrays = random_problem(seed)
    case, serial_case = Case(arrays), Case(arrays, fd.COMM_SELF)
    energy, size = Reference(serial_case.problem).energy()
    serial = DarcySolver(serial_case.problem, method="active_set").solve()
    for solution in solutions(case.problem):
        assert solution.dual_energy == pytest.approx(energy, abs=1e-8 * size)
        for name in ("boundary_flux", "pressure", "boundary_state"):
            expected = serial_case.on_facets(getattr(serial, name))
            found = case.on_facets(getattr(solution, name))
            assert found == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())
        row, serial_row = (vars(s.budget()["(elsewhere)"]) for s in (solution, serial))
        assert row == pytest.approx(serial_row, rel=1e-7)


@pytest.mark.parallel([2, 3])
def test_the_safeguard_against_cycles_works_across_ranks(shared):
    for path in sorted((shared / "cases").glob("cycling*.npz")):
        arrays = dict(np.load(path))
        solution = DarcySolver(Case(arrays).problem, method="active_set").solve()
        assert solution.dual_energy == pytest.approx(arrays["dual_energy"], rel=1e-8)


@pytest.mark.parametrize(
    "owner",
    [
        lambda x: (np.abs(x - 0.5).max(axis=1) < 0.3).astype(int),
        lambda x: np.ones(len(x), int),
    ],
    ids=["a rank without boundary", "a rank without cells"],
)
@pytest.mark.parallel([2, 3])
def test_a_rank_may_own_no_boundary_facet_or_no_cell(owner):
    mesh = split_square(owner)
    x, _ = fd.SpatialCoordinate(mesh)
    boundary = {1: FluxBounds(-1, 1, pressure=10 + x), 2: FluxBounds(-2, 2)}
    for solution in solutions(DarcyProblem(mesh, body_force=[0, -1], boundary=boundary)):
        assert solution.flow_rate(2) == pytest.approx(1, rel=1e-10)
        assert solution.budget()[1].share_on_lower == pytest.approx(1)
        assert solution.primal_energy == pytest.approx(solution.dual_energy, rel=1e-9)


@pytest.mark.parallel([2, 3])
def test_pieces_on_different_ranks_are_judged_by_themselves():
    triangle = np.array([[0.0, 0], [1, 0], [0, 1]])
    mesh = mesh_of(np.concatenate([triangle, 5 + 9 * triangle]), np.arange(6).reshape(2, 3))
    for solution in solutions(DarcyProblem(mesh, source=1, default_boundary=FluxBounds(0, 1.4))):
        assert solution.flow_rate("on_boundary") == pytest.approx(41)
    with pytest.raises(InfeasibleProblemError, match=r"\(8, 8\)"):
        DarcySolver(DarcyProblem(mesh, source=1, default_boundary=FluxBounds(0, 1.3))).solve()


@pytest.mark.parallel([2, 3])
def test_a_fault_on_one_rank_is_refused_on_all_alike():
    mesh = unit_mesh(2, 4)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    field.dat.data[: mesh.comm.rank == 1] = -1
    for data in (
        {"permeability": field},
        {"boundary": {1: FluxBounds(2, 1)}},
        {"boundary": {1: Pressure(0), (1, 2): Pressure(1)}},
        {"boundary": {5: Pressure(0)}},
        {"source": 1},
    ):
        with pytest.raises(InvalidProblemError) as refusal:
            DarcySolver(DarcyProblem(mesh, **data)).solve()
        assert len(set(mesh.comm.allgather(str(refusal.value)))) == 1


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("counts", [(400, 16), (60, 8, 4)])
def test_the_coarse_guess_saves_as_many_steps_as_on_one_rank(counts):
    serial, solution = (
        DarcySolver(hummocky(counts, comm)).solve() for comm in (fd.COMM_SELF, fd.COMM_WORLD)
    )
    assert solution.iterations <= serial.iterations + 1
    assert solution.flow_rate("outlet") == pytest.approx(serial.flow_rate("outlet"), rel=1e-8)
