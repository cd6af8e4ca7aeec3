"""A solution that was computed while a tape was recording, and that records what is read of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, get_working_tape, stop_annotating

from firedarcy.adjoint.blocks import ReadingBlock, SolveBlock, Solved
from firedarcy.adjoint.state import Load
from firedarcy.mesh import Geometry
from firedarcy.mesh.names import Key
from firedarcy.mesh.points import weights_at
from firedarcy.solution import DarcySolution
from firedarcy.solution.budget import Budget
from firedarcy.solvers.guesses import Start
from firedarcy.solvers.solver import DarcySolver
from firedarcy.support.errors import InvalidProblemError

Transpose = Callable[[DarcySolution, Sequence[Any], Load], None]


def solve_on_tape(solver: DarcySolver, start: Start | None) -> DarcySolution:
    """Solve a steady confined problem, and record that."""
    with stop_annotating():
        solution = solver._solve_from(start)
    solved, block = Solved(solution), SolveBlock(solver)
    get_working_tape().add_block(block)
    block.add_output(solved.create_block_variable())
    names = "velocity", "cell_pressure", "pressure"
    taped = _record(solved, lambda s: [getattr(s, name) for name in names], _load_of_fields)
    own = {field.name: getattr(solution, field.name) for field in fields(solution)}
    return TapedSolution(**(own | dict(zip(names, taped, strict=True))), _solved=solved)


def _without_gradient(name: str) -> Any:
    """A property whose value may be looked at, and is refused if a result depends on it."""

    def get(self: "TapedSolution") -> Any:
        if not annotate_tape():
            return getattr(self._solved.solution, name)
        return _record(self._solved, lambda s: [getattr(s, name)], lambda *_: _refuse(name))[0]

    return property(get)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TapedSolution(DarcySolution):
    """While a tape records, its numbers are ``AdjFloat``s. Otherwise it is a plain solution."""

    _solved: Solved

    primal_energy = _without_gradient("primal_energy")
    dual_energy = _without_gradient("dual_energy")
    boundary_flux = _without_gradient("boundary_flux")
    lower_multiplier = _without_gradient("lower_multiplier")
    upper_multiplier = _without_gradient("upper_multiplier")

    def flow_rate(self, key: Key) -> float:
        """The net rate of a key."""
        if not annotate_tape():
            return super().flow_rate(key)

        def transpose(solution: DarcySolution, weights: Sequence[Any], load: Load) -> None:
            load.rate[solution._data.sites_of(key)] = weights[0]

        return _record(self._solved, lambda s: [s.flow_rate(key)], transpose)[0]

    def pressure_at(self, points: ArrayLike) -> np.ndarray:
        """The pressure at a point, or an array of objects for several points."""
        with stop_annotating():
            plain = super().pressure_at(points)
        if not annotate_tape():
            return plain
        at = np.array(points, float).reshape(-1, self._data.geometry.dimension)

        def transpose(solution: DarcySolution, weights: Sequence[Any], load: Load) -> None:
            load.pressure[:] = weights_at(solution._data.geometry, at, _numbers(weights))

        heads = _record(self._solved, lambda s: s.pressure_at(at).tolist(), transpose)
        return np.fromiter(heads, object).reshape(np.shape(plain))[()]

    def budget(self) -> Budget:
        """The budget. Of its numbers, each well's pressure and delivered rate have gradients."""
        budget = super().budget()
        if not annotate_tape():
            return budget
        paths = [path for path, _ in _entries(budget)]
        numbers = _record(
            self._solved,
            lambda s: [number for _, number in _entries(s.budget())],
            partial(_load_of_budget, paths),
        )
        return _with_entries(budget, iter(numbers))


def _record(
    solved: Solved, read: Callable[[DarcySolution], Sequence[Any]], transpose: Transpose
) -> list[Any]:
    block = ReadingBlock(solved, read, transpose)
    with stop_annotating():
        outputs = block.prepare_recompute_component([solved])
    get_working_tape().add_block(block)
    for output in outputs:
        block.add_output(output.create_block_variable())
    return outputs


def _load_of_fields(solution: DarcySolution, weights: Sequence[Any], load: Load) -> None:
    geometry, (velocity, cell_pressure, pressure) = solution._data.geometry, weights
    if velocity is not None:
        load.flux += _by_cell(geometry, velocity) / geometry.rate_weights
    if cell_pressure is not None:
        load.pressure += geometry.cell_values(cell_pressure)[:, None] / (geometry.dimension + 1)
    if pressure is not None and solution._data.sites.broken:
        load.pressure += pressure.dat.data_ro[solution.pressure.cell_node_map().values]
    elif pressure is not None:
        load.pressure += _by_cell(geometry, pressure)


def _by_cell(geometry: Geometry, weights: fd.Cofunction) -> np.ndarray:
    """The weight of each facet, shared among its cells."""
    on_facets = geometry.with_ghosts(weights.dat.data_ro)
    return geometry.gather(on_facets / geometry.nodes.sides.clip(min=1))


def _load_of_budget(
    paths: list[tuple[str, ...]], solution: DarcySolution, weights: Sequence[Any], load: Load
) -> None:
    for path, weight in zip(paths, weights, strict=True):
        if weight is None:
            continue
        if path[0] != "wells" or path[-1] == "asked":
            _refuse(f"the budget's {path[-1]}" + (f" of {path[1]!r}" if path[1:] else ""))
        data = solution._data
        number = [well.name for well in data.wells].index(path[1])
        target, sign = (load.sensed, 1) if path[-1] == "pressure" else (load.rate, -1)
        target[data.sites.of_wells][number : number + 1] += sign * float(weight)  # on rank 0


def _entries(item: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], float]]:
    """Each number of a budget, with the names that lead to it."""
    if isinstance(item, float):
        yield path, item
    elif is_dataclass(item) or isinstance(item, Mapping):
        for name, part in (item if isinstance(item, Mapping) else vars(item)).items():
            yield from _entries(part, (*path, name))


def _with_entries(item: Any, numbers: Iterator[float]) -> Any:
    """The budget with other numbers, in that order."""
    if isinstance(item, Mapping):
        return {name: _with_entries(part, numbers) for name, part in item.items()}
    if is_dataclass(item) and not isinstance(item, type):
        return replace(item, **_with_entries(vars(item), numbers))
    return next(numbers) if isinstance(item, float) else item


def _numbers(weights: Sequence[Any]) -> np.ndarray:
    return np.array([0.0 if weight is None else weight for weight in weights], float)


def _refuse(what: str) -> NoReturn:
    raise InvalidProblemError(
        f"The result depends on {what}, which cannot be differentiated. Build it from flow_rate, "
        "pressure_at, pressure, cell_pressure, velocity, or a well's pressure in the budget."
    )
