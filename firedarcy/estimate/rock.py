"""The conductivity as it varies within cells, and how far a pair is from obeying Darcy's law."""

import math
from dataclasses import dataclass, replace

import numpy as np

from firedarcy.estimate import bernstein
from firedarcy.estimate.enclosure import STEEPEST, Enclosure
from firedarcy.estimate.quotient import quotient_bound, scaled
from firedarcy.mesh import Geometry
from firedarcy.mesh.simplices import times
from firedarcy.model import ProblemData

# Where interval arithmetic takes a conductivity to zero or infinity, it counts as this ratio to the
# mean, and no bound holds.
_EXTREME = 1e12


@dataclass(frozen=True, eq=False)
class Rock:
    """In each cell, (F - miss) K̄ ≤ K ≤ (F + miss + surplus) K̄, where K̄ is the mean conductivity.

    Attributes:
        factor: F, as one value for each cell or one for each corner. It may be a tensor.
        miss, surplus: In each cell, one of them is zero.
        least, greatest: The conductivity lies between these multiples of its mean.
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
    greatest: np.ndarray
    at_bore: np.ndarray
    in_bore: np.ndarray

    @staticmethod
    def of(data: ProblemData) -> "Rock":
        """The rock that has its mean conductivity throughout each cell, and no bore."""
        means = data.geometry, data.conductivity, data.resistivity, data.body_force
        one, zero, none = (np.broadcast_to(x, data.source.shape) for x in (1.0, 0.0, -1))
        return Rock(*means, one[:, None], zero, zero, one, one, none, none)

    @property
    def holds(self) -> np.ndarray:
        """The cells whose conductivity is provably positive and finite."""
        return (self.least > 1 / _EXTREME) & (self.greatest < _EXTREME)

    def varying(self, cells: np.ndarray, parts: dict[tuple[int, ...], Enclosure]) -> "Rock":
        """The rock whose conductivity has these components on some cells."""
        n, corners = math.isqrt(len(parts)), self.geometry.dimension + 1
        ends = np.moveaxis(np.array([part.between() for part in parts.values()]), 0, -1)
        finite = np.isfinite(ends).all(axis=(0, 2, 3))
        below, above = np.where(finite[:, None, None], ends, 0).reshape(2, -1, corners, n, n)
        middle, inverse = (below + above) / 2, self.resistivity[cells].reshape(-1, 1, n, n)
        root = np.linalg.cholesky(inverse)
        values = np.linalg.eigvalsh(root.mT @ middle @ root)
        miss = (abs(root.mT) @ (above - below) @ abs(root)).sum(axis=3).max(axis=(1, 2)) / 2
        least, greatest = values.min(axis=(1, 2)) - miss, values.max(axis=(1, 2)) + miss
        if n == 1:
            least, greatest = np.array([parts[()].low, parts[()].high]) * self.resistivity[cells]
        least, greatest = (x.clip(1 / _EXTREME, _EXTREME) for x in (least, greatest))
        rough = (miss**2 > least * (greatest - least)) | (greatest > STEEPEST * least) | ~finite

        factor = self.factor[..., None, None] * np.eye(n) if self.factor.ndim == 2 else self.factor
        factor = np.broadcast_to(factor, (len(factor), corners, n, n)).copy()
        factor[cells] = middle @ inverse
        factor[cells[rough]] = least[rough, None, None, None] * np.eye(n)
        numbers = np.array([self.miss, self.surplus, self.least, self.greatest])
        numbers[:, cells] = ~rough * miss, rough * (greatest - least), least, greatest
        news = dict(zip(("miss", "surplus", "least", "greatest"), numbers, strict=True))
        return replace(self, factor=factor[..., 0, 0] if n == 1 else factor, **news)

    def upper_parts(self, vectors: np.ndarray) -> list[np.ndarray]:
        """Vectors times each coefficient of F + surplus, the rock that a pressure meets."""
        return [
            times(f, vectors) + times(self.surplus, vectors) for f in self.factor.swapaxes(0, 1)
        ]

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
        return np.maximum(self._inner(velocity, velocity), 0)

    def mismatch(self, velocity: np.ndarray, darcy: np.ndarray) -> np.ndarray:
        """A bound on ½ ‖K^½ (grad q - b) + K^-½ v‖² on each cell, from v and -K̄ (grad q - b).

        It is exact where the conductivity is constant.
        """
        rest = bernstein.difference(
            velocity, scaled(self.factor, darcy), self.geometry.dimension + 1
        )
        result = quotient_bound(rest, darcy, self.factor, self.miss, self.least, self._inner).clip(
            min=0
        )
        return result + self.surplus * self.dissipation(darcy) if self.surplus.any() else result

    def doubt(self, velocity: np.ndarray) -> np.ndarray:
        """How far ½ ‖K^-½ v‖² may be from ``dissipation`` on each cell.

        For the mean w of v, |v|² / K = |v - K w / K̄|² / K + (2 v - K w / K̄) · w / K̄.
        """
        mean = velocity.mean(axis=1, keepdims=True)
        rest = np.maximum(self.mismatch(velocity, mean), self.dissipation(velocity - mean))
        bias = (2 * self.miss + self.surplus) * self.dissipation(mean)  # of K̄, from quadrature
        return np.where(self.least < self.greatest, rest + bias, 0)

    def _inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        left = bernstein.orthonormal(first, self.geometry.dimension + 1)
        right = (
            left if second is first else bernstein.orthonormal(second, self.geometry.dimension + 1)
        )
        return (
            np.einsum("cnk,cnk->c", left, times(self.resistivity, right))
            * self.geometry.volumes
            / 2
        )


def widened(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The greatest energy of the sum of two fields with these energies."""
    return first + second + 2 * np.sqrt(first * second)
