"""A mesh that follows the polygons, lines and points of a map."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import firedrake as fd
from mpi4py import MPI
from numpy.typing import ArrayLike

from firedarcy.mesh import build_mesh
from firedarcy.support.parallel import on_root

Size: TypeAlias = float | Callable[..., ArrayLike]


def mesh_polygons(
    outline: Any,
    *,
    regions: Any = None,
    lines: Any = None,
    points: Any = None,
    size: Size | Mapping[str, Size] | None = None,
    grading: float | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
) -> fd.MeshGeometry:
    """Mesh a map with triangles that follow its regions, lines and points. Collective.

    A *layer* is a Shapely geometry or a list of them, a GeoDataFrame, the path of a file that
    GeoPandas reads, or plain coordinates. ``regions``, ``lines`` and ``points`` are each a
    dictionary from names to layers, or one GeoDataFrame or file with a column of names. A file
    without one gives its own name to all that it holds. Features closer than 1e-5 of the outline's
    diagonal are joined. Only rank 0's arguments are used.

    Args:
        outline: A layer of polygons, which may have holes. Their union is meshed.
        regions: Polygons, which become named regions. They may overlap, and leave the outline.
        lines: Lines, or polygons that stand for their rims. They become named interfaces, and
            named boundaries where they run along the outline. They may cross, and leave it.
        points: Points, which become named vertices. Several under one name are numbered:
            ``"wells 1"``, ``"wells 2"`` and so on.
        size: The length of the edges: a number, a function of arrays of x and y, or a dictionary
            from names to numbers, in which ``"everywhere"`` takes either. The default is the
            size at which 1,000 triangles would fill the outline.
        grading: Edges grow by about this share of their distance from a feature with shorter ones.
            At a point, they are also at most this share of half the way to the next feature,
            unless there are over 200 points. The default is 0.08 for points, which is what wells
            need, and 0.3 for lines and regions.
        comm: The ranks that share the mesh.

    Raises:
        InvalidProblemError: If a layer is in degrees, in another coordinate system than the rest,
            or wholly outside the outline, or if the map has over 50,000 vertices or needs over
            2,000,000 triangles.
        InvalidFileError: If a file is missing, damaged, or has over 100,000 features.
    """
    try:
        import netgen  # noqa: F401

        from firedarcy.io.maps.triangulation import triangulate
    except ImportError as error:
        raise ImportError(
            f"mesh_polygons needs {error.name}: pip install 'firedarcy[maps]'."
        ) from error
    arrays = on_root(comm, lambda: triangulate(outline, regions, lines, points, size, grading))
    return build_mesh(arrays, comm)
