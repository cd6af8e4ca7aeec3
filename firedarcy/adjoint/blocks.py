"""The entries on the tape: one for a solve, and one for each reading of its solution."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import firedrake as fd
from pyadjoint import AdjFloat, Block, OverloadedType
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from firedarcy.adjoint.data import expressions_of, linearised
from firedarcy.adjoint.state import Load, solve_adjoint
from firedarcy.solution import DarcySolution
from firedarcy.solvers.solver import DarcySolver
from firedarcy.support.errors import InvalidProblemError


class Solved(OverloadedType):
    """A whole solution as a variable of the tape. Its adjoint value is a :class:`Load`."""

    def __init__(self, solution: DarcySolution) -> None:
        super().__init__()
        self.solution = solution

    def _ad_create_checkpoint(self) -> "Solved":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "Solved") -> "Solved":
        return checkpoint


class FirstOrderBlock(Block):
    """A block with an adjoint, and with no tangent or second derivative."""

    def prepare_evaluate_tlm(self, *_: Any) -> NoReturn:
        """Refuse."""
        raise InvalidProblemError(
            "A Darcy solve has gradients, but no tangent linear model and no Hessian. Use a method "
            "that needs only gradients, such as L-BFGS."
        )

    prepare_evaluate_hessian = prepare_evaluate_tlm


class SolveBlock(FirstOrderBlock):
    """The solution as a function of every ``Function`` in the problem's data.

    What cannot be a control is a dependency too, so that it is refused and not taken for zero.
    """

    def __init__(self, solver: DarcySolver) -> None:
        super().__init__()
        self._solver, problem = solver, solver.problem
        self._fields = list(dict.fromkeys(f for x in expressions_of(problem) for f in _fields(x)))
        advice = 'Make it a Function(FunctionSpace(mesh, "R", 0)).'
        refused: list[tuple[Any, str]] = [(problem.mesh, "the mesh's coordinates.")]
        for well in problem._placement._wells.values():
            refused += [(f, f"the radius of well {well.name!r}.") for f in _fields(well.radius)]
            numbers = (x for x in (well.rate, well.limit, well.radius) if isinstance(x, AdjFloat))
            refused += [(x, f"an AdjFloat in well {well.name!r}. {advice}") for x in numbers]
        constants = (f for f in self._fields if isinstance(f, fd.Constant))
        refused += [
            (f, f"a Constant or AdjFloat (it is {f.values()}). {advice}") for f in constants
        ]
        for dependency in (*self._fields, *(item for item, _ in refused)):
            self.add_dependency(dependency)
        self._refusals = [message for _, message in refused]

    def recompute_component(self, inputs: Sequence[Any], *_: Any) -> Solved:
        """Solve with the tape's values."""
        with self._holding(inputs):
            return Solved(self._solver.solve())

    def prepare_evaluate_adj(
        self, inputs: Sequence[Any], loads: Sequence[Load], relevant: list[tuple[int, Any]]
    ) -> dict[int, fd.Cofunction]:
        """The derivatives by all the relevant fields, from one adjoint solve."""
        count, controls = len(self._fields), {}
        for i, variable in relevant:
            if i >= count and variable.is_control_dependent:
                raise InvalidProblemError(
                    f"A Darcy solve cannot be differentiated by {self._refusals[i - count]}"
                )
            if i < count and isinstance(self._fields[i], fd.Function):
                controls[self._fields[i]] = i

        def wanted(datum: Any) -> bool:
            return any(field in controls for field in _fields(datum))

        solution, (load,) = self.get_outputs()[0].saved_output.solution, loads
        adjoint = solve_adjoint(self._solver, solution, load)
        result = {i: fd.Cofunction(f.function_space().dual()) for f, i in controls.items()}
        with self._holding(inputs):
            for form in linearised(self._solver.problem, solution, adjoint, load, wanted):
                for field in (f for f in form.coefficients() if f in controls):
                    result[controls[field]] += fd.assemble(fd.derivative(form, field))
        return result

    def evaluate_adj_component(
        self, inputs: Any, loads: Any, variable: Any, idx: int, prepared: Any = None
    ) -> fd.Cofunction | None:
        """The derivative by one field."""
        return prepared.get(idx)

    @contextmanager
    def _holding(self, inputs: Sequence[Any]) -> Iterator[None]:
        """Give the problem's own fields the tape's values for a while."""
        taped, own = (
            [field.dat.data_ro.copy() for field in fields]
            for fields in (inputs[: len(self._fields)], self._fields)
        )
        try:
            self._write(taped)
            yield
        finally:
            self._write(own)

    def _write(self, values: Sequence[Any]) -> None:
        for field, array in zip(self._fields, values, strict=True):
            field.dat.data[...] = array


class ReadingBlock(FirstOrderBlock):
    """Some numbers or fields that are read from a solution.

    Args:
        read: Gives them.
        transpose: Adds to a load what the derivatives by them amount to. Those that the result
            does not depend on are None.
    """

    def __init__(
        self,
        solved: Solved,
        read: Callable[[DarcySolution], Sequence[Any]],
        transpose: Callable[[DarcySolution, Sequence[Any], Load], None],
    ) -> None:
        super().__init__()
        self._read, self._transpose = read, transpose
        self.add_dependency(solved)

    def prepare_recompute_component(self, inputs: Sequence[Solved], _: Any = None) -> list[Any]:
        """All of them, as objects of the tape."""
        return [
            x.copy(deepcopy=True) if isinstance(x, fd.Function) else AdjFloat(x)
            for x in self._read(inputs[0].solution)
        ]

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        """One of them."""
        return prepared[idx]

    def evaluate_adj_component(self, inputs: Sequence[Solved], weights: Any, *_: Any) -> Load:
        """The load on the solution."""
        load = Load.zero(inputs[0].solution._data)
        self._transpose(inputs[0].solution, weights, load)
        return load


def _fields(datum: Any) -> list[fd.Function | fd.Constant]:
    terminals = traverse_unique_terminals(datum) if isinstance(datum, Expr) else ()
    return [t for t in terminals if isinstance(t, fd.Function | fd.Constant)]
