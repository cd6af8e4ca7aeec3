"""The warning of coarse cells at a well does not depend on the ranks."""

import firedrake as fd
import pytest
from mpi4py import MPI

import firedarcy as fdy


def warnings(comm, dimension, n, caplog):
    mesh = fd.RectangleMesh(n, n, 1000, 1000, comm=comm)
    places = (480.0, 510.0), (470.0, 490.0), (30.0, 800.0)
    if dimension == 3:
        mesh = fd.BoxMesh(n, n, 1, 1000, 1000, 1, comm=comm)
        places = [[(*place, 0), (*place, 1)] for place in places]
    laws = {"exchange": {"everywhere": fdy.GeneralHead(0, 1e-3)}, "boundary": {1: fdy.Pressure(0)}}
    if n > 1:
        fdy.name_interface(mesh, "wall", lambda x, *_: abs(x - 500) < 1e-6)
        laws["interfaces"] = {"wall": fdy.Barrier(5)}
    wells = [fdy.Well(f"{i}", place, -(i + 1) * 300, radius=0.1) for i, place in enumerate(places)]
    rock = 200 + fd.SpatialCoordinate(mesh)[1] / 10
    problem = fdy.DarcyProblem(mesh, permeability=rock, wells=wells, storage=1e-4, **laws)
    caplog.clear()
    list(fdy.DarcySolver(problem).run([1, 2], initial=0))
    return [message for message in caplog.messages if "too coarse" in message]


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("dimension", "n"), [(2, 1), (2, 10), (3, 6)])
def test_rank_0_gives_the_warnings_of_a_serial_run(dimension, n, caplog):
    serial, shared = (warnings(c, dimension, n, caplog) for c in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert len(serial) == 3 and shared == ([] if MPI.COMM_WORLD.rank else serial)
