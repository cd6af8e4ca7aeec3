"""The flux of a law, between its bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from firedarcy.io.gathered import Gathered
from firedarcy.io.laws import boundary_law, inner_laws
from firedarcy.mesh import place
from firedarcy.mesh.names import WHOLE_BOUNDARY, Key, boundary_mask, key_items, key_name
from firedarcy.plotting.canvas import (
    INK,
    LITERAL,
    LOWER_COLOUR,
    UPPER_COLOUR,
    axes_or_new,
)
from firedarcy.plotting.walking import walk
from firedarcy.solution import DarcySolution, data_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_boundary_flux(
    solution: DarcySolution, key: Key = "on_boundary", *, ax: Axes | None = None
) -> Axes | None:
    """Draw the outward flux and its finite bounds along a boundary, an exchange or an interface.

    In 2D the abscissa is the distance along the boundary, with separate pieces laid end to end.
    In 3D, and for a region, it is the cumulative area or volume, in order of increasing flux.

    Args:
        solution: The solution to draw.
        key: A marker, a name, a tuple of them, or ``"on_boundary"`` for the whole boundary; or
            a key of ``exchange`` or ``interfaces``.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    whole = Gathered(data_of(solution).geometry)
    law = inner_laws(solution, whole).get(key_name(key))
    if law is None:
        law, chosen = boundary_law(solution, whole), whole.join(boundary_mask(solution.mesh, key))
    else:
        chosen = np.ones(len(law.flux), bool)
    if whole.comm.rank != 0:
        return None

    flux, lower, upper = law.flux, law.lower, law.upper
    order = np.flatnonzero(chosen)
    name = ", ".join(_spoken(one) for one in key_items(key))
    if law.vertices.shape[1] == 2:
        passed, start = walk(whole.points, law.vertices[order])
        order = order[passed]
        abscissa = f"distance along {name} from {place(start)}"
    else:
        order = order[np.argsort(flux[order], kind="stable")]
        size = "volume" if law.vertices.shape[1] == 4 else "area"
        abscissa = f"{size} of {name}, by increasing flux"

    ax = axes_or_new(ax)
    edges = np.concatenate([[0], np.cumsum(law.measure[order])])
    for label, bound, colour in (("upper", upper, UPPER_COLOUR), ("lower", lower, LOWER_COLOUR)):
        shown = (np.isfinite(bound) & (lower < upper))[order]
        if shown.any():
            values = np.where(shown, bound[order], np.nan)
            ax.stairs(values, edges, baseline=None, color=colour, lw=3.5, label=f"{label} bound")
    ax.stairs(flux[order], edges, baseline=None, color=INK, lw=1.2, label="flux")
    ax.set(xlim=(0, edges[-1]), ylabel="flux" if law.place == "interface" else "outward flux")
    ax.set_xlabel(abscissa, **LITERAL)
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _spoken(key: object) -> str:
    if not isinstance(key, str):
        return f"boundary {key}"
    return "the boundary" if key == WHOLE_BOUNDARY else key
