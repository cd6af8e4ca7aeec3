"""Arrays on regular grids go onto meshes, and field units into SI."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from scipy import constants

from firedarcy import InvalidProblemError, grid_to_mesh, units
from firedarcy.mesh import MeshArrays, build_mesh, geometry_of

TRANSFORMS = {"arithmetic": lambda k: k, "geometric": np.log, "harmonic": np.reciprocal}
SQUARE = {"box": ((0, 0), (1, 1))}


def test_units_have_their_published_values():
    assert (units.foot, units.day, units.bar) == approx(
        (constants.foot, constants.day, constants.bar)
    )
    assert units.psi == approx(constants.psi, rel=1e-14)
    assert units.centipoise == constants.milli
    assert units.darcy / 9.869233e-13 == approx(1, rel=1e-7)
    assert units.darcy / units.millidarcy == approx(1000)


def test_sampling_takes_the_box_of_each_centroid():
    mesh = fd.BoxMesh(2, 3, 4, 2, 3, 4)
    index = np.moveaxis(np.indices((3, 3, 5)), 0, -1)
    field = grid_to_mesh(mesh, index, box=((-1, 0, 0), (2, 3, 5)))
    assert field.ufl_shape == (3,)
    assert field.dat.data_ro == approx(np.floor(geometry_of(mesh).centroids) + [1, 0, 0])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_mean_weights_each_box_by_the_volume_it_shares(dimension, axis):
    points = np.vstack([np.zeros(dimension), np.eye(dimension)])
    mesh = build_mesh(MeshArrays(points, np.arange(dimension + 1)[None]))
    values = np.moveaxis(np.broadcast_to([1.0, 16.0], (3,) * (dimension - 1) + (2,)), -1, axis)
    tip = 0.5**dimension
    means = {
        "arithmetic": 1 - tip + 16 * tip,
        "geometric": 16**tip,
        "harmonic": 1 / (1 - tip + tip / 16),
    }
    for mean, expected in means.items():
        field = grid_to_mesh(mesh, values, box=(points[0], np.ones(dimension)), mean=mean)
        assert field.dat.data_ro == approx([expected], rel=1e-13)


@pytest.mark.parametrize("mean", TRANSFORMS)
@pytest.mark.parametrize("shape", [(7, 11), (7, 5, 11)])
def test_a_mean_keeps_its_integral_on_an_unrelated_mesh(mean, shape):
    mesh = fd.UnitSquareMesh(3, 2) if len(shape) == 2 else fd.UnitCubeMesh(2, 3, 2)
    values = 10 ** np.random.default_rng(0).uniform(-20, -12, shape)
    field = grid_to_mesh(mesh, values, box=([0] * len(shape), [1] * len(shape)), mean=mean)
    integral = geometry_of(mesh).volumes @ TRANSFORMS[mean](field.dat.data_ro)
    assert integral / TRANSFORMS[mean](values).mean() == approx(1, rel=1e-12)


@pytest.mark.parametrize("mean", TRANSFORMS)
def test_a_mesh_that_follows_the_grid_gets_its_values_even_in_map_coordinates(mean):
    mesh, origin = fd.BoxMesh(3, 2, 2, 0.9, 0.6, 0.6), np.array([5e5, 6e6, -2e3]) + 0.1
    index = tuple((geometry_of(mesh).centroids // 0.3).astype(int).T)
    mesh.coordinates.dat.data[:] += origin
    values = np.arange(1.0, 13).reshape(3, 2, 2, 1, 1) ** 8 * np.eye(3)
    values[0, 0, 0] = 0
    field = grid_to_mesh(mesh, values, box=(origin, origin + [0.9, 0.6, 0.6]), mean=mean)
    assert field.dat.data_ro == approx(values[index], rel=1e-13)


@pytest.mark.parametrize("mean", [None, *TRANSFORMS])
def test_missing_values_matter_only_where_the_mesh_meets_them(mean):
    mesh, values = fd.UnitSquareMesh(2, 2), np.ma.masked_equal([[3.0], [-999]], -999)
    field = grid_to_mesh(mesh, values, box=((0, 0), (2, 1)), mean=mean)
    assert field.dat.data_ro == approx(3)
    with pytest.raises(InvalidProblemError, match="4 cells.*missing"):
        grid_to_mesh(mesh, values, **SQUARE, mean=mean)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([1, 2], {}, r"shape \(2,\)"),
        ([[1]], {"mean": "median"}, "'median'"),
        ([[-1]], {"mean": "harmonic"}, "negative"),
        ([[1]], {"box": ((0, 0), (1, 0.3048))}, r"beyond the grid .* \(1, 0.3048\)"),
        ([[1]], {"box": ((0, 0), (1, -1))}, "the least first"),
        ([[1]], {"box": ((0, 0, 0), (1, 1))}, "2 coordinates"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(values, options, cause):
    with pytest.raises(InvalidProblemError, match=cause):
        grid_to_mesh(fd.UnitSquareMesh(1, 1), values, **(SQUARE | options))
