"""The solute that the user's data bring: its concentrations and its source, averaged over time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np

from firedarcy.mesh import place
from firedarcy.mesh.names import WHOLE_BOUNDARY, Key, claim_facets, key_items, key_name
from firedarcy.model import ProblemData
from firedarcy.model.expressions import as_expression
from firedarcy.model.law import Datum
from firedarcy.model.means import QUADRATURE_DEGREE, cell_means, interior_facet_means
from firedarcy.model.sites import Term
from firedarcy.model.wells import Well, present_setting
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import first_example
from firedarcy.transport.checks import RANGE_TOLERANCE, fractions
from firedarcy.transport.fields import project, project_on_boundary
from firedarcy.transport.schedule import Part

_NAME = "inflow_concentration"


class Feed(NamedTuple):
    """The solute's data for a part of a step."""

    solute_source: np.ndarray  # (n, d + 1) vertex values
    boundary: np.ndarray  # (nb, d) vertex values of the concentration of what enters
    wells: np.ndarray  # the concentration that each injects
    exchanges: dict[str, np.ndarray]  # at the sites of each exchange that was given one


class Feeds:
    """The user's description of the feed, which may change from step to step.

    Attributes:
        data: All of it, for the schedule to watch.
    """

    def __init__(
        self,
        flow: ProblemData,
        wells: Sequence[Well],
        solute_source: Datum,
        inflow_concentration: Datum,
        *,
        clock: fd.Constant,
        degree: int,
        bounded: bool,
    ) -> None:
        self._geometry, self._clock = flow.geometry, clock
        self._degree, self._bounded = degree, bounded
        self._wells, self._solute_source = wells, solute_source
        self._terms = {term.name: term for term in flow.terms if term.place in ("region", "line")}
        if isinstance(inflow_concentration, Mapping):
            outer, self._exchanges = _by_place(flow, self._terms, inflow_concentration)
        else:
            outer = [(WHOLE_BOUNDARY, inflow_concentration)]
            inlets = {t.name for t in flow.terms if t.kind not in ("Drain", "Evapotranspiration")}
            self._exchanges = {name: inflow_concentration for name in self._terms if name in inlets}
        try:
            parts = claim_facets(flow.geometry.mesh, [key for key, _ in outer], _NAME)
        except InvalidProblemError as error:
            if not self._terms:
                raise
            raise InvalidProblemError(
                f"{error} A key of {_NAME} may also be one of the exchanges {list(self._terms)}."
            ) from None
        self._inlets = [(parts == part, datum) for part, (_, datum) in enumerate(outer)]
        self.data = [solute_source, inflow_concentration, *(well.concentration for well in wells)]
        self._now()  # refuses bad data before any step is run

    def read(self, part: Part) -> Feed:
        """Return the means over a part of a step. This moves the clock."""
        sums: list = [0.0] * (3 + len(self._exchanges))
        for time, weight in zip(part.times, part.weights, strict=True):
            self._clock.assign(time)
            sums = [so_far + weight * now for so_far, now in zip(sums, self._now(), strict=True)]
        source, boundary, wells, *exchanges = sums
        return Feed(source, boundary, wells, dict(zip(self._exchanges, exchanges, strict=True)))

    def _now(self) -> list[np.ndarray]:
        geometry, bounded = self._geometry, self._bounded
        inflow = np.zeros((len(geometry.boundary.areas), geometry.dimension))
        for mask, datum in self._inlets:
            inflow[mask] = project_on_boundary(geometry, datum, _NAME, mask, bounded=bounded)
        fractions(geometry, inflow.mean(axis=1), _NAME, on_boundary=True)
        return [
            project(geometry, self._solute_source, "solute_source", self._degree, bounded=bounded),
            inflow,
            np.array([present_setting(well)[1] for well in self._wells]),
            *(self._at_sites(self._terms[name], datum) for name, datum in self._exchanges.items()),
        ]

    def _at_sites(self, term: Term, datum: Datum) -> np.ndarray:
        geometry, name = self._geometry, f"{_NAME} of {term.name!r}"
        if term.place == "region":
            values = cell_means(geometry.mesh, datum, name)[term.cells]
        else:
            expression = as_expression(geometry.mesh, datum, name)
            values = interior_facet_means(
                geometry, expression, term.cells, term.slots, QUADRATURE_DEGREE
            )
        found = first_example(
            geometry.comm,
            ~(abs(values - values.clip(0, 1)) <= RANGE_TOLERANCE),
            lambda i: f"{values[i]:.9g} at {place(geometry.centroids[term.cells[i]])}",
        )
        if found:
            raise InvalidProblemError(
                f"The {name} is a volume fraction, but lies outside [0, 1]: it is {found}."
            )
        return values.clip(0, 1)


def _by_place(
    flow: ProblemData, exchanges: Mapping[str, Term], concentrations: Mapping[Key, Datum]
) -> tuple[list[tuple[Key, Datum]], dict[str, Datum]]:
    """Sort the keys into those of the boundary and those of exchanges, as ``flow_rate`` does."""
    outer: list[tuple[Key, Datum]] = []
    inner: dict[str, Datum] = {}
    wells = {well.name for well in flow.wells}
    for key, datum in concentrations.items():
        items = (key_name(key),) if key_name(key) in exchanges else key_items(key)
        for name in map(key_name, items):
            if name in inner:
                raise InvalidProblemError(f"The exchange {name!r} has more than one {_NAME}.")
            if name in wells:
                raise InvalidProblemError(
                    f"The key {name!r} of {_NAME} is a well. Give it Well(..., concentration=)."
                )
            if name in exchanges:
                inner[name] = datum
        if rest := tuple(item for item in items if key_name(item) not in exchanges):
            outer.append((key if len(rest) == len(items) else rest, datum))
    return outer, inner
