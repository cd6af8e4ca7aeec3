"""Errors against problem size, on logarithmic axes."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from firedarcy.plotting.canvas import axes_or_new
from firedarcy.support.errors import InvalidProblemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(
    sizes: ArrayLike | Mapping[str, ArrayLike],
    errors: Mapping[str, ArrayLike],
    *,
    slopes: Sequence[float] | Mapping[str, float] = (),
    ax: Axes | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Axes | None:
    """Draw errors against sizes on logarithmic axes, with reference slopes.

    Args:
        sizes: Numbers of unknowns or mesh widths, for all curves or as ``{label: sizes}``.
        errors: ``{label: errors}``, one curve each. A label is Matplotlib text, and may hold
            mathematics. An error that is not positive leaves a hole in its curve.
        slopes: Exponents :math:`s` of dashed lines proportional to size\\ :sup:`s`. Each lies
            under the curve whose slope is nearest, or is given as ``{label: slope}``.
        ax: The axes to draw on; by default those of a new figure.
        comm: The communicator whose rank 0 draws.

    Returns:
        The axes on rank 0, and ``None`` on other ranks.
    """
    curves = {label: _curve(label, sizes, values) for label, values in errors.items()}
    if not curves:
        raise InvalidProblemError("There is nothing to draw: give the errors as {label: errors}.")
    if isinstance(slopes, Mapping) and (unknown := [key for key in slopes if key not in curves]):
        raise InvalidProblemError(f"The slopes name {unknown}, but the curves are {list(curves)}.")
    if comm.rank != 0:
        return None

    ax = axes_or_new(ax)
    for (label, (x, y)), marker in zip(curves.items(), itertools.cycle("os^Dv"), strict=False):
        ax.plot(x, y, marker=marker, markersize=5 if len(x) < 15 else 3, label=label)
    ax.set(xscale="log", yscale="log", xlabel="size", ylabel="error")

    drawn = {label: curve[:, np.isfinite(curve[1])] for label, curve in curves.items()}
    drawn = {label: curve for label, curve in drawn.items() if len(np.unique(curve[0])) > 1}
    if isinstance(slopes, Mapping):
        guides = [(label, slope) for label, slope in slopes.items() if label in drawn]
    else:
        guides = [(_nearest(drawn, slope), slope) for slope in slopes if drawn]
    for label, slope in guides:
        _draw_slope(ax, drawn[label], slope)
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.legend(frameon=False)
    return ax


def _curve(label: str, sizes: ArrayLike | Mapping[str, ArrayLike], errors: ArrayLike) -> np.ndarray:
    """Return the rows (sizes, errors), with NaN for an error that has no logarithm."""
    if isinstance(sizes, Mapping):
        if label not in sizes:
            raise InvalidProblemError(
                f"The curve {label!r} has no sizes; those given are {list(sizes)}."
            )
        sizes = sizes[label]
    x, y = np.asarray(sizes, dtype=float), np.asarray(errors, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InvalidProblemError(f"The curve {label!r} has {y.size} errors for {x.size} sizes.")
    if not np.all(np.isfinite(x) & (x > 0)):
        raise InvalidProblemError(f"The sizes of {label!r} must be positive, but are {x.tolist()}.")
    return np.array([x, np.where(np.isfinite(y) & (y > 0), y, np.nan)])


def _nearest(curves: Mapping[str, np.ndarray], slope: float) -> str:
    fitted = {label: np.polyfit(np.log(x), np.log(y), 1)[0] for label, (x, y) in curves.items()}
    return min(fitted, key=lambda label: abs(fitted[label] - slope))


def _draw_slope(ax: Axes, curve: np.ndarray, slope: float) -> None:
    """Draw a dashed line just under the second half of a curve."""
    x, y = curve[:, min(curve.shape[1] // 2, curve.shape[1] - 2) :]
    ends = np.array([x.min(), np.sqrt(x.min() * x.max()), x.max()])
    line = 0.55 * np.min(y / x**slope) * ends**slope
    ax.plot(ends, line, color="0.35", linestyle="--", linewidth=0.9)
    ax.annotate(
        f"slope {slope:.3g}".replace("-", "\N{MINUS SIGN}"),
        (ends[1], line[1]),
        xytext=(-3 if slope < 0 else 3, -3),
        textcoords="offset points",
        ha="right" if slope < 0 else "left",
        va="top",
        color="0.35",
        fontsize="small",
    )
