"""The account of the solute."""

from dataclasses import dataclass

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.parallel import total
from firedarcy.transport.supply import Supply


@dataclass(frozen=True)
class SoluteBudget:
    """Volumes of solute since time zero (m³ in SI units, m² in 2D). It prints as a table.

    Attributes:
        initial: What the pores held at time zero.
        injected: What came in, through wells, sources and the boundary.
        produced: What wells and sinks took out.
        leaked: What flowed out through each boundary, under the names of the flow's budget.
        stored: What the pores hold now.
    """

    initial: float
    injected: float
    produced: float
    leaked: dict[str, float]
    stored: float

    @property
    def imbalance(self) -> float:
        """The solute that is not accounted for: initial + injected - produced - leaked - stored."""
        return (
            self.initial + self.injected - self.produced - sum(self.leaked.values()) - self.stored
        )

    def __str__(self) -> str:
        rows = [
            ("initial", self.initial),
            ("injected", self.injected),
            ("produced", self.produced),
            *((f"leaked through {name}", volume) for name, volume in self.leaked.items()),
            ("stored", self.stored),
            ("imbalance", self.imbalance),
        ]
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {volume:13.6e}" for label, volume in rows)


def stored_solute(geometry: Geometry, porosity: np.ndarray, values: np.ndarray) -> float:
    """Return the integral of porosity times concentration."""
    return total(geometry.comm, porosity * geometry.volumes * values.mean(axis=1))


def add_step(
    budget: SoluteBudget,
    flow: DarcySolution,
    supply: Supply,
    porosity: np.ndarray,
    values: np.ndarray,
    time_step: float,
) -> SoluteBudget:
    """Return the budget after a step, from the velocity and concentration that the user gets."""
    data = data_of(flow)
    geometry, names = data.geometry, data.boundary_names
    outward = geometry.on_boundary(geometry.cell_rates(flow.velocity))
    source = supply.solute_source.mean(axis=1)
    entering = (supply.well_solute + source.clip(min=0)) @ geometry.volumes
    entering += (-outward).clip(min=0) @ supply.inflow_concentration.mean(axis=1)
    leaving = (supply.withdrawal * values.mean(axis=1) - source.clip(max=0)) @ geometry.volumes
    leaking = outward.clip(min=0) * values[geometry.boundary.corners].mean(axis=1)
    rates = np.r_[entering, leaving, np.bincount(data.parts, leaking, minlength=len(names))]
    injected, produced, *leaks = (time_step * geometry.comm.allreduce(rates)).tolist()

    leaked = dict(budget.leaked)
    for name, volume in zip(names, leaks, strict=True):
        leaked[name] = leaked.get(name, 0.0) + volume
    return SoluteBudget(
        initial=budget.initial,
        injected=budget.injected + injected,
        produced=budget.produced + produced,
        leaked=leaked,
        stored=stored_solute(geometry, porosity, values),
    )
