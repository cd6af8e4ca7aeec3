"""Interfaces that come with a mesh, as a deck's faults and multipliers do."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.mesh.names import marked_facets, names_of
from firedarcy.model.conditions import PlacedCondition
from firedarcy.model.kinds import Barrier
from firedarcy.model.sites import Term
from firedarcy.support.parallel import anywhere

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Fault(Barrier):
    """A barrier of rock, which passes ``drop of pressure / (viscosity * resistance)``.

    The resistance is a thickness over a permeability, and the viscosity is the problem's, as the
    mean of the two cells. The flux is at most ``capacity`` in either direction.
    """


def with_viscosity(
    geometry: Geometry, terms: tuple[Term, ...], viscosity: Callable[[], np.ndarray]
) -> tuple[Term, ...]:
    """The terms, with the resistance that this fluid meets at each fault. Collective."""
    if all(term.kind != Fault.__name__ for term in terms):
        return terms
    sides = np.broadcast_to(viscosity()[:, None], geometry.cell_facets.shape)
    on_facets = geometry.facet_mean(sides)

    def scaled(term: Term) -> Term:
        resistance = term.law.resistance * on_facets[geometry.cell_facets[term.cells, term.slots]]
        varying = {name: None if name == "resistance" else x for name, x in term.varying.items()}
        return replace(term, law=replace(term.law, resistance=resistance), varying=varying)

    return tuple(scaled(term) if term.kind == Fault.__name__ else term for term in terms)


def left_out(geometry: Geometry, laws: Iterable[Term | PlacedCondition]) -> str:
    """Which of the mesh's barriers lack a law on some facet; "" if none. Collective."""
    names = names_of(geometry.mesh)
    if not names.barriers:
        return ""
    marked, claimed = marked_facets(geometry.mesh), np.zeros(geometry.cell_facets.shape)
    for law in laws:
        claimed[law.cells, law.slots] += law.place == "interface"
    bare = (geometry.facet_sum(claimed) == 0) & (geometry.nodes.sides == 2)
    missing = [
        repr(name)
        for name in names.barriers
        if anywhere(
            geometry.comm,
            any(bare[marked[m]].any() for m in names.boundaries.get(name, ()) if m in marked),
        )
    ]
    if not missing:
        return ""
    return (
        f"The problem leaves out the deck's faults or multipliers on {', '.join(missing)}, so "
        "fluid crosses there freely. Pass interfaces=reservoir.interfaces."
    )


def warn_if_left_out(geometry: Geometry, laws: Iterable[PlacedCondition]) -> None:
    """Log the barriers of the mesh that lack a law. Collective."""
    if (message := left_out(geometry, laws)) and geometry.comm.rank == 0:
        logger.warning(message)
