"""Other people's meshes are read and solved on, and give other people's results."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

import firedarcy
from firedarcy import DarcyProblem, DarcySolver, Flux, FluxBounds, Pressure, read_mesh
from firedarcy.mesh import geometry_of

# Cells and boundary facets, from each file's own counts, and a key that the file defines.
MESHES = {
    "dumux_ball.msh": (636, 318, 0),
    "dumux_bifurcation_order2.msh": (2228, 898, (1, 2, 3)),
    "dumux_durlofsky.msh": (1928, 68, None),
    "firedrake_circle_in_square.msh": (232, 32, "Square"),
    "firedrake_cube_hex.msh": (6 * 768, 2 * 288, 0),
    "flow123d_cube_fractures.msh": (691, 282, ".3d_cube"),
    "flow123d_square_xz_1x1.msh": (1054, 80, ".top"),
    "flow123d_tunnel.msh": (1226, 62, ".tunnel"),
    "ngsolve_two_domains.vol": (890, 80, "t"),
    "ogs_geolayers_2d.msh": (2520, 256, "Top"),
    "ogs_two_materials_2d.vtu": (2320, 150, None),
    "petsc_square_bin_physnames.msh": (242, 40, "rightside"),
    "skfem_tagged_gmsh4.msh": (80, 28, "test"),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_sample_mesh_drains_its_source_through_its_own_boundary(shared, name):
    cells, facets, key = MESHES[name]
    mesh = read_mesh(shared / "samples" / name)
    description = firedarcy.describe_mesh(mesh)
    assert (description.domain.count, len(geometry_of(mesh).boundary.facets)) == (cells, facets)
    if key is None:
        key, middle = "drain", np.mean(description.box, axis=0)[0]
        firedarcy.name_boundary(mesh, key, lambda x, y: x > middle)
    permeability = {region: 10.0**-index for index, region in enumerate(description.regions)}
    problem = DarcyProblem(
        mesh, permeability=permeability, source=1, boundary={key: FluxBounds(lower=0)}
    )
    assert DarcySolver(problem).solve().flow_rate(key) == approx(description.domain.size, rel=1e-8)


def test_flow123ds_seepage_face_is_reproduced(shared):
    mesh = read_mesh(shared / "samples" / "flow123d_square_xz_1x1.msh")
    x, _ = fd.SpatialCoordinate(mesh)
    top = FluxBounds(lower=-5e-4, pressure=0.5 - 1.1 * x)
    solution = DarcySolver(DarcyProblem(mesh, permeability=1e-3, boundary={".top": top})).solve()
    budget = solution.budget().boundaries[".top"]
    assert (budget.inflow, budget.outflow) == approx((3.01672e-4, 3.01668e-4), rel=2e-5)


def test_flow123ds_tunnel_is_reproduced(shared):
    mesh = read_mesh(shared / "samples" / "flow123d_tunnel.msh")
    boundary = {".surface": Flux(-2.33e-3), ".tunnel": Flux(9.16e-2), ".base": Pressure(0)}
    solution = DarcySolver(DarcyProblem(mesh, permeability=2.59e-2, boundary=boundary)).solve()
    rates = [solution.flow_rate(name) for name in boundary]
    assert rates == approx([-1.165, 1.00955, 0.15545], rel=2e-5)
