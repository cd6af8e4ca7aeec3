"""The problem as a user states it."""

from collections.abc import Iterator, Mapping

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from firedarcy.mesh import Geometry, geometry_of
from firedarcy.mesh.names import Key, claim_facets, key_name
from firedarcy.model import checks
from firedarcy.model.data import ProblemData, Variation
from firedarcy.model.expressions import as_expression, frozen, polynomial_degree
from firedarcy.model.law import (
    CLOSED,
    LAW_DATA,
    BoundaryLaw,
    Condition,
    Datum,
    Flux,
    as_bounds,
)
from firedarcy.model.means import QUADRATURE_DEGREE, Patch, facet_projection, patch_means, patches
from firedarcy.support.errors import InvalidProblemError, require_instance
from firedarcy.support.parallel import anywhere

UNCLAIMED = "(elsewhere)"  # the name of the part of the boundary that has the default condition


class DarcyProblem:
    """Darcy flow, ``u = -(permeability / viscosity) (grad p - body_force)`` and ``div u = source``.

    Any consistent units will do. A datum is a number, a ``Constant``, a UFL expression, a
    ``Function``, a nested list of those, or a dictionary from regions to any of them. Each solve
    reads the present value of every ``Constant`` and ``Function`` and takes cell and facet means,
    so a problem is changed by assigning to those.

    Args:
        mesh: A mesh of straight triangles or tetrahedra.
        permeability: A positive scalar or a symmetric positive definite tensor.
        viscosity: A positive scalar.
        source: The rate per unit volume, positive where fluid is injected.
        body_force: A force per unit volume, such as density times gravity.
        boundary: The condition on each part of the boundary. A key is a marker, a name, a tuple of
            them, or ``"on_boundary"`` for the whole.
        default_boundary: The condition on the facets that no key claims: closed, unless given.

    Raises:
        InvalidProblemError: If the mesh, a key or the shape of a datum is wrong. The values of the
            data are checked before each solve.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        *,
        permeability: Datum = 1.0,
        viscosity: Datum = 1.0,
        source: Datum = 0.0,
        body_force: Datum = None,
        boundary: Mapping[Key, Condition] | None = None,
        default_boundary: Condition = CLOSED,
    ) -> None:
        geometry = geometry_of(mesh)
        d = geometry.dimension
        self._mesh = mesh
        self._permeability = patches(mesh, permeability, "permeability", [(), (d, d)])
        self._viscosity = patches(mesh, viscosity, "viscosity")
        self._source = patches(mesh, source, "source")
        self._body_force = []
        if body_force is not None:
            self._body_force = patches(mesh, body_force, "body force", [(d,)])

        boundary = {} if boundary is None else boundary
        if not isinstance(boundary, Mapping):
            raise InvalidProblemError(
                f"boundary must be a dictionary from markers or names to conditions, not "
                f'{boundary!r:.80}. The key "on_boundary" stands for the whole boundary.'
            )
        self._parts = claim_facets(mesh, list(boundary), "condition")
        names = [key_name(key) for key in boundary]
        laws = [
            _law_expressions(mesh, condition, name)
            for condition, name in zip(
                [*boundary.values(), default_boundary], [*names, UNCLAIMED], strict=True
            )
        ]
        if anywhere(mesh.comm, self._parts == len(names)):
            names.append(UNCLAIMED)
        self._laws = laws[: len(names)]
        self._names = _distinct(names)

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh."""
        return self._mesh

    def _read(self, degree: int) -> ProblemData:
        geometry = geometry_of(self._mesh)

        def means(parts: list[Patch], name: str) -> np.ndarray:
            values = patch_means(geometry, parts, degree)
            if name in ("source", "body force"):
                checks.require_finite(geometry, values, name)
                return values
            return checks.positive_definite(geometry, values, name)

        permeability = means(self._permeability, "permeability")
        viscosity = means(self._viscosity, "viscosity")
        if any(polynomial_degree(expression) for _, expression in self._viscosity):
            quotients = [(mask, k / mu) for mask, k, mu in self._materials()]
            conductivity = means(quotients, "permeability over the viscosity")
        elif anywhere(geometry.comm, viscosity != 1):
            conductivity = (permeability.T / viscosity).T
        else:
            conductivity = permeability
        law, corner_pressure = self._read_law(geometry, degree)
        data = ProblemData(
            geometry=geometry,
            permeability=permeability,
            conductivity=conductivity,
            source=means(self._source, "source"),
            body_force=means(self._body_force, "body force") if self._body_force else None,
            law=law,
            corner_pressure=corner_pressure,
            boundary_names=self._names,
            parts=self._parts,
            variations=tuple(self._variations()),
        )
        checks.require_law(data)
        return data

    def _read_law(self, geometry: Geometry, degree: int) -> tuple[BoundaryLaw, np.ndarray]:
        means = {name: np.empty(len(self._parts)) for name in LAW_DATA}
        corner_pressure = np.empty((len(self._parts), geometry.dimension))
        for part, law in enumerate(self._laws):
            mask = self._parts == part
            for name, expression in law.items():
                if name == "upper" and expression is law["lower"]:
                    means["upper"][mask] = means["lower"][mask]
                    continue
                means[name][mask], corners = facet_projection(geometry, expression, mask, degree)
                if name == "pressure":
                    corner_pressure[mask] = corners
        # Bounds that coincide, but are written differently, may cross by rounding.
        lower, upper = means["lower"], means["upper"]
        crossed = (lower > upper) & np.isclose(lower, upper, rtol=1e-14, atol=0)
        lower[crossed] = upper[crossed]
        return BoundaryLaw(**means), corner_pressure

    def _materials(self) -> Iterator[tuple[np.ndarray, Expr, Expr]]:
        """The sets of cells with one expression for the permeability and one for the viscosity."""
        for here, permeability in self._permeability:
            for there, viscosity in self._viscosity:
                if anywhere(self._mesh.comm, here & there):
                    yield here & there, permeability, viscosity

    def _variations(self) -> Iterator[Variation]:
        for mask, permeability, viscosity in self._materials():
            for name, expression in (("permeability", permeability), ("viscosity", viscosity)):
                if polynomial_degree(expression):
                    yield Variation(name, frozen(permeability / viscosity), mask)
        for name, parts in (("source", self._source), ("body_force", self._body_force)):
            for mask, expression in parts:
                if polynomial_degree(expression):
                    yield Variation(name, frozen(expression), mask)
        for part, law in enumerate(self._laws):
            for name, expression in law.items():
                if polynomial_degree(expression) > (1 if name == "pressure" else 0):
                    yield Variation(name, frozen(expression), self._parts == part)


@PETSc.Log.EventDecorator("firedarcy read data")
def read_data(problem: DarcyProblem) -> ProblemData:
    """The checked means of a problem's data as they are now."""
    require_instance(problem, DarcyProblem, "problem")
    data = problem._read(QUADRATURE_DEGREE)
    error = checks.infeasibility(data)
    if error and data.variations:
        # Data that balance exactly may miss the balance by the error of the quadrature.
        data = problem._read(3 * QUADRATURE_DEGREE)
        error = checks.infeasibility(data)
    if error:
        raise error
    return data


def _law_expressions(mesh: fd.MeshGeometry, condition: Condition, part: str) -> dict[str, Expr]:
    if not isinstance(condition, Condition):
        raise InvalidProblemError(
            f"The condition on boundary {part!r} must be a Pressure, a Flux or a FluxBounds, not "
            f"{condition!r:.80}."
        )
    bounds = as_bounds(condition)
    words = {"lower": "lower bound", "upper": "upper bound"}
    if isinstance(condition, Flux):
        words = dict.fromkeys(words, "flux")
    return {
        name: as_expression(
            mesh, getattr(bounds, name), f"{words.get(name, name)} on boundary {part!r}"
        )
        for name in LAW_DATA
    }


def _distinct(names: list[str]) -> tuple[str, ...]:
    """The names, primed where they repeat, as marker 1 and the name "1" would."""
    result: list[str] = []
    for name in names:
        while name in result:
            name += "'"
        result.append(name)
    return tuple(result)
