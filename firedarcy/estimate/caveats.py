"""The reasons why a gap may be no proof, each as a sentence for the user. All are collective."""

import numpy as np

from firedarcy.duality.outside import pressure_rounding
from firedarcy.duality.terms import SUM_ROUNDING
from firedarcy.estimate.averaging import pressure_limits
from firedarcy.estimate.vertices import Vertices
from firedarcy.mesh import place
from firedarcy.model import ProblemData
from firedarcy.model.law import LAW_DATA
from firedarcy.support.parallel import anywhere, first_example, total

# The share of the flow that all cells together may fail to conserve, beyond rounding.
_CONSERVATION = 1e-8
# At a vertex, a projection misses a continuous pressure by up to about this many deviations.
_DEVIATIONS = 20


def lost_mass(data: ProblemData, rates: np.ndarray, flux: np.ndarray, noise: np.ndarray) -> str:
    """Why the velocity is not admissible; "" if it is."""
    geometry, comm = data.geometry, data.geometry.comm
    outward = geometry.on_boundary(rates)
    flow = total(comm, np.abs(outward)) + total(comm, np.abs(data.source_rates))
    lost = np.abs(rates.sum(axis=1) - data.source_rates)
    lost += geometry.add_to_cells(np.abs(outward - flux * geometry.boundary.areas))
    missing = total(comm, np.maximum(lost - SUM_ROUNDING * np.abs(rates).sum(axis=1), 0))
    # In a fluid at rest every rate is rounding, and there is no flow to compare with.
    if missing <= _CONSERVATION * flow or not anywhere(
        comm, np.abs(rates).sum(axis=1) + lost > noise.sum(axis=1)
    ):
        return ""
    return (
        f"The velocity misses the source or breaks a flux bound by a total rate of {missing:.3g}, "
        f"in a flow of {flow / 2:.3g}."
    )


def pressure_conflict(data: ProblemData, vertices: Vertices, deviation: np.ndarray) -> str:
    """Where no continuous pressure has a finite energy; "" if there is no such vertex."""
    geometry = data.geometry
    slack = pressure_rounding(data) + _DEVIATIONS * deviation
    floor, ceiling = pressure_limits(data, vertices, slack)
    wrong = (floor > ceiling)[vertices.of_boundary]
    if not anywhere(geometry.comm, wrong):
        return ""
    floor, ceiling = pressure_limits(data, vertices)

    def describe(index: int) -> str:
        vertex, cell = vertices.of_boundary.flat[index], index // geometry.dimension
        cell = geometry.boundary.cells[cell]
        point = geometry.corners()[cell, np.argmax(vertices.of_cells[cell] == vertex)]
        least, most = floor[vertex], ceiling[vertex]
        return f"{place(point)}, where it must be at least {least:.15g} and at most {most:.15g}"

    example = first_example(geometry.comm, wrong.ravel(), describe)
    return f"The boundary conditions ask for a jump of the pressure at {example}."


def varying_datum(name: str) -> str:
    """That a datum may differ from its means."""
    words = {
        "lower": "lower flux bound",
        "upper": "upper flux bound",
        "pressure": "outside pressure",
    }
    shape = "linear" if name == "pressure" else "constant"
    piece = "facet" if name in LAW_DATA else "cell"
    return f"The {words.get(name, name.replace('_', ' '))} is not provably {shape} on each {piece}."
