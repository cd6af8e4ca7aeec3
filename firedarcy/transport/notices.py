"""The warnings of a run, most of them that a step is too long for what happens in it."""

import logging

import numpy as np

from firedarcy.mesh import Geometry, place
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData
from firedarcy.support.parallel import first_example, largest, smallest, total
from firedarcy.transport.bounds import neighbour_values
from firedarcy.transport.fluids import Dispersion
from firedarcy.transport.schedule import MOST_PARTS

logger = logging.getLogger(__name__)

# Up to this Courant number, the step smears a front about as much as the mesh does.
_COURANT = 4
# A step that changes no cell by this share of the concentration's range is near a steady state.
_CHANGE = 0.1


class StepNotices:
    """Gives each warning once in a run. All methods are collective."""

    def __init__(self, geometry: Geometry, porosity: np.ndarray, dispersion: Dispersion) -> None:
        self._geometry, self._porosity, self._dispersion = geometry, porosity, dispersion
        self._given: set[str] = set()

    def of_data(self, end: float, length: float) -> None:
        """Say that the data could not be followed."""
        self._warn(
            "data",
            f"The time step {length:g} is too long for the data: between the times "
            f"{end - length:g} and {end:g} they vary faster than {MOST_PARTS} parts of a step can "
            "follow, so their means may be wrong. Take shorter steps, or give smoother data.",
        )

    def of_buoyancy(self, data: ProblemData, length: float) -> None:
        """Warn if the lagged weight of the fluid makes an interface overshoot its level.

        A disturbance decays or grows at a rate r, and a lagged step is stable if r dt < 2. With the
        sinking speed v = K Δ(density g) / porosity, r is at most v / height for the contrast across
        a cell. It is also at most v k / 2 for the whole contrast and the wave number k = π / width,
        which is the smaller in flat cells.
        """
        geometry, force = self._geometry, data.body_force
        if force is None or "buoyancy" in self._given:
            return
        weight = np.linalg.norm(force, axis=1)
        contrast = largest(geometry.comm, weight) - smallest(geometry.comm, weight)
        if contrast == 0:
            return
        down = force / np.where(weight > 0, weight, 1)[:, None]
        beside = neighbour_values(geometry, weight)
        jump = np.where(beside > 0, abs(beside - weight[:, None]), 0).max(axis=1)

        offsets = geometry.dimension * geometry.facet_offsets()
        depths = np.einsum("cvk,ck->cv", offsets, down)
        level = offsets - depths[:, :, None] * down[:, None]
        width = np.linalg.norm(level - np.roll(level, 1, axis=1), axis=2).max(axis=1)
        vertical = np.einsum("ck,ck->c", down, times(data.conductivity, down))
        horizontal = vertical
        if data.conductivity.ndim > 1:
            trace = np.einsum("ckk->c", data.conductivity)
            horizontal = (trace - vertical) / (geometry.dimension - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            layered = vertical * jump / np.ptp(depths, axis=1)
        sharp = np.sqrt(vertical * horizontal) * contrast * np.pi / (2 * width)
        rates = np.fmin(layered, sharp) / self._porosity
        fastest = largest(geometry.comm, rates)
        if fastest * length > 2:
            self._warn(
                "buoyancy",
                f"The time step {length:g} is too long for buoyancy, most of all at "
                f"{self._place(rates == fastest)}. The flow lags the density by a step, so the "
                f"fluids may rock and mix too much. Take steps of at most {1 / fastest:.2g}.",
            )

    def of_smearing(
        self, rates: np.ndarray, before: np.ndarray, after: np.ndarray, length: float
    ) -> None:
        """Warn if most of what changed is where implicit Euler's own dispersion is the largest.

        That dispersion is |u|² dt / (2 porosity), along the flow.
        """
        if self._given & {"smearing", "buoyancy"}:  # a rocking flow has no speed to go by
            return
        geometry, comm = self._geometry, self._geometry.comm
        change, both = abs(after - before).mean(axis=1), np.array([before, after])
        spread = largest(comm, both) - smallest(comm, both)
        if spread <= 1e-9 * largest(comm, abs(both)) or largest(comm, change) < _CHANGE * spread:
            return
        pores = self._porosity * geometry.volumes
        speed = np.linalg.norm(geometry.mean_velocity(rates), axis=1)
        physical = self._dispersion.molecular + self._dispersion.longitudinal * speed
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            longest = np.fmax(
                _COURANT * pores / rates.clip(min=0).sum(axis=1),
                2 * self._porosity * physical / speed**2,
            )
        moved = np.where(longest < length, change * pores, 0)
        if total(comm, moved) > total(comm, change * pores) / 2:
            advised = total(comm, moved) / total(comm, moved / longest)
            self._warn(
                "smearing",
                f"The time step {length:g} smears the front near "
                f"{self._place(moved == largest(comm, moved))} more than dispersion and the mesh "
                f"do, so solute arrives too early and too dilute. Steps of about {advised:.2g} "
                "would not. A steady state is not affected.",
            )

    def of_brine(self, values: np.ndarray) -> None:
        """Warn if evaporation has made a fluid whose viscosity and density are not known."""
        means = values.mean(axis=1)
        if "brine" not in self._given and (most := largest(self._geometry.comm, means)) > 1.01:
            self._warn(
                "brine",
                f"Evaporation has raised the concentration to {most:.4g} at "
                f"{self._place(means == most)}, but the viscosity and the density stay those of "
                "the solvent above 1. Take the strongest brine as the solvent, and scale the "
                "concentrations to it.",
            )

    def _place(self, cells: np.ndarray) -> str:
        geometry = self._geometry
        return first_example(geometry.comm, cells, lambda cell: place(geometry.centroids[cell]))

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._given and self._geometry.comm.rank == 0:
            logger.warning(message)
        self._given.add(kind)
