"""Refusals of cell data that define no problem. All are collective."""

import numpy as np

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.names import regions_at
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import count, first_example
from firedarcy.support.tolerances import SYMMETRY_TOLERANCE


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
