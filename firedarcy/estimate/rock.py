"""The conductivity as it varies within cells, and how far a pair is from obeying Darcy's law."""

from dataclasses import dataclass, replace

import numpy as np

from firedarcy.estimate import bernstein
from firedarcy.estimate.enclosure import Enclosure
from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData

# Beyond this ratio within a cell, a slope of the conductivity says less than its two extremes do.
_STEEPEST = 100


@dataclass(frozen=True, eq=False)
class Rock:
    """In each cell, (factor - miss) K̄ ≤ K ≤ (factor + miss + surplus) K̄, with K̄ its mean.

    Attributes:
        factor: One number for each cell, or the corners of a linear function.
        miss, surplus: In each cell, one of them is zero.
        least: The conductivity is never below this times its mean.
        at_bore, in_bore: The number of the bore that each cell reaches into, and of the one that it
            lies within; or -1. A bore conducts without limit.
    """

    geometry: Geometry
    conductivity: np.ndarray
    resistivity: np.ndarray
    body_force: np.ndarray | None
    factor: np.ndarray
    miss: np.ndarray
    surplus: np.ndarray
    least: np.ndarray
    at_bore: np.ndarray
    in_bore: np.ndarray

    @staticmethod
    def of(data: ProblemData) -> "Rock":
        """The rock that has its mean conductivity throughout each cell, and no bore."""
        means = data.geometry, data.conductivity, data.resistivity, data.body_force
        one, zero, none = (np.broadcast_to(x, data.source.shape) for x in (1.0, 0.0, -1))
        return Rock(*means, one[:, None], zero, zero, one, none, none)

    @property
    def greatest(self) -> np.ndarray:
        """The conductivity is never above this times its mean."""
        return self.factor.max(axis=1) + self.miss + self.surplus

    @property
    def holds(self) -> np.ndarray:
        """The cells whose conductivity is provably positive and finite."""
        return (self.least > 0) & np.isfinite(self.greatest)

    def varying(self, cells: np.ndarray, parts: dict[tuple[int, ...], Enclosure]) -> "Rock":
        """The rock whose conductivity has these components on some cells."""
        n, corners = round(len(parts) ** 0.5), self.geometry.dimension + 1
        ends = np.moveaxis([part.between() for part in parts.values()], 0, -1)
        below, above = np.nan_to_num(ends).reshape(2, len(cells), corners, n, n)
        # In the coordinates of this frame, the mean is the identity.
        frame = np.linalg.cholesky(self.resistivity[cells].reshape(-1, 1, n, n)).mT
        values = np.linalg.eigvalsh(frame @ (below + above) @ frame.mT / 2)
        sag = (abs(frame) @ (above - below) @ abs(frame.mT)).sum(axis=3).max(axis=(1, 2)) / 2
        sag[~np.isfinite(ends).all(axis=(0, 2, 3))] = np.inf
        least, greatest = values.min(axis=(1, 2)) - sag, values.max(axis=(1, 2)) + sag
        if n == 1:
            least, greatest = np.array([parts[()].low, parts[()].high]) * self.resistivity[cells]
        miss = sag + np.ptp(values, axis=2).max(axis=1) / 2
        rough = (miss**2 > least * (greatest - least)) | (greatest > _STEEPEST * least)
        news = {
            "factor": np.where(rough[:, None], least[:, None], values[:, :, [0, -1]].mean(axis=2)),
            "miss": np.where(rough, 0, miss),
            "surplus": np.where(rough, greatest - least, 0),
            "least": least,
        }
        for name, new in news.items():
            news[name] = np.broadcast_to(
                getattr(self, name), (len(self.miss), *new.shape[1:])
            ).copy()
            news[name][cells] = new
        return replace(self, **news)

    def darcy_velocity(self, pressure: np.ndarray) -> np.ndarray:
        """-K̄ (grad q - b), for a polynomial q on each cell."""
        geometry, corners = self.geometry, self.geometry.dimension + 1
        table = bernstein.derivatives(corners, bernstein.degree_of(pressure, corners))
        slopes = (table @ (pressure - pressure[:, :1]).T).transpose(2, 0, 1)
        force = np.einsum("cni,cik->cnk", slopes, geometry.normals, order="F")
        force /= geometry.dimension * geometry.volumes[:, None, None]
        if self.body_force is not None:
            force += self.body_force[:, None]
        return times(self.conductivity, force)

    def dissipation(self, velocity: np.ndarray) -> np.ndarray:
        """½ ‖K̄^-½ v‖² on each cell, of a polynomial v."""
        parts = bernstein.orthonormal(velocity, self.geometry.dimension + 1)
        density = np.einsum("cnk,cnk->c", parts, times(self.resistivity, parts))
        return np.maximum(density, 0) * self.geometry.volumes / 2

    def mismatch(self, velocity: np.ndarray, darcy: np.ndarray) -> np.ndarray:
        """A bound on ½ ‖K^½ (grad q - b) + K^-½ v‖² on each cell, from v and -K̄ (grad q - b).

        It is exact where the conductivity is constant.
        """
        near = bernstein.product(self.factor, darcy)
        result = self.dissipation(bernstein.difference(velocity, near, self.geometry.dimension + 1))
        if not (self.miss.any() or self.surplus.any()):
            return result / self.least
        whole = self.dissipation(darcy)
        return widened(result, self.miss**2 * whole) / self.least + self.surplus * whole


def widened(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greatest energy of the sum of two fields with these energies."""
    return first + second + 2 * np.sqrt(first * second)
