"""What the figures share: axes, colours and literal text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
LOWER_COLOUR = "#CC79A7"
UPPER_COLOUR = "#D55E00"
FREE_COLOUR = "#009E73"
INK = "#1B2631"

# Text properties for a name from a mesh or a problem, in which "$" is a dollar sign.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None, *, extent: np.ndarray | None = None) -> Axes:
    """Return ``ax``, or the axes of a new figure that suits a domain of this extent."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    if extent is None:
        return plt.figure(layout="constrained").add_subplot()
    if len(extent) == 3:
        return plt.figure(layout="constrained").add_subplot(projection="3d")
    inches = np.maximum(extent / (extent / (7, 4.2)).max(), 2) + (1.8, 1.3)
    return plt.figure(figsize=tuple(inches), layout="constrained").add_subplot()


def add_colorbar(ax: Axes, colours: Any, label: str, *, literal: bool = False) -> None:
    """Put a colour bar beside ``ax`` that is as tall as the axes, whatever their aspect."""
    bar = ax.inset_axes((1.03, 0, 0.03, 1))
    ax.figure.colorbar(colours, cax=bar).set_label(label, **(LITERAL if literal else {}))


def frame(ax: Axes, names: str, extent: np.ndarray) -> None:
    """Name the axes, and use true scale unless the domain would shrink to a sliver."""
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_aspect("equal" if extent.max() <= 8 * extent.min() else "auto")


def legend_below(ax: Axes, handles: list[Any]) -> None:
    """Put a legend under the label of the x axis, where it covers nothing."""
    from matplotlib.transforms import ScaledTranslation

    inches_down = ScaledTranslation(0, -0.42, ax.figure.dpi_scale_trans)
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + inches_down,
        ncols=max(1, int(ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / 1.3)),
        columnspacing=1.2,
        handlelength=1.4,
        frameon=False,
        fontsize="small",
    )
