"""The figures of the SPE10 study, drawn from the files that its cases wrote."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

Case = dict[str, np.ndarray]

STYLES = {
    "sealed": {"color": "black", "linestyle": "-", "label": "sealed"},
    "longitudinal": {"color": "#0072b2", "linestyle": "-.", "label": "longitudinal fault"},
    "transverse": {"color": "#d55e00", "linestyle": "--", "label": "transverse fault"},
}
# As shares of the reservoir's extent in x and y.
WELLS = {"I": (0.5, 0.5), "P1": (0, 0), "P2": (1, 0), "P3": (0, 1), "P4": (1, 1)}
FAULT_COLOUR = "#d7191c"
STRETCH = 6  # of the vertical


def draw(folder: Path, just_solved: Sequence[str] = ()) -> list[Path]:
    """Draw every figure as PNG and PDF, and return the PNG files."""
    cases = load(folder, just_solved)
    first = next(iter(cases.values()))
    notes = ["Synthetic channel field, not the SPE10 data"] if first["synthetic"] else []
    notes += ["Uncorrected scheme"] if first["uncorrected"] else []
    paths = []
    for figure_of in (permeability, plumes, breakthrough, faults if first["inside"] else leakage):
        figure = figure_of(cases)
        if notes:
            figure.suptitle(". ".join(notes), color=FAULT_COLOUR)
        paths.append(folder / f"spe10_{figure_of.__name__}.png")
        for suffix in (".png", ".pdf"):
            figure.savefig(paths[-1].with_suffix(suffix), dpi=160)
    return paths


def load(folder: Path, just_solved: Sequence[str]) -> dict[str, Case]:
    """Return the saved cases that share the field, mesh and scheme of the newest one."""
    paths = {name: path for name in STYLES if (path := folder / f"spe10_{name}.npz").exists()}
    if not paths:
        raise FileNotFoundError(f"{folder} holds no spe10_CASE.npz. Run without --only draw first.")
    cases = {name: {"inside": np.array(False), **np.load(path)} for name, path in paths.items()}
    newest = cases[max(just_solved or paths, key=lambda name: paths[name].stat().st_mtime)]
    for name, case in list(cases.items()):
        if not all(
            np.array_equal(np.sort(case[key], axis=None), np.sort(newest[key], axis=None))
            for key in ("surface_permeability", "day", "uncorrected", "inside")
        ):
            print(f"Left out {paths[name]}: it is from a run with another field, size or setting.")
            del cases[name]
    return cases


def permeability(cases: dict[str, Case]) -> Figure:
    """The rock on three sides of the reservoir, the wells, and each fault."""
    first = next(iter(cases.values()))
    planes = {name: case["fault"] for name, case in cases.items() if len(case["fault"])}
    figure = Figure(figsize=(4.2 * (1 + len(planes)), 4.3), layout="constrained")
    axes = figure.subplots(1, 1 + len(planes), squeeze=False)[0]
    surface, logarithm = _view(first["surface"]), np.log10(first["surface_permeability"])
    rock = PolyCollection(surface, array=logarithm, cmap="viridis", edgecolors="face", lw=0.2)
    axes[0].add_collection(rock)
    axes[0].set_title("(a) Permeability and wells")
    figure.colorbar(
        rock, ax=axes[0], location="bottom", shrink=0.8, label=r"$\log_{10}$ of $k$ in millidarcy"
    )
    for ax, letter, (name, triangles) in zip(axes[1:], "bc", planes.items(), strict=False):
        ax.add_collection(PolyCollection(surface, color="0.9", lw=0.3))
        ax.add_collection(PolyCollection(_view(triangles), color=FAULT_COLOUR, lw=0.2))
        ax.set_title(f"({letter}) {name.capitalize()} fault, {len(triangles)} facets")
    for ax in axes:
        _outline(ax, first["size"])
    return figure


def plumes(cases: dict[str, Case]) -> Figure:
    """The concentration, averaged over the depth, on four days."""
    first = next(iter(cases.values()))
    (width, length, _), days = first["size"], first["snapshot_days"]
    figure = Figure(figsize=(8.4, 1.0 + 2.9 * len(cases)), layout="compressed")
    axes = figure.subplots(len(cases), len(days), sharex=True, sharey=True, squeeze=False)
    for row, (name, case) in zip(axes, cases.items(), strict=True):
        row[0].set_ylabel(f"{STYLES[name]['label'].capitalize()}\n$y$ (m)")
        for ax, plume in zip(row, case["plumes"], strict=True):
            image = _plan(ax, case, plume)
        for well, (a, b) in list(WELLS.items())[1:]:
            shift = (13 - 26 * a, 10 - 20 * b)
            place = (a * width, b * length)
            row[0].annotate(
                well, place, shift, textcoords="offset points", ha="center", va="center"
            )
    for top, bottom, day in zip(axes[0], axes[-1], days, strict=True):
        top.set_title(f"Day {day}")
        bottom.set_xlabel("$x$ (m)")
    label = "Concentration, averaged over the depth"
    figure.colorbar(image, ax=axes, label=label, aspect=15 * len(cases))
    return figure


def breakthrough(cases: dict[str, Case]) -> Figure:
    """The concentration of what each producer produces."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    width, length, _ = next(iter(cases.values()))["size"]
    for well, (a, b) in list(WELLS.items())[1:]:
        ax = axes[1 - int(b), int(a)]
        for name, case in cases.items():
            ax.plot(np.r_[0, case["day"]], np.r_[0, case[well]], **STYLES[name])
        ax.set_title(f"{well}, at $x$ = {a * width:.0f} m, $y$ = {b * length:.0f} m")
        ax.set(xlabel="Time (days)", ylabel="Produced concentration", xmargin=0, ylim=(-0.02, 1))
        ax.grid(alpha=0.3)
        ax.label_outer()
    axes[0, 0].legend(loc="upper left")
    return figure


def leakage(cases: dict[str, Case]) -> Figure:
    """The solvent that leaves through each fault."""
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    rate, total = figure.subplots(1, 2)
    for name, case in cases.items():
        days, leaked = np.r_[0, case["day"]], np.r_[0, case["leaked_m3"]] / 1000
        rate.plot(days, np.r_[0, np.diff(leaked) / np.diff(days)], **STYLES[name])
        share = case["leaked_m3"][-1] / case["injected_m3"][-1]
        label = f"{STYLES[name]['label']}: {abs(share):.1%}"
        total.plot(days, leaked, **STYLES[name] | {"label": label})
    rate.set_ylabel("Solvent leaking (1000 m³ a day)")
    total.set_ylabel("Solvent leaked (1000 m³)")
    total.legend(title="Share of all solvent injected", loc="upper left")
    for ax in (rate, total):
        ax.set(xlabel="Time (days)", xmargin=0)
        ax.grid(alpha=0.3)
    return figure


def faults(cases: dict[str, Case]) -> Figure:
    """For each fault inside the reservoir, the plume in plan and the flux through its face."""
    cut = {name: case for name, case in cases.items() if len(case["fault"])}
    figure = Figure(figsize=(9, 0.8 + 2.6 * len(cut)), layout="constrained")
    if not cut:
        figure.text(0.5, 0.2, "No case with a fault has been solved.", ha="center")
        return figure
    axes = figure.subplots(len(cut), 2, width_ratios=(1, 4), squeeze=False)
    for (plan, face), (name, case) in zip(axes, cut.items(), strict=True):
        image = _plan(plan, case, case["plumes"][2])
        plan.set(title=f"Day {case['snapshot_days'][2]}", xlabel="$x$ (m)", ylabel="$y$ (m)")
        along, share = np.ptp(case["fault"], axis=(0, 1)).argmax(), case["share_of_bound"]
        corners = case["fault"][:, :, [along, 2]]
        flux = PolyCollection(corners, array=share, cmap="YlOrRd", clim=(0, 1), edgecolors="face")
        flux.set_linewidth(0.2)
        face.add_collection(flux)
        face.set(xlim=(0, case["size"][along]), ylim=(0, case["size"][2]), facecolor="0.75")
        face.set(xlabel=f"${'xy'[along]}$ (m)", ylabel="$z$ (m)")
        face.set_title(f"{name.capitalize()} fault on day {case['day'][-1]:.0f}; grey is sealed")
    figure.colorbar(image, ax=axes[:, 0], location="bottom", label="Concentration", aspect=8)
    figure.colorbar(flux, ax=axes[:, 1], location="bottom", label=r"Flux over $\beta$", aspect=32)
    return figure


def _plan(ax: Axes, case: Case, plume: np.ndarray) -> AxesImage:
    """Draw a plume from above, with the wells and the fault."""
    width, length, _ = case["size"]
    extent = (0, width, 0, length)
    image = ax.imshow(plume.T, origin="lower", extent=extent, cmap="Blues", clim=(0, 1))
    if len(case["fault"]):
        x, y, _ = case["fault"].reshape(-1, 3).T
        ends = ([x.min(), x.max()], [y.min(), y.max()])
        ax.plot(*ends, color=FAULT_COLOUR, lw=1.5 if case["inside"] else 3, clip_on=False, zorder=3)
    x, y = (np.array(list(WELLS.values())) * (width, length)).T
    ax.scatter(x, y, s=22, c="white", edgecolors="black", clip_on=False, zorder=4)
    return image


def _view(points: np.ndarray) -> np.ndarray:
    """Project as seen from above the corner x = y = 0."""
    return points @ np.array([[0.87, 0.36], [-0.72, 0.44], [0, 0.85 * STRETCH]])


def _outline(ax: Axes, size: np.ndarray) -> None:
    """Draw the visible edges of the box, their lengths, and the wells."""
    top = [(0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1), (0, 0, 1), (0, 0, 0)]
    bottom = [(1, 0, 1), (1, 0, 0), (0, 0, 0), (0, 1, 0), (0, 1, 1)]
    for path in (top, bottom):
        ax.plot(*_view(np.array(path) * size).T, color="0.2", lw=0.7)
    for name, place in WELLS.items():
        stem = _view(np.array([(*place, 1), (*place, 1.4)]) * size)
        ax.plot(*stem.T, color="black", lw=1.5, marker="v" if name == "I" else "^", markevery=[1])
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
        ax.annotate(name, stem[1], (0, 7), textcoords="offset points", ha="center", bbox=box)
    for axis, place, angle in ((0, (0.5, 0, -0.25), 22.5), (1, (0, 0.5, -0.25), -31.4)):
        label = f"${'xy'[axis]}$: {size[axis]:.0f} m"
        ax.text(*_view(np.array(place) * size), label, ha="center", va="center", rotation=angle)
    note = f"$z$: {size[2]:.0f} m,\nstretched {STRETCH} times"
    ax.text(0.02, 0.02, note, transform=ax.transAxes, fontsize="small")
    ax.margins(0.05, 0.1)
    ax.set_aspect("equal")
    ax.set_axis_off()
