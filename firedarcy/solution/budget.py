"""Where the fluid comes from and where it goes."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field

import numpy as np

from firedarcy.mesh.names import Key, key_name
from firedarcy.model import ProblemData
from firedarcy.model.sites import WellData
from firedarcy.support.parallel import total


@dataclass(frozen=True)
class BoundaryBudget:
    """The rates of one part of the boundary, one exchange or one interface. None is negative.

    For an interface, the outflow is in its positive direction and the inflow against it. Each law
    of a list counts by itself.

    Attributes:
        area: The part's area, or its length in 2D; for a region, its volume or area.
        inflow: The rate through the facets where fluid enters.
        outflow: The rate through the facets where it leaves.
        inflow_capacity: The greatest inflow that the lower bound allows; it may be infinite.
        outflow_capacity: The greatest outflow that the upper bound allows; it may be infinite.
        share_on_lower: The fraction of the area on the lower bound. A fixed flux is on neither.
        share_on_upper: The fraction of the area on the upper bound.
    """

    area: float
    inflow: float
    outflow: float
    inflow_capacity: float
    outflow_capacity: float
    share_on_lower: float
    share_on_upper: float


@dataclass(frozen=True)
class WellBudget:
    """What a well was asked for and what it gave. Both are positive if it injects.

    Attributes:
        asked: Its ``rate``.
        delivered: The rate that its limit allowed.
        pressure: Its own pressure if it has a radius, and otherwise the mean where it is.
        at_limit: Whether the limit has cut its rate.
    """

    asked: float
    delivered: float
    pressure: float
    at_limit: bool

    @property
    def inflow(self) -> float:
        """The rate that it injects."""
        return max(self.delivered, 0.0)

    @property
    def outflow(self) -> float:
        """The rate that it produces."""
        return max(-self.delivered, 0.0)


@dataclass(frozen=True)
class Budget:
    """The fluid budget of a solution. It prints as a table; ``budget[key]`` is one row.

    Attributes:
        boundaries: A row for each key of the problem's ``boundary``, by the key as text. The facets
            with the default condition are listed as ``"(elsewhere)"``.
        source_inflow: The rate of the positive sources.
        source_outflow: The rate of the negative sources, as a positive number.
        exchanges: A row for each key of ``exchange``.
        interfaces: A row for each key of ``interfaces``. They add nothing to the totals.
        wells: A row for each well.
    """

    boundaries: Mapping[str, BoundaryBudget]
    source_inflow: float
    source_outflow: float
    exchanges: Mapping[str, BoundaryBudget] = field(default_factory=dict)
    interfaces: Mapping[str, BoundaryBudget] = field(default_factory=dict)
    wells: Mapping[str, WellBudget] = field(default_factory=dict)

    @property
    def injection(self) -> float:
        """What the sources and the wells inject."""
        return self.source_inflow + sum(well.inflow for well in self.wells.values())

    @property
    def extraction(self) -> float:
        """What the sinks and the wells extract."""
        return self.source_outflow + sum(well.outflow for well in self.wells.values())

    @property
    def inflow(self) -> float:
        """All that enters: by the sources, the boundary, the exchanges and the wells."""
        return self.source_inflow + sum(row.inflow for row in self._outer().values())

    @property
    def outflow(self) -> float:
        """All that leaves: by the sinks, the boundary, the exchanges and the wells."""
        return self.source_outflow + sum(row.outflow for row in self._outer().values())

    @property
    def throughput(self) -> float:
        """The larger of the inflow and the outflow."""
        return max(self.inflow, self.outflow)

    @property
    def imbalance(self) -> float:
        """The inflow less the outflow."""
        return self.inflow - self.outflow

    def __getitem__(self, key: Key) -> BoundaryBudget | WellBudget:
        name, rows = key_name(key), {**self._outer(), **self.interfaces}
        if name not in rows:
            raise KeyError(f"The budget has no row {name!r}; its rows are {list(rows)}.")
        return rows[name]

    def __str__(self) -> str:
        limits = ["capacity in", "capacity out", "on lower", "on upper"]
        rows = [["", "inflow", "outflow", *limits]]
        rows += [_cells(*item) for item in {**self.boundaries, **self.exchanges}.items()]
        rows += [[name, f"{w.inflow:.6g}", f"{w.outflow:.6g}"] for name, w in self.wells.items()]
        rows.append(["sources", f"{self.source_inflow:.6g}", f"{self.source_outflow:.6g}"])
        rows.append(["total", f"{self.inflow:.6g}", f"{self.outflow:.6g}"])
        rows.append(["imbalance", f"{self.imbalance:.2g}"])
        if self.interfaces:
            rows += [[""], ["interface", "backward", "forward", "capacity back", "capacity on"]]
            rows[-1] += limits[2:]
            rows += [_cells(*item) for item in self.interfaces.items()]
        if self.wells:
            rows += [[""], ["well", "asked", "delivered", "pressure", "at its limit"]]
            for name, well in self.wells.items():
                *numbers, at_limit = astuple(well)
                rows.append([name, *(f"{x:.6g}" for x in numbers), "yes" if at_limit else "no"])
        width = max(len(row[0]) for row in rows)
        return "\n".join(
            (row[0].ljust(width) + "".join(c.rjust(14) for c in row[1:])).rstrip() for row in rows
        )

    def _outer(self) -> dict[str, BoundaryBudget | WellBudget]:
        return {**self.boundaries, **self.exchanges, **self.wells}


def budget_of(
    data: ProblemData, rates: np.ndarray, state: np.ndarray, well_pressures: np.ndarray
) -> Budget:
    """The budget from the rate and the state of each site. Collective."""
    comm, sites = data.geometry.comm, data.sites
    places = dict.fromkeys(data.boundary_names, "boundary") | {t.name: t.place for t in data.terms}
    names = list(places)

    def columns(listed: slice, measure: np.ndarray) -> list[np.ndarray]:
        law = sites.law[listed]
        return [
            measure,
            np.maximum(-rates[listed], 0),
            np.maximum(rates[listed], 0),
            np.maximum(-law.lower, 0),
            np.maximum(law.upper, 0),
            (state[listed] < 0) * measure,
            (state[listed] > 0) * measure,
        ]

    outer = columns(sites.boundary, data.geometry.boundary.areas)
    sums = np.array([np.bincount(data.parts, c, len(names)) for c in outer], float)
    for term, listed in zip(data.terms, sites.of_terms, strict=True):
        sums[:, names.index(term.name)] += [c.sum() for c in columns(listed, term.measure)]
    sums = comm.allreduce(sums)
    sums[-2:] /= sums[0]
    laws = [*data.boundary_names, *(term.name for term in data.terms)]
    sums[0] /= [laws.count(name) for name in names]
    rows = {name: BoundaryBudget(*row) for name, row in zip(names, sums.T.tolist(), strict=True)}

    def of(*kinds: str) -> dict[str, BoundaryBudget]:
        return {name: row for name, row in rows.items() if places[name] in kinds}

    wells = zip(data.wells, sites.well_values(rates).tolist(), well_pressures.tolist(), strict=True)
    return Budget(
        of("boundary"),
        source_inflow=total(comm, np.maximum(data.source_rates, 0)),
        source_outflow=total(comm, np.maximum(-data.source_rates, 0)),
        exchanges=of("region", "line"),
        interfaces=of("interface"),
        wells={well.name: _well_row(well, rate, pressure) for well, rate, pressure in wells},
    )


def _well_row(well: WellData, produced: float, pressure: float) -> WellBudget:
    return WellBudget(well.rate, 0.0 - produced, pressure, at_limit=produced != -well.rate)


def _cells(name: str, row: BoundaryBudget) -> list[str]:
    _, *rates, on_lower, on_upper = astuple(row)
    return [name, *(f"{rate:.6g}" for rate in rates), f"{on_lower:.1%}", f"{on_upper:.1%}"]
