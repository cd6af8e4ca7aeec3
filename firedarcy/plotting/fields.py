"""Pressure with streamlines, and any field in a plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from firedrake import Function
from ufl.domain import extract_unique_domain

from firedarcy.io.gathered import Gathered
from firedarcy.io.laws import inner_laws, sides_apart
from firedarcy.mesh import Geometry, geometry_of
from firedarcy.mesh.quadrature import at_nodes
from firedarcy.model.expressions import lives_on_facets
from firedarcy.plotting.canvas import add_colorbar, axes_or_new, frame
from firedarcy.plotting.sections import cut
from firedarcy.plotting.streamlines import corner_velocities, draw_streamlines, inlets, is_flowing
from firedarcy.plotting.water_table import cover_dry_ground, heads_and_depths
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, largest, smallest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


def plot_flow(
    solution: DarcySolution,
    *,
    axis: str = "z",
    position: float | None = None,
    label: str = "pressure",
    cmap: str | Colormap | None = None,
    density: float = 1.0,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes | None:
    """Draw the pressure in colour, with streamlines.

    In 2D, with no source, exchange or well and at most a uniform body force, equal rates flow
    between neighbouring lines. Otherwise the lines are evenly spread, and thicken with the speed. A
    3D solution is drawn in a plane, with the part of the velocity that lies in it. The pressure is
    averaged at the vertices for drawing, on each side of an interface. Dry ground is grey.

    Args:
        solution: The solution to draw.
        axis: In 3D, the axis normal to the plane: ``"x"``, ``"y"`` or ``"z"``.
        position: In 3D, the plane's coordinate on that axis; by default the middle of the mesh.
        label: The label of the colour bar.
        cmap: A Matplotlib colour map, or its name.
        density: How close the streamlines are; 0 draws none.
        colorbar: Whether to add a colour bar.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    if not 0 <= density < np.inf:
        raise InvalidProblemError(f"The density of streamlines must be 0 or more, not {density}.")
    geometry = data_of(solution).geometry
    plane = _Plane(geometry, axis, position)
    whole = Gathered(geometry)
    cells = sides_apart(inner_laws(solution, whole), whole)[1]
    pressure = whole.at_vertices(solution.pressure, cells)[cells]
    velocity = whole.join(corner_velocities(solution))
    flowing = density > 0 and is_flowing(solution)
    starts = inlets(solution, whole, density)
    water = heads_and_depths(solution, whole, cells)
    if geometry.comm.rank != 0:
        return None

    if water and np.isfinite(water[0]).any():
        pressure = np.where(
            np.isnan(water[0]),
            np.clip(pressure, np.nanmin(water[0]), np.nanmax(water[0])),
            water[0],
        )
    # A component at the rounding level of the greatest has no direction to draw.
    velocity[np.abs(velocity) < 1e-12 * np.abs(velocity).max()] = 0
    columns = [whole.points[whole.cells], pressure, velocity[:, :, plane.axes]]
    field = plane.cut(np.dstack(columns))

    ax = axes_or_new(ax, extent=np.ptp(field[:, :, :2], axis=(0, 1)))
    if water:
        depth = plane.cut(np.dstack([columns[0], water[1]]))
        if len(wet := field[depth[:, :, 2].max(axis=1) > 0, :, 2]):
            field[:, :, 2] = field[:, :, 2].clip(wet.min(), wet.max())
    colours = _draw_contours(ax, field[:, :, :3], cmap)
    if water:
        cover_dry_ground(ax, depth)
    if flowing:
        draw_streamlines(ax, field[:, :, [0, 1, 3, 4]], density, starts)
    plane.frame(ax, field)
    if colorbar:
        add_colorbar(ax, colours, label)
    return ax


def plot_slice(
    function: ufl.core.expr.Expr,
    *,
    axis: str = "z",
    position: float | None = None,
    label: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **options: Any,
) -> Axes | None:
    """Draw a 3D field where a plane cuts it, or a 2D field whole.

    The field is drawn as linear on each cell, with its jumps. A vector is drawn by its length.

    Args:
        function: A ``Function`` or a UFL expression, scalar or vector.
        axis: The axis normal to the plane: ``"x"``, ``"y"`` or ``"z"``.
        position: The plane's coordinate on that axis; by default the middle of the mesh.
        label: The label of the colour bar; by default the name given to the ``Function``.
        colorbar: Whether to add a colour bar.
        ax: The axes to draw on; by default those of a new figure.
        **options: Passed to Matplotlib's ``tripcolor``: ``cmap``, ``norm``, ``vmin``, ``vmax``.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    geometry, values = _corner_values(function)
    plane = _Plane(geometry, axis, position)
    pieces = geometry.comm.gather(plane.cut(np.dstack([geometry.corners(), values])))
    if pieces is None:
        return None

    field = np.concatenate(pieces)
    x, y, values = field.transpose(2, 0, 1)
    triangles = np.arange(x.size).reshape(x.shape)
    if np.allclose(values, values[:, :1], rtol=1e-12, atol=0, equal_nan=True):
        data, options = [], {"facecolors": values[:, 0], "antialiased": False, **options}
    else:
        data, options = [values.ravel()], {"shading": "gouraud", **options}
    ax = axes_or_new(ax, extent=np.ptp(field[:, :, :2], axis=(0, 1)))
    options = {"rasterized": True, **options}
    colours = ax.tripcolor(x.ravel(), y.ravel(), *data, triangles=triangles, **options)
    plane.frame(ax, field)
    if colorbar:
        text = _given_name(function) if label is None else label
        add_colorbar(ax, colours, text, literal=label is None)
    return ax


class _Plane:
    """The plane of a figure: a cut through a 3D mesh, or the whole of a 2D one. Collective."""

    def __init__(self, geometry: Geometry, axis: str, position: float | None) -> None:
        if axis not in ("x", "y", "z"):
            raise InvalidProblemError(f'The axis must be "x", "y" or "z", not {axis!r}.')
        self.normal = "xyz".index(axis)
        self.axes = [other for other in range(3) if other != self.normal]
        self.position = position
        if geometry.dimension == 2:
            if axis != "z" or position is not None:
                raise InvalidProblemError("A 2D mesh is drawn whole: leave out axis and position.")
            return
        corners = geometry.corners()
        heights = corners[:, :, self.normal]
        low, high = smallest(geometry.comm, heights), largest(geometry.comm, heights)
        self.position = (low + high) / 2 if position is None else float(position)
        self.from_above = True
        if not anywhere(geometry.comm, len(self.cut(corners)) > 0):
            self.from_above = False
            if not anywhere(geometry.comm, len(self.cut(corners)) > 0):
                raise InvalidProblemError(
                    f"The plane {axis} = {self.position:.10g} cuts no cell of the mesh, "
                    f"which reaches from {axis} = {low:.10g} to {high:.10g}."
                )

    def cut(self, field: np.ndarray) -> np.ndarray:
        if self.position is None:
            return field
        return cut(field, self.normal, self.position, from_above=self.from_above)

    def frame(self, ax: Axes, field: np.ndarray) -> None:
        low, high = field[:, :, :2].min(axis=(0, 1)), field[:, :, :2].max(axis=(0, 1))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        frame(ax, "".join("xyz"[axis] for axis in self.axes), high - low)
        if self.position is not None and not ax.get_title():
            ax.set_title(f"{'xyz'[self.normal]} = {self.position:.8g}")


def _corner_values(function: ufl.core.expr.Expr) -> tuple[Geometry, np.ndarray]:
    """Return a scalar, or the length of a vector, at the vertices of each owned cell."""
    mesh = extract_unique_domain(function) if isinstance(function, ufl.core.expr.Expr) else None
    if mesh is None:
        raise InvalidProblemError(
            f"Expected a Function or a UFL expression on a mesh, not {function!r}."
        )
    shape = function.ufl_shape
    if len(shape) > 1:
        raise InvalidProblemError(
            "A tensor cannot be drawn: choose a component, such as function[0, 0]."
        )
    if lives_on_facets(function):
        raise InvalidProblemError(
            "This function lives on facets only. Draw it with plot_boundary_flux."
        )
    geometry = geometry_of(mesh)
    values = at_nodes(geometry.linear_space(shape), function)
    return geometry, np.linalg.norm(values, axis=2) if shape else values


def _given_name(function: ufl.core.expr.Expr) -> str:
    name = function.name() if isinstance(function, Function) else ""
    return "" if name.removeprefix("function_").isdigit() else name


def _draw_contours(ax: Axes, field: np.ndarray, cmap: str | Colormap | None) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    if cmap is None:
        # The dark end is left out, for dark streamlines to stand out everywhere.
        cmap = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.68, 256)))
    # The value is part of a vertex's identity, which keeps the two sides of a slit apart.
    vertices, triangles = np.unique(field.reshape(-1, 3), axis=0, return_inverse=True)
    x, y, values = vertices.T
    low, high = values.min(), values.max()
    if high - low <= 1e-12 * abs(high):
        levels = high + (abs(high) or 1) * np.array([-0.05, 0.05])
    else:
        # The averaged values overshoot a given pressure a little, which merits no band of its own.
        margin = (high - low) / 200
        locator = MaxNLocator(20, steps=[1, 2, 2.5, 5, 10])
        levels = np.asarray(locator.tick_values(low + margin, high - margin))
        values = values.clip(levels[0], levels[-1])
    triangulation = Triangulation(x, y, triangles.reshape(-1, 3))
    return ax.tricontourf(triangulation, values, levels=levels, cmap=cmap)
