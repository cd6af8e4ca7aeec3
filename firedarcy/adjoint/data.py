"""From the adjoint flow to the derivatives by a problem's own data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from firedarcy.adjoint import forms
from firedarcy.adjoint.laws import Wanted, condition_forms
from firedarcy.adjoint.state import Adjoint, Load
from firedarcy.adjoint.wells import through_indices, well_data, well_forms
from firedarcy.mesh.simplices import times
from firedarcy.model import DarcyProblem
from firedarcy.model.faults import Fault
from firedarcy.model.means import QUADRATURE_DEGREE, Patch
from firedarcy.model.wells import complete
from firedarcy.solution import DarcySolution


def expressions_of(problem: DarcyProblem) -> Iterator[Expr]:
    """All data that a steady solution depends on."""
    placement = problem._placement
    for parts in (problem._permeability, problem._viscosity, problem._source, problem._body_force):
        yield from (expression for _, expression in parts)
    for placed in (*placement._first, *placement._others):
        yield from vars(placed.condition).values()
    for well in placement._wells.values():
        yield from well_data(well)


def linearised(
    problem: DarcyProblem, solution: DarcySolution, adjoint: Adjoint, load: Load, wanted: Wanted
) -> Iterator[ufl.Form]:
    """Forms whose sum has the result's derivative by the ``wanted`` data. Collective."""
    data, placement = solution._data, problem._placement
    geometry, sites = data.geometry, data.sites

    def on_patches(parts: list[Patch], weights: np.ndarray) -> Iterator[ufl.Form]:
        for mask, expression in parts:
            if wanted(expression):
                yield forms.over_cells(geometry, expression, (weights.T * mask).T)

    yield from on_patches(problem._source, adjoint.pressure * geometry.volumes)
    quotients = [(mask, k / mu) for mask, k, mu in problem._materials()]
    if any(wanted(quotient) for _, quotient in quotients):
        yield from on_patches(quotients, _by_conductivity(problem, solution, adjoint))
    if problem._body_force:
        yield from on_patches(problem._body_force, _by_body_force(problem, solution, adjoint))
    yield from well_forms(solution, list(placement._wells.values()), adjoint, load.sensed, wanted)

    for part, placed in enumerate(placement._first):
        if any(map(wanted, vars(placed.condition).values())):
            term = placement._read(placed.read, placed, geometry, QUADRATURE_DEGREE)
            facets = np.flatnonzero(data.parts == part)
            yield from condition_forms(geometry, placed, term, adjoint, facets, wanted)
    for placed, term, rows in zip(placement._others, data.terms, sites.of_terms, strict=True):
        seen = adjoint
        if term.kind == Fault.__name__:  # its resistance is the user's times the viscosity
            viscosity = problem._means(problem._viscosity, "viscosity", QUADRATURE_DEGREE)
            facets, by = geometry.cell_facets[term.cells, term.slots], adjoint.by_law
            sides = np.broadcast_to(viscosity[:, None], geometry.cell_facets.shape)
            factor = np.ones(len(by.resistance))
            factor[rows] = geometry.facet_mean(sides)[facets]
            seen = replace(adjoint, by_law=replace(by, resistance=by.resistance * factor))
            halves = by.resistance[rows] / term.measure * term.law.resistance / factor[rows] / 2
            by_viscosity = geometry.gather(geometry.nodes.add_at(facets, halves)).sum(axis=1)
            yield from on_patches(problem._viscosity, by_viscosity)
        if any(map(wanted, vars(placed.condition).values())):
            yield from condition_forms(geometry, placed, term, seen, rows, wanted)


def _by_conductivity(
    problem: DarcyProblem, solution: DarcySolution, adjoint: Adjoint
) -> np.ndarray:
    """-|T| grad μ ⊗ (grad p - b), and what passes through the wells' indices."""
    data = solution._data
    geometry, sites = data.geometry, data.sites
    rates = geometry.cell_rates(solution.velocity) + sites.drawn(solution._site_values.rates)
    # Rates keep their digits in gravel, where differences of pressure do not.
    forward, backward = (
        times(data.resistivity, velocity)
        for velocity in (geometry.mean_velocity(rates), adjoint.velocity)
    )
    if data.conductivity.ndim == 1:
        result = -np.einsum("c,ck,ck->c", geometry.volumes, backward, forward)
    else:
        result = -np.einsum("c,ck,cl->ckl", geometry.volumes, backward, forward)
        result = (result + result.transpose(0, 2, 1)) / 2
    wells = problem._placement._wells.values()
    for well, now, rows in zip(wells, data.wells, sites.of_screens, strict=True):
        if now.screen:
            weights = np.bincount(now.cells, adjoint.by_law.resistance[rows], len(result))
            result += through_indices(geometry, well, data.conductivity, weights)
    return result


def _by_body_force(problem: DarcyProblem, solution: DarcySolution, adjoint: Adjoint) -> np.ndarray:
    """|T| K grad μ, and the weight of the fluid in the wells."""
    data = solution._data
    geometry, wells = data.geometry, problem._placement._wells.values()
    result = -adjoint.velocity * geometry.volumes[:, None]
    for well, now, rows in zip(wells, data.wells, data.sites.of_screens, strict=True):
        if now.screen:
            top = complete(geometry, well, data.conductivity).datum
            depths = geometry.centroids[now.cells] - top
            result[now.cells] += adjoint.by_law.pressure[rows, None] * depths
    return result
