"""Where solute may disperse across the flow's interfaces, and how much of it crosses them."""

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler

from firedarcy.mesh import Geometry
from firedarcy.solution import DarcySolution, data_of
from firedarcy.support.parallel import total
from firedarcy.transport.fields import on_facets, overwrite
from firedarcy.transport.forms import dispersive_flux_form


def permeable_facets(flow: DarcySolution) -> np.ndarray:
    """Return 0 on each facet where an interface resists the flow or limits it, and 1 elsewhere."""
    data, state = data_of(flow), flow._site_values.state
    cut, passable = np.zeros((2, *data.geometry.cell_facets.shape))
    for term, rows in zip(data.terms, data.sites.of_terms, strict=True):
        if term.place == "interface":
            cut[term.cells, term.slots] = 1
            free = (state[rows] == 0) & ~term.law.fixed
            passable[term.cells, term.slots] += free & (term.law.resistance == 0)
    return (data.geometry.facet_mean(cut * (passable == 0)) == 0).astype(float)


class Crossings:
    """Measures the scheme's own flux of solute through each interface."""

    def __init__(self, geometry: Geometry, dispersion: fd.Function | None) -> None:
        self._geometry, self._assembler = geometry, None
        if dispersion is not None:
            self._concentration = fd.Function(geometry.linear_space())
            test = fd.TestFunction(geometry.flux_space)
            form = dispersive_flux_form(dispersion, self._concentration, test)
            self._assembler = get_assembler(form)

    def rates(
        self, flow: DarcySolution, carried: np.ndarray, solved: np.ndarray
    ) -> dict[str, float]:
        """Return the net rate in the positive direction of each.

        Args:
            carried: The vertex values of the concentration that the water carries.
            solved: Those that disperse, which for degree 0 have slopes.
        """
        geometry = self._geometry
        sent = geometry.cell_rates(flow.velocity).clip(min=0) * on_facets(carried)
        net = sent - geometry.across(sent)
        if self._assembler is not None:
            overwrite(self._concentration, solved)
            tested = geometry.with_ghosts(self._assembler.assemble().dat.data_ro)
            areas = np.linalg.norm(geometry.normals, axis=2)
            net += geometry.gather(tested * permeable_facets(flow)) * areas / geometry.rate_weights
        terms = {term.name: term for term in data_of(flow).terms if term.place == "interface"}
        return {name: total(geometry.comm, net[t.cells, t.slots]) for name, t in terms.items()}
