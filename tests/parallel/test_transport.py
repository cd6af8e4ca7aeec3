"""The displacement on several ranks."""

from dataclasses import asdict
from xml.etree import ElementTree

import firedrake as fd
import pytest

from firedarcy import (
    Barrier,
    Dispersion,
    InvalidFileError,
    InvalidProblemError,
    MiscibleDisplacement,
    Pressure,
    Well,
    name_interface,
    save_checkpoint,
)
from tests.support import unit_mesh
from tests.transport_support import STEP, catchment, fingerprint, five_spot, last, value_range


@pytest.mark.parametrize(
    ("dimension", "n", "options"),
    [(2, 12, {}), (2, 12, {"degree": 0, "dispersion": Dispersion(molecular=1)}), (3, 4, {})],
)
@pytest.mark.parallel([2, 3])
def test_ranks_give_the_serial_result(dimension, n, options):
    spread, alone = (
        last(five_spot(unit_mesh(dimension, n, comm=comm), **options).run(STEP, 4 * STEP))
        for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    low, high = value_range(spread.concentration)
    assert 0 <= low < high <= 1
    assert fingerprint(spread) == pytest.approx(fingerprint(alone), rel=1e-8)
    assert spread.well_concentrations == pytest.approx(alone.well_concentrations, abs=1e-8)
    assert spread.budget().leaked == pytest.approx(alone.budget().leaked, abs=1e-10)
    assert abs(spread.budget().imbalance) < 1e-10 * spread.budget().injected


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parallel([2, 3])
def test_ranks_give_the_serial_budget_of_every_kind_of_site(dimension, common_path):
    model, path = catchment(dimension), common_path / "run.h5"
    last(model.run(200, 200, checkpoint=path))
    spread = last(model.run(200, 600, resume=path))
    alone = last(catchment(dimension, fd.COMM_SELF).run(200, 600))
    assert spread.well_concentrations == pytest.approx(alone.well_concentrations, abs=1e-8)
    small = 1e-8 * alone.budget().injected
    for field, expected in asdict(alone.budget()).items():
        assert getattr(spread.budget(), field) == pytest.approx(expected, abs=small)


@pytest.mark.parallel([2, 3])
def test_checkpoint_moves_between_numbers_of_ranks(common_path):
    path = common_path / "run.h5"
    spread, alone = (
        five_spot(fd.UnitSquareMesh(8, 8, comm=comm)) for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    last(spread.run(STEP, STEP, checkpoint=path, output=common_path / "run.pvd"))
    middle = last(alone.run(STEP, 2 * STEP, resume=path))
    fd.COMM_WORLD.barrier()
    if fd.COMM_WORLD.rank == 0:
        save_checkpoint(middle, path)
    fd.COMM_WORLD.barrier()
    resumed = last(spread.run(STEP, 3 * STEP, resume=path, output=common_path / "run.pvd"))
    unbroken = last(alone.run(STEP, 3 * STEP))
    assert fingerprint(resumed) == pytest.approx(fingerprint(unbroken), rel=1e-8)
    fd.COMM_WORLD.barrier()
    entries = ElementTree.parse(common_path / "run.pvd").findall(".//DataSet")
    assert [(common_path / entry.get("file")).is_file() for entry in entries] == [True, True]


@pytest.mark.parametrize("molecular", [0, 100])
@pytest.mark.parallel([2, 3])
def test_a_rank_may_have_no_cell(common_path, molecular):
    def model(comm):
        partition = ([2] + [0] * (comm.size - 1), [0, 1]) if comm.rank == 0 else (None, None)
        mesh = fd.UnitSquareMesh(1, 1, comm=comm, distribution_parameters={"partition": partition})
        return MiscibleDisplacement(
            mesh,
            porosity=0.5,
            dispersion=Dispersion(molecular=molecular),
            boundary={1: Pressure(1), 2: Pressure(0)},
            inflow_concentration=1,
        )

    spread, path = model(fd.COMM_WORLD), common_path / "run.h5"
    last(spread.run(STEP, STEP, checkpoint=path, output=common_path / "run.pvd"))
    state = last(spread.run(STEP, 2 * STEP, resume=path))
    alone = last(model(fd.COMM_SELF).run(STEP, 2 * STEP))
    assert fingerprint(state) == pytest.approx(fingerprint(alone), rel=1e-8)


@pytest.mark.parallel([2, 3])
def test_every_rank_gets_the_error(common_path):
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    with pytest.raises(InvalidProblemError, match="porosity"):
        five_spot(mesh, porosity=x + y - 0.1)
    with pytest.raises(InvalidProblemError, match="outside the mesh"):
        five_spot(mesh, wells=[Well("far", x > 2, rate=0.1)])
    with pytest.raises(InvalidFileError):
        five_spot(mesh).run(STEP, 1, resume=common_path / "none.h5")
    with pytest.raises(OSError, match="folder"):
        last(five_spot(mesh).run(STEP, STEP, checkpoint=common_path))


@pytest.mark.parallel([2, 3])
def test_ranks_agree_on_a_spill_that_a_function_times_and_on_what_crosses():
    mesh, t = fd.UnitSquareMesh(8, 8), fd.Constant(0)
    x, _ = fd.SpatialCoordinate(mesh)
    name_interface(mesh, "plane", lambda x, y: abs(x - 0.5) < 1e-6)
    until = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    model = MiscibleDisplacement(
        mesh,
        porosity=1,
        dispersion=Dispersion(molecular=1),
        interfaces={"plane": Barrier(0)},
        solute_source=fd.conditional(t < until, 1, 0),
        time=t,
        bounded=False,
    )
    until.interpolate(fd.conditional(x < 0.125, 0.01, fd.conditional(x < 0.25, 0.3, 0)))
    state = last(model.run(1, 1))
    assert state.budget().injected == pytest.approx(0.31 / 8)
    behind = fd.assemble(fd.conditional(x > 0.5, state.concentration, 0) * fd.dx)
    assert state.budget().crossed["plane"] == pytest.approx(behind)
