"""Vectors that are spread over the ranks, and the numbering of a pressure that may jump."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedarcy.duality.sheets import Sheet
from firedarcy.estimate import bernstein
from firedarcy.mesh import Geometry
from firedarcy.support.parallel import anywhere, count


class Entries:
    """Some entries of a vector, of which each rank owns a stretch. Methods are collective.

    Attributes:
        owned: The length of this rank's stretch.
        numbers: The entries' places in the whole vector, in an array of any shape. They may repeat.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, numbers: np.ndarray) -> None:
        self.comm, self.owned, self.numbers = comm, owned, numbers
        starts = np.cumsum([0, *comm.allgather(owned)])
        remote = np.empty((numbers.size, 2), PETSc.IntType)
        remote[:, 0] = np.searchsorted(starts, numbers.ravel(), side="right") - 1
        remote[:, 1] = numbers.ravel() - starts[remote[:, 0]]
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(owned, None, remote)

    def others(self, numbers: np.ndarray) -> "Entries":
        """Other entries of the same vector."""
        return Entries(self.comm, self.owned, numbers)

    def take(self, vector: np.ndarray) -> np.ndarray:
        """The entries' values, from the owned stretches."""
        vector, values = np.ascontiguousarray(vector, float), np.empty(self.numbers.shape)
        self._forest.bcastBegin(MPI.DOUBLE, vector, values, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, vector, values, MPI.REPLACE)
        return values

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The owned stretch of the vector in which these values are added up."""
        return self._reduce(values, 0.0, MPI.SUM)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The same for the largest of the values; -inf where there is none."""
        return self._reduce(values, -np.inf, MPI.MAX)

    def _reduce(self, values: np.ndarray, start: float, operation: MPI.Op) -> np.ndarray:
        values, vector = np.ascontiguousarray(values, float), np.full(self.owned, start)
        self._forest.reduceBegin(MPI.DOUBLE, values, vector, operation)
        self._forest.reduceEnd(MPI.DOUBLE, values, vector, operation)
        return vector


def with_bores(unknowns: Entries, sheets: list[Sheet], within: np.ndarray) -> Entries:
    """The entries of each cell in a vector that ends with an unknown for each bore. Collective.

    Args:
        within: For each cell, the number of a bore whose unknown replaces all its own, or -1.
    """
    comm = unknowns.comm
    bores = comm.bcast(sum(len(sheet.sizes) for sheet in sheets if sheet.place == "bore"))
    if not bores:
        return unknowns
    joined = unknowns.largest(np.broadcast_to(within[:, None], unknowns.numbers.shape))
    kept = joined < 0
    last = count(comm, kept) + bores - 1
    numbers = unknowns.take(np.where(kept, first_numbers(comm, kept * 1), last - joined))
    return Entries(comm, kept.sum() + bores * (comm.rank == comm.size - 1), numbers.astype(int))


def first_numbers(comm: MPI.Intracomm, counts: np.ndarray) -> np.ndarray:
    """Where each of this rank's runs of entries starts in the whole vector."""
    return (comm.exscan(int(counts.sum())) or 0) + np.cumsum(counts) - counts


def pressure_nodes(geometry: Geometry, degree: int, cut: np.ndarray) -> Entries:
    """The unknown at each node of each cell, for a pressure that may jump across the cut facets.

    The cells around a node share its unknown if they can reach each other without crossing a cut,
    so the pressure is continuous around the tip of one.
    """
    space, comm = fd.FunctionSpace(geometry.mesh, "CG", degree, variant="equispaced"), geometry.comm
    shared = Entries(comm, space.dof_dset.size, space.dof_dset.lgmap.indices[cell_nodes(space)])
    if not anywhere(comm, cut):
        return shared
    sides = _sides(geometry, degree, shared, cut)
    counts, copies = np.ones(shared.owned, int), np.zeros(sides.shape, int)
    while anywhere(comm, sides):
        sides[sides == shared.take(shared.largest(sides))] = 0
        copies += sides > 0
        counts += shared.largest(sides) > 0
    numbers = shared.take(first_numbers(comm, counts)).astype(int) + copies
    return Entries(comm, int(counts.sum()), numbers)


def as_function(geometry: Geometry, values: np.ndarray, jumps: bool, name: str) -> fd.Function:
    """The Lagrange function with these Bernstein coefficients on each cell."""
    corners = geometry.dimension + 1
    degree = bernstein.degree_of(values, corners)
    space = fd.FunctionSpace(geometry.mesh, "DG" if jumps else "CG", degree, variant="equispaced")
    function, local = fd.Function(space, name=name), np.zeros(space.dof_dset.total_size)
    local[cell_nodes(space)] = bernstein.at_nodes(values, corners)
    function.dat.data_wo[:] = local[: space.dof_dset.size]
    return function


def reference_points(space: fd.FunctionSpace) -> np.ndarray:
    """The place of each node of a Lagrange space in the reference cell."""
    nodes = space.finat_element.fiat_equivalent.dual_basis()
    return np.array([next(iter(node.get_point_dict())) for node in nodes])


def cell_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The nodes of each owned cell, in the order of the Bernstein basis."""
    element = space.finat_element.fiat_equivalent
    corners = np.array(element.ref_el.get_vertices())
    wanted = corners[bernstein.nodes(len(corners), element.degree())].mean(axis=1)
    order = np.abs(wanted[:, None] - reference_points(space)).sum(axis=2).argmin(axis=1)
    return space.cell_node_map().values[:, order]


def _sides(geometry: Geometry, degree: int, shared: Entries, cut: np.ndarray) -> np.ndarray:
    """For the nodes on a cut, a positive label that is the same in cells on the same side."""
    comm, on_facet = geometry.comm, bernstein.facet_nodes(geometry.dimension + 1, degree)
    touched = np.zeros(shared.numbers.shape)
    cells, slots = np.nonzero(cut)
    touched[cells[:, None], on_facet[slots]] = 1
    labels = first_numbers(comm, np.ones(len(cut), int)) + 1.0
    labels = shared.take(shared.largest(touched)) * labels[:, None]
    while True:
        before = labels.copy()
        # Both cells of a facet list its nodes in the same order.
        for columns in on_facet.T:
            beyond = np.where(cut, 0, geometry.across(labels[:, columns]))
            for slot, column in enumerate(columns):
                labels[:, column] = np.maximum(labels[:, column], beyond[:, slot])
        if not anywhere(comm, labels != before):
            return labels
