"""The laws inside the domain and the wells of a saved solution, each as a table of its sites.

A table has a column ``cells``, and a law's has ``slots`` too. Nothing here communicates.
"""

from dataclasses import dataclass, fields
from typing import Any, get_args

import numpy as np

from firedarcy.io.storage.arrays import take
from firedarcy.model.law import Law
from firedarcy.model.sites import Place, Term, WellData
from firedarcy.solution import DarcySolution, data_of
from firedarcy.solution.budget import BoundaryBudget, Budget, WellBudget
from firedarcy.solution.fields import SiteValues
from firedarcy.support.errors import InvalidFileError

Table = dict[str, np.ndarray]
_LAW = ("lower", "upper", "outside_pressure", "resistance")


@dataclass(frozen=True)
class TermName:
    """What a ``Term`` holds besides arrays."""

    name: str
    place: Place
    kind: str
    varying: tuple[str, ...]


@dataclass(frozen=True)
class WellName:
    """What a well holds besides arrays: its data, and its own site's rate, state and pressure."""

    name: str
    rate: float
    limit: float | None
    has_radius: bool
    fills: bool
    produced: float
    state: int
    pressure: float


@dataclass(frozen=True)
class SiteNames:
    """The terms and the wells; and after a time step, its interval and the volumes so far."""

    terms: tuple[TermName, ...] = ()
    wells: tuple[WellName, ...] = ()
    interval: tuple[float, float] | None = None
    volumes: Budget | None = None

    @classmethod
    def from_json(cls, entries: dict[str, Any]) -> "SiteNames":
        """Read the entries. A bad one raises what Python does."""
        terms = tuple(
            TermName(str(t["name"]), t["place"], str(t["kind"]), tuple(map(str, t["varying"])))
            for t in entries["terms"]
        )
        if not {term.place for term in terms} <= set(get_args(Place)):
            raise ValueError("place")
        wells = tuple(_record(WellName, well) for well in entries["wells"])
        if not all(
            np.isfinite([w.rate, w.limit or 0, w.produced, w.pressure]).all() for w in wells
        ):
            raise ValueError("wells")
        if entries["interval"] is None:
            return cls(terms, wells)
        (start, end), volumes = map(float, entries["interval"]), entries["volumes"]
        if not -np.inf < start < end < np.inf:
            raise ValueError("interval")
        return cls(terms, wells, (start, end), volumes and _budget(volumes))


def _budget(entries: dict[str, Any]) -> Budget:
    rows: dict[str, Any] = {
        key: float(value)
        if key in ("source_inflow", "source_outflow")
        else {
            name: _record(WellBudget if key == "wells" else BoundaryBudget, row)
            for name, row in value.items()
        }
        for key, value in entries.items()
    }
    return Budget(**rows)


def _record(kind: Any, entries: dict[str, Any]) -> Any:
    """A dataclass of plain values, each converted to the type of its field."""
    values = {}
    for field in fields(kind):
        value, types = entries[field.name], get_args(field.type) or (field.type,)
        values[field.name] = None if value is None and len(types) > 1 else types[0](value)
    return kind(**values)


def names_and_tables(solution: DarcySolution) -> tuple[SiteNames, dict[str, Table]]:
    """What this rank has. The names are whole on rank 0, which has the wells' own sites."""
    data, values = data_of(solution), solution._site_values
    sites, tables = data.sites, {}

    def columns(law: Law, rows: slice) -> Table:
        own = {"rates": values.rates[rows], "state": values.state[rows].astype(np.int8)}
        return dict(zip(_LAW, vars(law).values(), strict=True)) | own

    for number, (term, rows) in enumerate(zip(data.terms, sites.of_terms, strict=True)):
        place = {"cells": term.cells, "slots": term.slots, "measure": term.measure}
        tables[f"term_{number}"] = place | columns(term.law, rows)
    for number, (well, rows) in enumerate(zip(data.wells, sites.of_screens, strict=True)):
        screen = columns(well.screen, rows) if well.screen else {}
        tables[f"well_{number}"] = {"cells": well.cells, "shares": well.shares} | screen
    terms = tuple(TermName(t.name, t.place, t.kind, tuple(t.varying)) for t in data.terms)
    own = values.rates[sites.of_wells], values.state[sites.of_wells], values.well_pressures
    wells = tuple(
        WellName(well.name, well.rate, well.limit, well.screen is not None, well.fills, *numbers)
        for well, *numbers in zip(data.wells, *(x.tolist() for x in own), strict=False)
    )
    return SiteNames(terms, wells, data.interval, solution._volumes), tables


def law_arrays(arrays: Table, prefix: str, shape: tuple[int, ...]) -> Table:
    """The four checked arrays of a law."""
    limits = (-np.inf, np.inf), (-np.inf, np.inf), None, (0, np.inf)
    law = {
        name: take(arrays, prefix + name, "f", shape, within=within)
        for name, within in zip(_LAW, limits, strict=True)
    }
    if (law["lower"] > law["upper"]).any():
        raise InvalidFileError(f"it is damaged ({prefix}lower exceeds {prefix}upper).")
    return law


def read_tables(arrays: Table, names: SiteNames, cells: int, dimension: int) -> dict[str, Table]:
    """The checked tables of these names, on a mesh of so many cells."""

    def table(prefix: str, size: str, has_slots: bool, has_law: bool) -> Table:
        columns = {"cells": take(arrays, prefix + "cells", "i", (None,), within=(0, cells - 1))}
        one = columns["cells"].shape
        columns[size] = take(arrays, prefix + size, "f", one, within=(0, np.finfo(float).max))
        if has_slots:
            columns["slots"] = take(arrays, prefix + "slots", "i", one, within=(0, dimension))
        if has_law:
            columns["rates"] = take(arrays, prefix + "rates", "f", one)
            columns["state"] = take(arrays, prefix + "state", "i", one, within=(-1, 1))
            columns |= law_arrays(arrays, prefix, one)
        return columns

    terms = {
        f"term_{n}": table(f"term_{n}_", "measure", True, True) for n in range(len(names.terms))
    }
    return terms | {
        f"well_{n}": table(f"well_{n}_", "shares", False, well.has_radius)
        for n, well in enumerate(names.wells)
    }


def renumbered(table: Table, new_cells: np.ndarray, new_slots: np.ndarray) -> Table:
    """The table for the new number of each old cell and of each of its slots, cell after cell."""
    moved = {"cells": new_cells[table["cells"]]}
    if "slots" in table:
        moved["slots"] = new_slots[moved["cells"], table["slots"]]
    order = np.lexsort(list(moved.values())[::-1])
    return {name: values[order] for name, values in (table | moved).items()}


def law_of(table: Table) -> Law:
    """The law in a table's columns."""
    return Law(*(table[name] for name in _LAW))


def restored(
    names: SiteNames, tables: dict[str, Table], boundary: Table, has_wells: bool
) -> tuple[tuple[Term, ...], tuple[WellData, ...], SiteValues | None]:
    """Undo :func:`names_and_tables` on one rank, which may be the one that has the wells' sites."""
    if not tables:
        return (), (), None
    of_terms = [tables[f"term_{n}"] for n in range(len(names.terms))]
    of_wells = [tables[f"well_{n}"] for n in range(len(names.wells))]
    terms = tuple(
        Term(n.name, n.place, t["cells"], t["slots"], t["measure"], law_of(t), n.kind, varying)
        for n, t in zip(names.terms, of_terms, strict=True)
        for varying in [dict.fromkeys(n.varying)]
    )
    wells = tuple(
        WellData(w.name, w.rate, w.limit, t["cells"], t["shares"], screen, w.fills)
        for w, t in zip(names.wells, of_wells, strict=True)
        for screen in [law_of(t) if w.has_radius else None]
    )
    own = np.reshape([(well.produced, well.state) for well in names.wells if has_wells], (-1, 2))
    listed = [table for table in of_terms + of_wells if "rates" in table]
    rates = [boundary["boundary_rates"], *(table["rates"] for table in listed), own[:, 0]]
    state = [boundary["state"], *(table["state"] for table in listed), own[:, 1]]
    pressures = np.array([well.pressure for well in names.wells])
    values = SiteValues(np.concatenate(rates), np.concatenate(state).astype(np.int8), pressures)
    return terms, wells, values
