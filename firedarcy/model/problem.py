"""The problem as a user states it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from firedarcy.mesh import Geometry, geometry_of
from firedarcy.mesh.names import Key
from firedarcy.model import capacity, checks
from firedarcy.model.data import ProblemData, Variation
from firedarcy.model.even_rates import warn_of_even_rates
from firedarcy.model.expressions import frozen, polynomial_degree
from firedarcy.model.faults import with_viscosity
from firedarcy.model.kept import Kept, split_factor
from firedarcy.model.kinds import Conditions
from firedarcy.model.law import CLOSED, Datum
from firedarcy.model.means import QUADRATURE_DEGREE, Patch, patch_means, patches
from firedarcy.model.placing import Placement
from firedarcy.model.water_table import PlacedTable, WaterTable
from firedarcy.model.wells import Well
from firedarcy.support.errors import InvalidProblemError, require_instance
from firedarcy.support.parallel import anywhere


class DarcyProblem:
    """Darcy flow, ``u = -(permeability / viscosity) (grad p - body_force)`` and ``div u = source``.

    Water is exchanged by one law on the boundary, in regions, along lines, across interfaces and at
    wells. Wherever a condition is asked for, a list of conditions adds their rates.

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
        exchange: The law of the loss per unit volume in each region, or per unit area on interior
            facets such as a river's line. Keys may overlap, and ``"everywhere"`` is the whole mesh.
        interfaces: The law of the flux across interior facets, on the drop of pressure there.
        wells: The wells.
        storage: The volume that a unit volume takes in when its pressure rises by one: the specific
            storage, or in plan view the storativity. Only ``DarcySolver.run`` uses it.
        water_table: Makes the aquifer unconfined. The pressure is then the head.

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
        boundary: Mapping[Key, Conditions] | None = None,
        default_boundary: Conditions = CLOSED,
        exchange: Mapping[Key, Conditions] | None = None,
        interfaces: Mapping[Key, Conditions] | None = None,
        wells: Sequence[Well] = (),
        storage: Datum = None,
        water_table: WaterTable | None = None,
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
        self._table = None
        if water_table is not None:
            self._table = PlacedTable(mesh, water_table, body_force is None)
            storage = 0.0 if storage is None and self._table.yields else storage
        self._storage = [] if storage is None else patches(mesh, storage, "storage")
        self._kept, self._read_before = Kept(), False
        self._placement = Placement(
            mesh, boundary, default_boundary, exchange, interfaces, wells, body_force is None
        )

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh."""
        return self._mesh

    def _read(self, degree: int) -> ProblemData:
        geometry, placement = geometry_of(self._mesh), self._placement
        expressions = [expression for _, expression in (*self._permeability, *self._viscosity)]
        permeability, conductivity = self._kept(
            ("rock", degree), geometry, expressions, lambda: self._read_rock(geometry, degree)
        )
        varying = self._kept("copy", geometry, expressions, lambda: list(self._rock_variations()))
        force = self._means(self._body_force, "body force", degree) if self._body_force else None
        law, corner_pressure, variations = placement.read_boundary(geometry, degree)
        return ProblemData(
            geometry=geometry,
            permeability=permeability,
            conductivity=conductivity,
            source=self._means(self._source, "source", degree),
            body_force=force,
            law=law,
            corner_pressure=corner_pressure,
            boundary_names=placement.boundary_names,
            parts=placement.parts,
            variations=(*varying, *self._variations(geometry), *variations),
            terms=with_viscosity(
                geometry,
                placement.read_terms(geometry, degree),
                lambda: self._means(self._viscosity, "viscosity", degree),
            ),
            wells=placement.read_wells(geometry, conductivity, force),
            water_table=self._table.read(geometry, degree) if self._table else None,
        )

    def _read_storage(self) -> np.ndarray:
        if not self._storage:
            raise InvalidProblemError(
                "A run in time needs the problem's storage=. With storage=0, each step is steady."
            )
        values = self._means(self._storage, "storage", QUADRATURE_DEGREE)
        checks.refuse_values(geometry_of(self._mesh), values < 0, values, "The storage is negative")
        return values

    def _means(self, parts: list[Patch], name: str, degree: int) -> np.ndarray:
        geometry = geometry_of(self._mesh)
        factors, shapes = zip(*(split_factor(expression) for _, expression in parts), strict=True)
        rest = [(mask, shape) for (mask, _), shape in zip(parts, shapes, strict=True)]
        values = self._kept(
            (name, degree), geometry, shapes, lambda: patch_means(geometry, rest, degree)
        )
        if any(factor != 1 for factor in factors):
            values = values * np.select([mask for mask, _ in parts], factors)
        checks.require_finite(geometry, values, name)
        return values

    def _read_rock(self, geometry: Geometry, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The permeability and the conductivity."""

        def means(parts: list[Patch], name: str) -> np.ndarray:
            return checks.positive_definite(geometry, patch_means(geometry, parts, degree), name)

        permeability = means(self._permeability, "permeability")
        viscosity = means(self._viscosity, "viscosity")
        if any(polynomial_degree(expression) for _, expression in self._viscosity):
            quotients = [(mask, k / mu) for mask, k, mu in self._materials()]
            return permeability, means(quotients, "permeability over the viscosity")
        if anywhere(geometry.comm, viscosity != 1):
            return permeability, (permeability.T / viscosity).T
        return permeability, permeability

    def _materials(self) -> Iterator[tuple[np.ndarray, Expr, Expr]]:
        """The sets of cells with one expression for the permeability and one for the viscosity."""
        for here, permeability in self._permeability:
            for there, viscosity in self._viscosity:
                if anywhere(self._mesh.comm, here & there):
                    yield here & there, permeability, viscosity

    def _rock_variations(self) -> Iterator[Variation]:
        for mask, permeability, viscosity in self._materials():
            for name, expression in (("permeability", permeability), ("viscosity", viscosity)):
                if polynomial_degree(expression):
                    yield Variation(name, frozen(permeability / viscosity), mask)

    def _variations(self, geometry: Geometry) -> Iterator[Variation]:
        for name, parts in (("source", self._source), ("body_force", self._body_force)):
            for number, (mask, expression) in enumerate(parts):
                if polynomial_degree(expression):
                    factor, rest = split_factor(expression)
                    copy = self._kept(
                        (name, "copy", number), geometry, [rest], partial(frozen, rest)
                    )
                    scaled = copy if rest is expression else fd.Constant(factor) * copy
                    yield Variation(name, scaled, mask)


@PETSc.Log.EventDecorator("firedarcy read data")
def read_data(
    problem: DarcyProblem, change: Callable[[ProblemData], ProblemData] = lambda data: data
) -> ProblemData:
    """The checked means of a problem's data as they are now, with a ``change`` made to them."""
    require_instance(problem, DarcyProblem, "problem")
    data = change(problem._read(QUADRATURE_DEGREE))
    capacity.require_wells_in_one_compartment(data)
    capacity.require_one_pressure(data)
    capacity.require_a_level(data)
    error = capacity.infeasibility(data)
    if error and (data.variations or any(term.varying for term in data.terms)):
        # Data that balance exactly may miss the balance by the error of the quadrature.
        data = change(problem._read(3 * QUADRATURE_DEGREE))
        error = capacity.infeasibility(data)
    if error:
        raise error
    if not problem._read_before:
        problem._read_before = True
        warn_of_even_rates(data)
    return data


def read_confined_data(problem: DarcyProblem) -> ProblemData:
    """The same, for what needs the problem to be the minimum of an energy."""
    data = read_data(problem)
    if data.water_table is not None:
        raise InvalidProblemError(
            "A problem with a water table has no energy, and so no gap: its conductivity depends "
            "on the head. Use estimate_error on its solution."
        )
    return data
