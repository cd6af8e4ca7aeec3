"""Marking, refining, and the loop that repeats them until the error is small."""

from firedarcy.adaptivity.loop import AdaptiveRun, adapt
from firedarcy.adaptivity.marking import mark_cells
from firedarcy.adaptivity.refinement import refine_mesh
from firedarcy.adaptivity.transfer import transfer_function

__all__ = ["AdaptiveRun", "adapt", "mark_cells", "refine_mesh", "transfer_function"]
