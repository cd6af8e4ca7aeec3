"""The continuous problem that a rate's interval is proved for, on a mesh that follows its bores.

A well with a radius is a disc with one pressure. So a trial pressure is constant on every cell that
reaches into the disc, and a trial velocity may lose its water in any cell that lies within it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from firedarcy.duality.sheets import Sheet
from firedarcy.estimate.envelope import Envelope
from firedarcy.estimate.pair import Pair
from firedarcy.estimate.rock import Rock
from firedarcy.estimate.subdivision import Subdivision
from firedarcy.estimate.unknowns import Entries, first_numbers
from firedarcy.mesh import Geometry
from firedarcy.mesh.screens import Screen, cells_near
from firedarcy.model.law import Law
from firedarcy.model.sites import WellData
from firedarcy.support.parallel import anywhere, largest, total

# The cells around a bore are at most this share of their distance from it in length. With a share c
# it gets somewhat over _CELLS_OF_A_BORE / c² cells, and c falls to keep them in step with the mesh.
_COARSEST, _CELLS_OF_A_BORE = 0.5, 600
# With that share, the cells at two walls cannot meet if the centres are this many radii apart.
_APART = 1.2
_LEAST_RADIUS = 1e-9  # of the coordinates, whose rounding the cells at a wall must stay far above


@dataclass(frozen=True, eq=False)
class EnclosedProblem:
    """The data as arrays, on the solution's mesh or on a subdivision of it.

    Attributes:
        source: A linear function on each cell. The pair's oscillation has the rest.
        keyed: The simplices of each sheet whose rate is sought.
        guess: A pressure at the corners of each cell.
        parents: For each cell, the solution's cell that holds it.
        narrow: The wells that stand for their whole cells, though they do not fill them.
        obstacle: Why those with a radius are among them.
    """

    rock: Rock
    source: np.ndarray
    sheets: list[Sheet]
    envelopes: list[Envelope]
    keyed: list[np.ndarray]
    guess: np.ndarray
    parents: Entries
    narrow: list[WellData]
    obstacle: str = ""

    @staticmethod
    def of(pair: Pair, chosen: np.ndarray) -> "EnclosedProblem":
        """The problem on the solution's mesh, for the rate of the chosen sites. Collective."""
        oscillation, comm = pair.oscillation, pair.data.geometry.comm
        count, corners = pair.rates.shape
        return EnclosedProblem(
            oscillation.rock,
            oscillation.source,
            pair.sheets,
            oscillation.envelopes,
            [chosen[sheet.rows] for sheet in pair.sheets],
            pair.space.nodes.take(pair.pressure)[:, :corners],
            Entries(comm, count, first_numbers(comm, np.ones(count, int))),
            [well for well in pair.data.wells if not well.fills],
        )

    def net_rate(self, fluxes: list[np.ndarray]) -> float:
        """The net rate of the keyed simplices, with these polynomial fluxes. Collective."""
        parts = zip(self.sheets, self.keyed, fluxes, strict=True)
        rates = [flux[here].mean(axis=1) @ sheet.sizes[here] for sheet, here, flux in parts]
        return total(self.rock.geometry.comm, rates)

    def with_bores(self, lifting: np.ndarray) -> "EnclosedProblem":
        """The problem with its bores in place of their well indices, if that can be. Collective.

        Args:
            lifting: Positive on the cells in which the trial pressure gets a correction.
        """
        geometry, comm = self.rock.geometry, self.rock.geometry.comm
        wells = [well for well in self.narrow if well.screen is not None]
        bores = [well.tube for well in wells if well.tube is not None]
        if len(bores) < len(wells):
            return replace(self, obstacle="A saved solution does not keep the place of a bore.")
        if not bores:
            return self
        if obstacle := _obstacle(self.rock, bores, lifting):
            return replace(self, obstacle=obstacle)
        share = comm.allreduce(len(geometry.volumes)) / len(bores)
        fine = Subdivision(geometry, bores, min(math.sqrt(_CELLS_OF_A_BORE / share), _COARSEST))
        rock = _carried_rock(fine, self.rock, bores)
        if not all(anywhere(comm, rock.in_bore == number) for number in range(len(bores))):
            return replace(self, obstacle="A bore hardly reaches into the mesh.")
        listed = zip(self.sheets, self.envelopes, self.keyed, strict=True)
        carried = [_carried(fine, geometry, *row) for row in listed if row[0].place != "screen"]
        sheets, envelopes, keyed = map(list, zip(*carried, strict=True))
        source, guess = fine.of_corners(self.source), fine.of_corners(self.guess)
        narrow = [well for well in self.narrow if well.screen is None]
        return EnclosedProblem(rock, source, sheets, envelopes, keyed, guess, fine.parents, narrow)


def _obstacle(rock: Rock, bores: list[Screen], lifting: np.ndarray) -> str:
    geometry, comm = rock.geometry, rock.geometry.comm
    if any(bore.length for bore in bores):
        return "The proof for a bore covers a point in 2D, and no screen between two points."
    if geometry.mesh.ufl_coordinate_element().family() != "Lagrange":
        return "The cells of a periodic mesh cannot be split around a bore."
    radii = np.array([bore.radius for bore in bores])
    reaches = (radii[:, None] + radii)[np.triu_indices(len(bores), 1)]
    if (pdist([bore.start for bore in bores]) < _APART * reaches).any():
        return f"Two bores are closer than {_APART} times the sum of their radii."
    if radii.min() < _LEAST_RADIUS * largest(comm, np.abs(geometry.points)):
        return f"The radius {radii.min():g} is too near the rounding of the coordinates."
    near = _bore_cells(geometry, bores)[0] >= 0
    if rock.body_force is not None and anywhere(comm, rock.body_force[near]):
        return "A body force acts in a bore. Pose the problem in heads."
    if anywhere(comm, lifting[near]):
        return "A bore shares a cell with a curved outside pressure. Refine the mesh there."
    return ""


def _bore_cells(geometry: Geometry, bores: list[Screen]) -> np.ndarray:
    """The number of the bore that each triangle reaches into, and of the one it lies in; or -1."""
    numbers = np.full((2, len(geometry.volumes)), -1)
    for number, bore in enumerate(bores):
        cells = cells_near(geometry, bore)
        corners = geometry.corners(cells) - bore.start
        edges = np.roll(corners, 1, axis=1) - corners
        along = (-(corners * edges).sum(axis=2) / (edges**2).sum(axis=2)).clip(0, 1)
        nearest = np.linalg.norm(corners + along[..., None] * edges, axis=2).min(axis=1)
        turns = np.sign(corners[..., 0] * edges[..., 1] - corners[..., 1] * edges[..., 0])
        numbers[0, cells[(nearest < bore.radius) | (np.abs(turns.sum(axis=1)) == 3)]] = number
        numbers[1, cells[np.linalg.norm(corners, axis=2).max(axis=1) <= bore.radius]] = number
    return numbers


def _carried_rock(fine: Subdivision, rock: Rock, bores: list[Screen]) -> Rock:
    names = "conductivity", "resistivity", "body_force", "miss", "surplus", "least", "greatest"
    arrays = {name: fine.of_cells(x) for name in names if (x := getattr(rock, name)) is not None}
    factor, (at_bore, in_bore) = fine.of_corners(rock.factor), _bore_cells(fine.geometry, bores)
    return replace(
        rock, geometry=fine.geometry, factor=factor, at_bore=at_bore, in_bore=in_bore, **arrays
    )


def _carried(
    fine: Subdivision, coarse: Geometry, sheet: Sheet, envelope: Envelope, keyed: np.ndarray
) -> tuple[Sheet, Envelope, np.ndarray]:
    """A sheet on the finer mesh, with its envelope and its keyed simplices."""
    geometry = fine.geometry
    if sheet.place in ("bore", "pool"):
        parts = []
        for number in range(coarse.comm.bcast(len(sheet.sizes))):
            own = sheet.wells == number
            cells, _, carry = fine.pieces(sheet.cells[own], None)
            shares = carry(sheet.shares[own] / coarse.volumes[sheet.cells[own]])
            parts.append((cells, np.full(len(cells), number), shares * geometry.volumes[cells]))
        cells, wells, shares = map(np.concatenate, zip(*parts, strict=True))
        return replace(sheet, cells=cells, wells=wells, shares=shares), envelope, keyed

    def measure(geometry: Geometry, cells: np.ndarray, slots: np.ndarray | None) -> np.ndarray:
        return geometry.volumes[cells] if slots is None else geometry.facet_areas(cells, slots)

    cells, slots, carry = fine.pieces(sheet.cells, sheet.slots)
    density = carry(sheet.sizes / measure(coarse, sheet.cells, sheet.slots))
    sizes, law = (
        density * measure(geometry, cells, slots),
        Law(*map(carry, vars(sheet.law).values())),
    )
    outside, rounding, flux, rows = map(
        carry, (sheet.outside, sheet.rounding, sheet.flux, sheet.rows)
    )
    sheet = Sheet(sheet.place, cells, slots, sizes, law, outside, rounding, flux, rows)
    return sheet, Envelope(*map(carry, vars(envelope).values())), carry(keyed) > 0
