"""The figures show the numbers of the solution."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import firedarcy
from firedarcy.mesh import geometry_of
from firedarcy.plotting.sections import cut, sample
from tests.results_support import AWKWARD, box, column


@pytest.fixture
def ax():
    """Axes outside pyplot, whose figure must be drawable after the test."""
    figure = Figure()
    yield figure.add_subplot()
    figure.draw_without_rendering()
    assert not plt.get_fignums()


@pytest.fixture(autouse=True)
def no_open_figures():
    plt.close("all")


def streamlines(ax):
    """The drawn pieces of streamline, in data coordinates."""
    return [
        (lines.get_transform() - ax.transData).transform(piece)
        for lines in ax.collections
        if isinstance(lines, LineCollection)
        for piece in lines.get_segments()
    ]


def stairs(ax):
    return {patch.get_label(): patch.get_data() for patch in ax.patches}


def areas(triangles):
    return abs(np.linalg.det(triangles[:, 1:, :2] - triangles[:, :1, :2])) / 2


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_flow_of_a_column_has_straight_contours_and_streamlines(dimension, ax):
    assert firedarcy.plot_flow(column(dimension), density=0.4, ax=ax) is ax
    contours = ax.collections[0]
    for low, high, band in zip(
        contours.levels, contours.levels[1:], contours.get_paths(), strict=False
    ):
        pressure = 3 - band.vertices[:, 0] / 4
        assert ((low - 1e-9 <= pressure) & (pressure <= high + 1e-9)).all()
    steps = np.array([piece[-1] - piece[0] for piece in streamlines(ax)])
    assert steps[:, 0].min() >= 0 and steps[:, 0].sum() > 3
    assert abs(steps[:, 1]).max() < 1e-9


def test_equal_rates_flow_between_streamlines(ax):
    mesh = box(2, 4)
    permeability = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 3, 1)
    boundary = {1: firedarcy.Pressure(1), 2: firedarcy.Pressure(0)}
    problem = firedarcy.DarcyProblem(mesh, permeability=permeability, boundary=boundary)
    firedarcy.plot_flow(firedarcy.DarcySolver(problem).solve(), density=0.2, ax=ax)
    heights = np.unique(np.concatenate(streamlines(ax))[:, 1].round(6))
    assert heights == pytest.approx([1 / 12, 3 / 12, 5 / 12, 3 / 4], abs=1e-6)


def test_a_circulation_that_meets_no_boundary_has_streamlines(ax):
    mesh = box(2, 6)
    problem = firedarcy.DarcyProblem(mesh, body_force=[0, fd.SpatialCoordinate(mesh)[0]])
    firedarcy.plot_flow(firedarcy.DarcySolver(problem).solve(), density=0.4, ax=ax)
    turning = [np.linalg.det(piece[[0, -1]] - 0.5) for piece in streamlines(ax)]
    assert sum(turning) > 0.99 * np.abs(turning).sum() > 1


def test_a_slow_flow_is_drawn_in_its_place_on_map_coordinates(ax):
    mesh = box(2)
    mesh.coordinates.dat.data[:] += 5e6
    boundary = {1: firedarcy.Pressure(3e7 + 1e3), 2: firedarcy.Pressure(3e7)}
    problem = firedarcy.DarcyProblem(mesh, permeability=1e-15, boundary=boundary)
    firedarcy.plot_flow(firedarcy.DarcySolver(problem).solve(), density=0.4, ax=ax)
    points = np.concatenate(streamlines(ax)) - 5e6
    assert (points.min(), points.max()) == pytest.approx((0, 1), abs=0.01)


@pytest.mark.parametrize("gravity", [0, -9810])
def test_a_fluid_at_rest_has_no_streamlines(gravity, ax):
    problem = firedarcy.DarcyProblem(
        box(2), body_force=[0, gravity], boundary={4: firedarcy.Pressure(1e5)}
    )
    firedarcy.plot_flow(firedarcy.DarcySolver(problem).solve(), ax=ax)
    assert not streamlines(ax)


def test_the_flux_is_drawn_in_order_along_the_boundary(ax):
    mesh = box(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    problem = firedarcy.DarcyProblem(
        mesh, boundary={(1, 4): firedarcy.Flux(x + y), 2: firedarcy.Pressure(0)}
    )
    firedarcy.plot_boundary_flux(firedarcy.DarcySolver(problem).solve(), (1, 4), ax=ax)
    flux = stairs(ax)["flux"]
    assert flux.edges == pytest.approx(np.linspace(0, 2, 9))
    assert flux.values == pytest.approx(np.arange(0.125, 2, 0.25))
    assert ax.get_xlabel().endswith("from (0, 0)")


@pytest.mark.parametrize("dimension", [2, 3])
def test_bounds_are_drawn_with_the_flux_and_a_name_stays_text(dimension, ax):
    firedarcy.plot_boundary_flux(column(dimension), AWKWARD, ax=ax)
    for label, value in {"flux": 0.5, "lower bound": -1, "upper bound": 0.5}.items():
        assert stairs(ax)[label].values == pytest.approx(value)
        assert stairs(ax)[label].edges[-1] == pytest.approx(1)
    assert AWKWARD in ax.get_xlabel()


def test_separate_pieces_of_boundary_are_laid_end_to_end(ax):
    firedarcy.plot_boundary_flux(column(2), (2, 1), ax=ax)
    assert stairs(ax)["flux"].values == pytest.approx([-0.5] * 3 + [0.5] * 3)
    assert np.isnan(stairs(ax)["upper bound"].values[:3]).all()


def test_the_active_set_is_drawn_on_its_facets(ax):
    firedarcy.plot_active_set(column(2), ax=ax)
    drawn = {lines.get_label(): np.array(lines.get_segments()) for lines in ax.collections}
    assert set(drawn) == {"fixed flux", "no bounds", "on the upper bound"}
    assert drawn["on the upper bound"][:, :, 0].tolist() == [[1, 1]] * 3


def test_a_3d_active_set_needs_3d_axes_and_makes_its_own(ax):
    solution = column(3)
    with pytest.raises(ValueError, match='projection="3d"'):
        firedarcy.plot_active_set(solution, ax=ax)
    own = firedarcy.plot_active_set(solution)
    own.figure.draw_without_rendering()
    plt.close(own.figure)
    assert np.count_nonzero(own.collections[0].get_facecolor()[:, 3] > 0.5) == 18


@pytest.mark.parametrize("position", [0, 1 / 3, 0.4, 1])
def test_a_slice_covers_the_section_once_with_the_fields_values(position, ax):
    mesh = box(3)
    x, y, z = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name=AWKWARD).interpolate(
        x + 2 * y + 4 * z
    )
    firedarcy.plot_slice(field, axis="y", position=position, ax=ax)
    triangles = np.array([path.vertices[:3] for path in ax.collections[0].get_paths()])
    assert areas(triangles).sum() == pytest.approx(1)
    values = triangles @ [1, 4] + 2 * position
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx(values.ravel())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    assert ax.collections[0].colorbar.ax.get_ylabel() == AWKWARD


def test_a_vector_is_drawn_by_its_length_and_options_reach_matplotlib(ax):
    firedarcy.plot_slice(column(2).velocity, vmin=0, vmax=2, ax=ax)
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx([0.5] * 18)
    assert ax.collections[0].get_clim() == (0, 2)


def test_a_slice_that_cannot_be_drawn_is_refused():
    solution = column(3)
    with pytest.raises(ValueError, match="z = 2 cuts no cell.* from z = 0 to 1"):
        firedarcy.plot_flow(solution, position=2)
    with pytest.raises(ValueError, match="axis must be"):
        firedarcy.plot_flow(solution, axis="depth")
    with pytest.raises(ValueError, match="facets only"):
        firedarcy.plot_slice(solution.boundary_flux)
    with pytest.raises(ValueError, match="tensor"):
        firedarcy.plot_slice(fd.grad(solution.velocity))


def test_sampling_a_section_is_exact_for_a_linear_field_and_blank_outside():
    corners = geometry_of(box(3)).corners()
    section = cut(np.dstack([corners, corners @ [1, 2, 4]]), 2, 0.45)
    x = y = np.linspace(-0.207, 1.21, 41)
    inside = (x > 0) & (x < 1)
    expected = np.where(inside & inside[:, None], x + 2 * y[:, None] + 1.8, np.nan)
    assert sample(section, x, y)[:, :, 0] == pytest.approx(expected, nan_ok=True)


def test_a_reference_slope_lies_under_the_curve_it_fits(ax):
    sizes = np.array([10.0, 100, 1000, 10000])
    errors = {"slow": sizes**-0.5, "fast": [1e-2, 0, 1e-6, 1e-8]}
    firedarcy.plot_convergence(sizes, errors, slopes=[-2], ax=ax)
    x, y = ax.lines[-1].get_data()
    assert np.polyfit(np.log(x), np.log(y), 1)[0] == pytest.approx(-2)
    assert ((y * x**2 > 0.1) & (y * x**2 < 1)).all()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    with pytest.raises(ValueError, match="'short' has 1 errors for 4 sizes"):
        firedarcy.plot_convergence(sizes, {"short": [1]}, ax=ax)
