"""A deck's faults resist alike on any number of ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx

from firedarcy import read_eclipse, refine_mesh
from firedarcy.support.parallel import on_root
from tests.decks import array, conductance, corner_point, layers, solved

pytest.importorskip("opm")


@pytest.mark.parallel([2, 3])
def test_each_face_keeps_its_own_multiplier(common_path, caplog):
    multipliers = np.array([0.5, 0.1, 0.01, 0.2, 0.25, 1])
    extra = array("MULTX", np.tile(multipliers, 4)) + "FAULTS\nF1 3 3 1 2 1 2 X /\n/\n"
    path = common_path / "a.grdecl"
    on_root(MPI.COMM_WORLD, lambda: path.write_text(corner_point(layers(6, 2, [0, 1, 2]), extra)))
    coarse = read_eclipse(path)
    for reservoir in (coarse, coarse.on(refine_mesh(coarse.mesh))):
        assert conductance(reservoir) == approx(400 / np.sum(1 / multipliers))
        solution = solved(reservoir)
        assert solution.flow_rate("I faces") / solution.flow_rate("F1") == approx(4)
    assert "leaves out" not in caplog.text
    solved(coarse, interfaces={"F1": coarse.interfaces["F1"]})
    assert ("multipliers on 'I faces', so" in caplog.text) == (MPI.COMM_WORLD.rank == 0)
