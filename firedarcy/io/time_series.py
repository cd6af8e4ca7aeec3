"""The record of a run: pressures at points and budgets, step by step, in memory and as CSV."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firedarcy.io.tables import write_table
from firedarcy.solution import DarcySolution, data_of
from firedarcy.solution.budget import Budget
from firedarcy.support.errors import InvalidFileError, InvalidProblemError
from firedarcy.support.parallel import on_root
from firedarcy.support.reading import reading
from firedarcy.support.tolerances import SUM_ROUNDING


class TimeSeries:
    """The pressures and budgets of the solutions that are appended to it, the same on every rank.

    Args:
        points: Where to observe the pressure, as ``{name: coordinates}``. Wells are observed too.
        path: A CSV file that gets a row for each solution, at once. A restarted run keeps the
            file's earlier rows, and the series then has them too.
    """

    def __init__(
        self,
        points: Mapping[str, ArrayLike] | None = None,
        *,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        points = {} if points is None else points
        if not isinstance(points, Mapping) or not all(isinstance(name, str) for name in points):
            raise InvalidProblemError(
                f"points must be a dictionary from names to coordinates, not {points!r:.80}."
            )
        self._points: dict[str, Any] = dict(points)
        self._path = None if path is None else Path(path)
        self._rows: list[dict[str, float]] = []

    @property
    def times(self) -> np.ndarray:
        """The time of each solution."""
        return np.array([row["time"] for row in self._rows])

    @property
    def pressures(self) -> dict[str, np.ndarray]:
        """The pressure or head at each point and in each well, at those times."""
        return self._columns("pressure")

    @property
    def rates(self) -> dict[str, np.ndarray]:
        """The net rate of each row of the budget, positive where water leaves or is stored."""
        return self._net("rate")

    @property
    def volumes(self) -> dict[str, np.ndarray]:
        """The same, added up since time zero."""
        return self._net("volume")

    def append(self, solution: DarcySolution) -> None:
        """Record a solution, which must be later than the last. Call it on every rank."""
        interval, comm = data_of(solution).interval, solution.mesh.comm
        if self._rows and solution.time <= self._rows[-1]["time"]:
            raise InvalidProblemError(
                f"The series has reached time {self._rows[-1]['time']:.15g}, so it cannot take a "
                f"solution at {solution.time:.15g}. Start a new TimeSeries for a new run."
            )
        row, rows, path = self._row(solution), self._rows, self._path
        if path and not rows and interval and interval[0] > 0:
            with reading(path):
                rows = comm.bcast(on_root(comm, lambda: _earlier_rows(path, interval[0])))
        header = list(rows[-1]) if rows else []
        grown = not self._rows or bool(row.keys() - header)
        row = dict.fromkeys(header, np.nan) | row
        if path and grown:
            table = ([_field(old.get(key)) for key in row] for old in (*rows, row))
            on_root(comm, lambda: write_table(path, list(row), table))
        elif path:
            on_root(comm, lambda: _append_row(path, row))
        self._rows = rows
        rows.append(row)

    def _row(self, solution: DarcySolution) -> dict[str, float]:
        budget = solution.budget()
        pressures = {name: well.pressure for name, well in budget.wells.items()}
        if both := sorted(pressures.keys() & self._points.keys()):
            raise InvalidProblemError(f"A point and a well are both named {both[0]!r}. Rename one.")
        if self._points:
            values = solution.pressure_at(list(self._points.values()))
            pressures = dict(zip(self._points, np.ravel(values).tolist(), strict=True)) | pressures
        row = {"time": solution.time} | {f"pressure: {k}": p for k, p in pressures.items()}
        return row | _flows(budget, "rate") | _flows(solution.cumulative_budget(), "volume")

    def _columns(self, kind: str) -> dict[str, np.ndarray]:
        keys = [key for row in self._rows[-1:] for key in row if key.startswith(f"{kind}: ")]
        return {
            key.removeprefix(f"{kind}: "): np.array([row.get(key, np.nan) for row in self._rows])
            for key in keys
        }

    def _net(self, kind: str) -> dict[str, np.ndarray]:
        inward, outward = self._columns(f"{kind} in"), self._columns(f"{kind} out")
        return {name: np.nan_to_num(values - inward[name]) for name, values in outward.items()}


def _flows(budget: Budget, kind: str) -> dict[str, float]:
    rows = {**budget._outer(), **budget.interfaces}
    flows = {name: (row.inflow, row.outflow) for name, row in rows.items()}
    sources = "sources"
    while sources in flows:
        sources += "'"
    flows[sources] = budget.source_inflow, budget.source_outflow
    columns = {
        f"{kind} {way}: {name}": value
        for name, values in flows.items()
        for way, value in zip(("in", "out"), values, strict=True)
    }
    return columns | {f"{kind} imbalance": budget.imbalance}


def _field(value: float | None) -> float | None:
    return None if value is None or np.isnan(value) else value


def _append_row(path: Path, row: dict[str, float]) -> None:
    with path.open("a", newline="") as file:
        csv.writer(file).writerow(map(_field, row.values()))


def _earlier_rows(path: Path, start: float) -> list[dict[str, float]]:
    """The rows of a file up to a time. A last line that an interruption cut short is dropped."""
    if not path.exists() or not path.stat().st_size:
        return []
    advice = "Give the restarted run another path."
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = file.readlines()
        header, *records = list(filter(None, csv.reader(lines))) or [[""]]
        if header[0] != "time" or "rate imbalance" not in header:
            raise ValueError("its header is not that of a TimeSeries")
        cut = records.pop() if records and not lines[-1].endswith(("\n", "\r")) else None
        if cut and len(cut) == len(header) and cut[-1] and float(cut[0]) <= start:
            records.append(cut)  # a whole row, which an editor has left without its line end
        for record in records:
            if len(record) != len(header) or not np.isfinite(float(record[0] or "nan")):
                raise ValueError(f"the row {','.join(record):.50} has no time, or the wrong length")
        rows = [
            {key: float(text or "nan") for key, text in zip(header, record, strict=True)}
            for record in records
        ]
    except (ValueError, csv.Error) as error:
        raise InvalidFileError(f"{path} cannot be continued: {error}. {advice}") from error
    return [row for row in rows if row["time"] <= start * (1 + SUM_ROUNDING)]
