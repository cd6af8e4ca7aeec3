"""The reservoir of the SPE10 study: its mesh, rock, wells and faults, in SI units."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from firedarcy import (
    DarcySolution,
    Dispersion,
    Fluid,
    FluxBounds,
    MiscibleDisplacement,
    Well,
    grid_to_mesh,
    name_interface,
    units,
)

SIZE = np.array([365.76, 670.56, 30.48])
PAPER_BOXES = (26, 52, 13)  # of six tetrahedra each
INJECTION = 1.7
PRODUCTION = 0.34  # of each producer, where a fault takes the rest
CAPACITY = 5 * (INJECTION - 4 * PRODUCTION)
# The axis that is normal to each case's fault.
FAULT_AXES = {"sealed": None, "longitudinal": 0, "transverse": 1}


@dataclass(frozen=True)
class Fault:
    """The more permeable half of the facets of a plane. The other half is sealed."""

    key: int | str
    position: float
    cells: np.ndarray  # whether each cell has one of the facets
    triangles: np.ndarray  # the corners of all of them

    @property
    def area(self) -> float:
        edges = self.triangles[:, 1:] - self.triangles[:, :1]
        return float(np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1).sum() / 2)

    @property
    def bound(self) -> float:
        """The largest outward flux, beta."""
        return CAPACITY / self.area


class Reservoir:
    """A box of tetrahedra, each with the permeability of the field at its centroid.

    A fault lies on the side where its coordinate is 0, as in the paper. With ``inside`` it lies
    between the injector and two of the producers, and all sides are closed.
    """

    def __init__(
        self, field: np.ndarray, boxes: tuple[int, int, int] = PAPER_BOXES, *, inside: bool = False
    ) -> None:
        self.boxes, self.inside = boxes, inside
        self.mesh = fd.BoxMesh(*boxes, *SIZE)
        self.comm = self.mesh.comm
        self._space = fd.FunctionSpace(self.mesh, "DG", 0)
        self._nodes = self._space.cell_node_map().values[:, 0]
        self.permeability = grid_to_mesh(
            self.mesh, units.millidarcy * field[::-1].T, box=(np.zeros(3), SIZE)
        )
        coordinates = self.mesh.coordinates
        self._corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
        self._i, self._j, _ = (self._corners.mean(axis=1) / SIZE * boxes).astype(int).T
        self._faults = {
            case: self._fault(case, axis) for case, axis in FAULT_AXES.items() if axis is not None
        }

    def model(self, case: str, **options: object) -> MiscibleDisplacement:
        """Return the displacement of one case. Wells are whole columns of boxes."""
        nx, ny, _ = self.boxes
        centre = (abs(self._i - (nx - 1) / 2) < 1) & (abs(self._j - (ny - 1) / 2) < 1)
        wells = [Well("injector", self._function(centre), rate=INJECTION, concentration=1)]
        # Without a leak, the producers must take all that is injected.
        rate = -INJECTION / 4 if case == "sealed" or self.inside else -PRODUCTION
        for number, (i, j) in enumerate([(0, 0), (nx - 1, 0), (0, ny - 1), (nx - 1, ny - 1)], 1):
            column = self._function((self._i == i) & (self._j == j))
            wells.append(Well(f"P{number}", column, rate=rate))

        laws = {}
        if (fault := self.fault(case)) is not None:
            upper = self._function(fault.bound * fault.cells)
            laws[fault.key] = FluxBounds(lower=0, upper=upper)
        return MiscibleDisplacement(
            self.mesh,
            permeability=self.permeability,
            porosity=0.2,
            resident=Fluid(viscosity=9e-4, density=1000),
            solvent=Fluid(viscosity=1e-3, density=1000),
            dispersion=Dispersion(molecular=1.8e-7, longitudinal=1.8e-5, transverse=1.8e-6),
            gravity=(0, 0, -9.8),
            wells=wells,
            boundary=None if self.inside else laws,
            interfaces=laws if self.inside else None,
            **options,
        )

    def fault(self, case: str) -> Fault | None:
        """Return the fault of a case."""
        return self._faults.get(case)

    def _fault(self, case: str, axis: int) -> Fault:
        """Rank the facets by the harmonic mean of their cells, and then by their place."""
        key, position = 2 * axis + 1, 0.0
        if self.inside:
            key, position = case, 3 * self.boxes[axis] // 4 * SIZE[axis] / self.boxes[axis]
            name_interface(self.mesh, key, lambda *x: abs(x[axis] - position) < 1e-6)
        cells, triangles, permeability = self.side(axis, position)
        places, one_side, facets = np.unique(
            triangles.mean(axis=1).round(6), axis=0, return_index=True, return_inverse=True
        )
        order = np.lexsort((*places.T, -np.bincount(facets, 1 / permeability)))
        chosen = order[len(order) // 2 :]
        first = self.comm.exscan(len(cells)) or 0
        marked = np.zeros(len(self._corners), bool)
        marked[cells] = np.isin(facets[first : first + len(cells)], chosen)
        return Fault(key, position, marked, triangles[one_side[chosen]])

    def side(self, axis: int, position: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's cells on a plane, and all such cells' facets and permeability."""
        on_side = np.isclose(self._corners[:, :, axis], position)
        cells = np.flatnonzero(on_side.sum(axis=1) == 3)
        triangles = self._corners[cells][on_side[cells]].reshape(-1, 3, 3)
        permeability = self.permeability.dat.data_ro[self._nodes[cells]]
        return (
            cells,
            np.concatenate(self.comm.allgather(triangles)),
            np.concatenate(self.comm.allgather(permeability)),
        )

    def flux(self, case: str, flow: DarcySolution) -> np.ndarray:
        """Return the flux along the fault's axis through each of its triangles."""
        axis, fault = FAULT_AXES[case], self._faults[case]
        cells, triangles, _ = self.side(axis, fault.position)
        space = fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced")
        along, place = (
            fd.Function(space).interpolate(field[axis]).dat.data_ro[space.cell_node_list[cells]]
            for field in (flow.velocity, fd.SpatialCoordinate(self.mesh))
        )
        own = (along * np.isclose(place, fault.position)).sum(axis=1) / 3
        _, nearest = KDTree(triangles.mean(axis=1)).query(fault.triangles.mean(axis=1))
        return np.concatenate(self.comm.allgather(own))[nearest]

    def depth_average(self, concentration: fd.Function) -> np.ndarray:
        """Return the mean over each column of boxes, indexed [x, y]."""
        nx, ny, nz = self.boxes
        means = fd.Function(self._space).interpolate(concentration).dat.data_ro[self._nodes]
        sums = np.bincount(self._i * ny + self._j, means, minlength=nx * ny)
        return self.comm.allreduce(sums).reshape(nx, ny) / (6 * nz)

    def _function(self, values: np.ndarray) -> fd.Function:
        function = fd.Function(self._space)
        function.dat.data[self._nodes] = values
        return function
