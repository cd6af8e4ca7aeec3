"""The account of the solute."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.support.parallel import total
from firedarcy.transport.fields import on_facets
from firedarcy.transport.supply import SOURCES, Supply


@dataclass(frozen=True)
class SoluteBudget:
    """Volumes of solute since time zero (m³ in SI units, m² in 2D). It prints as a table.

    The names are those of the flow's budget. ``"(sources)"`` stands for ``source`` and
    ``solute_source``.

    Attributes:
        initial: What the pores held at time zero.
        injected: What came in, through wells, sources, exchanges and the boundary.
        produced: What wells and sinks took out.
        leaked: What flowed out through each boundary and each exchange.
        stored: What the pores hold now.
        injected_by: The parts of ``injected``, by name.
        produced_by: The parts of ``produced``, by name.
        crossed: What passed each interface in its positive direction, less what passed back.
    """

    initial: float
    injected: float
    produced: float
    leaked: dict[str, float]
    stored: float
    injected_by: dict[str, float] = field(default_factory=dict)
    produced_by: dict[str, float] = field(default_factory=dict)
    crossed: dict[str, float] = field(default_factory=dict)

    @property
    def imbalance(self) -> float:
        """The solute that is not accounted for: initial + injected - produced - leaked - stored."""
        return (
            self.initial + self.injected - self.produced - sum(self.leaked.values()) - self.stored
        )

    def __str__(self) -> str:
        balance = [
            ("initial", self.initial),
            ("injected", self.injected),
            ("produced", self.produced),
            *((f"leaked through {name}", volume) for name, volume in self.leaked.items()),
            ("stored", self.stored),
            ("imbalance", self.imbalance),
        ]
        parts = [
            *((f"injected by {name}", v) for name, v in self.injected_by.items() if v),
            *((f"produced by {name}", v) for name, v in self.produced_by.items() if v),
            *((f"crossed {name}", volume) for name, volume in self.crossed.items()),
        ]
        width = max(len(label) for label, _ in balance + parts)
        return "\n\n".join(
            "\n".join(f"{label:<{width}}  {volume:13.6e}" for label, volume in rows)
            for rows in (balance, parts)
            if rows
        )


def stored_solute(geometry: Geometry, porosity: np.ndarray, values: np.ndarray) -> float:
    """Return the integral of porosity times concentration."""
    return total(geometry.comm, porosity * geometry.volumes * values.mean(axis=1))


def add_step(
    budget: SoluteBudget,
    geometry: Geometry,
    supply: Supply,
    crossing: dict[str, float],
    porosity: np.ndarray,
    values: np.ndarray,
    time_step: float,
) -> SoluteBudget:
    """Return the budget after a step, from the rates and the concentration that the user gets."""

    def volume(rates: np.ndarray) -> float:
        return time_step * total(geometry.comm, rates)

    injected, produced, leaked, crossed = (
        defaultdict(float, so_far)
        for so_far in (budget.injected_by, budget.produced_by, budget.leaked, budget.crossed)
    )
    means = values.mean(axis=1)
    on_boundary = geometry.on_boundary(on_facets(values))
    for stream in supply.streams:
        found = (on_boundary if stream.kind == "boundary" else means)[stream.at]
        injected[stream.name] += volume(stream.entering * stream.concentration)
        way_out = produced if stream.kind in ("well", "source") else leaked
        way_out[stream.name] += volume(stream.leaving * found)
    source = supply.feed.solute_source.mean(axis=1) * geometry.volumes
    injected[SOURCES] += volume(source.clip(min=0))
    produced[SOURCES] += volume((-source).clip(min=0))

    for name, rate in crossing.items():
        crossed[name] += time_step * rate
    return SoluteBudget(
        initial=budget.initial,
        injected=sum(injected.values()),
        produced=sum(produced.values()),
        leaked=dict(leaked),
        stored=stored_solute(geometry, porosity, values),
        injected_by=dict(injected),
        produced_by=dict(produced),
        crossed=dict(crossed),
    )
