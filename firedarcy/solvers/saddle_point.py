"""The assembled Jacobian of the dual problem, for a user's own ``ksp_type`` or ``pc_type``."""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.solvers.dual import DualProblem
from firedarcy.support.matrices import sparse_matrix


def assembled_jacobian(problem: DualProblem) -> PETSc.Mat:
    """Eᵀ J E and the terms of the sites, where J is the form's and E gives it the cells' rates."""
    network, form = problem.network, problem.form
    nodes, senses, comm = network.nodes, network.senses, network.data.geometry.comm
    size, cells = problem.sites.stop, len(network.source_rates)
    own = (comm.exscan(size) or 0) + np.arange(size)
    of_form = form.rows.size + cells
    first = comm.exscan(of_form) or 0
    sites, bores = own[problem.sites], own[problem.bores]

    plain, pools = senses.matrix(np.arange(len(sites))).tocoo(), senses.pools.tocoo()
    taken = sparse_matrix(
        comm,
        (nodes.owned, size),
        (nodes.numbers[plain.col], sites[plain.row], plain.data),
        (nodes.numbers[pools.col], senses.of_pools(sites)[pools.row], pools.data),
    )
    rows, weights = first + form.rows, network.data.geometry.rate_weights
    shared = rows, nodes.numbers[nodes.of_cells], network.stiffness.shares / weights
    through = np.zeros(nodes.size)
    through[problem.inner_nodes] = own[problem.inner]
    to_cells = sparse_matrix(
        comm,
        (of_form, size),
        (rows, nodes.gather(nodes.summed(through)), problem.signs / weights),
        (first + form.rows.size + np.arange(cells), own[problem.cells], 1.0),
    )
    to_cells.axpy(1, sparse_matrix(comm, (of_form, nodes.owned), shared).matMult(taken))
    jacobian = form.jacobian().ptap(to_cells)

    at_bores = bores, nodes.numbers[problem.inner_nodes[problem.bores]], 1.0
    balance = sparse_matrix(comm, (size, nodes.owned), at_bores).matMult(taken)
    jacobian.axpy(-1, balance)
    jacobian.axpy(-1, balance.transpose())
    resistance = sites, sites, problem.scale * network.law.resistance
    jacobian.axpy(1, sparse_matrix(comm, (size, size), resistance, (own, own, 0.0)))
    return jacobian
