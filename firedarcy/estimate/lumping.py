"""The laws of all sheets, each lumped at the nodes of its simplices."""

from collections.abc import Iterable

import numpy as np

from firedarcy.duality.sheets import Sheet
from firedarcy.estimate import bernstein
from firedarcy.estimate.unknowns import Entries, first_numbers
from firedarcy.mesh import Geometry
from firedarcy.model.law import Law
from firedarcy.support.parallel import anywhere


class LumpedLaws:
    """One flat table with a row for each node of each simplex of each sheet. Collective.

    The rows sense S x of the unknowns x, of which the wells with a radius have the last.

    Args:
        laws: The law of each sheet, with numbers for its simplices or for their corners.
        unknowns: Those of each cell.
        on_facet: The columns of ``unknowns`` that belong to each facet of a cell.
        in_cell: Those that belong to the cell as a whole.

    Attributes:
        sizes: Each row's share of its simplex.
        lower, upper, resistance: The law for the row's rate.
        stencils: For each sheet, the unknowns that each of its rows senses, and their weights.
        pooled: The rows that sense a mean over any number of cells. Their stencil is one unknown.
        nodal: The rows that sense their ``first`` unknown, less the ``second`` unless that is -1.
    """

    def __init__(
        self,
        geometry: Geometry,
        sheets: list[Sheet],
        laws: list[Law],
        unknowns: Entries,
        on_facet: np.ndarray,
        in_cell: np.ndarray,
    ) -> None:
        comm = geometry.comm
        self.widths = [
            1 if sheet.corners == 1 else len(in_cell) if sheet.slots is None else on_facet.shape[1]
            for sheet in sheets
        ]
        pairs = list(zip(sheets, self.widths, strict=True))
        counts = np.array([len(sheet.sizes) * width for sheet, width in pairs])
        self._ends = np.cumsum(counts)
        self.sizes = self.join(sheet.sizes / width for sheet, width in pairs)
        self.lower = self.join(law.lower for law in laws) * self.sizes
        self.upper = self.join(law.upper for law in laws) * self.sizes
        self.resistance = self.join(law.resistance for law in laws) / self.sizes
        places = self.join(np.full(len(sheet.sizes), sheet.place) for sheet in sheets)
        self.pooled, self.screens = places == "pool", places == "screen"
        self.nodal = ~self.pooled & ~self.screens
        self.has_pools = anywhere(comm, self.pooled)

        self.stencils = [_stencil(geometry, sheet, unknowns, on_facet, in_cell) for sheet in sheets]
        self.first = np.concatenate([columns[:, 0] for columns, _ in self.stencils])
        self.second = np.concatenate(
            [columns[:, -1] if weights[-1] < 0 else columns[:, 0] * 0 - 1
             for columns, weights in self.stencils]
        )  # fmt: skip
        entries = []
        for sheet, start, (columns, weights) in zip(
            sheets, first_numbers(comm, counts), self.stencils, strict=True
        ):
            rows = start + np.arange(len(columns))
            if sheet.place == "pool":
                rows, columns = comm.bcast(start) + sheet.wells, unknowns.numbers[sheet.cells]
                columns, weights = columns[:, in_cell], sheet.shares[:, None] / len(in_cell)
            entries.append(np.broadcast_arrays(rows[:, None], columns, weights))
        rows, columns, self._weights = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True)
        )
        self._rows, self._columns = Entries(comm, len(self.sizes), rows), unknowns.others(columns)

    def join(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """A column of the table, from each sheet's values for its simplices, corners or nodes."""
        columns = []
        for part, width in zip(parts, self.widths, strict=True):
            part = part[:, None] if part.ndim == 1 else part
            if 1 < part.shape[1] < width:
                part = bernstein.raised(part, part.shape[1], 2)
            columns.append(np.broadcast_to(part, (len(part), width)).ravel())
        return np.concatenate(columns)

    def split(self, column: np.ndarray) -> list[np.ndarray]:
        """Each sheet's values for its nodes, from a column of the table."""
        parts = np.split(column, self._ends[:-1])
        return [part.reshape(-1, width) for part, width in zip(parts, self.widths, strict=True)]

    def sense(self, vector: np.ndarray, power: int = 1) -> np.ndarray:
        """S x: what each row senses. The entries of S may be raised to a power."""
        return self._rows.sum(self._weights**power * self._columns.take(vector))

    def draw(self, rates: np.ndarray, power: int = 1) -> np.ndarray:
        """Sᵀ g: what the rows take from each unknown."""
        return self._columns.sum(self._weights**power * self._rows.take(rates))

    def screen_conductances(self) -> np.ndarray:
        """1 / r on the rows of screens, and zero on the others."""
        return np.divide(1, self.resistance, out=np.zeros(len(self.sizes)), where=self.screens)


def _stencil(
    geometry: Geometry, sheet: Sheet, unknowns: Entries, on_facet: np.ndarray, in_cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    numbers, end = unknowns.numbers, geometry.comm.allreduce(unknowns.owned) - 1
    near = numbers[sheet.cells[:, None], in_cell if sheet.slots is None else on_facet[sheet.slots]]
    match sheet.place:
        case "bore":
            near = end - np.arange(len(sheet.sizes))
        case "pool":
            near = Entries(geometry.comm, len(sheet.sizes), sheet.wells).largest(near[:, 0])
        case "screen":
            weights = np.append(np.full(len(in_cell), 1 / len(in_cell)), -1)
            return np.column_stack([near, end - sheet.wells]), weights
        case "interface":
            # Both cells of a facet list its nodes in the same order.
            sides = [geometry.across(numbers[:, columns].astype(float)) for columns in on_facet.T]
            far = np.transpose([side[sheet.cells, sheet.slots] for side in sides]).astype(int)
            return np.column_stack([near.ravel(), far.ravel()]), np.array([1.0, -1.0])
    return near.reshape(-1, 1).astype(int), np.ones(1)
