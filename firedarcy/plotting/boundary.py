"""The boundary of a solution: its flux, its bounds, and where they are reached."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from firedarcy.io.gathered import Gathered
from firedarcy.mesh import place
from firedarcy.mesh.names import WHOLE_BOUNDARY, Key, boundary_mask, key_items
from firedarcy.plotting.canvas import (
    FREE_COLOUR,
    INK,
    LITERAL,
    LOWER_COLOUR,
    UPPER_COLOUR,
    axes_or_new,
    frame,
    legend_below,
)
from firedarcy.plotting.walking import walk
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


def plot_active_set(solution: DarcySolution, *, ax: Axes | None = None) -> Axes | None:
    """Colour each boundary facet by whether its flux is on a bound.

    In 2D this can be drawn over :func:`plot_flow`.

    Args:
        solution: The solution to draw.
        ax: The axes to draw on, made with ``projection="3d"`` for a 3D mesh; by default those of a
            new figure.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    data = data_of(solution)
    whole, law = Gathered(data.geometry), data.law
    if anywhere(whole.comm, ax is not None and (ax.name == "3d") != (whole.dimension == 3)):
        needed = 'made with projection="3d"' if whole.dimension == 3 else "that are not 3D"
        raise InvalidProblemError(
            f"The active set of a {whole.dimension}D solution needs axes {needed}."
        )
    state = whole.on_boundary(solution.boundary_state)
    lower, upper = whole.join(law.lower), whole.join(law.upper)
    if whole.comm.rank != 0:
        return None

    unbounded = np.isinf(lower) & np.isinf(upper)
    kinds = np.select([lower == upper, unbounded, state == 0, state < 0], [0, 1, 2, 3], 4)
    facets = whole.points[whole.boundary_vertices]
    ax = axes_or_new(ax, extent=np.ptp(whole.points, axis=0))
    draw = _draw_faces if whole.dimension == 3 else _draw_edges
    legend_below(ax, draw(ax, facets, kinds))
    return ax


def plot_boundary_flux(
    solution: DarcySolution, key: Key = "on_boundary", *, ax: Axes | None = None
) -> Axes | None:
    """Draw the outward flux and its finite bounds along a boundary.

    In 2D the abscissa is the distance along the boundary, with separate pieces laid end to end.
    In 3D it is the cumulative area of the facets, in order of increasing flux.

    Args:
        solution: The solution to draw.
        key: A marker, a name, a tuple of them, or ``"on_boundary"`` for the whole boundary.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    data = data_of(solution)
    whole = Gathered(data.geometry)
    chosen, areas, lower, upper = map(
        whole.join,
        (
            boundary_mask(solution.mesh, key),
            data.geometry.boundary.areas,
            data.law.lower,
            data.law.upper,
        ),
    )
    flux = whole.on_boundary(solution.boundary_flux)
    if whole.comm.rank != 0:
        return None

    order = np.flatnonzero(chosen)
    name = ", ".join(_spoken(one) for one in key_items(key))
    if whole.dimension == 2:
        passed, start = walk(whole.points, whole.boundary_vertices[order])
        order = order[passed]
        abscissa = f"distance along {name} from {place(start)}"
    else:
        order = order[np.argsort(flux[order], kind="stable")]
        abscissa = f"area of {name}, by increasing flux"

    ax = axes_or_new(ax)
    edges = np.concatenate([[0], np.cumsum(areas[order])])
    for label, bound, colour in (("upper", upper, UPPER_COLOUR), ("lower", lower, LOWER_COLOUR)):
        shown = (np.isfinite(bound) & (lower < upper))[order]
        if shown.any():
            values = np.where(shown, bound[order], np.nan)
            ax.stairs(values, edges, baseline=None, color=colour, lw=3.5, label=f"{label} bound")
    ax.stairs(flux[order], edges, baseline=None, color=INK, lw=1.2, label="flux")
    ax.set(xlim=(0, edges[-1]), ylabel="outward flux")
    ax.set_xlabel(abscissa, **LITERAL)
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _spoken(key: object) -> str:
    if not isinstance(key, str):
        return f"boundary {key}"
    return "the boundary" if key == WHOLE_BOUNDARY else key


def _draw_edges(ax: Axes, facets: np.ndarray, kinds: np.ndarray) -> list[Any]:
    from matplotlib.collections import LineCollection

    drawn = []
    for kind in np.unique(kinds):
        label, colour, width = _KINDS[kind]
        lines = LineCollection(
            list(facets[kinds == kind]), colors=colour, linewidths=width, label=label, zorder=3
        )
        lines.set(capstyle="round", clip_on=False, in_layout=False)
        drawn.append(ax.add_collection(lines))
    ax.autoscale_view()
    if not ax.get_xlabel():
        frame(ax, "xy", np.ptp(facets, axis=(0, 1)))
    return drawn


def _draw_faces(ax: Any, facets: np.ndarray, kinds: np.ndarray) -> list[Any]:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    # Faces that can reach no bound are nearly clear, so that they hide none that can.
    opacity = (0.08, 0.2, 0.45, 0.9, 0.9)
    colours = np.array(
        [to_rgba(kind[1], alpha) for kind, alpha in zip(_KINDS, opacity, strict=True)]
    )
    ax.add_collection3d(Poly3DCollection(facets, facecolors=colours[kinds], linewidths=0))
    low, high = facets.min(axis=(0, 1)), facets.max(axis=(0, 1))
    for name, start, end in zip("xyz", low, high, strict=True):
        ax.set(**{f"{name}lim": (start, end), f"{name}label": name})
    ax.set_box_aspect(np.maximum(high - low, (high - low).max() / 4), zoom=0.9)
    return [Patch(facecolor=colours[kind], label=_KINDS[kind][0]) for kind in np.unique(kinds)]
