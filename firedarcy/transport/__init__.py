"""Miscible displacement: a solvent carried by the flow, which it changes in turn."""

from firedarcy.model.wells import Well
from firedarcy.transport.budget import SoluteBudget
from firedarcy.transport.fluids import Dispersion, Fluid
from firedarcy.transport.model import MiscibleDisplacement
from firedarcy.transport.state import DisplacementState, save_checkpoint

__all__ = [
    "Dispersion",
    "DisplacementState",
    "Fluid",
    "MiscibleDisplacement",
    "SoluteBudget",
    "Well",
    "save_checkpoint",
]
