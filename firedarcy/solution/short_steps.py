"""The warning that a time step is too short for its cells.

After a jump of head, a step of length dt reaches about √(K dt / S) into the ground. If that is far
less than a cell, the facets at the jump still store a third of their cells, and take in too much.
"""

import logging

import numpy as np

from firedarcy.mesh import place
from firedarcy.model.storage import KIND
from firedarcy.model.water_table import YIELD
from firedarcy.solution.fields import DarcySolution, data_of
from firedarcy.support.parallel import first_example, largest

logger = logging.getLogger(__name__)

# By dimension, the share of a key's exchange that its own facets may store. At that share the rate
# is off by about a tenth.
_MOST_STORED = {2: 0.6, 3: 0.25}
_ABRUPT = 0.5  # a head has jumped if another in its cell has changed by less than this share of it
_MARGIN = 3  # in the advice
_NEGLIGIBLE = 1e-3  # of the exchange of all keys


def warn_of_short_step(solution: DarcySolution, before: np.ndarray) -> bool:
    """Warn if a step from these heads was too short, and say whether it was. Collective."""
    data, rates = data_of(solution), solution._site_values.rates
    geometry, sites, nodes = data.geometry, data.sites, data.sites.nodes
    assert data.interval is not None
    boundary, names = geometry.boundary, list(data.boundary_names)
    places = [(data.parts, boundary.cells, boundary.slots, sites.boundary)]
    stored = np.zeros(nodes.size)
    for term, rows in zip(data.terms, sites.of_terms, strict=True):
        if term.kind in (KIND, YIELD):
            stored += nodes.add_at(nodes.of_cells[term.cells, term.slots], rates[rows])
        elif term.place != "interface":
            places.append((np.full(len(term.cells), len(names)), term.cells, term.slots, rows))
            names.append(term.name)
    keys, cells, slots, free = (
        np.concatenate(column)
        for column in zip(
            *((*at, rates[rows] * ~sites.law.fixed[rows]) for *at, rows in places), strict=True
        )
    )
    keys, cells, slots, free = (x[free != 0] for x in (keys, cells, slots, free))
    node = nodes.of_cells[cells, slots]
    changes = np.abs(geometry.facet_values(solution.pressure)[cells] - before[cells])
    abrupt = changes.min(axis=1) < _ABRUPT * changes[np.arange(len(cells)), slots]
    net = nodes.add_at(node, free)[node]
    kept = np.abs(free) * abrupt * np.clip(-stored[node] / np.where(net != 0, net, np.inf), 0, 1)
    kept_by, passed = (
        geometry.comm.allreduce(np.bincount(keys, x, len(names))) for x in (kept, np.abs(free))
    )
    shares = kept_by / np.where(passed > _NEGLIGIBLE * passed.sum(), passed, np.inf)
    key, most = int(shares.argmax()), _MOST_STORED[geometry.dimension]
    if shares[key] <= most:
        return False

    worst = (keys == key) & (kept == largest(geometry.comm, kept[keys == key]))
    where = first_example(geometry.comm, worst, lambda i: place(geometry.centroids[cells[i]]))
    # The odds of that share grow as the cells' width squared over the step's length.
    factor = _MARGIN * shares[key] / max(1 - shares[key], _NEGLIGIBLE**3) * (1 - most) / most
    if geometry.comm.rank == 0:
        logger.warning(
            "The step from time %.9g to %.9g is too short for the cells at %r, such as the one at "
            "%s. The head has jumped there, and the rate is wrong until the change has spread past "
            "those cells. Take a step %.2g times as long, or cells %.2g times as fine.",
            *(*data.interval, names[key], where, factor, np.sqrt(factor)),
        )
    return True
