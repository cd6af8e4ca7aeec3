"""What disturbs the radial flow around a well, each as a source that is a share of its rate.

A change of conductivity reflects a part of the radial flow that meets it, and a boundary or a tight
wall all of it. What rivers and other leaks give is found by a solve on the cells near the well.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from firedarcy.mesh.screens import Screen
from firedarcy.mesh.simplices import determinants_and_normals, facet_corners
from firedarcy.model.well_drops import RadialFlow, widths

# A facet whose normal is within this cosine of a screen's axis is a top, a base or a bed. A well
# that crosses those at a greater slant is off by over 1%.
BEDDING = 0.97
NEAREST = 0.05  # cell widths: a leak is spread over its facet, and acts from no nearer
LOPSIDED = 4  # a well's offset in its cell adds to the second-order error as this much width does
HELD = 1e8  # a fixed head conducts this many times better than its cell
ROCK = -1  # the cause that is a change of conductivity


class Patch(NamedTuple):
    """The cells near a well.

    Attributes:
        slopes: The gradient of the conductivity within each, over its mean.
        reflections: (K - K') / (K + K') on each facet, with K' that of the cell beyond; or else 0.
        nodes: The number of the node on each facet.
        indices: The well index of each, which is zero away from the wall.
    """

    corners: np.ndarray
    conductivity: np.ndarray
    slopes: np.ndarray
    reflections: np.ndarray
    nodes: np.ndarray
    indices: np.ndarray


class Contacts(NamedTuple):
    """The sites of boundaries, regions, lines and interfaces, linearised at a solution.

    Attributes:
        causes: The number of the condition that each belongs to.
        far: The number of the node beyond an interface, or else -1.
        conductances: The slope of the law, which is zero on a bound and may be infinite.
        most: The greatest rate that it can be giving to the well.
    """

    cells: np.ndarray
    slots: np.ndarray
    causes: np.ndarray
    on_boundary: np.ndarray
    in_region: np.ndarray
    far: np.ndarray
    conductances: np.ndarray
    most: np.ndarray


class Intakes(NamedTuple):
    """The rate that wells take from each of their cells, and the point at which they do."""

    cells: np.ndarray
    causes: np.ndarray
    rates: np.ndarray
    points: np.ndarray


class Sources(NamedTuple):
    """Sources beside a well.

    Attributes:
        rates: Positive if they add to its drawdown.
        shifts: How far the cells misplace the well relative to each.
        distances: From the well, as the cells must resolve them.
        lengths: Within which they bend the flow: the true distance, or a greater leakage length.
    """

    cells: np.ndarray
    causes: np.ndarray
    rates: np.ndarray
    places: np.ndarray
    shifts: np.ndarray
    distances: np.ndarray
    lengths: np.ndarray


class Surroundings:
    """The flow to a well. A drawdown is in units of a rate over 2π times the transmissivity.

    A place is a complex number in the plane across the well, which is stretched to make the rock
    isotropic. The well is at zero.

    Attributes:
        flow: The undisturbed flow.
        widths: Of each cell in that plane.
        width: The greatest of those at the wall.
    """

    def __init__(
        self, screen: Screen, rate: float, patch: Patch, contacts: Contacts, others: Intakes
    ) -> None:
        self.screen, self.rate = screen, abs(rate)
        self._patch, self._contacts, self._others = patch, contacts, others
        self._shares = shares = patch.indices / patch.indices.sum()
        self._corners = screen.local(patch.corners)
        self._tensors = screen.frame @ patch.conductivity @ screen.frame.T
        self._across = np.linalg.det(self._tensors[:, :2, :2]) ** 0.5
        mean = np.tensordot(shares, self._tensors, 1)
        self.flow = RadialFlow(mean / np.linalg.det(mean[:2, :2]) ** 0.5, screen.radius)
        determinants, self._normals = determinants_and_normals(self._corners)
        self._d = d = len(mean)
        self._volumes = np.abs(determinants) / (d * (d - 1))
        self._transmissivity = shares @ self._across * (screen.length if d == 3 else 1)
        self.widths = widths(self.flow, self._corners)
        self.width = self.widths[shares > 0].max()
        self._centres = self._plane(self._corners.mean(axis=1))
        self._felt = shares @ self._centres
        self._offset = self._along_mirrors(self._felt)
        self._drop = 2 * np.pi * self._transmissivity / patch.indices.sum()
        self._drawdowns, self._given = self._solve()

    def drawdown(self) -> float:
        """The most that any one well causes in this bore."""
        others, own = self._others, self._shares @ self._drawdowns + self._drop
        caused = np.bincount(others.causes, others.rates * self._drawdowns[others.cells])
        return max(self.rate * own, np.abs(caused).max(initial=0))

    def sources(self) -> Sources:
        """All of them."""
        parts = self._reflections(), self._leaks(), self._wells()
        return Sources(*map(np.concatenate, zip(*parts, strict=True)))

    def unevenness(self) -> float:
        """The error of the drawdown that comes of taking the mean conductivity of each cell.

        The mean is not the value at the bore, and in series it conducts too well by its variance.
        """
        screen, patch = self.screen, self._patch
        centroids, slopes = patch.corners.mean(axis=1), patch.slopes
        spokes = centroids - screen.nearest(centroids)
        lengths = np.linalg.norm(spokes, axis=1).clip(min=screen.radius)
        at_bore = self._shares @ ((slopes * spokes).sum(axis=1) * (1 - screen.radius / lengths))
        across = (slopes @ screen.frame.T)[:, None, :2]
        changes = (across * (self._corners - self._corners.mean(axis=1)[:, None])[..., :2]).sum(2)
        variances = (changes**2).mean(axis=1) / (self._d + 2)
        energies = self._volumes * self._across / (2 * np.pi * self._transmissivity * lengths**2)
        return self.rate * (self._drop * abs(at_bore) + variances @ energies.clip(max=1))

    def _reflections(self) -> Sources:
        """Those of changes of conductivity, boundaries and walls."""
        contacts, (cells, slots) = self._contacts, np.nonzero(self._patch.reflections)
        solid, first = contacts.on_boundary | (contacts.far >= 0), len(cells)
        factors = self._patch.reflections[cells, slots]  # each facet comes twice
        causes = np.append(np.full(first, ROCK), contacts.causes[solid])
        cells, slots = np.hstack([[cells, slots], [contacts.cells[solid], contacts.slots[solid]]])
        facets, shares = self._facets(cells, slots), self._incident(cells, slots)
        # A bed that a screen crosses at a slant bends the flow along all of it.
        slanted = self.screen.length * self._cosines(cells, slots) / 2
        distances = np.maximum(self._distances(facets), slanted)
        # A wall resists as much as a certain thickness of the rock.
        rock = (self._across[cells] * self._areas(cells, slots) / distances)[first:]
        walls = np.sign(shares[first:]) / (1 + contacts.conductances[solid] / rock)
        shares *= np.append(factors, 2 * np.where(contacts.on_boundary[solid], 1, walls))
        places, shifts = self._plane(facets.mean(axis=1)), np.full(len(cells), 2 * self._offset)
        nearer = distances / np.hypot(1, LOPSIDED * abs(self._offset) / self.width)
        return Sources(cells, causes, self.rate * shares, places, shifts, nearer, distances)

    def _leaks(self) -> Sources:
        """Those of fixed heads and of all that leaks."""
        chosen = (self._contacts.far < 0) & (self._contacts.conductances > 0)
        leaks = Contacts(*(column[chosen] for column in self._contacts))
        cells, slots, across = leaks.cells, leaks.slots, self._across[leaks.cells]
        facets, lying = self._facets(cells, slots), self._cosines(cells, slots) > BEDDING
        twice = 1 + leaks.on_boundary * ~lying  # a boundary has no rock behind it
        rates = -twice * np.minimum(self.rate * self._given[chosen], leaks.most)

        resistances = self._areas(cells, slots) / leaks.conductances
        depths = np.abs(facets[..., -1].mean(axis=1) - self.screen.length / 2)
        through_bed = self._transmissivity * (resistances + depths / self._tensors[cells, -1, -1])
        in_region = across * self._volumes[cells] / (self._d + 1) / leaks.conductances
        on_line = across * resistances / (2 * np.pi)
        leakage = np.select([leaks.in_region, lying], [in_region**0.5, through_bed**0.5], on_line)
        distances = self._distances(facets)
        nearest = np.where(leaks.in_region, self._distances(self._corners[cells]), distances)
        # The errors on the two sides of a boundary, or on all sides in a region, partly cancel.
        distances = distances.clip(min=NEAREST * self.widths[cells])
        distances *= np.maximum(twice, 1 + leaks.in_region)
        places = self._plane(facets.mean(axis=1)) - self._felt
        shifts, lengths = np.full(len(cells), 2 * self._offset), np.maximum(nearest, leakage)
        return Sources(cells, leaks.causes, rates, places, shifts, distances, lengths)

    def _wells(self) -> Sources:
        cells, causes, rates, points = self._others
        places = self._plane(self.screen.local(points))
        # A well behind a river, a wall or a bed of clay is hardly felt.
        rates = rates * np.minimum(4 * self._drawdowns[cells] / self._drawdowns.max(), 1)
        shifts = self._offset - (self._centres[cells] - places)
        lengths = np.abs(places).clip(min=self.screen.radius)
        # The cells of both wells are coarse, so their errors add.
        return Sources(cells, causes, rates, places, shifts, lengths / np.sqrt(2), lengths)

    def _solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The drawdown of each cell, and what each contact gives, for a unit rate.

        For the aquifer beyond the patch stands an even leakage, whose length is the patch's radius.
        """
        patch, contacts, sides = self._patch, self._contacts, self._d + 1
        numbers, nodes = np.unique(np.append(patch.nodes, contacts.far), return_inverse=True)
        nodes, far = nodes[: patch.nodes.size].reshape(-1, sides), nodes[patch.nodes.size :]
        near, every = nodes[contacts.cells, contacts.slots], np.arange(len(numbers))
        blocks = self._normals @ self._tensors @ self._normals.swapaxes(1, 2)
        blocks /= self._volumes[:, None, None]
        own = blocks[contacts.cells, contacts.slots, contacts.slots]
        slopes = np.minimum(contacts.conductances, HELD * own)
        links = slopes * (contacts.far >= 0)
        beyond = self._across * self._volumes / np.abs(self._plane(self._corners)).max() ** 2
        blocks += beyond[:, None, None] * np.eye(sides) / sides
        entries: list[tuple] = [
            (blocks, nodes[:, :, None], nodes[:, None, :]),
            (slopes, near, near),
            (links, far, far),
            (-links, [near, far], [far, near]),
            (~np.isin(every, nodes) * beyond.min(), every, every),
        ]
        values, rows, columns = (
            np.concatenate(column, axis=None)
            for column in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
        )
        matrix = coo_array((values, (rows, columns))).tocsc()
        matrix.eliminate_zeros()
        factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        heads = factors.solve(
            np.bincount(nodes.ravel(), self._shares.repeat(sides) / sides, len(every))
        )
        return 2 * np.pi * self._transmissivity * heads[nodes].mean(axis=1), slopes * heads[near]

    def _along_mirrors(self, offset: complex) -> complex:
        """Less its parts across boundaries through the well, which its mirror images cancel."""
        cells, slots = (column[self._contacts.on_boundary] for column in self._contacts[:2])
        facets = self._facets(cells, slots)
        through = self._distances(facets) <= self.flow.radius
        places = self._plane(facets[through & (self._cosines(cells, slots) <= BEDDING)])
        steps = (places - places[:, :1]).ravel()
        normals = np.column_stack([steps.imag, -steps.real])
        across = np.linalg.pinv(normals, rcond=1 - BEDDING) @ normals @ [offset.real, offset.imag]
        return offset - complex(*across)

    def _incident(self, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The share of the undisturbed flow that would leave these cells through these facets."""
        screen, shares = self.screen, np.zeros(len(cells))
        steep = self._cosines(cells, slots) <= BEDDING
        facets, normals = self._facets(cells, slots)[steep], self._normals[cells, slots][steep]
        if screen.across == 1:
            places = self._plane(facets.mean(axis=1))
            facing = (self.flow.plane(normals) * np.exp(-1j * np.angle(places))).real
            return facing / (2 * screen.length + 2 * np.pi * np.abs(places))
        shares[steep] = (self.flow.mean_fluxes(facets) * normals).sum(axis=1) / (2 * np.pi)
        if self._d == 3:  # by the rate for each length of screen beside the facet
            wall, along = self._shares > 0, facets[..., -1]
            low, high = np.sort(self._corners[wall, :, -1].clip(0, screen.length))[:, [0, -1]].T
            knots = np.union1d(low, high)
            above = ((knots[:, None] - low) / (high - low)).clip(0, 1) @ self._shares[wall]
            shares[steep] *= np.ptp(np.interp(along, knots, above), axis=1) / np.ptp(along, axis=1)
        return shares

    def _plane(self, local: np.ndarray) -> np.ndarray:
        """The places of points in the screen's frame. A slot shrinks to a point."""
        if self.screen.across == 1:
            local = local - local.clip(0, self.screen.length) * [0, 1]
        return self.flow.plane(local)

    def _distances(self, corners: np.ndarray) -> np.ndarray:
        """From the well to these cells or facets, and at least its radius."""
        places = self._plane(corners)
        starts, steps = places[:, None], places[:, :, None] - places[:, None]
        along = -(starts / np.where(steps == 0, 1, steps)).real
        nearest = np.abs(starts + along.clip(0, 1) * steps).min(axis=(1, 2))
        angles = np.sort(np.angle(places))
        around = np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1) < np.pi
        return np.where(around, 0, nearest).clip(min=self.flow.radius)

    def _facets(self, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return self._corners[cells[:, None], facet_corners(slots, self._d)]

    def _areas(self, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._normals[cells, slots], axis=1)

    def _cosines(self, cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Between the normals and the axis of a screen in 3D."""
        return (self._d == 3) * np.abs(self._normals[cells, slots, -1]) / self._areas(cells, slots)
