"""What wells, sources and the boundary bring in and take out during a step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.names import WHOLE_BOUNDARY, claim_facets
from firedarcy.model.expressions import as_expression
from firedarcy.model.law import Datum
from firedarcy.model.means import cell_means, facet_projection
from firedarcy.transport.checks import fractions
from firedarcy.transport.fields import project
from firedarcy.transport.wells import Well, complete, present_setting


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
        degree: int,
    ) -> None:
        self._geometry, self._degree = geometry, degree
        self._source, self._solute_source = source, solute_source
        self._wells = (wells,) if isinstance(wells, Well) else tuple(wells)
        self._completions = complete(geometry, self._wells)
        self._inlets = _inlets(geometry, inflow_concentration)

    def read(self) -> Supply:
        """Return the supply as the data are now."""
        geometry = self._geometry
        source = cell_means(geometry.mesh, self._source, "source")
        injection, withdrawal = source.clip(min=0), (-source).clip(min=0)
        well_solute = np.zeros_like(source)
        for well in self._wells:
            rate, concentration = present_setting(well)
            cells, shares = self._completions[well.name]
            density = rate * shares / geometry.volumes[cells]
            if rate > 0:
                injection[cells] += density
                well_solute[cells] += concentration * density
            else:
                withdrawal[cells] -= density

        name = "inflow_concentration"
        inflow = np.zeros((len(geometry.boundary.areas), geometry.dimension))
        for mask, datum in self._inlets:
            expression = as_expression(geometry.mesh, datum, name)
            inflow[mask] = facet_projection(geometry, expression, mask)[1]
        fractions(geometry, inflow.mean(axis=1), name, on_boundary=True)
        solute_source = project(geometry, self._solute_source, "solute_source", self._degree)
        return Supply(injection, withdrawal, well_solute, solute_source, inflow)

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
