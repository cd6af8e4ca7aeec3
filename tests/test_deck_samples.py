"""Other people's decks are read and solved on, and give other people's results."""

import numpy as np
import pytest
from pytest import approx

from firedarcy import describe_mesh, read_eclipse, units
from tests.decks import conductance

pytest.importorskip("opm")


def test_spe1_conducts_as_three_layers_side_by_side(shared):
    reservoir = read_eclipse(shared / "samples" / "opm_SPE1CASE1.DATA")
    assert conductance(reservoir) == approx((500 * 20 + 50 * 30 + 200 * 50) * units.foot, rel=1e-8)
    assert describe_mesh(reservoir.mesh).box[1][2] == approx(-8325 * units.foot)


def test_spe9_has_its_included_rock_and_conducts_as_two_point_fluxes_do(shared):
    reservoir = read_eclipse(shared / "samples" / "opm_spe9" / "SPE9.DATA")
    sums = np.linalg.eigvalsh(reservoir.permeability.dat.data_ro).sum(axis=0) / 6
    assert sums / units.millidarcy == approx(972741.6028 * np.array([0.01, 1, 1]))
    assert conductance(reservoir) == approx(7128, rel=0.05)


def test_hummocky_bedding_has_the_vertical_permeability_that_opm_finds(shared):
    reservoir = read_eclipse(shared / "samples" / "upscaling_Hummocky.grdecl")
    assert conductance(reservoir, "top", "bottom") * 0.0564 / 0.009 == approx(10.06, rel=0.05)
