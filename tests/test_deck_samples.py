"""Other people's decks are read and solved on, and give other people's results."""

import numpy as np
import pytest
from pytest import approx

import firedarcy
from firedarcy import DarcyProblem, DarcySolver, Pressure, units
from firedarcy.mesh import geometry_of


def flow_along_x(reservoir):
    """The rate of a fluid of 1 cP under 1 bar from left to right."""
    problem = DarcyProblem(
        reservoir.mesh,
        permeability=reservoir.permeability,
        viscosity=units.centipoise,
        boundary={"left": Pressure(units.bar), "right": Pressure(0)},
    )
    return DarcySolver(problem).solve().flow_rate("right")


def test_spe1_conducts_as_three_layers_side_by_side(shared):
    pytest.importorskip("opm")
    reservoir = firedarcy.read_eclipse(shared / "samples" / "opm_SPE1CASE1.DATA")
    transmissivity = (500 * 20 + 50 * 30 + 200 * 50) * units.millidarcy * units.foot
    assert flow_along_x(reservoir) == approx(
        transmissivity * units.bar / units.centipoise, rel=1e-8
    )
    assert firedarcy.describe_mesh(reservoir.mesh).box[1][2] == approx(-8325 * units.foot)


def test_spe9_has_its_included_rock_and_conducts_within_its_bounds(shared):
    pytest.importorskip("opm")
    reservoir = firedarcy.read_eclipse(shared / "samples" / "opm_spe9" / "SPE9.DATA")
    permeability, volumes = reservoir.permeability.dat.data_ro, geometry_of(reservoir.mesh).volumes
    sums = permeability.sum(axis=0) / 6 / units.millidarcy
    assert sums == approx(972741.6028 * np.diag([1, 1, 0.01]))

    # A uniform flow along the dip and a pressure linear in x bound the rate from either side.
    slope, length = np.tan(np.radians(10)), 24 * 300 * units.foot
    scale = units.bar / units.centipoise / length**2
    resistance = volumes @ (1 / permeability[:, 0, 0] + slope**2 / permeability[:, 2, 2])
    rate = flow_along_x(reservoir) / scale
    assert volumes.sum() ** 2 / resistance < rate < volumes @ permeability[:, 0, 0]


def test_the_faulted_sample_is_refused_for_its_fault(shared):
    pytest.importorskip("opm")
    with pytest.raises(firedarcy.InvalidFileError, match="faulted corner-point grid"):
        firedarcy.read_eclipse(shared / "samples" / "dumux_hardsmall.grdecl")
