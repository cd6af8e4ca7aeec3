"""The water that a flow's sources and sites bring and take, and the solute that goes with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from firedarcy.mesh import Geometry
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.parallel import total
from firedarcy.transport.feed import Feed

SOURCES = "(sources)"  # the name under which source and solute_source are reported

Kind = Literal["boundary", "exchange", "well", "source"]


class Stream(NamedTuple):
    """The rates of one law, well or source, at each of its places. None is negative.

    Attributes:
        name: Its row of the flow's budget.
        at: Each place, as a boundary facet for the kind ``"boundary"`` and otherwise as a cell.
        entering: The water that enters, with ``concentration``.
        leaving: The water that leaves with the solute that it finds.
        evaporating: The water that leaves without any.
    """

    name: str
    kind: Kind
    at: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray
    evaporating: np.ndarray
    concentration: np.ndarray | float


class Bore(NamedTuple):
    """The water that a well with a radius takes from some of its cells and passes on to others.

    Attributes:
        shares: The part of that water that comes from each cell. They sum to 1 over all ranks.
        passed: Its rate into each cell. What the well injects or produces is a stream beside it.
    """

    cells: np.ndarray
    shares: np.ndarray
    passed: np.ndarray


class Rates(NamedTuple):
    """The sums of the streams' rates in each cell or on each boundary facet."""

    entering: np.ndarray
    leaving: np.ndarray
    evaporating: np.ndarray
    solute: np.ndarray  # that enters


@dataclass(frozen=True)
class Supply:
    """All that enters and leaves during a part of a step.

    Attributes:
        in_cells: The rates of the streams in cells. They lack what the bores pass on.
        samples: The cells of each well, and their weights in the well's concentration.
    """

    feed: Feed
    streams: list[Stream]
    in_cells: Rates
    on_boundary: Rates
    bores: list[Bore]
    samples: list[tuple[np.ndarray, np.ndarray]]

    def well_concentrations(self, geometry: Geometry, values: np.ndarray) -> list[float]:
        """Return the concentration of what each well takes, or else the mean around it."""
        local = [values[cells].mean(axis=1) @ weights for cells, weights in self.samples]
        return geometry.comm.allreduce(np.array(local)).tolist()


def supply_of(flow: DarcySolution, feed: Feed, evaporating_parts: list[bool]) -> Supply:
    """Return the supply of a flow, given the parts of the boundary whose first law evaporates."""
    data, rates = data_of(flow), flow._site_values.rates
    geometry, sites = data.geometry, data.sites
    cells = np.flatnonzero(data.source)
    streams = [_stream(SOURCES, "source", cells, -data.source_rates[cells], 0.0)]
    streams += _of_laws(flow, feed, evaporating_parts)

    bores, samples = [], []
    wells = zip(data.wells, sites.of_screens, sites.well_values(rates), feed.wells, strict=True)
    for well, rows, produced, concentration in wells:
        drawn = produced * well.shares if well.screen is None else rates[rows]
        taken, given = drawn.clip(min=0), (-drawn).clip(min=0)
        all_taken, all_given = total(geometry.comm, taken), total(geometry.comm, given)
        samples.append((well.cells, taken / all_taken if all_taken else well.shares))
        if all_taken and all_given:
            passed = given / all_given * min(all_taken, all_given)
            bores.append(Bore(well.cells, taken / all_taken, passed))
            drawn = produced * (taken / all_taken if produced > 0 else given / all_given)
        streams.append(_stream(well.name, "well", well.cells, drawn, concentration))

    inner = [stream for stream in streams if stream.kind != "boundary"]
    outer = [stream for stream in streams if stream.kind == "boundary"]
    in_cells = _summed(inner, len(geometry.volumes))
    return Supply(feed, streams, in_cells, _summed(outer, len(data.parts)), bores, samples)


def _of_laws(flow: DarcySolution, feed: Feed, evaporating_parts: list[bool]) -> Iterator[Stream]:
    data, rates = data_of(flow), flow._site_values.rates
    geometry, inflow = data.geometry, feed.boundary.mean(axis=1)
    for part, (name, dry) in enumerate(zip(data.boundary_names, evaporating_parts, strict=False)):
        at = np.flatnonzero(data.parts == part)
        yield _stream(name, "boundary", at, rates[data.sites.boundary][at], inflow[at], dry)

    numbers = np.zeros(len(geometry.facet_numbers), int)
    numbers[geometry.boundary.facets] = np.arange(len(inflow))
    for term, rows in zip(data.terms, data.sites.of_terms, strict=True):
        dry = term.kind == "Evapotranspiration"
        if term.place == "boundary":
            at = numbers[geometry.cell_facets[term.cells, term.slots]]
            yield _stream(term.name, "boundary", at, rates[rows], inflow[at], dry)
        elif term.place != "interface":
            concentration = feed.exchanges.get(term.name, 0.0)
            yield _stream(term.name, "exchange", term.cells, rates[rows], concentration, dry)


def _stream(
    name: str,
    kind: Kind,
    at: np.ndarray,
    outward: np.ndarray,
    concentration: np.ndarray | float,
    evaporates: bool = False,
) -> Stream:
    out, none = outward.clip(min=0), np.zeros(len(at))
    leaving, evaporating = (none, out) if evaporates else (out, none)
    return Stream(name, kind, at, (-outward).clip(min=0), leaving, evaporating, concentration)


def _summed(streams: list[Stream], size: int) -> Rates:
    sums = Rates(*np.zeros((4, size)))
    for s in streams:
        rates = s.entering, s.leaving, s.evaporating, s.entering * s.concentration
        for column, values in zip(sums, rates, strict=True):
            np.add.at(column, s.at, values)
    return sums
