"""The two fluids, and the laws by which they mix and spread."""

from dataclasses import dataclass

import numpy as np

from firedarcy.support.errors import InvalidProblemError
from firedarcy.transport.checks import finite_number, positive_number


@dataclass(frozen=True)
class Fluid:
    """An incompressible fluid.

    Args:
        viscosity: The dynamic viscosity, a positive number (Pa s in SI units).
        density: The density, a positive number (kg/m³). Only a model with gravity needs it.
    """

    viscosity: float
    density: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "viscosity", positive_number(self.viscosity, "The viscosity"))
        if self.density is not None:
            object.__setattr__(self, "density", positive_number(self.density, "The density"))


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    r"""Molecular diffusion and mechanical dispersion.

    With the Darcy velocity :math:`u` and :math:`E = u u^T / |u|^2`, the dispersion tensor is

    .. math:: D = d_m I + |u| (\alpha_l E + \alpha_t (I - E)),

    which is :math:`d_m I` where :math:`u = 0`.

    Args:
        molecular: :math:`d_m` (m²/s in SI units). It is not multiplied by the porosity.
        longitudinal: The dispersivity :math:`\alpha_l` along the flow (m).
        transverse: The dispersivity :math:`\alpha_t` across the flow (m).
    """

    molecular: float = 0.0
    longitudinal: float = 0.0
    transverse: float = 0.0

    def __post_init__(self) -> None:
        for name in ("molecular", "longitudinal", "transverse"):
            value = finite_number(getattr(self, name), f"The {name} dispersion")
            if value < 0:
                raise InvalidProblemError(
                    f"The {name} dispersion must not be negative, but it is {value:g}."
                )
            object.__setattr__(self, name, value)


def mixture_viscosity(resident: Fluid, solvent: Fluid, concentration: np.ndarray) -> np.ndarray:
    """Return the viscosity by the quarter-power rule."""
    ends = (resident.viscosity**-0.25, solvent.viscosity**-0.25)
    return np.interp(concentration, (0, 1), ends) ** -4.0


def mixture_density(resident: Fluid, solvent: Fluid, concentration: np.ndarray) -> np.ndarray:
    """Return the density, which is linear in the concentration."""
    if resident.density is None or solvent.density is None:
        raise InvalidProblemError(
            "Gravity needs the density of both fluids: give Fluid(viscosity=..., density=...) "
            "for resident and for solvent."
        )
    return np.interp(concentration, (0, 1), (resident.density, solvent.density))


def dispersion_tensor(dispersion: Dispersion, velocity: np.ndarray) -> np.ndarray:
    """Return the (n, d, d) tensors of (n, d) velocities."""
    speed = np.linalg.norm(velocity, axis=1, keepdims=True)
    direction = np.divide(velocity, speed, out=np.zeros_like(velocity), where=speed > 0)
    isotropic = dispersion.molecular + dispersion.transverse * speed
    along = (dispersion.longitudinal - dispersion.transverse) * velocity
    return (
        isotropic[:, :, None] * np.eye(velocity.shape[1]) + along[:, :, None] * direction[:, None]
    )
