"""Sphinx's settings."""

import re
from typing import Any

from sphinx.application import Sphinx

import firedarcy

project = "firedarcy"
author = "The firedarcy developers"
release = firedarcy.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
add_module_names = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_show_copyright = False

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

RESULTS = (
    "AdaptiveRun BoundaryBudget Budget DarcySolution DisplacementState ErrorEstimate Gap "
    "MeshDescription MeshPart ModflowProblem NewtonStep Reservoir SoluteBudget WellBudget"
)


def hide_constructor(_app: Sphinx, _kind: str, name: str, *_: object) -> tuple[str, None] | None:
    """Results are made by the library, so their constructors are not public."""
    return ("", None) if name.removeprefix("firedarcy.") in RESULTS.split() else None


def show_defaults(
    _app: Sphinx, _kind: str, _name: str, item: Any, _options: object, signature: str, *_: object
) -> tuple[str, None] | None:
    """A default that is an internal constant is shown by its value."""
    known = getattr(item, "__globals__", None)
    if not known or not signature:
        return None
    return re.sub(r"(?<==)[A-Z_]+\b(?!\.)", lambda m: str(known.get(m[0], m[0])), signature), None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-signature", show_defaults)
