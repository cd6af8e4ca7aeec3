"""A problem as the solvers see it: in rates through facets, with a scale for each piece."""

from dataclasses import dataclass, replace

import numpy as np

from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData
from firedarcy.model.checks import spare_capacity
from firedarcy.model.law import BoundaryLaw
from firedarcy.solvers.stiffness import Stiffness
from firedarcy.support.parallel import anywhere

LOWER, FREE, UPPER = -1, 0, 1  # the states of a boundary facet; a fixed flux counts as LOWER
_NO_SPARE = 1e-13  # relative spare capacity that counts as none


@dataclass(frozen=True, eq=False)
class Scales:
    """For each piece of the mesh, the rate through it and the size of its pressures."""

    throughput: np.ndarray
    pressure: np.ndarray


class ScaledProblem:
    """The data in the form that makes every Newton step regular and independent of units.

    Pressures are measured from a reference for each piece of the mesh. A piece that is closed, or
    whose sources take all its capacity, has all its boundary rates fixed but for one facet's, which
    is held at the reference pressure. Mass balance then gives that facet its rate.

    Attributes:
        law: The boundary law for rates, with those changes.
        conductance: That of each boundary facet.
    """

    def __init__(self, data: ProblemData, stiffness: Stiffness) -> None:
        self.data, self.stiffness = data, stiffness
        self.geometry = geometry = data.geometry
        self.pieces = pieces = geometry.pieces
        self.conductance = stiffness.conductance[geometry.boundary.facets]
        law, anchors = self._anchored(data.law.in_rates(geometry.boundary.areas))
        self.reference = self._typical(law.pressure, law)
        outside = law.pressure - self.reference[pieces.of_boundary]
        self.law = replace(law, pressure=np.where(anchors | law.fixed, 0, outside))

        self.source_rates = data.source_rates
        self._source_size = pieces.total(np.abs(self.source_rates), pieces.of_cells)
        self._own_rates = self.source_rates[:, None] / (geometry.dimension + 1)
        if data.body_force is not None:
            drift = times(data.conductivity, data.body_force)
            self._own_rates = self._own_rates + np.einsum("cik,ck->ci", geometry.normals, drift)
        drive = (np.abs(self._own_rates) / stiffness.cell_conductance).max(axis=1)
        self._drive = pieces.largest(drive, pieces.of_cells)

    def rates(self, pressure: np.ndarray) -> np.ndarray:
        """The outward rates of each cell that obey Darcy's law and balance its source."""
        rates = self.stiffness.rates(pressure)
        rates += self._own_rates
        return self.balanced(rates)

    def balanced(self, rates: np.ndarray) -> np.ndarray:
        """The same array, without the rounding error in each cell's mass balance."""
        rates[:, 0] = self.source_rates - rates[:, 1:].sum(axis=1)
        return rates

    def held_rates(self, state: np.ndarray) -> np.ndarray:
        """The rate of each facet that is on a bound; zero on the free ones."""
        return np.select([state == LOWER, state == UPPER], [self.law.lower, self.law.upper])

    def throughput(self, outflow: np.ndarray) -> np.ndarray:
        """The rate into each piece, given the boundary rates."""
        return (self._source_size + self.pieces.total(np.abs(outflow), self.pieces.of_boundary)) / 2

    def scales(self, pressure: np.ndarray, rates: np.ndarray, outflow: np.ndarray) -> Scales:
        """The scales of an iterate."""
        pieces = self.pieces
        throughput = self.throughput(outflow)
        if self.data.body_force is not None:  # which can stir a closed piece
            stirred = pieces.largest(np.abs(rates).max(axis=1), pieces.of_cells)
            throughput = np.maximum(throughput, stirred)
        return Scales(throughput, self._drive + pieces.largest(np.abs(pressure), pieces.of_facets))

    def feasible_state(self, state: np.ndarray) -> np.ndarray:
        """A guess of the state, changed so that its Newton step exists."""
        state = np.where(np.isinf(self.held_rates(state)), FREE, state)
        state = np.where(self.law.fixed, LOWER, state)
        state[self.without_free(state)[self.pieces.of_boundary] & ~self.law.fixed] = FREE
        return state.astype(np.int8)

    def without_free(self, state: np.ndarray) -> np.ndarray:
        """Which pieces have no free facet, so that their Newton step is singular."""
        return self.pieces.total(state == FREE, self.pieces.of_boundary) == 0

    def resting_pressure(self) -> np.ndarray:
        """A first guess: hydrostatic for the mean body force, at the level of the boundary."""
        geometry, pieces, force = self.geometry, self.pieces, self.data.body_force
        if force is None:
            return np.zeros(len(geometry.facet_numbers))

        def mean(vectors: np.ndarray) -> np.ndarray:
            sums = [pieces.total(geometry.volumes * v, pieces.of_cells) for v in vectors.T]
            return (sums / pieces.total(geometry.volumes, pieces.of_cells)).T[pieces.of_cells]

        position = (
            geometry.facet_offsets() + (geometry.centroids - mean(geometry.centroids))[:, None]
        )
        pressure = self.stiffness.average(np.einsum("cik,ck->ci", position, mean(force)))
        pressure += pieces.spread(self.reference, pieces.of_facets)
        return self.levelled(pressure, self.feasible_state(np.zeros(len(self.conductance))))

    def levelled(self, pressure: np.ndarray, state: np.ndarray) -> np.ndarray:
        """A guess of the pressures, moved by a constant to fit the free facets of each piece."""
        law, pieces, piece = self.law, self.pieces, self.pieces.of_boundary
        pressure = pressure - pieces.spread(self.reference, pieces.of_facets)
        sharp = (state == FREE) & (law.resistance == 0)
        weights = np.where(sharp, self.conductance, 0)
        misfit = law.pressure - pressure[self.geometry.boundary.facets]
        weight = pieces.total(weights, piece)
        shift = pieces.total(weights * misfit, piece) / np.where(weight > 0, weight, 1)
        return pressure + pieces.spread(shift, pieces.of_facets)

    def _anchored(self, law: BoundaryLaw) -> tuple[BoundaryLaw, np.ndarray]:
        pieces, piece = self.pieces, self.pieces.of_boundary
        all_lower, all_upper = (spare <= _NO_SPARE for spare in spare_capacity(self.data))
        closed = pieces.total(~law.fixed, piece) == 0
        forced = (all_lower | all_upper | closed)[piece]
        if not anywhere(self.geometry.comm, forced):
            return law, forced
        rate = np.where(all_upper[piece], law.upper, law.lower)
        best = self.conductance == pieces.largest(self.conductance, piece)[piece]
        number = np.where(best, self.geometry.facet_numbers[self.geometry.boundary.facets], -1.0)
        anchors = forced & (number == pieces.largest(number, piece)[piece])
        return BoundaryLaw(
            lower=np.select([anchors, forced], [-np.inf, rate], law.lower),
            upper=np.select([anchors, forced], [np.inf, rate], law.upper),
            pressure=np.where(forced, 0, law.pressure),
            resistance=np.where(forced, 0, law.resistance),
        ), anchors

    def _typical(self, values: np.ndarray, law: BoundaryLaw) -> np.ndarray:
        """For each piece, a mean over the facets that tie its pressure most to the outside."""
        pieces, piece = self.pieces, self.pieces.of_boundary
        unbounded = np.isinf(law.lower) & np.isinf(law.upper)
        ties = np.where(pieces.total(unbounded, piece)[piece] > 0, unbounded, ~law.fixed)
        weights = ties / (1 / self.conductance + law.resistance)
        least = pieces.smallest(values[ties], piece[ties])
        above = pieces.total(weights * (values - least[piece]), piece)
        return least + above / pieces.total(weights, piece)
