"""The enclosure of a UFL expression on cells or facets. No thin lens can hide from it."""

import math
from collections import Counter
from functools import reduce
from operator import add

import firedrake as fd
import numpy as np
from scipy.special import erf
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from firedarcy.estimate import bernstein
from firedarcy.estimate.enclosure import Curve, Enclosure
from firedarcy.estimate.unknowns import cell_nodes, reference_points
from firedarcy.mesh import Geometry
from firedarcy.mesh.quadrature import at_nodes
from firedarcy.mesh.simplices import facet_corners
from firedarcy.model.expressions import (
    constant_value,
    is_continuous,
    is_trace,
    lives_on_facets,
    polynomial_degree,
)
from firedarcy.support.parallel import anywhere

_LATTICE = 4  # steps along an edge

# Each curve, with bounds on its first and second derivatives.
_CURVES: dict[type, tuple[Curve, Curve, Curve]] = {
    classes.Exp: (np.exp, np.exp, np.exp),
    classes.Ln: (np.log, lambda x: 1 / x, lambda x: 1 / x**2),
    classes.Sinh: (np.sinh, np.cosh, np.sinh),
    classes.Cosh: (np.cosh, np.sinh, np.cosh),
    classes.Tanh: (np.tanh, lambda x: np.cosh(x) ** -2, lambda x: 2 * np.cosh(x) ** -2),
    classes.Atan: (np.arctan, lambda x: 1 / (1 + x**2), lambda x: 1 / (1 + x**2)),
    classes.Erf: (erf, lambda x: 2 * np.exp(-(x**2)), lambda x: 2 * np.exp(-(x**2) / 2)),
}


class Ranges:
    """Encloses expressions on some cells, or on their facets ``slots``. Methods are collective.

    With ``both_sides`` the facets are interior, and a field that jumps there stands for the mean of
    its two sides.

    Attributes:
        proved: False once a part of an expression could only be sampled.
    """

    def __init__(
        self,
        geometry: Geometry,
        cells: np.ndarray,
        slots: np.ndarray | None,
        both_sides: bool = False,
    ) -> None:
        self._geometry, self._cells, self._slots = geometry, cells, slots
        self._both_sides = both_sides
        d = geometry.dimension
        self._corners = np.arange(d + 1)[None] if slots is None else facet_corners(slots, d)
        self._known: dict[Expr, Enclosure] = {}
        self.proved = True

    def __call__(self, expression: Expr, component: tuple[int, ...] = ()) -> Enclosure:
        """The enclosure of one component."""
        scalar = expression[component] if component else expression
        with np.errstate(all="ignore"):
            result = self._enclose(expand_indices(expand_derivatives(scalar)))
        self._known.clear()
        return result

    def sharp(self, expression: Expr, component: tuple[int, ...] = ()) -> Enclosure:
        """The enclosure, with a sag that is measured on a lattice and bounded between its points.

        Interval arithmetic alone overrates the sag of a smooth function several times.
        """
        result, geometry = self(expression, component), self._geometry
        # A choice, or a field that jumps, may take another value on a cell's rim than within.
        if (
            not anywhere(geometry.comm, (result.bend > 0) & np.isfinite(result.bend))
            or has_type(expression, classes.Conditional)
            or lives_on_facets(expression)
            or (self._both_sides and not is_continuous(expression))
        ):
            return result
        space = fd.FunctionSpace(geometry.mesh, "DG", _LATTICE, variant="equispaced")
        values = at_nodes(space, expression[component] if component else expression)[self._cells]
        points = reference_points(space)
        weights = np.column_stack([1 - points.sum(axis=1), points])
        weights = np.broadcast_to(weights, (len(values), *weights.shape))
        weights = np.take_along_axis(weights, self._corners[:, None], axis=2)
        # A piece of a tetrahedron has an edge along a line between the middles of two of its own.
        return result.with_samples(weights, values, (weights.shape[2] // 4 + 1) / _LATTICE)

    def _enclose(self, node: Expr) -> Enclosure:
        if node not in self._known:
            value = constant_value(node)
            self._known[node] = self._operation(node) if value is None else self._flat(value)
        return self._known[node]

    def _operation(self, node: Expr) -> Enclosure:
        of, operands = self._enclose, node.ufl_operands
        match node:
            case classes.Sum():
                terms = _terms(node).items()
                parts = [of(term) * self._flat(factor) for term, factor in terms if factor]
                return reduce(add, parts, self._flat(0.0))
            case classes.Product() if operands[0] == operands[1]:
                return of(operands[0]).power(2.0)
            case classes.Product():
                return of(operands[0]) * of(operands[1])
            case classes.Division():
                return of(operands[0]) * of(operands[1]).power(-1.0)
            case classes.Power() if (exponent := constant_value(operands[1])) is not None:
                return of(operands[0]).power(float(exponent))
            case classes.Power():
                return of(fd.exp(operands[1] * fd.ln(operands[0])))
            case classes.Sqrt():
                return of(operands[0]).power(0.5)
            case classes.Sin():
                return of(operands[0]).wave(np.sin, np.cos)
            case classes.Cos():
                return of(operands[0]).wave(np.cos, np.sin)
            case classes.Abs():
                size = of(operands[0]).maximum(-of(operands[0]))
                return Enclosure(size.corners, size.low.clip(min=0), size.high, size.bend)
            case classes.MaxValue():
                return of(operands[0]).maximum(of(operands[1]))
            case classes.MinValue():
                return -(-of(operands[0])).maximum(-of(operands[1]))
            case classes.Conditional():
                (true, false), yes, no = self._decide(operands[0]), of(operands[1]), of(operands[2])
                return yes.where(true, no.where(false, yes.mixed(no)))
            case classes.Variable():
                return of(operands[0])
        for kind, curves in _CURVES.items():
            if isinstance(node, kind):
                return of(operands[0]).through(*curves)
        return self._leaf(node)

    def _decide(self, condition: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Where a condition is surely true, and where it is surely false."""
        operands = condition.ufl_operands
        if isinstance(condition, classes.NotCondition):
            return self._decide(operands[0])[::-1]
        if isinstance(condition, classes.AndCondition | classes.OrCondition):
            (true, false), (also_true, also_false) = map(self._decide, operands)
            if isinstance(condition, classes.AndCondition):
                return true & also_true, false | also_false
            return true | also_true, false & also_false
        left, right = map(self._enclose, operands)
        above, below = left.exceeds(right), right.exceeds(left)
        equal = (left.low == right.high) & (left.high == right.low)
        return {
            classes.GT: (above, below | equal),
            classes.GE: (above | equal, below),
            classes.LT: (below, above | equal),
            classes.LE: (below | equal, above),
            classes.EQ: (equal, above | below),
            classes.NE: (above | below, equal),
        }[condition._ufl_class_]

    def _leaf(self, node: Expr) -> Enclosure:
        geometry, cells, slots = self._geometry, self._cells, self._slots
        whole, *index = node.ufl_operands if isinstance(node, classes.Indexed) else [node]
        if isinstance(whole, classes.SpatialCoordinate):
            return Enclosure.of(self._at_corners(geometry.corners(cells)[:, :, int(index[0][0])]))
        if isinstance(whole, classes.FacetNormal):
            normals = geometry.normals[cells, slots]
            return self._flat(normals[:, int(index[0][0])] / np.linalg.norm(normals, axis=1))
        degree = polynomial_degree(node)
        if is_trace(node) and degree == 0:
            return self._flat(geometry.facet_values(node)[cells, slots])
        if lives_on_facets(node):
            self.proved = False
            return self._flat(math.nan)
        if degree == 0:
            values = geometry.cell_values(fd.Function(geometry.cell_space).interpolate(node))
            if not self._both_sides:
                return self._flat(values[cells])
            means = geometry.facet_mean(
                np.broadcast_to(values[:, None], geometry.cell_facets.shape)
            )
            return self._flat(means[geometry.cell_facets[cells, slots]])
        self.proved &= degree <= 2 and (is_continuous(node) or not self._both_sides)
        return self._sampled(node, min(degree, 2))

    def _sampled(self, node: Expr, degree: float) -> Enclosure:
        """The enclosure of the linear or quadratic interpolant."""
        space = fd.FunctionSpace(self._geometry.mesh, "DG", int(degree), variant="equispaced")
        values = fd.Function(space).interpolate(node).dat.data_ro[cell_nodes(space)[self._cells]]
        corners = self._geometry.dimension + 1
        sag = np.abs(values - bernstein.raised(values[:, :corners], corners, int(degree)))
        # Along an edge the second derivative is 8 sags, and along no segment above 3/2 of that.
        return Enclosure.of(self._at_corners(values), 12 * sag.max(axis=1))

    def _at_corners(self, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, self._corners, axis=1)

    def _flat(self, values: np.ndarray | float) -> Enclosure:
        shape = len(self._cells), self._corners.shape[1]
        return Enclosure.of(np.broadcast_to(np.reshape(values, (-1, 1)), shape).astype(float))


def _terms(node: Expr, factor: float = 1.0, found: Counter | None = None) -> Counter:
    """A sum as factors of its terms, so that a river's stage less its bottom may cancel."""
    found = Counter() if found is None else found
    if isinstance(node, classes.Sum):
        for operand in node.ufl_operands:
            _terms(operand, factor, found)
    elif isinstance(node, classes.Product) and isinstance(node.ufl_operands[0], classes.RealValue):
        _terms(node.ufl_operands[1], factor * float(node.ufl_operands[0]), found)
    else:
        found[node] += factor  # type: ignore[assignment]
    return found
