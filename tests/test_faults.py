"""A deck's faults and multipliers conduct as two-point fluxes on its own cells do."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

from firedarcy import (
    InvalidFileError,
    bound_flow_rate,
    cell_array,
    describe_mesh,
    estimate_error,
    refine_mesh,
    units,
)
from tests.decks import array, conductance, corner_point, corners_of, layers, read_text, solved
from tests.mesh_files import sizes

pytest.importorskip("opm")

FAULT = "FAULTS\n'F1' 2 2 1 1 1 2 X /\n/\n"


def in_series(*resistances):
    return 1 / sum(resistances)


def thrown(throw, extra="", **options):
    """4 x 1 x 2 cells of 100 x 50 x 5 m in map coordinates, with the last two columns lowered."""
    zcorn = layers(4, 1, [2000, 2005, 2010])
    zcorn[:, :, 4:] += np.reshape(throw, (-1, 1))
    return corner_point(
        zcorn, extra, pillar=lambda i, j, z: (5e5 + 100 * i, 6e6 + 50 * j), **options
    )


@pytest.fixture(scope="module")
def leaky(tmp_path_factory):
    """Its fault has the resistance of 99 cells, and a cell that of 1/500 per mD m."""
    return read_text(tmp_path_factory.mktemp("deck"), thrown(0, FAULT + "MULTFLT\nF1 0.01 /\n/\n"))


def test_a_fault_multiplies_the_transmissibility_for_any_viscosity(leaky):
    assert list(leaky.interfaces) == ["F1"]
    assert conductance(leaky) == approx(500 / 103)
    solution = solved(leaky, viscosity={1: units.centipoise, 2: fd.Constant(units.centipoise)})
    assert solution.flow_rate("F1") == approx(solution.flow_rate("right"), rel=1e-8, abs=0)
    assert conductance(leaky, viscosity=40 * units.centipoise) == approx(500 / 103 / 40)


def test_a_fault_passes_no_more_than_its_capacity_also_on_a_refined_mesh(leaky):
    fine = leaky.on(refine_mesh(leaky.mesh))
    assert conductance(fine) == approx(500 / 103)
    capped = {"F1": replace(fine.interfaces["F1"], capacity=1e-10)}
    assert solved(fine, interfaces=capped).flow_rate("right") / 1e-10 == approx(50 * 10)


def test_a_problem_that_leaves_out_a_fault_says_so(leaky, caplog):
    solved(leaky)
    solved(leaky, interfaces={("F1",): leaky.interfaces["F1"]})
    assert "leaves out" not in caplog.text
    assert conductance(leaky.on(refine_mesh(leaky.mesh)), interfaces=None) == approx(500 / 4)
    assert "leaves out the deck's faults or multipliers on 'F1'" in caplog.text
    assert "leaves out" in estimate_error(solved(leaky, interfaces=None)).caveats[0]


def test_intervals_on_the_rate_across_a_throw_overlap(tmp_path):
    coarse = read_text(tmp_path, thrown((-4, 4), FAULT + "MULTFLT\nF1 0.1 /\n/\n"))
    solution = solved(coarse)
    assert estimate_error(solution).guaranteed
    low, high = bound_flow_rate(solution, "F1")
    fine_low, fine_high = bound_flow_rate(solved(coarse.on(refine_mesh(coarse.mesh))), "F1")
    assert max(low, fine_low) < min(high, fine_high)
    assert high < 1.05 * low


def test_the_interval_holds_the_exact_rate_through_a_leaky_fault(leaky):
    exact = 500 / 103 * units.millidarcy * units.bar / units.centipoise
    assert np.divide(bound_flow_rate(solved(leaky), "F1"), exact) == approx([1, 1], rel=1e-6)


@pytest.mark.parametrize(("throw", "overlap"), [(3, 7), ((-4, 4), 8), ((0, 20), 2.5)])
def test_the_sides_of_a_fault_are_joined_where_they_overlap(tmp_path, throw, overlap):
    reservoir = read_text(tmp_path, thrown(throw, FAULT + "MULTFLT\nF1 1e-4 /\n/\n"))
    assert sizes(reservoir.mesh, "interfaces") == approx({"F1": 50 * overlap})
    assert sizes(reservoir.mesh, "boundaries")["inactive"] == approx(2 * 50 * (10 - overlap))
    assert describe_mesh(reservoir.mesh).domain.size == approx(400 * 50 * 10)
    two_point = in_series(3 / 500, 100 / (1e-4 * 100 * 50 * overlap))
    assert conductance(reservoir) == approx(two_point, rel=2e-4)


def test_a_throw_joins_layers_that_are_otherwise_sealed_from_each_other(tmp_path):
    permeability = np.reshape([200, 200, 1, 1, 5, 5, 50, 50], (2, 1, 4))
    text = thrown(-5, "MULTZ\n8*0 /\n", rock=(permeability, 1, 1))
    reservoir = read_text(tmp_path, text)
    assert set(reservoir.interfaces) == {"unnamed faults", "K faces"}
    assert conductance(reservoir) == approx(250 * in_series(200 / 200, 200 / 50))


def test_a_throw_beyond_the_thickness_or_a_zero_multiplier_seals(tmp_path):
    assert conductance(read_text(tmp_path, thrown(12, FAULT))) == 0
    assert conductance(read_text(tmp_path, thrown(3, FAULT + "MULTFLT\n'F*' 0 /\n/\n"))) == 0


@pytest.mark.parametrize(
    ("axis", "ends"), [(0, ("left", "right")), (1, ("front", "back")), (2, ("top", "bottom"))]
)
def test_multipliers_below_and_above_one_act_in_series(tmp_path, axis, ends):
    shape, size = [1, 1, 1], np.array([100, 50, 2])
    shape[axis] = 4
    k, forward, backward = np.array([[300, 2, 40, 100], [0.1, 5, 1, 0], [0, 1, 1, 0.02]])
    extra = array(f"MULT{'XYZ'[axis]}", forward) + array(f"MULT{'XYZ'[axis]}-", backward)
    text = corner_point(
        layers(*shape[:2], 2 * np.arange(shape[2] + 1)),
        extra,
        pillar=lambda i, j, z: (100 * i, 50 * j),
        rock=[k.reshape(shape[::-1])] * 3,
    )
    half = size[axis] ** 2 / size.prod() / 2 / k
    links = (half[:-1] + half[1:]) / (forward[:-1] * backward[1:])
    assert conductance(read_text(tmp_path, text), *ends) == approx(
        in_series(half[0], *links, half[-1])
    )


@pytest.mark.parametrize(
    ("pinch", "expected"),
    [
        ("", 0),
        ("PINCH\n/\n", in_series(0.05, 0.05)),
        ("PINCH\n0.001 NOGAP /\n", 0),
        ("PINCH\n0.5 GAP 0.1 /\n", 0),
        ("PINCH\n0.5 NOGAP /\n", in_series(0.05, 0.05)),
        ("PINCH\n0.5 GAP 1* ALL /\n", in_series(0.05, 0.2, 0.05)),
        ("PINCH\n0.5 GAP 1* TOPBOT ALL /\nMULTZ\n1 0.1 1 /\n", in_series(0.05, 0.5)),
    ],
)
def test_pinch_joins_the_cells_around_one_that_minpv_removes(tmp_path, pinch, expected):
    extra = f"PORO\n3*0.2 /\nMINPV\n0.1 /\n{pinch}"
    rock = (1, 1, np.reshape([100, 1, 100], (3, 1, 1)))
    reservoir = read_text(tmp_path, corner_point(layers(1, 1, [0, 5, 5.2, 10.2]), extra, rock=rock))
    assert conductance(reservoir, "top", "bottom") == approx(expected, rel=1e-3)
    assert fd.assemble(reservoir.porosity * fd.dx) == approx(0.2 * 10)


def test_the_threshold_of_pinch_is_for_each_cell_and_not_for_their_sum(tmp_path):
    extra = "ACTNUM\n1 0 0 1 /\nPINCH\n0.3 NOGAP /\n"
    reservoir = read_text(tmp_path, corner_point(layers(1, 1, [0, 5, 5.2, 5.4, 10.4]), extra))
    assert conductance(reservoir, "top", "bottom") == approx(100 / 10, rel=1e-3)


def test_rock_without_permeability_is_left_out_in_one_call(tmp_path, caplog):
    along, across = (np.reshape(k, (4, 1, 1)) for k in ([100, 0, 30, 10], [10, 0, 0, 10]))
    text = corner_point(layers(2, 1, range(5)), "PINCH\n/\n", rock=(along, along, across))
    read_text(tmp_path, text)
    assert "drop_impermeable=True" in caplog.text
    reservoir = read_text(tmp_path, text, drop_impermeable=True)
    assert set(cell_array(reservoir.mesh, "K").dat.data_ro) == {1, 3, 4}
    assert conductance(reservoir) == approx(140 / 2)
    assert conductance(reservoir, "top", "bottom") == 0


def test_any_throws_and_pinch_outs_leave_a_uniform_flow_along_the_faults_exact(tmp_path):
    random = np.random.default_rng(2)
    thickness = random.uniform(1, 2, (6, 1, 6)) * (random.random((6, 1, 6)) < 0.7)
    zcorn = corners_of(np.cumsum(thickness, axis=0).repeat(3, axis=1))
    zcorn += random.uniform(-2, 2, zcorn.shape[2])
    reservoir = read_text(tmp_path, corner_point(zcorn, pillar=lambda i, j, z: (i + z / 3, j)))
    section = np.trapezoid(thickness[1:, 0].sum(axis=0))
    assert conductance(reservoir, "front", "back") == approx(100 * section / 2)


def test_a_bare_grid_without_rock_gives_a_mesh(tmp_path, caplog):
    text = thrown(3).partition("PERMX")[0]
    reservoir = read_text(tmp_path, text)
    assert reservoir.permeability is None
    assert "no PERMX" in caplog.text
    assert sizes(reservoir.mesh, "interfaces") == approx({"unnamed faults": 50 * 7})
    with pytest.raises(InvalidFileError, match="multipliers, but no PERMX"):
        read_text(tmp_path, text + "MULTX\n8*0.5 /\n")


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (FAULT + "MULTFLT\nF1 -1 /\n/\n", r"multiplier of -1 at cell \(I, J, K\) = \(2, 1, 1\)"),
        (FAULT.replace("X", "W"), "F1 has the face 'W'"),
        (FAULT.replace("2 2", "9 9"), "not within the grid"),
    ],
)
def test_a_bad_fault_is_refused_with_its_cause(tmp_path, extra, cause):
    with pytest.raises(InvalidFileError, match=cause):
        read_text(tmp_path, thrown(0, extra))


def test_all_parts_of_a_bent_fault_count_their_rates_in_one_direction(tmp_path):
    extra = "ACTNUM\n1 0 1 1 0 1 /\nFAULTS\nF1 1 3 1 1 1 1 Y /\n/\n"
    text = corner_point(
        layers(3, 2, [0, 1]), extra, pillar=lambda i, j, z: (i, j + abs(i - 1.5) / 9)
    )
    solution = solved(read_text(tmp_path, text), "front", "back")
    assert solution.flow_rate("F1") / solution.flow_rate("back") == approx(1)


def test_rates_through_k_faces_count_downward_however_the_layers_dip_and_wedge_out(tmp_path):
    middle = np.array([[1, 3, 4, 3, 1], [2, 3, 4, 3, 2]])[:, None] * np.ones((2, 1))
    zcorn = corners_of([0 * middle[0], middle[0], middle[1], 0 * middle[0] + 6])
    solution = solved(
        read_text(tmp_path, corner_point(zcorn, "MULTZ\n4*0.1 8*1 /\n")), "top", "bottom"
    )
    assert solution.flow_rate("K faces") / solution.flow_rate("bottom") == approx(1)
