"""The budget of a solution as a CSV file."""

import os
from dataclasses import astuple, fields

from firedarcy.io.tables import write_table
from firedarcy.solution import DarcySolution
from firedarcy.solution.budget import BoundaryBudget
from firedarcy.support.errors import require_instance
from firedarcy.support.parallel import on_root


def write_budget(solution: DarcySolution, path: str | os.PathLike[str]) -> None:
    """Write the budget of a solution as CSV, with every digit. Under MPI, call it on every rank.

    The columns are ``kind``, ``name`` and the attributes of :class:`BoundaryBudget`. After a row of
    kind ``boundary`` for each boundary come ``sources``, ``total``, and ``imbalance`` (inflow less
    outflow, in the inflow column). A name that a spreadsheet would run as a formula gets a leading
    apostrophe.
    """
    require_instance(solution, DarcySolution, "solution")
    budget = solution.budget()
    header = ["kind", "name", *(field.name for field in fields(BoundaryBudget))]
    rows = [["boundary", name, *astuple(row)] for name, row in budget.boundaries.items()]
    for sums in (
        {"kind": "sources", "inflow": budget.injection, "outflow": budget.extraction},
        {"kind": "total", "inflow": budget.inflow, "outflow": budget.outflow},
        {"kind": "imbalance", "inflow": budget.imbalance},
    ):
        rows.append([sums.get(column) for column in header])
    on_root(solution.mesh.comm, lambda: write_table(path, header, rows))
