"""The bounds of the law, as box constraints on the unknowns of SNESVI."""

import numpy as np
from firedrake.petsc import PETSc

from firedarcy.model.law import Law
from firedarcy.solvers.states import FREE, LOWER, UPPER, held_rates


class Box:
    """lower ≤ g ≤ upper in the rows ``sites`` of a vector. The other unknowns are not bounded."""

    def __init__(self, vector: PETSc.Vec, sites: slice, law: Law) -> None:
        self._sites, self._law = sites, law
        self.lower, self.upper = vector.duplicate(), vector.duplicate()
        self.lower.set(PETSc.NINFINITY)
        self.upper.set(PETSc.INFINITY)

    def hold(self, state: np.ndarray) -> None:
        """Make the active set of the next step that of ``state``, as a warm start needs."""
        self._set(held_rates(self._law, state, -np.inf), held_rates(self._law, state, np.inf))

    def release(self) -> None:
        """Go over to the law's bounds."""
        self._set(self._law.lower, self._law.upper)

    def state(self, exchange: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The state of the sites, from their rates and the set that a step does not move."""
        sides = [active & (exchange <= self._law.lower), active & (exchange >= self._law.upper)]
        return np.select(sides, [LOWER, UPPER], FREE).astype(np.int8)

    def _set(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower.array[self._sites] = np.maximum(lower, PETSc.NINFINITY)
        self.upper.array[self._sites] = np.minimum(upper, PETSc.INFINITY)
