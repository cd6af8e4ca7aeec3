"""The heads from which Newton's method starts."""

import numpy as np

from firedarcy.solvers.guesses import Start
from firedarcy.solvers.unconfined.equations import Equations
from firedarcy.support.parallel import largest

_LEAST_DEPTH = 0.3  # of the first sheet of water under rain, as a share of the thickness


def first_heads(equations: Equations, start: Start | None, rims: np.ndarray) -> np.ndarray:
    """Those of the start, or else a sheet up to the highest outlet; and all hollows full."""
    data = equations.data
    if start is None or start.pressure is None:
        level = largest(equations.nodes.comm, equations.outlets.law.pressure)
        return np.maximum(np.maximum(rims, equations.bottom), _sheet(equations, rims, level))
    wells = start.well_pressures
    wells = wells if wells is not None and len(wells) == len(data.wells) else None
    heads = data.sites.node_values(data.geometry.facet_values(start.pressure), wells)
    return np.maximum(heads, rims)


def _sheet(equations: Equations, rims: np.ndarray, level: float) -> np.ndarray:
    """The heads of a sheet on the base that is as deep as the deepest water outside.

    A hill that started flooded would shed its seepage face by only one cell in each step.
    """
    nodes, node, law = equations.nodes, equations.outlets.node, equations.outlets.law
    ground, ends = equations.aquifer.ground, equations.aquifer.ends
    feeds = (law.lower < 0) & (np.isinf(law.lower) | (law.resistance > 0))
    base = np.maximum(rims, equations.bottom)
    if ground:
        base = nodes.largest_at(ground.ends.node.ravel(), ground.base.ravel())
        base[nodes.apart] = equations.bottom[nodes.apart]
    outside = largest(nodes.comm, (law.pressure - base[node])[feeds])
    if ground:
        thickness = largest(nodes.comm, ground.elevation - ground.base)
        return np.minimum(level, base + max(outside, _LEAST_DEPTH * thickness))
    rain = equations.total(equations.outlets.supply) > 0 or outside <= 0
    least = rain * _LEAST_DEPTH * nodes.largest_at(ends.node, ends.height)
    return np.maximum(np.minimum(level, base + outside), base + least)
