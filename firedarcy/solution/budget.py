"""Where the fluid comes from and where it goes."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np

from firedarcy.mesh.names import Key, key_name
from firedarcy.model import ProblemData
from firedarcy.support.parallel import total


@dataclass(frozen=True)
class BoundaryBudget:
    """The rates through one part of the boundary. None of them is negative.

    Attributes:
        area: The part's area, or its length in 2D.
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
class Budget:
    """The fluid budget of a solution. It prints as a table; ``budget[key]`` is one row.

    Attributes:
        boundaries: A row for each key of the problem's ``boundary``, by the key as text. The facets
            with the default condition are listed as ``"(elsewhere)"``.
        injection: The rate of the positive sources.
        extraction: The rate of the negative sources, as a positive number.
    """

    boundaries: Mapping[str, BoundaryBudget]
    injection: float
    extraction: float

    @property
    def inflow(self) -> float:
        """All that enters: by the sources and through the boundary."""
        return self.injection + sum(row.inflow for row in self.boundaries.values())

    @property
    def outflow(self) -> float:
        """All that leaves: by the sinks and through the boundary."""
        return self.extraction + sum(row.outflow for row in self.boundaries.values())

    @property
    def throughput(self) -> float:
        """The larger of the inflow and the outflow."""
        return max(self.inflow, self.outflow)

    @property
    def imbalance(self) -> float:
        """The inflow less the outflow."""
        return self.inflow - self.outflow

    def __getitem__(self, key: Key) -> BoundaryBudget:
        name = key_name(key)
        if name not in self.boundaries:
            raise KeyError(f"The budget has no row {name!r}; its rows are {list(self.boundaries)}.")
        return self.boundaries[name]

    def __str__(self) -> str:
        rows = [["", "inflow", "outflow", "capacity in", "capacity out", "on lower", "on upper"]]
        for name, row in self.boundaries.items():
            _, *rates, on_lower, on_upper = astuple(row)
            rows.append([name, *(f"{r:.6g}" for r in rates), f"{on_lower:.1%}", f"{on_upper:.1%}"])
        rows.append(["sources", f"{self.injection:.6g}", f"{self.extraction:.6g}"])
        rows.append(["total", f"{self.inflow:.6g}", f"{self.outflow:.6g}"])
        rows.append(["imbalance", f"{self.imbalance:.2g}"])
        width = max(len(row[0]) for row in rows)
        return "\n".join(
            row[0].ljust(width) + "".join(c.rjust(14) for c in row[1:]) for row in rows
        )


def budget_of(data: ProblemData, rates: np.ndarray, state: np.ndarray) -> Budget:
    """The budget from the outward rate and the state of each boundary facet. Collective."""
    comm, areas = data.geometry.comm, data.geometry.boundary.areas
    columns = [
        areas,
        np.maximum(-rates, 0),
        np.maximum(rates, 0),
        np.maximum(-data.law.lower, 0) * areas,
        np.maximum(data.law.upper, 0) * areas,
        (state < 0) * areas,
        (state > 0) * areas,
    ]
    names = data.boundary_names
    sums = comm.allreduce(
        np.array([np.bincount(data.parts, c, len(names)) for c in columns], float)
    )
    sums[-2:] /= sums[0]
    return Budget(
        {name: BoundaryBudget(*row) for name, row in zip(names, sums.T.tolist(), strict=True)},
        injection=total(comm, np.maximum(data.source_rates, 0)),
        extraction=total(comm, np.maximum(-data.source_rates, 0)),
    )
