"""The forms that data may take, and the refusal of bad ones."""

import firedrake as fd
import numpy as np
import pytest

from firedarcy import (
    DarcyProblem,
    DarcySolver,
    Flux,
    FluxBounds,
    InfeasibleProblemError,
    InvalidProblemError,
    Pressure,
    name_boundary,
)
from tests.support import mean_velocities, mesh_of, unit_mesh

ACROSS = {1: Pressure(1), 2: Pressure(0)}


def solve(mesh, **data):
    return DarcySolver(DarcyProblem(mesh, **data), method="active_set").solve()


@pytest.fixture(scope="module")
def mesh():
    """Regions 1 and 2 left and right of x = ½, and marker 9 on the facets between them."""
    square = unit_mesh(2, 4)
    x, _ = fd.SpatialCoordinate(square)
    cells, facets = (fd.FunctionSpace(square, family, 0) for family in ("DG", "HDiv Trace"))
    marks = [
        fd.Function(space).interpolate(fd.conditional(condition, 1, 0))
        for space, condition in ((cells, x < 0.5), (cells, x > 0.5), (facets, abs(x - 0.5) < 1e-9))
    ]
    return fd.RelabeledMesh(square, marks, [1, 2, 9])


def test_values_by_region_may_mix_scalars_and_tensors(mesh):
    permeability = {1: fd.Constant(2), 2: [[6, 0], [0, fd.Constant(100)]]}
    solution = solve(mesh, permeability=permeability, viscosity={1: 1, 2: 2}, boundary=ACROSS)
    assert solution.flow_rate(2) == pytest.approx(1 / (0.5 / 2 + 0.5 / 3))


def test_a_function_in_the_real_space_is_a_datum(mesh):
    three = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=3.0)
    solution = solve(mesh, permeability=three, boundary={1: Pressure(three), 2: Pressure(0)})
    assert solution.flow_rate(2) == pytest.approx(9)


def test_a_tensor_turns_the_flow(mesh):
    x, _ = fd.SpatialCoordinate(mesh)
    solution = solve(mesh, permeability=np.array([[2, 1], [1, 3]]), default_boundary=Pressure(-x))
    assert np.abs(mean_velocities(solution) - [2, 1]).max() < 1e-13


def test_data_enter_by_their_means(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    solution = solve(mesh, source=x**5, boundary={1: Pressure(0), 2: Flux(y**3)})
    assert solution.flow_rate(2) == pytest.approx(1 / 4, rel=1e-14)
    assert solution.flow_rate((1, 2)) == pytest.approx(1 / 6, rel=1e-13)


def test_a_datum_need_only_make_sense_on_its_own_facets(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    upper = fd.conditional(y < 0.5, fd.sqrt(x - 0.99), fd.Constant(np.inf))
    solution = solve(mesh, boundary={1: Pressure(1), 2: FluxBounds(0, upper)})
    assert solution.budget()[2].share_on_upper == pytest.approx(0.5)


def test_netgen_names_are_keys():
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2, 1), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.SetMaterial(1, "sand")
    mesh = fd.Mesh(geometry.GenerateMesh(maxh=0.5))
    solution = solve(
        mesh, permeability={"sand": 3}, boundary={"inlet": Pressure(1), "outlet": Pressure(0)}
    )
    assert solution.flow_rate("outlet") == pytest.approx(1.5)
    assert solution.budget()["(elsewhere)"].area == pytest.approx(4)


def test_names_hold_on_the_fine_levels_of_a_hierarchy():
    coarse = unit_mesh(2, 2)
    name_boundary(coarse, "outlet", lambda x, y: x > 0.999)
    solution = solve(fd.MeshHierarchy(coarse, 1)[1], boundary=ACROSS)
    assert solution.flow_rate("outlet") == pytest.approx(1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            {"boundary": {2: FluxBounds(3, 1)}},
            r"above.*4 facets.*'2' at \(1, .*lower = 3.*upper = 1",
        ),
        ({"boundary": {2: FluxBounds(resistance=-2)}}, "resistance is negative.*-2"),
        ({"boundary": {2: FluxBounds(upper=np.nan)}}, "NaN"),
        ({"boundary": {2: Pressure(np.nan)}}, "pressure is NaN"),
        ({"boundary": {2: Flux(np.inf)}}, "infinite"),
        ({"boundary": {2: 1.0}}, "must be a Pressure"),
        ({"boundary": {2: Pressure([1, 2])}}, "pressure on boundary '2' has the wrong shape"),
        ({"boundary": Pressure(0)}, "dictionary"),
        ({"boundary": {7: Flux(0)}}, "no boundary 7.*1, 2, 3, 4, 9"),
        ({"boundary": {"fault": Flux(0)}}, "no boundary 'fault'"),
        ({"boundary": {1.5: Flux(0)}}, "A key is"),
        ({"boundary": {9: Flux(0)}}, "only interior"),
        ({"boundary": {1: Flux(0), "on_boundary": Flux(0)}}, r"4 facets are claimed twice.*\(0, "),
        ({"source": {1: 0, 2: np.nan}}, "source is NaN.*16 cells of region 2"),
        ({"source": "rain"}, "source must be a number"),
        ({"body_force": [0, 0, -1]}, "a vector of 2, not a vector of 3"),
        ({"viscosity": 0}, "viscosity is not positive"),
        ({"permeability": -1}, "not positive.*-1"),
        ({"permeability": np.inf}, "infinite"),
        ({"permeability": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"permeability": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"permeability": [1, 2]}, "wrong shape"),
        ({"permeability": [[1, 2], [1]]}, "rows of one length"),
        ({"permeability": {1: 1}}, "no value in region 2"),
        ({"permeability": {1: 1, (1, 2): 1}}, "more than one value in region 1"),
        ({"permeability": {1: 1, 3: 1}}, "no region 3.*1, 2"),
    ],
)
def test_bad_data_are_refused_with_the_place_and_the_numbers(mesh, data, message):
    with pytest.raises(InvalidProblemError, match=message):
        solve(mesh, **data)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (5, "source is 5.*at most 2, a shortfall of 3"),
        (-1.5, "is -1.5.*at least -1, a shortfall of 0.5"),
    ],
)
def test_sources_beyond_the_capacity_are_refused(mesh, source, message):
    with pytest.raises(InfeasibleProblemError, match=message):
        solve(mesh, source=source, boundary={1: FluxBounds(-1, 2)})


def test_a_piece_cannot_borrow_the_capacity_of_another():
    triangle = np.array([[0.0, 0], [1, 0], [0, 1]])
    mesh = mesh_of(np.concatenate([triangle, 5 + 9 * triangle]), np.arange(6).reshape(2, 3))
    with pytest.raises(InfeasibleProblemError, match=r"piece of the mesh around \(8, 8\)"):
        solve(mesh, source=1, default_boundary=FluxBounds(0, 1.3))


def test_data_from_another_mesh_are_refused(mesh):
    other = unit_mesh(2, 4)
    for datum in (fd.Function(fd.FunctionSpace(other, "DG", 0)), fd.SpatialCoordinate(other)[0]):
        with pytest.raises(InvalidProblemError, match="source is defined on another mesh"):
            DarcyProblem(mesh, source=datum)
    with pytest.raises(InvalidProblemError, match="another mesh"):
        DarcySolver(DarcyProblem(mesh)).solve(initial=solve(other))


def curved():
    square = unit_mesh(2, 2)
    return fd.Mesh(
        fd.Function(fd.VectorFunctionSpace(square, "CG", 2)).interpolate(square.coordinates)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), "quadrilateral"),
        (lambda: fd.UnitIntervalMesh(2), "interval"),
        (lambda: fd.ExtrudedMesh(unit_mesh(2, 1), 1), "triangles or tetrahedra"),
        (lambda: fd.UnitIcosahedralSphereMesh(), "surface"),
        (curved, "curved"),
        (lambda: mesh_of(np.array([[0.0, 0], [1, 1], [2, 2]]), np.array([[0, 1, 2]])), "no volume"),
        (lambda: "aquifer.msh", "Firedrake mesh"),
    ],
)
def test_unfit_meshes_are_refused(make, message):
    with pytest.raises(InvalidProblemError, match=message):
        DarcyProblem(make())


@pytest.mark.parametrize(
    "options",
    [{"method": "newton"}, {"gap_tolerance": -1}, {"solver_parameters": {"snes_type": "newtonls"}}],
)
def test_bad_solver_options_are_refused(mesh, options):
    with pytest.raises(InvalidProblemError, match="method|gap_tolerance"):
        DarcySolver(DarcyProblem(mesh), **options)
