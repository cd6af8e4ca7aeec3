"""The heads from which Newton's method starts."""

import numpy as np

from firedarcy.solvers.guesses import Start
from firedarcy.solvers.unconfined.equations import Equations
from firedarcy.solvers.unconfined.ground import Ground
from firedarcy.support.parallel import largest

_LEAST_DEPTH = 0.05  # of the water in plan view, as a share of the range of the levels
_LEAST_SHEET = 0.3  # of the water in a section, as a share of the greatest thickness


def first_heads(equations: Equations, start: Start | None, rims: np.ndarray) -> np.ndarray:
    """Those of the start, or else level with the highest outlet; and all hollows full."""
    data, ground = equations.data, equations.aquifer.ground
    if start is None or start.pressure is None:
        level = largest(equations.nodes.comm, equations.outlets.law.pressure)
        lowest = np.maximum(rims, equations.bottom)
        if ground is None:
            return np.maximum(lowest + _LEAST_DEPTH * equations.span, level)
        return np.maximum(lowest, np.minimum(level, _sheet(equations, ground)))
    wells = start.well_pressures
    wells = wells if wells is not None and len(wells) == len(data.wells) else None
    heads = data.sites.node_values(data.geometry.facet_values(start.pressure), wells)
    return np.maximum(heads, rims)


def _sheet(equations: Equations, ground: Ground) -> np.ndarray:
    """The heads of a sheet on the base that is as deep as the deepest water outside.

    A hill that started flooded would shed its seepage face by only one cell in each step.
    """
    nodes, node, law = equations.nodes, equations.outlets.node, equations.outlets.law
    base = nodes.largest_at(ground.ends.node.ravel(), ground.base.ravel())
    base[nodes.apart] = equations.bottom[nodes.apart]
    feeds = (law.lower < 0) & (np.isinf(law.lower) | (law.resistance > 0))
    outside = largest(nodes.comm, (law.pressure - base[node])[feeds])
    return base + max(outside, _LEAST_SHEET * largest(nodes.comm, ground.elevation - ground.base))
