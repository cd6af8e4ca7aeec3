"""Which cell and facet of an earlier mesh each cell and facet of a refined one came from.

A lineage holds numbers and no mesh, so earlier meshes can be freed. Like the bisection, it lives on
rank 0, where cells are numbered rank after rank.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from firedarcy.mesh import geometry_of
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import anywhere, join_rows, split_rows


@dataclass(frozen=True, eq=False)
class Generation:
    """One refinement. The arrays are those of a ``Bisection``, and are empty off rank 0."""

    coarse_id: int
    parents: np.ndarray
    slots: np.ndarray


def record(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, generation: Generation) -> None:
    """Note that ``fine`` was refined from ``coarse``."""
    fine._firedarcy_lineage = (*_lineage(coarse), generation)


class Ancestry:
    """The cells of ``fine`` within those of ``coarse``, from which it was refined. Collective."""

    def __init__(self, coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> None:
        self.coarse, self.fine = geometry_of(coarse), geometry_of(fine)
        self._comm = fine.comm
        ids = [generation.coarse_id for generation in _lineage(fine)]
        if anywhere(self._comm, coarse.ufl_id() not in ids):
            raise InvalidProblemError(
                "The mesh was not made from the function's mesh by refine_mesh or adapt. Between "
                "unrelated meshes, use Firedrake's interpolate or project."
            )
        self._generations = _lineage(fine)[ids.index(coarse.ufl_id()) :]
        self._cells = self._generations[0].parents
        for generation in self._generations[1:]:
            self._cells = self._cells[generation.parents]

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """Give each fine cell the row of the coarse cell that holds it."""
        return self._scattered(join_rows(self._comm, values)[self._cells])

    def of_facets(self, values: np.ndarray) -> np.ndarray:
        """Give each facet of each fine cell the value of the coarse facet that holds it, or 0."""
        values = join_rows(self._comm, values)
        for generation in self._generations:
            inherited = values[generation.parents[:, None], generation.slots]
            values = np.where(generation.slots >= 0, inherited, 0)
        return self._scattered(values)

    def _scattered(self, values: np.ndarray) -> np.ndarray:
        return split_rows(self._comm, values, len(self.fine.volumes))


def _lineage(mesh: fd.MeshGeometry) -> tuple[Generation, ...]:
    return getattr(mesh, "_firedarcy_lineage", ())
