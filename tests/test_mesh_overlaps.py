"""Bodies that overlap are refused, and those that only touch or lie near each other are not."""

import itertools

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from firedarcy import InvalidFileError, read_mesh
from firedarcy.io.meshes.conformity import check_cells
from firedarcy.io.meshes.overlaps import box_pairs
from tests.mesh_files import write_meshio

SITE = np.array([5e5, 6e6, 100])


def body(low, high, n=1):
    """A box in simplices, with n divisions along each axis."""
    d = len(low)
    grid = np.array(list(itertools.product(range(n + 1), repeat=d)))
    strides, first = (n + 1) ** np.arange(d)[::-1], np.flatnonzero((grid < n).all(axis=1))
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return low + grid / n * np.subtract(high, low), (first[:, None, None] + paths).reshape(
        -1, d + 1
    )


def joined(*bodies):
    starts = np.cumsum([0] + [len(points) for points, _ in bodies])
    cells = [cells + start for (_, cells), start in zip(bodies, starts, strict=False)]
    return np.vstack([points for points, _ in bodies]), np.vstack(cells)


def placements(points):
    """The points as they are, turned, and as a thin site in map coordinates."""
    d = points.shape[1]
    turn = Rotation.from_rotvec([0.3 * (d - 2), 0.2 * (d - 2), 0.5]).as_matrix()[:d, :d]
    return points, points @ turn, points * [1000, 1000, 1][-d:] + SITE[-d:]


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    ("low", "high", "n"),
    [
        ((4, 0.2, 0.2), (6, 0.8, 0.8), 1),
        ((4, 0, 0), (6, 1, 1), 3),
        ((0, 0, 0), (10, 1, 1), 1),
        ((8, 0, 0), (20, 1, 1), 2),
        ((2.9, -40, 0), (3, 50, 1), 1),
    ],
    ids=["lens", "lens of full height", "copy", "ends", "dyke"],
)
def test_overlapping_bodies_are_refused(d, low, high, n):
    points, cells = joined(body((0, 0, 0)[:d], (10, 1, 1)[:d]), body(low[:d], high[:d], n))
    for placed in placements(points):
        with pytest.raises(InvalidFileError, match="bodies overlap, for example at "):
            check_cells(placed, cells)


def test_a_strip_that_winds_over_itself_is_refused(tmp_path):
    angles = np.linspace(0, 2.3 * np.pi, 20)
    points = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in (1, 2)])
    cells = [("quad", np.arange(19)[:, None] + [0, 1, 21, 20])]
    with pytest.raises(InvalidFileError, match=r"a\.mesh: its bodies overlap"):
        read_mesh(write_meshio(tmp_path / "a.mesh", points, cells))


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("start", "notice"), [(1.01, False), (1, False), (0.995, True)])
def test_only_a_true_overlap_is_reported(caplog, d, start, notice):
    other = body((start, 0.3, 0)[:d], (2, 1.3, 1)[:d], 3)
    points, cells = joined(body((0,) * d, (1,) * d, 2), other)
    for placed in placements(points):
        caplog.clear()
        check_cells(placed, cells)
        assert ("overlap by less than a tenth" in caplog.text) == notice


@pytest.mark.parametrize("d", [2, 3])
def test_a_mesh_with_random_holes_and_islands_has_no_overlap(caplog, d):
    random = np.random.default_rng(d)
    points = random.random((300, d))
    cells = Delaunay(points).simplices
    for share, placed in itertools.product((0.2, 0.7, 1), placements(points)):
        check_cells(placed, cells[random.random(len(cells)) < share])
    assert "overlap" not in caplog.text


@pytest.mark.parametrize("counts", [(1, 1), (4, 16), (64, 3), (700, 500)])
def test_the_trees_find_every_pair_of_boxes_that_meet(counts):
    random = np.random.default_rng(0)
    a, b = (np.sort(random.integers(0, 9, (2, n, 3)), axis=0).astype(float) for n in counts)
    meet = ((a[0][:, None] <= b[1]) & (a[1][:, None] >= b[0])).all(axis=2)
    found = np.zeros(counts, dtype=int)
    for pairs in box_pairs(tuple(a), tuple(b), axes=3):
        np.add.at(found, pairs, 1)
    np.testing.assert_array_equal(found, meet)
