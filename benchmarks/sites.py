"""Two sites for the comparison with MODFLOW 6, in metres and days. Only NumPy is needed.

Each datum is a function of coordinates and of a module with ``sin``, ``cos``, ``exp`` and ``sqrt``,
so that NumPy evaluates it for MODFLOW, and UFL for firedarcy.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

# The valley is 6 km by 4 km, in plan view. A box is (west, east, south, north).
EXTENT = (6000.0, 4000.0)
BOXES = {
    "river": (0, 6000, 1900, 2000),
    "drain": (600, 2400, 2200, 3400),
    "evapotranspiration": (300, 3000, 1000, 3600),
    "town": (3900, 4000, 1000, 1100),
    "farm": (2900, 3000, 2900, 3000),
}
PUMPING = {"town": 2500.0, "farm": 1500.0}
WALL, WALL_END, WALL_LEAKANCE = 3500.0, 1500.0, 0.002  # its x, its last y, and per unit thickness
THICKNESS, TOP, STORATIVITY = 30.0, 100.0, 0.03  # if confined; if not; if transient
OUTLET_HEAD, OUTLET_LEAKANCE, BED_LEAKANCE = 29.0, 1.0, 0.02
EVAPORATION, EXTINCTION_DEPTH = 8e-4, 1.5
TIMES = 30.0 * np.arange(1, 25)

# The hills are 5 km square and about 100 m high, and take the rain until they seep.
SIDE, HILL_CONDUCTIVITY, HILL_RAIN = 5000.0, 5.0, 1e-3

# The rule of sizes: how much smaller cells are in the river and at the wall's end, and how fast
# they grow with their distance from there.
FINER, GROWTH = {"river": 3, "tip": 8}, 0.3

# The rule for the hills, tuned for MODFLOW: how much smaller cells are where the ground seeps, and
# between which x or y that is.
SEEPS = ([(96, 0, 60), (24, 1300, 1920)], [(24, 1340, 2000), (24, 3620, 4220)])
HILL_GROWTH = 0.6

# Net outflows, or volumes, in the limit of fine grids: see docs/performance.md.
_TERMS = ("drain", "river", "outlet", "evapotranspiration", "storage")
REFERENCES = {
    "valley": dict(zip(_TERMS, (1338.13, -1793.44, 3433.69, 4346.18), strict=False)),
    "valley-unconfined": dict(zip(_TERMS, (1222.42, -1615.34, 3403.66, 4313.82), strict=False)),
    "valley-transient": dict(
        zip(_TERMS, (1_109_664, -738_111, 2_497_417, 3_166_040, -761_362), strict=True)
    ),
    "hills": {"accepted": 24_497.0},
}


def inside(name: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    west, east, south, north = BOXES[name]
    return (west < x) & (x < east) & (south < y) & (y < north)


def graded_line(
    extent: float, size: float, finer: Iterable[tuple], growth: float, marks: Iterable[float] = ()
) -> np.ndarray:
    """Edges that pass through the marks. Each of ``finer`` is a factor, and where it applies."""
    x = np.arange(extent + 1)
    widths = [size / factor + growth * np.abs(x - x.clip(*ends)) for factor, *ends in finer]
    cells = np.cumsum(1 / np.minimum(size, np.min(widths, axis=0)))
    stops = cells[np.unique([0, extent, *marks]).astype(int)]
    parts = [np.linspace(a, b, max(round(b - a), 1) + 1)[1:] for a, b in pairwise(stops)]
    return np.interp(np.concatenate([stops[:1], *parts]), cells, x)


def valley_lines(n: int, graded: bool) -> list[np.ndarray]:
    """The edges of the columns and rows, which are no wider than those of n even columns."""
    if not graded:
        return [np.linspace(0, e, k + 1) for e, k in zip(EXTENT, (n, 2 * n // 3), strict=True)]
    size, boxes = EXTENT[0] / n, np.array(list(BOXES.values()))
    along = [(FINER["tip"], WALL, WALL)]
    across = [(FINER["tip"], WALL_END, WALL_END), (FINER["river"], *BOXES["river"][2:])]
    return [
        graded_line(EXTENT[0], size, along, GROWTH, [WALL, *boxes[:, :2].flat]),
        graded_line(EXTENT[1], size, across, GROWTH, [WALL_END, *boxes[:, 2:].flat]),
    ]


def hills_lines(n: int, graded: bool) -> list[np.ndarray]:
    """The same for the hills, and the layers as shares of the height. Graded ones thin upwards."""
    if not graded:
        return [np.linspace(0, end, k + 1) for end, k in ((SIDE, n), (SIDE, n), (1, n // 20))]
    plan = [graded_line(SIDE, SIDE / n, finer, HILL_GROWTH) for finer in SEEPS]
    return [*plan, 1 - np.linspace(1, 0, n + 1) ** 2]


def valley_data(x: Any, y: Any, m: Any) -> dict[str, Any]:
    """The conductivity, the steady rain, the river's stage, the ground and the aquifer's bottom."""
    knoll = m.sqrt((x - 4700) ** 2 + (y - 3100) ** 2)
    waves = 0.9 * m.sin(x / 500) * m.cos(y / 400) + 0.5 * m.sin((x + 2 * y) / 900)
    return {
        "conductivity": 15 * m.exp(waves),
        "rain": 5e-4 * (300 + abs(knoll - 500) - abs(knoll - 800)) / 600,  # none on the knoll
        "stage": 30 + x / 1000 + 12 * (x / 6000) ** 4,
        "ground": 29.5 + x / 1000 + 2 * ((y - 2400) / 1000) ** 2,
        "bottom": 0.002 * x + 3 * m.sin(y / 600) + 55 * m.exp(-((knoll / 600) ** 2)),
    }


def season(time: Any, m: Any) -> Any:
    """The rain over its mean."""
    return 1 + 0.8 * m.sin(2 * np.pi * time / 360)


def land(x: Any, y: Any, m: Any) -> Any:
    """The height of the hills."""
    return 100 + 30 * x / SIDE + 8 * (m.sin(14 * x / SIDE) + m.sin(14 * y / SIDE))


def error(case: str, budget: dict[str, float]) -> float:
    """The greatest relative error of a term."""
    return max(abs(budget[term] / value - 1) for term, value in REFERENCES[case].items())
