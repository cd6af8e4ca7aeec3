"""A user's condition on one key, and the reading of its data at each solve."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.mesh import Geometry, place
from firedarcy.model import means
from firedarcy.model.expressions import (
    as_expression,
    frozen,
    is_continuous,
    lives_on_facets,
    polynomial_degree,
)
from firedarcy.model.kinds import (
    NEVER_NEGATIVE,
    Barrier,
    Condition,
    Conditions,
    Kind,
    River,
    Seepage,
    as_bounds,
)
from firedarcy.model.law import LAW_DATA, Flux, FluxBounds, Law, Pressure
from firedarcy.model.sites import Place, Term
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import count, first_example
from firedarcy.support.tolerances import ROUNDING

_WORDS = {"lower": "lower bound", "upper": "upper bound"}


@dataclass(frozen=True, eq=False)
class PlacedCondition:
    """A condition with its data in UFL, on the facets ``slots`` of ``cells``."""

    name: str
    place: Place
    cells: np.ndarray
    slots: np.ndarray
    condition: Condition
    kind: str
    cut: np.ndarray | None = None  # which facets of each cell lie on an interface

    @property
    def expressions(self) -> dict[str, Expr]:
        """The data of the one law."""
        return {name: ufl.as_ufl(x) for name, x in vars(as_bounds(self.condition)).items()}

    def varying(self) -> dict[str, Expr]:
        """Copies of the data that the numbers of a term may not represent exactly."""
        data = self.expressions
        # The sites of a region hold an outside pressure that is linear on each cell and continuous.
        linear = self.place == "region" and is_continuous(data["pressure"])
        return {
            name: frozen(expression)
            for name, expression in data.items()
            if polynomial_degree(expression) > (linear and name == "pressure")
        }

    def read(self, geometry: Geometry, degree: int) -> Term:
        """The checked numbers of the law at each site, as they are now."""
        data = {name: self._means(geometry, x, degree) for name, x in vars(self.condition).items()}
        named = isinstance(self.condition, Kind)
        if named:
            self._refuse(geometry, _faults_of_kind(self.condition, data))
        with np.errstate(invalid="ignore"):
            bounds = as_bounds(replace(cast(Any, self.condition), **data))
        law = Law(*(np.array(np.broadcast_to(x, self.cells.shape)) for x in vars(bounds).values()))
        if named:
            closed = np.isinf(law.resistance)
            law.lower[closed] = law.upper[closed] = law.resistance[closed] = 0
        # Bounds that coincide, but are written differently, may cross by rounding.
        crossed = (law.lower > law.upper) & np.isclose(law.lower, law.upper, 2 * ROUNDING, 0)
        law.lower[crossed] = law.upper[crossed]
        self._refuse(geometry, _faults_of_law(law))

        if self.place == "region":
            measure = geometry.volumes[self.cells] / (geometry.dimension + 1)
            law = replace(law, pressure=self._midpoint_pressures(geometry, law, degree))
        else:
            measure = geometry.facet_areas(self.cells, self.slots) / (1 + (self.place == "line"))
        where = self.name, self.place, self.cells, self.slots
        return Term(*where, measure, law, self.kind, self.varying())

    def corner_pressure(self, geometry: Geometry, degree: int) -> np.ndarray:
        """On the boundary, the linear projection of the outside pressure at each facet's ends."""
        pressure = self.expressions["pressure"]
        return means.facet_projection(geometry, pressure, self._on_boundary(geometry), degree)[1]

    def _means(self, geometry: Geometry, expression: Expr, degree: int) -> np.ndarray:
        if self.place == "boundary":
            mask = self._on_boundary(geometry)
            return means.facet_projection(geometry, expression, mask, degree)[0]
        if self.place == "region":
            everywhere = np.ones(len(geometry.volumes), bool)
            return means.patch_means(geometry, [(everywhere, expression)], degree)[self.cells]
        return means.interior_facet_means(geometry, expression, self.cells, self.slots, degree)

    def _on_boundary(self, geometry: Geometry) -> np.ndarray:
        flags = np.zeros(geometry.nodes.size, bool)
        flags[geometry.cell_facets[self.cells, self.slots]] = True
        return flags[geometry.boundary.facets]

    def _midpoint_pressures(self, geometry: Geometry, law: Law, degree: int) -> np.ndarray:
        """The outside pressure at each site of a region.

        The two cells of a facet get one value if theirs differ only as projections of a smooth
        datum do, or if both would hold the facet at their own. Otherwise water would pass from
        one site to the other. The two sides of an interface keep their own.
        """
        sides, expression = geometry.dimension + 1, self.expressions["pressure"]
        own = means.midpoint_projection(geometry, expression, self.cells[::sides], degree)
        rigid = (law.resistance == 0) & np.isinf(law.lower) & np.isinf(law.upper)
        if polynomial_degree(expression) == 0 and not count(geometry.comm, rigid):
            return own.ravel()
        facets = geometry.cell_facets[self.cells, self.slots]

        def mean(values: np.ndarray) -> np.ndarray:
            return geometry.nodes.add_at(facets, values)[facets] / sharers

        sharers = geometry.nodes.add_at(facets, np.ones(len(facets)))[facets]
        shared, variation = mean(own.ravel()), np.repeat(np.ptp(own, axis=1), sides)
        smooth = np.abs(shared - own.ravel()) <= mean(variation) / 8
        joined = True if self.cut is None else ~self.cut[self.cells, self.slots]
        return np.where(joined & (smooth | (mean(rigid) == 1)), shared, own.ravel())

    def _refuse(self, geometry: Geometry, faults: Iterator["Fault"]) -> None:
        for wrong, fault, numbers in faults:
            if number := count(geometry.comm, wrong):
                example = first_example(geometry.comm, wrong, self._describe(geometry, numbers))
                extent = f"on {number} facets"
                if self.place == "region":
                    extent = f"in {number // (geometry.dimension + 1)} cells"
                raise InvalidProblemError(f"{fault} {extent}: {example}.")

    def _describe(self, geometry: Geometry, numbers: dict[str, np.ndarray]) -> Callable[[int], str]:
        def describe(i: int) -> str:
            (point,) = geometry.midpoints(self.cells[[i]], self.slots[[i]])
            point = geometry.centroids[self.cells[i]] if self.place == "region" else point
            values = " and ".join(f"{name} = {x[i]:.9g}" for name, x in numbers.items())
            return f"on {self.place} {self.name!r} at {place(point)}, {values}"

        return describe


def placed_conditions(
    mesh: fd.MeshGeometry,
    conditions: Conditions,
    name: str,
    where: tuple[Place, np.ndarray, np.ndarray],
    in_heads: bool,
) -> list[PlacedCondition]:
    """Each law of a key, with its type and the shapes of its data checked."""
    listed = conditions if isinstance(conditions, list | tuple) and conditions else [conditions]
    label, result = f"on {where[0]} {name!r}", []
    for condition in listed:
        if not isinstance(condition, Condition):
            raise InvalidProblemError(
                f"The condition {label} must be a Pressure, a Flux or a FluxBounds, a kind such as "
                f"Drain or River, or a list of them, not {condition!r:.80}."
            )
        kind = type(condition).__name__
        _require_fitting(condition, where[0], label)
        words = _WORDS | {"value": kind.lower()}
        data = {
            field.name: as_expression(
                mesh, getattr(condition, field.name), f"{words.get(field.name, field.name)} {label}"
            )
            for field in fields(condition)
        }
        if where[0] == "region" and any(map(lives_on_facets, data.values())):
            raise InvalidProblemError(f"The data {label} are needed in cells, not on facets.")
        condition = replace(condition, **data)
        if isinstance(condition, Seepage):
            up = mesh.geometric_dimension - 1
            rain = condition.rain * ufl.max_value(fd.FacetNormal(mesh)[up], 0)
            ground = fd.SpatialCoordinate(mesh)[up] if in_heads else 0.0
            condition = FluxBounds(*map(ufl.as_ufl, (-rain, np.inf, ground, 0.0)))
        result.append(PlacedCondition(name, *where, condition, kind))
    return result


Fault = tuple[np.ndarray, str, dict[str, np.ndarray]]  # where, what, and the numbers to show


def _require_fitting(condition: Condition, where: Place, label: str) -> None:
    advice = ""
    if isinstance(condition, Seepage) and where != "boundary":
        advice = "It belongs on the boundary; inside the domain, use a Drain."
    elif isinstance(condition, Barrier) and where != "interface":
        advice = "It belongs in interfaces=."
    elif where == "interface" and not isinstance(condition, Barrier | FluxBounds | Flux | Pressure):
        advice = "An interface takes a Barrier or FluxBounds; a river or drain goes in exchange=."
    if advice:
        raise InvalidProblemError(
            f"The condition {label} is a {type(condition).__name__}. {advice}"
        )


def _faults_of_kind(condition: Condition, data: dict[str, np.ndarray]) -> Iterator[Fault]:
    for name, values in data.items():
        yield np.isnan(values), f"The {name} is NaN", {name: values}
        if name in NEVER_NEGATIVE:
            yield values < 0, f"The {name} is negative", {name: values}
    if isinstance(condition, River):
        levels = {name: data[name] for name in ("bottom", "stage")}
        above = data["bottom"] - data["stage"] > 8 * ROUNDING * np.abs(data["stage"])
        yield above, "The river's bottom is above its stage", levels


def _faults_of_law(law: Law) -> Iterator[Fault]:
    bounds = {name: getattr(law, name) for name in LAW_DATA[:2]}
    pressure, resistance = {"pressure": law.pressure}, {"resistance": law.resistance}
    yield np.isnan(law.lower) | np.isnan(law.upper), "The flux or a bound on it is NaN", bounds
    yield law.lower > law.upper, "The lower bound is above the upper bound", bounds
    endless = (law.lower == np.inf) | (law.upper == -np.inf)
    yield endless, "The flux is required to be infinite", bounds
    yield ~np.isfinite(law.pressure), "The pressure is NaN or infinite", pressure
    yield ~np.isfinite(law.resistance), "The resistance is NaN or infinite", resistance
    yield law.resistance < 0, "The resistance is negative", resistance
