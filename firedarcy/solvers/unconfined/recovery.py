"""From the balanced nodes to the solution's fields."""

from dataclasses import replace

import numpy as np

from firedarcy.model import ProblemData
from firedarcy.model.law import Law
from firedarcy.model.water_table import DRY, fraction
from firedarcy.solution import DarcySolution, NewtonStep
from firedarcy.solution.fields import SiteValues
from firedarcy.solvers.states import FREE, LOWER, UPPER
from firedarcy.solvers.unconfined.equations import Equations
from firedarcy.solvers.unconfined.outlets import SINK, WELL


def recover(
    equations: Equations,
    heads: np.ndarray,
    outlet_rates: tuple[np.ndarray, np.ndarray],
    end_rates: np.ndarray,
    history: tuple[NewtonStep, ...],
) -> DarcySolution:
    """The solution. Its data have the sinks and forced outflows that dry cells left over."""
    data, nodes, outlets = equations.data, equations.nodes, equations.outlets
    geometry, sites, shape = data.geometry, data.sites, nodes.of_cells.shape
    own, stores = outlet_rates
    rows, values = np.append(outlets.row, outlets.store_rows), np.append(own, stores)
    inside = np.append(outlets.inside, outlets.store_inside)
    exchange = _sums(rows, values, len(sites.law.lower))
    aquifer, gained = equations.aquifer, -end_rates
    rates = gained[aquifer.of_cells] + np.maximum(data.source_rates, 0)[:, None] / shape[1]
    rates -= _sums(inside, values, rates.size).reshape(shape)
    for i, ends in aquifer.of_screens.items():
        rates[data.wells[i].cells] += gained[ends[:, :-1]]
        exchange[sites.of_screens[i]] = gained[ends[:, -1]]
    for i, ends in aquifer.of_interfaces.items():
        exchange[sites.of_terms[i]] = gained[ends[:, 1]]

    short = outlets.law.upper - own, own - outlets.law.lower
    unmet = [_sums(WELL - outlets.row, part, len(data.wells)) for part in short]
    unmet = nodes.comm.allreduce(np.array(unmet))
    asked = -np.array([well.rate for well in data.wells])
    given = nodes.comm.allreduce(_sums(WELL - outlets.row, own, len(data.wells)))
    if nodes.comm.rank == 0:
        exchange[sites.of_wells] = np.where(np.where(asked > 0, *unmet) > 0, given, asked)
    sinks = np.where(outlets.row == SINK, outlets.inside // shape[1], -1)
    source = data.source + _sums(sinks, short[0], shape[0]) / geometry.volumes

    law, on_cells = sites.law, nodes.gather(heads)
    state = np.select(
        [law.fixed, exchange <= law.lower, exchange >= law.upper], [FREE, LOWER, UPPER]
    )
    state = state.astype(np.int8)
    return DarcySolution(
        _data=_frozen(data, on_cells, source, exchange),
        velocity=geometry.facet_function(
            geometry.flux_space, geometry.flux_coefficients(rates), "velocity"
        ),
        cell_pressure=geometry.cell_function(on_cells.mean(axis=1), "cell pressure"),
        pressure=geometry.pressure_function(on_cells, sites.broken),
        boundary_state=geometry.boundary_function(state[sites.boundary], "boundary state"),
        method=history[-1].method,
        history=history,
        _sites=SiteValues(exchange, state, sites.well_values(sites.senses.of(heads))),
    )


def _sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum of the values with each label, but for negative ones."""
    return np.bincount(labels[labels >= 0], values[labels >= 0], count).astype(float)


def _frozen(
    data: ProblemData, heads: np.ndarray, source: np.ndarray, exchange: np.ndarray
) -> ProblemData:
    """The linear problem with the saturated thickness and the forced outflows of a solution."""
    sites, layer = data.sites, data.water_table
    assert layer is not None
    wet = layer.thickness * np.maximum(
        fraction(heads - layer.bottom, layer.height).mean(axis=1), DRY
    )

    def eased(law: Law, rows: slice, measure: np.ndarray) -> Law:
        cut = (law.lower > 0) & (exchange[rows] < sites.law.lower[rows])
        return replace(law, lower=np.where(cut, exchange[rows] / measure, law.lower))

    terms = []
    for term, rows in zip(data.terms, sites.of_terms, strict=True):
        law = eased(term.law, rows, term.measure)
        if term.place == "interface":
            law = replace(law, resistance=law.resistance / wet[term.cells])
            term = replace(term, varying={})
        terms.append(replace(term, law=law))
    return replace(
        data,
        conductivity=(data.conductivity.T * wet).T,
        source=source,
        law=eased(data.law, sites.boundary, data.geometry.boundary.areas),
        terms=tuple(terms),
        # These expressions lack the saturated thickness, and so no longer say what the means miss.
        variations=tuple(v for v in data.variations if v.name not in ("permeability", "viscosity")),
    )
