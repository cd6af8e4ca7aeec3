"""The primal-dual gap of a solution, and the bounds that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.duality.continuous_boundary import (
    linear_mismatch,
    unbounded_excess,
)
from firedarcy.duality.outside import pressure_rounding
from firedarcy.duality.terms import SUM_ROUNDING, boundary_flux
from firedarcy.estimate.averaging import (
    conforming_pressure,
    require_averaging,
    vertex_velocity,
)
from firedarcy.estimate.caveats import lost_mass, pressure_conflict, varying_datum
from firedarcy.estimate.oscillation import Oscillation
from firedarcy.estimate.vertices import Vertices
from firedarcy.model import ProblemData
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, total


@dataclass(frozen=True, eq=False, repr=False)
class ErrorEstimate:
    """The error of a velocity u_h and a continuous pressure q, against the exact u and p.

    Energies have the units of a pressure times a flow rate. ``print`` gives a summary.

    Attributes:
        pressure: q, continuous and piecewise linear.
        darcy_gap: Part I of the gap, ½ ‖K^½ (grad q - b) + K^-½ u_h‖².
        boundary_gap: Part II, ∫ j(s) - g s + r g²/2 with s = q - p_ext and g = u_h·n. It is
            infinite if the pair is not admissible.
        indicators: A DG0 function with each cell's share of the gap and of the oscillation. It is
            always finite.
        energy_bounds: (D(u_h), I(q)), each moved outwards by an allowance for rounding. The exact
            energy lies between them.
        relative_error: A bound on ‖K^-½ (u_h - u)‖ / ‖K^-½ u‖. It is e / (‖K^-½ u_h‖ - e), with
            e² = 2 (gap + oscillation), and infinite if e is too large for that.
        oscillations: For each datum that may vary within a cell or facet, by name, an estimate of
            the energy that its means miss. It is NaN for a solution that was read from a file.
        caveats: One sentence for each reason why the bounds are not guaranteed.
    """

    pressure: fd.Function
    darcy_gap: float
    boundary_gap: float
    indicators: fd.Function
    energy_bounds: tuple[float, float]
    relative_error: float
    oscillations: Mapping[str, float]
    caveats: tuple[str, ...]
    _rounding: float  # the gap that the rounding of q alone may cause

    @property
    def gap(self) -> float:
        """I(q) - D(u_h). It is at least ½ ‖K^½ grad (q - p)‖² + ½ ‖K^-½ (u_h - u)‖²."""
        return self.darcy_gap + self.boundary_gap

    @property
    def oscillation(self) -> float:
        """The sum of ``oscillations``."""
        return math.fsum(self.oscillations.values())

    @property
    def guaranteed(self) -> bool:
        """Whether the pair is provably admissible on the meshed domain, so that the bounds hold."""
        return not self.caveats

    def __repr__(self) -> str:
        return f"<ErrorEstimate with gap {self.gap:.3e}, guaranteed={self.guaranteed}>"

    def __str__(self) -> str:
        oscillation = f", data oscillation {self.oscillation:.3e}" if self.oscillations else ""
        lower, upper = self.energy_bounds
        return (
            f"Gap {self.gap:.3e}{oscillation}, energy in [{lower:.9g}, {upper:.9g}], relative "
            f"error of the velocity at most {self.relative_error:.3g}. "
            + " ".join(["Not guaranteed.", *self.caveats] if self.caveats else ["Guaranteed."])
        )


@PETSc.Log.EventDecorator("firedarcy estimate")
def estimate_error(solution: DarcySolution, *, averaging: str = "relaxed") -> ErrorEstimate:
    """Bound the error of a solution by the primal-dual gap, with no unknown constant. Collective.

    Args:
        solution: The solution. Its own copy of the data is used.
        averaging: How the continuous pressure is made. ``"plain"`` takes the mean of the
            Crouzeix-Raviart values at each vertex, as Antil, Kirk and Pérez do. ``"relaxed"``
            weights them by the conductivity and then lowers the gap by a few Jacobi sweeps. Both
            are clipped to the outside pressure where a bound is infinite.
    """
    data = data_of(solution)
    require_averaging(averaging)
    geometry, comm = data.geometry, data.geometry.comm
    rates, pressures = (
        geometry.cell_rates(solution.velocity),
        geometry.facet_values(solution.pressure),
    )
    if anywhere(comm, ~np.isfinite(rates + pressures)):
        raise InvalidProblemError("The solution's velocity or pressure is not finite.")
    velocity = geometry.mean_velocity(rates)
    flux = _boundary_flux(data, rates)

    vertices = Vertices(geometry)
    nodal = conforming_pressure(data, vertices, pressures, velocity, flux, averaging)
    corners = nodal[vertices.of_cells]
    spreading = _spreading_energy(data, rates)
    darcy = data.dissipation(velocity - vertex_velocity(data, corners)) + spreading
    excess = nodal[vertices.of_boundary] - data.corner_pressure
    boundary = linear_mismatch(data.law, excess, flux) * geometry.boundary.areas
    darcy_gap, boundary_gap = total(comm, darcy), total(comm, boundary)

    oscillation = Oscillation(data, velocity, flux)
    shares = dict(oscillation.of_cells)
    conflict = pressure_conflict(data, vertices, oscillation.pressure_deviation)
    conductances = geometry.conductances(data.conductivity)
    indicators = darcy + geometry.add_to_cells(boundary)
    # Where q cannot meet p_ext, the energy of a correction within the cell stands in for part II.
    misfit = (unbounded_excess(data.law, excess) ** 2).mean(axis=1)
    correction = geometry.add_to_cells(geometry.on_boundary(conductances) * misfit / 2)
    if conflict:
        indicators += correction
    elif (share := shares.get("pressure")) is not None:
        shares["pressure"] = share + correction
    indicators += sum(share for share in shares.values() if share is not None)
    oscillations = {
        name: math.nan if share is None else total(comm, share) for name, share in shares.items()
    }

    rounding = SUM_ROUNDING * np.abs(corners).max(axis=1, keepdims=True)
    imbalance = lost_mass(data, rates, flux, conductances * rounding)
    dissipation = total(comm, data.dissipation(velocity) + spreading)
    lower, allowance = _dual_energy(data, rates, velocity, flux, corners, dissipation)
    if conflict or imbalance:
        boundary_gap = math.inf
    gap = darcy_gap + boundary_gap
    error = math.sqrt(gap + sum(oscillations.values()))
    norm = math.sqrt(dissipation) - error
    return ErrorEstimate(
        pressure=vertices.function(nodal, "conforming pressure"),
        darcy_gap=darcy_gap,
        boundary_gap=boundary_gap,
        indicators=geometry.cell_function(indicators, "error indicators"),
        energy_bounds=(-math.inf if imbalance else lower - allowance, lower + gap + allowance),
        relative_error=0.0 if error == 0 else error / norm if norm > 0 else math.inf,
        oscillations=oscillations,
        caveats=(*filter(None, [imbalance, conflict]), *map(varying_datum, oscillations)),
        _rounding=total(comm, conductances * (rounding / 64) ** 2),
    )


def _boundary_flux(data: ProblemData, rates: np.ndarray) -> np.ndarray:
    """u·n within the bounds, and exactly on a bound that it misses by the division's rounding."""
    flux = data.law.clip(boundary_flux(data, rates))
    for bound in (data.law.lower, data.law.upper):
        flux = np.where(np.abs(flux - bound) <= 1e-15 * np.abs(flux), bound, flux)
    return flux


def _spreading_energy(data: ProblemData, rates: np.ndarray) -> np.ndarray:
    """½ ‖K^-½ w‖² on each cell, where w = (div v / d) (x - centroid) is v less its mean."""
    geometry, d = data.geometry, data.geometry.dimension
    offsets = geometry.facet_offsets()
    moment = sum(data.dissipation(offsets[:, i]) for i in range(d + 1)) / ((d + 1) * (d + 2))
    return (rates.sum(axis=1) / geometry.volumes) ** 2 * moment


def _dual_energy(
    data: ProblemData,
    rates: np.ndarray,
    velocity: np.ndarray,
    flux: np.ndarray,
    corners: np.ndarray,
    dissipation: float,
) -> tuple[float, float]:
    """D(v) + (div v - f, q), and an allowance for its rounding.

    A solver conserves mass only to its precision. D(v) alone is then off by that residual times
    the pressure, whose level may be far above its range; with the second term, only by the residual
    times the error of q. The same holds for a flux that rounding has put beyond its bound.
    """
    geometry, law, comm = data.geometry, data.law, data.geometry.comm
    outward, level = flux * geometry.boundary.areas, corners.mean(axis=1)
    on_facets = level[geometry.boundary.cells]
    on_facets = on_facets + (on_facets - geometry.on_boundary(corners)) / geometry.dimension
    terms = [
        -data.corner_pressure.mean(axis=1) * outward,
        -law.resistance * flux * outward / 2,
        (outward - geometry.on_boundary(rates)) * on_facets,
        (rates.sum(axis=1) - data.source_rates) * level,
    ]
    if data.body_force is not None:
        terms.append(data.body_force * velocity * geometry.volumes[:, None])
    energy = sum(total(comm, term) for term in terms) - dissipation
    sizes = [*terms, outward * on_facets, data.source_rates * level]
    allowance = SUM_ROUNDING * (dissipation + sum(total(comm, np.abs(size)) for size in sizes))
    # Each cell's residual has its own rounding, and these add up like a random walk.
    noise = total(comm, (np.abs(rates).sum(axis=1) * level) ** 2)
    allowance += SUM_ROUNDING * math.sqrt(noise) + total(
        comm, np.abs(outward) * pressure_rounding(data)
    )
    return energy, float(allowance)
