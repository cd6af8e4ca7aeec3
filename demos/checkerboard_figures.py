"""The five figures of checkerboard.py, drawn from the files that it writes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import firedarcy

LOWER, UPPER, FREE, INK = "#CC79A7", "#D55E00", "#009E73", "#1B2631"
FLUX = r"outward flux $u_h \cdot n$"

Arrays = dict[str, np.ndarray]


def read_table(output: Path) -> Arrays:
    """The rows of the adaptive run and those of the uniform one."""
    rows = np.genfromtxt(
        output / "checkerboard.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    return {name: rows[rows["refinement"] == name] for name in ("adaptive", "uniform")}


def fitted_rate(rows: np.ndarray) -> float:
    """The least-squares exponent of the gap in the number of facets, on the later half of a run."""
    rows = rows[min(len(rows) // 2, len(rows) - 2) :]
    return np.polyfit(np.log(rows["facets"]), np.log(rows["gap"]), 1)[0]


def aitken_limit(rows: np.ndarray) -> float | None:
    """Aitken's δ² limit of three late primal energies, spaced out so that noise matters less.

    It is None if it lies outside the guaranteed bounds: the energies do not fall evenly.
    """
    stride = max(1, len(rows) // 10)
    first, second, third = rows["primal"][-1 - 2 * stride :: stride]
    limit = third - (third - second) ** 2 / (third - 2 * second + first)
    return limit if rows["dual"].max() <= limit <= rows["primal"].min() else None


def draw(output: Path) -> None:
    """Write every figure. Call this on rank 0."""
    tables = read_table(output)
    with np.load(output / "checkerboard.npz") as file:
        arrays = dict(file)
    figures = {
        "bounds": bounds_figure(arrays),
        "convergence": convergence_figure(tables),
        "pressure": pressure_figure(arrays),
        "meshes": meshes_figure(arrays),
        "boundary": boundary_figure(arrays),
    }
    for name, figure in figures.items():
        for suffix in ("png", "pdf"):
            figure.savefig(output / f"checkerboard_{name}.{suffix}", dpi=170)
        plt.close(figure)


def bounds_figure(arrays: Arrays) -> Figure:
    """The flux bounds around the boundary."""
    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    _bounds(ax, arrays)
    _around(ax)
    ax.set(ylabel="bound on the outward flux")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def convergence_figure(tables: Arrays) -> Figure:
    """The gap, and the energies that enclose the exact one."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    firedarcy.plot_convergence(
        {name: rows["facets"] for name, rows in tables.items()},
        {name: rows["gap"] for name, rows in tables.items()},
        slopes={"adaptive": -1, "uniform": round(fitted_rate(tables["uniform"]), 2)},
        ax=left,
    )
    left.set(xlabel="facets $N$", ylabel=r"gap $I(\bar p_h) - D(u_h)$")
    for (name, rows), colour, marker in zip(tables.items(), ("C0", "C1"), "os", strict=True):
        style = {"color": colour, "marker": marker, "markersize": 3 if name == "adaptive" else 5}
        right.plot(rows["facets"], 1e3 * rows["primal"], label=rf"$I(\bar p_h)$, {name}", **style)
        style |= {"linestyle": "--", "markerfacecolor": "white"}
        right.plot(rows["facets"], 1e3 * rows["dual"], label=f"$D(u_h)$, {name}", **style)
    if (limit := aitken_limit(tables["adaptive"])) is not None:
        label = f"Aitken's limit, ${1e3 * limit:.4f}$"
        right.axhline(1e3 * limit, color=INK, linewidth=0.8, label=label, zorder=1.9)
    right.set(xscale="log", xlabel="facets $N$", ylabel=r"energy $\times\ 10^3$")
    right.grid(True, color="0.9", linewidth=0.6)
    right.legend(frameon=False)
    return figure


def pressure_figure(arrays: Arrays) -> Figure:
    """The Crouzeix-Raviart pressure on three adaptive and three uniform meshes."""
    levels = [f"{name}_{level}" for name in ("adaptive", "uniform") for level in range(3)]
    values = 1e3 * np.concatenate([arrays[f"{level}_pressure"] for level in levels])
    scale = CenteredNorm(0, np.abs(values).max())  # 0 is the outside pressure
    heights = values.min(), values.max()
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 6.6), subplot_kw={"projection": "3d"}, layout="constrained"
    )
    for level, ax in zip(levels, axes.flat, strict=True):
        pressure = 1e3 * arrays[f"{level}_pressure"]
        triangles = np.dstack([arrays[f"{level}_corners"], pressure])
        colours = plt.get_cmap("coolwarm")(scale(pressure.mean(axis=1)))
        style = {"facecolors": colours, "edgecolors": colours * [0.8, 0.8, 0.8, 1]}
        ax.add_collection3d(Poly3DCollection(triangles, linewidths=0.15, rasterized=True, **style))
        ax.set(xlim=(0, 1), ylim=(0, 1), zlim=heights, xlabel="$x$", ylabel="$y$")
        ax.set(xticks=[0, 0.5, 1], yticks=[0.5, 1])
        ax.set_title(f"{level.split('_')[0]}, $N$ = {arrays[f'{level}_facets']:,}", y=0.97)
        ax.set_box_aspect((1, 1, 0.6), zoom=0.95)
        ax.view_init(elev=30, azim=-55)
    colours = plt.cm.ScalarMappable(scale, "coolwarm")
    figure.colorbar(colours, ax=axes, shrink=0.6, label=r"pressure $p_h \times 10^3$")
    return figure


def meshes_figure(arrays: Arrays) -> Figure:
    """Three adaptive meshes, each with the flux through its right side next to that side."""
    figure, axes = plt.subplots(
        1, 6, figsize=(13, 3.7), width_ratios=[3, 1.1] * 3, sharey=True, layout="constrained"
    )
    for level, (ax, side) in enumerate(axes.reshape(3, 2)):
        corners, size = arrays[f"adaptive_{level}_corners"], arrays[f"adaptive_{level}_facets"]
        width = min(0.5, 20 / np.sqrt(len(corners)))
        ax.add_collection(PolyCollection(corners, facecolors="none", edgecolors=INK, lw=width))
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="$x$", title=f"$N$ = {size:,}", xticks=[0, 0.5, 1])
        start, flux = arrays[f"adaptive_{level}_boundary"][:2]
        _bounds(side, arrays, shift=1, orientation="horizontal")
        _stairs(side, flux, np.append(start, 4) - 1, "flux", INK, 1, orientation="horizontal")
        side.set(ylim=(0, 1), xlabel=r"$u_h \cdot n$ at $x = 1$")
    axes[0].set(ylabel="$y$")
    figure.legend(
        *side.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def boundary_figure(arrays: Arrays) -> Figure:
    """The flux and the pressure around the boundary of the last adaptive mesh."""
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.4), sharex=True, layout="constrained")
    start, flux, state, pressure = arrays["last_boundary"]
    edges = np.append(start, 4)
    _bounds(top, arrays)
    _stairs(top, flux, edges, "flux", INK, 1)
    top.set(ylabel=FLUX)
    kinds = {1: ("on the upper bound", UPPER), -1: ("on the lower bound", LOWER), 0: ("free", FREE)}
    for value, (label, colour) in kinds.items():
        shown = np.where(state == value, 1e3 * pressure, np.nan)
        _stairs(bottom, shown, edges, f"{label}: {np.sum(state == value):,} facets", colour, 1.8)
    bottom.set(ylabel=r"facet mean of $p_h \times 10^3$")
    for ax in (top, bottom):
        _around(ax)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    top.set(xlabel="")
    figure.suptitle(f"$N$ = {arrays['last_facets']:,}")
    return figure


def _stairs(
    ax: Axes,
    values: np.ndarray,
    edges: np.ndarray,
    label: str,
    colour: str,
    width: float,
    orientation: str = "vertical",
) -> None:
    ax.stairs(
        values, edges, baseline=None, label=label, color=colour, lw=width, orientation=orientation
    )


def _bounds(ax: Axes, arrays: Arrays, shift: float = 0, orientation: str = "vertical") -> None:
    edges = np.append(0, np.cumsum(arrays["piece_lengths"])) - shift
    lower, upper = arrays["bounds"].T
    ax.stairs(upper, edges, baseline=lower, fill=True, color="0.93", orientation=orientation)
    _stairs(ax, upper, edges, r"upper bound $\beta$", UPPER, 2, orientation)
    _stairs(ax, lower, edges, r"lower bound $\alpha$", LOWER, 2, orientation)
    ax.use_sticky_edges = False


def _around(ax: Axes) -> None:
    """Make the abscissa a walk around the square."""
    ax.set(xlim=(0, 4), xlabel="position on the boundary, anticlockwise")
    ax.set_xticks(range(5), ["(0, 0)", "(1, 0)", "(1, 1)", "(0, 1)", "(0, 0)"])
    ax.set_xticks(np.arange(4) + 0.5, ["bottom", "right", "top", "left"], minor=True)
    ax.tick_params(axis="x", which="minor", length=0, pad=7)
    ax.grid(True, axis="x", color="0.6", linewidth=0.6)
