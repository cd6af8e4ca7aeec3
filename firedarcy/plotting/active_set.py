"""Where each law is on a bound."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from firedarcy.io.gathered import Gathered
from firedarcy.io.laws import DrawnLaw, boundary_law, inner_laws, well_places
from firedarcy.mesh.names import Key, key_items, key_name
from firedarcy.plotting.canvas import (
    FREE_COLOUR,
    INK,
    LOWER_COLOUR,
    UPPER_COLOUR,
    axes_or_new,
    frame,
    legend_below,
)
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The label, colour and line width of each kind of facet.
_KINDS = (
    ("fixed flux", "0.45", 1.2),
    ("no bounds", INK, 3.5),
    ("within the bounds", FREE_COLOUR, 3.5),
    ("on the lower bound", LOWER_COLOUR, 3.5),
    ("on the upper bound", UPPER_COLOUR, 3.5),
)
_WELLS = {False: ("well", "white"), True: ("well at its limit", INK)}
_TINT = 0.6  # the opacity of a region


def plot_active_set(
    solution: DarcySolution, key: Key | None = None, *, ax: Axes | None = None
) -> Axes | None:
    """Colour the boundary, the exchanges and the interfaces by whether their flux is on a bound.

    Wells are marked too. In 2D this can be drawn over :func:`plot_flow`.

    Args:
        solution: The solution to draw.
        key: Draw only this part of the boundary, exchange, interface or well, or a tuple of them.
            Of regions that overlap, the smaller lies on top.
        ax: The axes to draw on, made with ``projection="3d"`` for a 3D mesh; by default those of a
            new figure.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    whole = Gathered(data_of(solution).geometry)
    if anywhere(whole.comm, ax is not None and (ax.name == "3d") != (whole.dimension == 3)):
        needed = 'made with projection="3d"' if whole.dimension == 3 else "that are not 3D"
        raise InvalidProblemError(
            f"The active set of a {whole.dimension}D solution needs axes {needed}."
        )
    outer, laws = boundary_law(solution, whole), inner_laws(solution, whole)
    wells, rates = well_places(solution, whole), solution.budget().wells
    shown = np.ones(len(outer.flux), bool)
    if key is not None:
        data = data_of(solution)
        shown = whole.join(data.sites_of(key)[data.sites.boundary])
        names = [key_name(key), *map(key_name, key_items(key))]
        laws = {name: law for name, law in laws.items() if name in names}
        wells = {name: centre for name, centre in wells.items() if name in names}
    if whole.comm.rank != 0:
        return None

    lines = [law for law in laws.values() if law.place != "region"]
    facets = np.concatenate([outer.vertices[shown], *(law.vertices for law in lines)])
    kinds = np.concatenate([_kinds(outer)[shown], *map(_kinds, lines)])
    ax = axes_or_new(ax, extent=np.ptp(whole.points, axis=0))
    draw = _draw_faces if whole.dimension == 3 else _draw_edges
    handles = draw(ax, whole.points[facets], kinds, whole.points)
    regions = [law for law in laws.values() if law.place == "region"]
    for law in sorted(regions, key=lambda law: -law.measure.sum()):
        handles += _draw_cells(ax, whole.points[law.vertices], _kinds(law))
    for name, centre in wells.items():
        label, colour = _WELLS[rates[name].at_limit]
        handles += ax.plot(*centre[:, None], "o", color=colour, mec=INK, label=label, zorder=4)
    legend_below(ax, list({handle.get_label(): handle for handle in handles[::-1]}.values())[::-1])
    return ax


def _kinds(law: DrawnLaw) -> np.ndarray:
    unbounded = np.isinf(law.lower) & np.isinf(law.upper)
    cases = [law.lower == law.upper, unbounded, law.state == 0, law.state < 0]
    return np.select(cases, [0, 1, 2, 3], 4)


def _draw_cells(ax: Any, cells: np.ndarray, kinds: np.ndarray) -> list[Any]:
    """Tint the triangles, or put a dot in each tetrahedron."""
    from matplotlib.patches import Patch, PathPatch
    from matplotlib.path import Path

    handles = []
    for kind in np.unique(kinds):
        (label, colour, _), own = _KINDS[kind], cells[kinds == kind]
        if cells.shape[2] == 3:
            ax.scatter(*own.mean(axis=1).T, color=colour, s=4, alpha=_TINT, linewidths=0)
        else:
            # One path of triangles that all turn one way has no seams.
            clockwise = np.linalg.det(own[:, 1:] - own[:, :1]) < 0
            own[clockwise] = own[clockwise, ::-1]
            outline = Path.make_compound_path_from_polys(own)
            ax.add_artist(PathPatch(outline, color=colour, alpha=_TINT, linewidth=0, zorder=1.5))
        handles.append(Patch(facecolor=colour, alpha=_TINT, label=label))
    return handles


def _draw_edges(ax: Axes, facets: np.ndarray, kinds: np.ndarray, points: np.ndarray) -> list[Any]:
    from matplotlib.collections import LineCollection

    drawn = []
    for kind in np.unique(kinds):
        label, colour, width = _KINDS[kind]
        lines = LineCollection(
            list(facets[kinds == kind]), colors=colour, linewidths=width, label=label, zorder=3
        )
        lines.set(capstyle="round", clip_on=False, in_layout=False)
        drawn.append(ax.add_collection(lines))
    ax.update_datalim([points.min(axis=0), points.max(axis=0)])
    ax.autoscale_view()
    if not ax.get_xlabel():
        frame(ax, "xy", np.ptp(points, axis=0))
    return drawn


def _draw_faces(ax: Any, facets: np.ndarray, kinds: np.ndarray, points: np.ndarray) -> list[Any]:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    # Faces that can reach no bound are nearly clear, so that they hide none that can.
    opacity = (0.08, 0.2, 0.45, 0.9, 0.9)
    colours = np.array(
        [to_rgba(kind[1], alpha) for kind, alpha in zip(_KINDS, opacity, strict=True)]
    )
    if len(facets):
        ax.add_collection3d(Poly3DCollection(facets, facecolors=colours[kinds], linewidths=0))
    low, high = points.min(axis=0), points.max(axis=0)
    for name, start, end in zip("xyz", low, high, strict=True):
        ax.set(**{f"{name}lim": (start, end), f"{name}label": name})
    ax.set_box_aspect(np.maximum(high - low, (high - low).max() / 4), zoom=0.9)
    return [Patch(facecolor=colours[kind], label=_KINDS[kind][0]) for kind in np.unique(kinds)]
