"""The budget of a solution as a CSV file."""

import os
from dataclasses import fields

from firedarcy.io.tables import write_table
from firedarcy.solution import DarcySolution
from firedarcy.solution.budget import BoundaryBudget, WellBudget
from firedarcy.support.errors import require_instance
from firedarcy.support.parallel import on_root


def write_budget(solution: DarcySolution, path: str | os.PathLike[str]) -> None:
    """Write the budget of a solution as CSV, with every digit. Under MPI, call it on every rank.

    The columns are ``kind``, ``name`` and the attributes of :class:`BoundaryBudget`, and those of
    any :class:`WellBudget`. After the rows of kind ``boundary``, ``exchange``, ``interface``
    and ``well`` come ``sources``, ``total``, and ``imbalance`` (inflow less outflow, in the inflow
    column). A name that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    require_instance(solution, DarcySolution, "solution")
    budget = solution.budget()
    columns = fields(BoundaryBudget) + (fields(WellBudget) if budget.wells else ())
    header = ["kind", "name", *(column.name for column in columns)]
    tables = (budget.boundaries, budget.exchanges, budget.interfaces, budget.wells)
    rows = [
        [kind, name, *(getattr(row, column, None) for column in header[2:])]
        for kind, table in zip(("boundary", "exchange", "interface", "well"), tables, strict=True)
        for name, row in table.items()
    ]
    for sums in (
        {"kind": "sources", "inflow": budget.source_inflow, "outflow": budget.source_outflow},
        {"kind": "total", "inflow": budget.inflow, "outflow": budget.outflow},
        {"kind": "imbalance", "inflow": budget.imbalance},
    ):
        rows.append([sums.get(column) for column in header])
    on_root(solution.mesh.comm, lambda: write_table(path, header, rows))
