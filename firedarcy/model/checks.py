"""Refusals of data that define no problem, or one without a solution. All are collective."""

from collections.abc import Callable

import numpy as np

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.names import regions_at
from firedarcy.model.data import ProblemData
from firedarcy.support.errors import InfeasibleProblemError, InvalidProblemError
from firedarcy.support.parallel import count, first_example

BALANCE_TOLERANCE = 1e-10  # the shortfall that counts as rounding, relative to the rates involved
SYMMETRY_TOLERANCE = 1e-12  # relative to the trace


def refuse_values(
    geometry: Geometry,
    wrong: np.ndarray,
    values: np.ndarray,
    fault: str,
    *,
    on_boundary: bool = False,
) -> None:
    """Raise if any cell, or any boundary facet, is ``wrong``, with the place and value of one."""
    if number := count(geometry.comm, wrong):
        if on_boundary:
            places, extent = geometry.boundary.midpoints, f"on {number} facets"
        else:
            regions = ", ".join(regions_at(geometry.mesh, wrong))
            places = geometry.centroids
            extent = f"in {number} cells" + (f" of region {regions}" if regions else "")
        example = first_example(
            geometry.comm, wrong, lambda i: f"{values[i].tolist()} at {place(places[i])}"
        )
        raise InvalidProblemError(f"{fault} {extent}: it is {example}.")


def require_finite(geometry: Geometry, values: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity in a cell datum."""
    finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    refuse_values(geometry, ~finite, values, f"The {name} is NaN or infinite")


def positive_definite(geometry: Geometry, values: np.ndarray, name: str) -> np.ndarray:
    """Refuse a cell datum unless it is positive, or symmetric positive definite, and return it.

    A tensor comes back symmetric to the last digit.
    """
    require_finite(geometry, values, name)
    if values.ndim == 1:
        refuse_values(geometry, values <= 0, values, f"The {name} is not positive (definite)")
        return values
    transposed = values.transpose(0, 2, 1)
    size = np.abs(np.einsum("ckk->c", values))
    skew = np.abs(values - transposed).max(axis=(1, 2)) > SYMMETRY_TOLERANCE * size
    refuse_values(geometry, skew, values, f"The {name} is not symmetric")
    indefinite = np.zeros(len(values), bool)
    rest = values
    with np.errstate(divide="ignore", invalid="ignore"):
        while rest.shape[1]:  # elimination: all pivots are positive if and only if it is definite
            indefinite |= ~(rest[:, 0, 0] > 0)
            rest = rest[:, 1:, 1:] - rest[:, 1:, :1] / rest[:, :1, :1] * rest[:, :1, 1:]
    refuse_values(geometry, indefinite, values, f"The {name} is not positive definite")
    return np.asfortranarray((values + transposed) / 2)


def require_law(data: ProblemData) -> None:
    """Refuse boundary data that are NaN, out of order, or infinite where they must not be."""
    law = data.law

    def bounds(i: int) -> str:
        return f"lower = {law.lower[i]:.9g} and upper = {law.upper[i]:.9g}"

    def pressure(i: int) -> str:
        return f"pressure = {law.pressure[i]:.9g}"

    def resistance(i: int) -> str:
        return f"resistance = {law.resistance[i]:.9g}"

    endless = (law.lower == np.inf) | (law.upper == -np.inf)
    for wrong, fault, numbers in (
        (np.isnan(law.lower) | np.isnan(law.upper), "The flux or a bound on it is NaN", bounds),
        (law.lower > law.upper, "The lower bound is above the upper bound", bounds),
        (endless, "The flux is required to be infinite", bounds),
        (~np.isfinite(law.pressure), "The pressure is NaN or infinite", pressure),
        (~np.isfinite(law.resistance), "The resistance is NaN or infinite", resistance),
        (law.resistance < 0, "The resistance is negative", resistance),
    ):
        _refuse_law(data, wrong, fault, numbers)


def spare_capacity(data: ProblemData) -> tuple[np.ndarray, np.ndarray]:
    """By how much each piece's lower and upper bounds exceed its needs, relative to its rates."""
    pieces, rates = data.geometry.pieces, data.source_rates
    net, gross = (pieces.total(values, pieces.of_cells) for values in (rates, np.abs(rates)))
    spare = []
    for sign, bound in ((-1, data.law.lower), (1, data.law.upper)):
        limit = bound * data.geometry.boundary.areas
        size = gross + pieces.total(np.where(np.isinf(limit), 0, np.abs(limit)), pieces.of_boundary)
        spare.append(
            sign * (pieces.total(limit, pieces.of_boundary) - net) / np.where(size, size, 1)
        )
    return spare[0], spare[1]


def infeasibility(data: ProblemData) -> InfeasibleProblemError | None:
    """The error to raise if the bounds of some piece of the mesh cannot carry its sources."""
    geometry, pieces = data.geometry, data.geometry.pieces
    below, above = spare_capacity(data)
    piece = int(np.argmin(np.minimum(below, above)))
    if min(below[piece], above[piece]) >= -BALANCE_TOLERANCE:
        return None
    surplus = above[piece] < below[piece]
    bound = data.law.upper if surplus else data.law.lower
    net = pieces.total(data.source_rates, pieces.of_cells)[piece]
    capacity = pieces.total(bound * geometry.boundary.areas, pieces.of_boundary)[piece]
    where = ""
    if pieces.count > 1:
        inside = pieces.of_cells == piece
        point = first_example(geometry.comm, inside, lambda cell: place(geometry.centroids[cell]))
        where = f" in the piece of the mesh around {point}, one of {pieces.count} that are apart"
    advice = "Raise an upper bound" if surplus else "Lower a lower bound"
    inexact = sorted({v.name for v in data.variations} & {"source", "lower", "upper"})
    return InfeasibleProblemError(
        f"The flux bounds cannot carry the sources{where}: the net source is {net:.9g}, but the "
        f"boundary's capacity is a net outflow of {'at most' if surplus else 'at least'} "
        f"{capacity:.9g}, a shortfall of {abs(net - capacity):.9g}. {advice}, balance the sources, "
        "or give part of the boundary a pressure."
        + (f" Quadrature gave the means of: {', '.join(inexact)}." if inexact else "")
    )


def _refuse_law(
    data: ProblemData, wrong: np.ndarray, fault: str, numbers: Callable[[int], str]
) -> None:
    geometry = data.geometry
    if number := count(geometry.comm, wrong):
        example = first_example(
            geometry.comm,
            wrong,
            lambda i: (
                f"on boundary {data.boundary_names[data.parts[i]]!r} at "
                f"{place(geometry.boundary.midpoints[i])}, {numbers(i)}"
            ),
        )
        raise InvalidProblemError(f"{fault} on {number} facets: {example}.")
