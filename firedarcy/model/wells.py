"""Wells: a total rate, taken from a part of the mesh, a point or a screen."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from ufl.classes import Expr

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.screens import Screen, screened_cells
from firedarcy.model.expressions import constant_value, polynomial_degree, with_numbers
from firedarcy.model.kept import Kept
from firedarcy.model.law import Datum
from firedarcy.model.well_indices import WellIndices
from firedarcy.model.well_places import coordinates, find_screen, indicator
from firedarcy.support.errors import InvalidProblemError
from firedarcy.support.parallel import bounding_box, total


@dataclass(frozen=True, eq=False)
class Well:
    """A well that delivers its rate until its pressure reaches a limit, and then less.

    The rate, the concentration and the limit may each be a ``Constant`` or an expression of such,
    and are read again at each solve.

    Args:
        name: The name under which it is reported.
        where: A point, a screen as a pair of points, a region (a marker, a name or a tuple of
            them), or an indicator: a UFL condition, expression or ``Function``. An indicator that
            varies weights the rate. Whole numbers are markers if the mesh has such markers. A point
            may also be a named point of the mesh or a Shapely point, and a screen a Shapely line.
        rate: The volume of fluid in a unit of time (m³/s in SI units, m²/s in 2D), positive for an
            injector and negative for a producer.
        concentration: The concentration of what it injects, in [0, 1]. A producer takes the fluid
            that it finds.
        limit: The lowest pressure of a producer, or the highest of an injector.
        radius: The radius of the bore, for a point in 2D or a screen. The well then has one
            pressure, and takes its water from the cells that conduct. Without a radius it spreads
            its rate evenly, and its pressure is the mean of the cells that it lies in.
    """

    name: str
    where: Any
    rate: Datum
    _: KW_ONLY
    concentration: Datum = 0.0
    limit: Datum | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InvalidProblemError(f"A well's name must be text, but it is {self.name!r}.")
        present_setting(self)
        present_limit(self)
        _present_radius(self)


class Completion(NamedTuple):
    """How a well is joined to the cells of this rank.

    Attributes:
        cells: The owned cells that it lies in.
        shares: The part of its rate that each takes; they sum to 1 over all ranks. With a radius,
            they are those of a well that nothing else disturbs.
        resistances: The drop from each cell's mean pressure to the well's pressure, per unit of
            the rate between them. None without a radius.
        datum: The point at which the well's pressure is stated: its own, the first end of its
            screen, or the centroid of its region.
        fills: Whether it fills its cells evenly.
        tube: The place and the radius of its bore, if it has one.
    """

    cells: np.ndarray
    shares: np.ndarray
    resistances: np.ndarray | None
    datum: np.ndarray
    fills: bool = False
    tube: Screen | None = None


def present_setting(well: Well) -> tuple[float, float]:
    """Return the rate and the injected concentration of a well as they are now."""
    rate, concentration = _present(well, "rate"), _present(well, "concentration")
    if not 0 <= concentration <= 1:
        raise InvalidProblemError(
            f"The concentration of well {well.name!r} is a volume fraction and must lie in [0, 1], "
            f"but it is {concentration:g}."
        )
    return rate, concentration


def present_limit(well: Well) -> float | None:
    """Return the limit on a well's pressure as it is now, if it has one."""
    return None if well.limit is None else _present(well, "limit")


def require_wells(wells: Well | Iterable[Well]) -> tuple[Well, ...]:
    """Return the wells as a tuple, after checking that they are wells with distinct names."""
    named: dict[str, Well] = {}
    for well in wells if isinstance(wells, Iterable) and not isinstance(wells, str) else [wells]:
        if not isinstance(well, Well):
            raise InvalidProblemError(f"wells must be a list of Well, but it holds {well!r}.")
        if well.name in named:
            raise InvalidProblemError(f"Two wells are named {well.name!r}. Rename one.")
        named[well.name] = well
    return tuple(named.values())


def complete(geometry: Geometry, well: Well, conductivity: np.ndarray) -> Completion:
    """Join a well to the cells, which have this conductivity. Collective."""
    _, completion, kept = _placed(geometry, well)
    if completion:
        return completion(conductivity)
    expressions = [well.where] if isinstance(well.where, Expr) else []
    return kept("volume", geometry, expressions, lambda: _in_volume(geometry, well))


def screen_of(geometry: Geometry, well: Well) -> Screen | None:
    """The point or the screen of a well; None if it is spread over a volume. Collective."""
    return _placed(geometry, well)[0]


def _placed(
    geometry: Geometry, well: Well
) -> tuple[Screen | None, Callable[[np.ndarray], Completion] | None, Kept]:
    known = vars(geometry).setdefault("_wells", WeakKeyDictionary())
    radius, ends = _present_radius(well), coordinates(geometry, well.where)
    setting = radius, None if ends is None else ends.tolist()
    if well not in known or known[well][0] != setting:
        screen = find_screen(geometry, well.name, well.where, radius)
        known[well] = setting, screen, screen and _along_screen(geometry, well.name, screen), Kept()
    return known[well][1:]


def _in_volume(geometry: Geometry, well: Well) -> Completion:
    volumes = indicator(geometry, well.name, well.where) * geometry.volumes
    volume = total(geometry.comm, volumes)
    if volume == 0:
        raise InvalidProblemError(
            f"Well {well.name!r} lies outside the mesh, or is too small for its cells: its "
            f"indicator is zero on all of them. {_extent(geometry)} "
            "Move the well, or widen it to the size of a cell."
        )
    cells = np.flatnonzero(volumes)
    shares = volumes[cells] / volume
    centroid = geometry.comm.allreduce(shares @ geometry.centroids[cells])
    fills = not isinstance(well.where, Expr) or polynomial_degree(well.where) == 0
    return Completion(cells, shares, None, centroid, fills)


def _along_screen(
    geometry: Geometry, name: str, screen: Screen
) -> Callable[[np.ndarray], Completion]:
    wall = screened_cells(geometry, screen)
    cells, fractions = wall.cells, wall.fractions
    inside = total(geometry.comm, fractions)
    if inside == 0:
        where = f"at {place(screen.start)}"
        if screen.length:
            where = f"from {place(screen.start)} to {place(screen.end)}"
        if screen.radius:
            where += f", with a radius of {screen.radius:g}"
        raise InvalidProblemError(
            f"Well {name!r} lies outside the mesh: it is {where}. {_extent(geometry)} Move the "
            "well, and check that it has the mesh's coordinates and units."
        )
    if not screen.radius:
        return lambda _: Completion(cells, fractions / inside, None, screen.start)
    indices = WellIndices(geometry, name, screen, wall)
    return lambda conductivity: Completion(*indices(conductivity), screen.start, tube=screen)


def _extent(geometry: Geometry) -> str:
    low, high = map(place, bounding_box(geometry.comm, geometry.points))
    return f"The mesh reaches from {low} to {high}."


def _present_radius(well: Well) -> float | None:
    radius = None if well.radius is None else _present(well, "radius")
    if radius is not None and radius <= 0:
        raise InvalidProblemError(
            f"The radius of well {well.name!r} must be positive, but it is {radius:g}."
        )
    return radius


def _present(well: Well, name: str) -> float:
    given = value = getattr(well, name)
    if isinstance(given, Expr) and not given.ufl_shape:
        constant = constant_value(with_numbers(given))
        value = given if constant is None else constant
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InvalidProblemError(
            f"The {name} of well {well.name!r} must be a finite number, but it is {given!r}."
        )
    return number
