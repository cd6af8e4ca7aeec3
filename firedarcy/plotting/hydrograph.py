"""Heads or rates against time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

from firedarcy.io.time_series import TimeSeries
from firedarcy.plotting.canvas import LITERAL, axes_or_new
from firedarcy.support.errors import InvalidProblemError, require_instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"pressure": "pressure", "rate": "net rate out", "volume": "net volume out"}


def plot_hydrograph(
    series: TimeSeries,
    names: str | Sequence[str] | None = None,
    *,
    quantity: str = "pressure",
    ax: Axes | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Axes | None:
    """Draw the record of a run against time.

    Args:
        series: The record.
        names: The points, wells or rows of the budget to draw. The default is every point and well,
            or every row that passes water.
        quantity: ``"pressure"``, ``"rate"`` or ``"volume"``.
        ax: The axes to draw on; by default those of a new figure.
        comm: The communicator whose rank 0 draws.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    require_instance(series, TimeSeries, "series")
    if quantity not in _LABELS:
        raise InvalidProblemError(f"quantity must be one of {list(_LABELS)}, not {quantity!r}.")
    curves = getattr(series, f"{quantity}s")
    if names is None:
        names = [name for name, values in curves.items() if quantity == "pressure" or values.any()]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if unknown := [name for name in names if name not in curves]:
        raise InvalidProblemError(
            f"The series has no {quantity} of {unknown}, only {list(curves)}."
        )
    if not names:
        raise InvalidProblemError(
            "There is nothing to draw: give the TimeSeries its points, and append each solution."
        )
    if comm.rank != 0:
        return None

    ax, times = axes_or_new(ax), series.times
    size = 3.5 if len(times) < 40 else 0
    lines = [
        ax.plot(times, curves[name], marker=marker, markersize=size, label=name)[0]
        for name, marker in zip(names, itertools.cycle("os^Dv"), strict=False)
    ]
    ax.set(xlabel="time", ylabel=_LABELS[quantity])
    ax.grid(True, color="0.9", linewidth=0.6)
    for text in ax.legend(lines, names, frameon=False).get_texts():
        text.set(**LITERAL)
    return ax
