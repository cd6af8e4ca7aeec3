"""The reasons why a gap may be no proof, each as a sentence for the user. All are collective."""

from collections.abc import Iterable

import numpy as np

from firedarcy.duality.kinks import unbounded_excess
from firedarcy.duality.sheets import Sheet
from firedarcy.estimate import bernstein
from firedarcy.mesh import Geometry, place
from firedarcy.mesh.simplices import facet_corners
from firedarcy.model.sites import WellData
from firedarcy.support.parallel import anywhere, first_example, total
from firedarcy.support.tolerances import SUM_ROUNDING

# The share of the flow that all cells together may fail to conserve, beyond rounding.
CONSERVATION = 1e-8
_NAMED = 5  # wells in one sentence


def lost_mass(
    geometry: Geometry, flow: float, rates: np.ndarray, lost: np.ndarray, noise: np.ndarray
) -> str:
    """Why a velocity with these rates, which loses so much in each cell, is not admissible."""
    sizes = np.abs(rates).sum(axis=1)
    missing = total(geometry.comm, np.maximum(lost - SUM_ROUNDING * sizes, 0))
    # In a fluid at rest every rate is rounding, and there is no flow to compare with.
    if missing <= CONSERVATION * flow or not anywhere(geometry.comm, sizes + lost > noise):
        return ""
    return (
        f"The velocity misses the source or breaks a flux bound by a total rate of {missing:.3g}, "
        f"in a flow of {flow / 2:.3g}."
    )


def pressure_jump(
    geometry: Geometry, sheets: list[Sheet], excess: list[np.ndarray], slack: float = 0.0
) -> str:
    """The size and place of a jump, if even the nearest pressure drives an infinite flux."""
    for sheet, values in zip(sheets, excess, strict=True):
        beyond = unbounded_excess(sheet.law, values)
        wrong = beyond > 2 * sheet.rounding[:, None] + slack

        def describe(index: int, sheet: Sheet = sheet, beyond: np.ndarray = beyond) -> str:
            row, node = np.unravel_index(index, beyond.shape)
            corners = geometry.corners(sheet.cells[[row]])[0]
            if sheet.slots is not None:
                corners = corners[facet_corners(sheet.slots[[row]], geometry.dimension)[0]]
            ends = bernstein.nodes(len(corners), bernstein.degree_of(beyond, len(corners)))[node]
            return f"by {beyond[row, node]:.6g} at {place(corners[list(ends)].mean(axis=0))}"

        if example := first_example(geometry.comm, wrong.ravel(), describe):
            return example
    return ""


def narrow_wells(wells: Iterable[WellData]) -> str:
    """Which of these wells may not fill their cells; "" if none."""
    names = [repr(well.name) for well in wells if not well.fills]
    if not names:
        return ""
    if len(names) == 1:
        return f"Well {names[0]} does not fill whole cells."
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return f"Wells {', '.join(names[:_NAMED])}{more} do not fill whole cells."


def varying_datum(name: str, piece: str) -> str:
    """That a datum may differ from the numbers that stand for it on each cell or facet."""
    if name == "source":
        return "The source is not provably smooth, or the cells are too large to integrate it."
    if name in ("permeability", "viscosity"):
        return f"The {name} is not provably positive and finite within each cell."
    if name == "pressure":
        return f"The outside pressure is not provably linear on each {piece} that it holds."
    words = {"lower": "lower flux bound", "upper": "upper flux bound"}
    return (
        f"The {words.get(name, name.replace('_', ' '))} is not provably constant on each {piece}."
    )
