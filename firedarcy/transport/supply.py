"""What wells, sources and the boundary bring in and take out during a step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.names import WHOLE_BOUNDARY, claim_facets
from firedarcy.model.law import Datum
from firedarcy.model.means import cell_means
from firedarcy.transport.checks import fractions
from firedarcy.transport.fields import project, project_on_boundary
from firedarcy.transport.schedule import Part
from firedarcy.transport.wells import Well, complete, present_setting, warn_of_even_rates


@dataclass(frozen=True)
class Supply:
    """The rates of one step. Those on cells are per unit of volume."""

    injection: np.ndarray  # (n,) fluid, not negative
    withdrawal: np.ndarray  # (n,) fluid, not negative
    well_solute: np.ndarray  # (n,)
    solute_source: np.ndarray  # (n, d + 1) vertex values
    inflow_concentration: np.ndarray  # (nb, d) vertex values


class Sources:
    """The user's description of the supply, which may change from step to step."""

    def __init__(
        self,
        geometry: Geometry,
        wells: Sequence[Well],
        source: Datum,
        solute_source: Datum,
        inflow_concentration: Datum,
        *,
        clock: fd.Constant,
        degree: int,
        bounded: bool,
    ) -> None:
        self._geometry, self._clock, self._degree, self._bounded = geometry, clock, degree, bounded
        self._source, self._solute_source = source, solute_source
        self._wells = (wells,) if isinstance(wells, Well) else tuple(wells)
        self._completions = complete(geometry, self._wells)
        self._inlets = _inlets(geometry, inflow_concentration)
        self.flow_data = [source, *(well.rate for well in self._wells)]
        self.solute_data = [
            solute_source,
            inflow_concentration,
            *(well.concentration for well in self._wells),
        ]

    def read(self, part: Part) -> Supply:
        """Return the supply of a part of a step, and leave the clock in its middle."""
        geometry = self._geometry
        means: list = [0.0, 0.0, 0.0]
        for time, weight in zip(part.times, part.weights, strict=True):
            self._clock.assign(time)
            means = [mean + weight * now for mean, now in zip(means, self._solute(), strict=True)]
        concentrations, solute_source, inflow = means

        self._clock.assign(part.middle)
        source = cell_means(geometry.mesh, self._source, "source")
        injection, withdrawal = source.clip(min=0), (-source).clip(min=0)
        well_solute = np.zeros_like(source)
        for well, concentration in zip(self._wells, concentrations, strict=True):
            rate, _ = present_setting(well)
            cells, shares = self._completions[well.name]
            density = rate * shares / geometry.volumes[cells]
            if rate > 0:
                injection[cells] += density
                well_solute[cells] += concentration * density
            else:
                withdrawal[cells] -= density
        return Supply(injection, withdrawal, well_solute, solute_source, inflow)

    def _solute(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the wells' concentrations, the solute source and the inflow's, as they are now."""
        geometry, bounded, name = self._geometry, self._bounded, "inflow_concentration"
        inflow = np.zeros((len(geometry.boundary.areas), geometry.dimension))
        for mask, datum in self._inlets:
            inflow[mask] = project_on_boundary(geometry, datum, name, mask, bounded=bounded)
        fractions(geometry, inflow.mean(axis=1), name, on_boundary=True)
        return (
            np.array([present_setting(well)[1] for well in self._wells]),
            project(geometry, self._solute_source, "solute_source", self._degree, bounded=bounded),
            inflow,
        )

    def warn_of_even_rates(self, permeability: np.ndarray) -> None:
        """Warn of each well that forces its rate through tight rock."""
        warn_of_even_rates(self._geometry, self._completions, permeability)

    def well_concentrations(self, values: np.ndarray) -> dict[str, float]:
        """Return the mean of a field in each well, weighted as its rate is."""
        local = [
            values[cells].mean(axis=1) @ shares for cells, shares in self._completions.values()
        ]
        means = self._geometry.comm.allreduce(np.array(local))
        return dict(zip(self._completions, means.tolist(), strict=True))


def _inlets(geometry: Geometry, concentration: Datum) -> list[tuple[np.ndarray, Datum]]:
    if not isinstance(concentration, Mapping):
        concentration = {WHOLE_BOUNDARY: concentration}
    parts = claim_facets(geometry.mesh, list(concentration), "inflow_concentration")
    return [(parts == part, datum) for part, datum in enumerate(concentration.values())]
