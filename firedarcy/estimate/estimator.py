"""The primal-dual gap of a solution, and the bounds that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedarcy.duality.kinks import unbounded_excess
from firedarcy.estimate import bernstein
from firedarcy.estimate.caveats import narrow_wells, pressure_jump, varying_datum
from firedarcy.estimate.mismatch import without_rounding
from firedarcy.estimate.pair import Pair
from firedarcy.estimate.pressure import require_reconstruction
from firedarcy.estimate.rock import widened
from firedarcy.estimate.unknowns import as_function
from firedarcy.mesh.simplices import times
from firedarcy.model.faults import left_out
from firedarcy.solution import DarcySolution
from firedarcy.support.parallel import largest, total
from firedarcy.support.tolerances import SUM_ROUNDING


@dataclass(frozen=True, eq=False, repr=False)
class ErrorEstimate:
    """The error of a velocity u_h and a continuous pressure q, against the exact u and p.

    Energies have the units of a pressure times a flow rate. ``print`` gives a summary.

    Attributes:
        pressure: q, piecewise linear or quadratic, and continuous except across interfaces.
        darcy_gap: Part I of the gap, ½ ‖K^½ (grad q - b) + K^-½ u_h‖².
        boundary_gap: Part II, ∫ j(s) - g s + r g²/2 over the boundary and all other places
            that have a law. It is infinite if the pair is not admissible.
        indicators: A DG0 function with each cell's share of the gap and of the oscillation. It is
            always finite.
        energy_bounds: (D(u_h), I(q)), each moved outwards by an allowance for rounding and for the
            oscillation. The exact energy lies between them.
        relative_error: A bound on ‖K^-½ (u_h - u)‖ / ‖K^-½ u‖. It is infinite if the gap is so
            large that u might be zero.
        oscillations: For each datum that may vary within a cell or facet, by name, the energy
            that its means miss. It is NaN for a solution that was read from a file.
        caveats: One sentence for each reason why the bounds are not guaranteed.
        rate_bounds: In ``adapt(..., rate=key)``, the interval that holds that rate; else None. The
            ``indicators`` are then each cell's share of its width, and q is quadratic. Where that
            interval is proved but the bounds on the energy are not, those are infinite.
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
    rate_bounds: tuple[float, float] | None = None

    @property
    def gap(self) -> float:
        """I(q) - D(u_h), with the means of the data.

        If they have no oscillation, it is at least ½ ‖K^½ grad (q - p)‖² + ½ ‖K^-½ (u_h - u)‖².
        """
        return self.darcy_gap + self.boundary_gap

    @property
    def oscillation(self) -> float:
        """The sum of ``oscillations``."""
        return math.fsum(self.oscillations.values())

    @property
    def guaranteed(self) -> bool:
        """Whether every bound that it holds is proved, for the meshed domain."""
        return not self.caveats

    def __repr__(self) -> str:
        return f"<ErrorEstimate with gap {self.gap:.3e}, guaranteed={self.guaranteed}>"

    def __str__(self) -> str:
        oscillation = f", data oscillation {self.oscillation:.3e}" if self.oscillations else ""
        lower, upper = self.energy_bounds
        parts = ["Rate in [{:.9g}, {:.9g}].".format(*self.rate_bounds)] if self.rate_bounds else []
        if not parts or math.isfinite(self.gap):
            parts.append(
                f"Gap {self.gap:.3e}{oscillation}, energy in [{lower:.9g}, {upper:.9g}], relative "
                f"error of the velocity at most {self.relative_error:.3g}."
            )
        return " ".join(
            [*parts, "Not guaranteed." if self.caveats else "Guaranteed.", *self.caveats]
        )


@PETSc.Log.EventDecorator("firedarcy estimate")
def estimate_error(
    solution: DarcySolution, *, averaging: str = "relaxed", degree: int = 1
) -> ErrorEstimate:
    """Bound the error of a solution by the primal-dual gap, with no unknown constant. Collective.

    Args:
        solution: The solution. Its own copy of the data is used.
        averaging: How the continuous pressure is made. ``"relaxed"`` minimises the gap. ``"plain"``
            takes the mean of the Crouzeix-Raviart values at each vertex, as Antil, Kirk and Pérez
            do, clipped to the outside pressure where a bound is infinite.
        degree: The degree of that pressure. With 2, the gap is little more than the error of the
            velocity, and costs several times as much.
    """
    require_reconstruction(averaging, degree)
    with Pair(solution, degree, minimise=averaging == "relaxed") as pair:
        return estimate_of(pair)


def _wetness(pair: Pair) -> np.ndarray | float:
    """Each cell's saturated fraction over the greatest; 1 without a water table. Collective.

    A gap divides by the conductivity, which vanishes where cells fall dry. With this weight it
    measures the error of the flow, and dry ground does not draw all the refinement.
    """
    if not pair.data.water_table:
        return 1.0
    fractions = pair.solution.saturated_fraction.dat.data_ro
    return fractions / (largest(pair.data.geometry.comm, fractions) or 1)


def estimate_of(pair: Pair) -> ErrorEstimate:
    """The gap of a pair, with what the oscillation adds to it. Collective."""
    data, oscillation, sheets = pair.data, pair.oscillation, pair.sheets
    geometry, comm, corners = data.geometry, data.geometry.comm, data.geometry.dimension + 1
    pressure, excess = pair.space.nodes.take(pair.pressure), pair.excess
    darcy, of_laws = pair.gaps(pair.pressure)
    wet = _wetness(pair)
    darcy *= wet
    indicators, energy = darcy + of_laws, pair.rock.dissipation(pair.velocity)

    source, correction = wet * oscillation.of_source(0), wet * oscillation.correction(0)
    contact, driven = oscillation.contact(), pair.rock.darcy_velocity(pressure)
    # Where both the permeability and the viscosity vary, the first stands for their quotient.
    of_rock = {
        name: np.maximum(oscillation.rock.mismatch(pair.velocity, driven) - darcy, 0)
        for name in sorted(oscillation.names & {"permeability", "viscosity"})[:1]
    }
    proved = total(comm, widened(indicators + sum(of_rock.values()), correction) + contact)
    guesses, caveats = oscillation.estimates(excess), dict(oscillation.caveats)
    guesses = {name: wet * values for name, values in guesses.items()}
    if missing := left_out(geometry, data.terms):
        caveats["interfaces"] = missing
    if narrow := narrow_wells(data.wells):
        caveats["wells"] = narrow
    if geometry.folded:
        caveats["mesh"] = "Some cells of the mesh are inside out."
    if data.interval:
        caveats["storage"] = "The gap is that of one time step, without the error of its start."
    if data.water_table:
        caveats["water_table"] = "The gap leaves out the error of the water table's height."
    conflict = pressure_jump(geometry, sheets, excess, oscillation.slack)
    if conflict:
        indicators += _misfit(pair)
        conflict = f"The conditions ask for a jump of the pressure {conflict}."
    elif oscillation.slack and pressure_jump(geometry, sheets, excess):
        guesses["pressure"] = guesses.get("pressure", 0) + _misfit(pair)
        caveats.setdefault("pressure", varying_datum("pressure", "facet"))
    shares = {"source": source, "pressure": np.maximum(correction - source, 0) + contact} | of_rock
    shares = {n: shares.get(n, 0 * source) + guesses.get(n, 0) for n in sorted(oscillation.names)}
    indicators += sum(shares.values())
    unknown = math.nan if oscillation.unknown else 0.0

    rounding = SUM_ROUNDING * np.abs(pressure).max(axis=1, keepdims=True)
    conductances = geometry.conductances(data.conductivity)
    imbalance = pair.lost_mass((conductances * rounding).sum(axis=1))
    failed = math.inf if conflict or imbalance else 0.0
    lower, allowance = _dual_energy(pair, total(comm, energy))
    error = math.sqrt(proved + sum(total(comm, part) for part in guesses.values()) + failed)
    error += math.sqrt(total(comm, source)) + unknown
    norm = math.sqrt(total(comm, energy / oscillation.rock.greatest)) - error
    if not oscillation.names:
        # The exact velocity also lies in a ball around the mean of the two computed ones.
        centre = bernstein.difference(pair.velocity, -driven, corners) / 2
        radius = math.sqrt(max(error**2 / 2 - total(comm, darcy) / 4, 0))
        norm = max(norm, math.sqrt(total(comm, pair.rock.dissipation(centre))) - radius)
    return ErrorEstimate(
        pressure=as_function(geometry, pressure, pair.space.jumps, "conforming pressure"),
        darcy_gap=total(comm, darcy),
        boundary_gap=total(comm, of_laws) + failed,
        indicators=geometry.cell_function(indicators, "error indicators"),
        energy_bounds=(
            -math.inf if imbalance else lower - allowance,
            lower + proved + failed + allowance,
        ),
        relative_error=0.0 if error == 0 else error / norm if norm > 0 else math.inf,
        oscillations={
            name: math.nan if name in oscillation.unknown else total(comm, share)
            for name, share in shares.items()
        },
        caveats=(*filter(None, [imbalance, conflict]), *caveats.values()),
        _rounding=total(comm, conductances * (rounding / 64) ** 2),
    )


def _misfit(pair: Pair) -> np.ndarray:
    """Where q cannot meet p_ext, the energy of a correction in the cell stands in for part II."""
    geometry = pair.data.geometry
    squares = sum(
        sheet.to_cells(
            geometry, unbounded_excess(sheet.law, without_rounding(sheet, s)).max(1) ** 2
        )
        for sheet, s in zip(pair.sheets, pair.excess, strict=True)
    )
    return squares * geometry.conductances(pair.data.conductivity).mean(axis=1) / 4


def _dual_energy(pair: Pair, dissipated: float) -> tuple[float, float]:
    """D(v) + (div v + e - f, q), and an allowance for its rounding and for the oscillation.

    A solver conserves mass only to its precision. D(v) alone is then off by that residual times
    the pressure, whose level may be far above its range; with the second term, only by the residual
    times the error of q. The same holds for a flux that rounding has put beyond its bound.
    """
    data, geometry, comm = pair.data, pair.data.geometry, pair.data.geometry.comm
    pressure = pair.space.nodes.take(pair.pressure)
    level, (in_cells, on_facets) = pressure.mean(axis=1), pair.residuals()
    terms = [in_cells * level, -on_facets * pair.space.facet_means(pressure)]
    sizes, allowance = [data.source_rates * level], pair.oscillation.work()
    for sheet, excess in zip(pair.sheets, pair.excess, strict=True):
        rates, outside = sheet.flux * sheet.sizes, sheet.outside.mean(axis=1)
        terms += [-outside * rates, -sheet.law.resistance * sheet.flux * rates / 2]
        sizes.append(rates * (outside + excess.mean(axis=1)))
        allowance += total(comm, np.abs(rates) * sheet.rounding)
    rock, falling = pair.oscillation.rock, np.zeros((len(level), 1, geometry.dimension))
    if data.body_force is not None:
        terms.append(data.body_force * pair.velocity.mean(axis=1) * geometry.volumes[:, None])
        falling = times(data.conductivity, data.body_force)[:, None]
    energy = sum(total(comm, term) for term in terms) - dissipated

    size = dissipated + sum(total(comm, np.abs(part)) for part in (*terms, *sizes))
    # Each cell's residual has its own rounding, and these add up like a random walk.
    noise = total(comm, (np.abs(pair.rates).sum(axis=1) * level) ** 2)
    allowance += SUM_ROUNDING * (size + math.sqrt(noise))
    if pair.oscillation.names:
        allowance += total(comm, rock.doubt(pair.velocity))
    if "source" in pair.oscillation.names:
        source = pair.oscillation.of_source(0)
        allowance += total(
            comm, source + 2 * np.sqrt(source * rock.mismatch(pair.velocity, falling))
        )
        allowance += pair.oscillation.doubt * largest(comm, np.abs(level))
    return energy, float(allowance)
