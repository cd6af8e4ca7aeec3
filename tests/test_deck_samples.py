"""Other people's decks are read and solved on, and give other people's results."""

import numpy as np
import pytest
from pytest import approx

from firedarcy import describe_mesh, read_eclipse, units
from tests.decks import conductance, read_text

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


def rock(count):
    return f"\nPERMX\n{count}*100 /\nPERMY\n{count}*100 /\nPERMZ\n{count}*10 /\n"


TIGHT = "\nMULTFLT\nFAULTS1 0.001 /\nFAULTS2 0.01 /\nFAULTS3 0.001 /\n/\n"
SEALED = "\nMULTFLT\n'F*' 0 /\n/\nMULTZ\n196*1 196*0.001 588*1 /\n"


# Two-point fluxes in mD m, from the transmissibilities in the INIT file of OPM Flow 2026.4.
@pytest.mark.parametrize(
    ("name", "extra", "two_point", "tolerance"),
    [
        ("dumux_hardsmall.grdecl", "", (282.22, 1158.25, 165.24), 0.02),
        ("pygrdecl_CP.GRDECL", rock(1000), (16096, 23595, 1525919), 0.01),
        ("pygrdecl_Simple20x20x5_Fault.grdecl", rock(2000), (15.026, 24.090, 51.149), 0.06),
        ("pygrdecl_snarkgrid.grdecl", "", (7250.6, 6242.8, 1939642), 0.1),
        ("pygrdecl_snarkgrid.grdecl", TIGHT, (36.40, 5235.0, 1904276), 0.03),
        ("pygrdecl_snarkgrid.grdecl", SEALED, (0, 5012.9, 5512.3), 0.02),
    ],
    ids=["hardsmall", "CP", "Simple", "snark", "snark, tight", "snark, sealed"],
)
def test_faulted_grids_conduct_as_two_point_fluxes_do(
    shared, tmp_path, name, extra, two_point, tolerance
):
    reservoir = read_text(tmp_path, (shared / "samples" / name).read_text() + extra)
    ends = ("left", "right"), ("front", "back"), ("top", "bottom")
    assert [conductance(reservoir, *pair) for pair in ends] == approx(two_point, rel=tolerance)
