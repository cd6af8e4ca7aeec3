"""The budget of a run since time zero, in volumes."""

from dataclasses import replace
from typing import Any

from firedarcy.solution.budget import BoundaryBudget, Budget, WellBudget

_TABLES = ("boundaries", "exchanges", "interfaces", "wells")
_RATES = {
    Budget: ("source_inflow", "source_outflow"),
    BoundaryBudget: ("inflow", "outflow", "inflow_capacity", "outflow_capacity"),
    WellBudget: ("asked", "delivered"),
}


def accumulated(volumes: Budget | None, rates: Budget, duration: float) -> Budget:
    """The volumes after a step at these rates. A row that the step no longer has is kept."""
    tables = {}
    for table in _TABLES:
        before = getattr(volumes, table, {})
        rows = getattr(rates, table).items()
        tables[table] = {**before, **{k: _added(before.get(k), row, duration) for k, row in rows}}
    return replace(_added(volumes, rates, duration), **tables)


def _added(before: Any, now: Any, duration: float) -> Any:
    gains = {k: duration and duration * getattr(now, k) for k in _RATES[type(now)]}  # not 0 × inf
    return replace(now, **{k: getattr(before, k, 0.0) + gain for k, gain in gains.items()})
