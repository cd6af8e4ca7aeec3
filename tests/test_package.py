"""The public interface, the layering, and what importing does."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import firedarcy

ROOT = Path(__file__).parents[1]
LAYERS = [
    "support units",
    "mesh",
    "model",
    "solution duality",
    "solvers",
    "estimate",
    "transport adaptivity adjoint",
    "plotting io",
]
RESULTS_AND_PROBLEMS = ("problem", "solution", "state")
MADE_BY_USERS = (
    "DarcyProblem DarcySolver Flux FluxBounds Pressure MiscibleDisplacement Fluid Dispersion Well"
    " Barrier Drain Evapotranspiration GeneralHead River Seepage TimeSeries WaterTable"
)


def signature(function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.name != "self":
            words.append(str(parameter.replace(annotation=parameter.empty)).split("=<")[0])
    return f"({', '.join(words)})"


def interface():
    for name in firedarcy.__all__:
        value = getattr(firedarcy, name)
        is_function = callable(value) and not inspect.isclass(value)
        callable_by_users = is_function or name in MADE_BY_USERS.split()
        yield name + (signature(value) if callable_by_users else "")
        if is_function or name.endswith("Error"):
            continue
        members = dict(vars(value))
        members |= dict.fromkeys(inspect.get_annotations(value))
        for member, item in sorted(members.items()):
            if not member.startswith("_"):
                yield f"{name}.{member}" + (signature(item) if callable(item) else "")


def first_argument(name):
    value = getattr(firedarcy, name)
    if name == "units" or name.endswith("Error"):
        return None
    return next(iter(inspect.signature(value).parameters))


def imports():
    """The modules of the package that each of its modules imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("firedarcy/**/*.py")
    }
    graph = {module: set() for module in paths if module != "firedarcy"}
    for module, needed in graph.items():
        for node in ast.walk(ast.parse(paths[module].read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                needed.update(name if name in paths else node.module for name in names)
    return graph


def test_the_public_interface_is_the_one_that_was_promised():
    """A line of the file may be added, or gain an optional argument. None may go."""
    assert list(interface()) == (ROOT / "tests/data/interface.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "name", [name for name in firedarcy.__all__ if first_argument(name) in RESULTS_AND_PROBLEMS]
)
def test_a_function_of_a_problem_or_a_result_refuses_anything_else(name, tmp_path):
    function = getattr(firedarcy, name)
    arguments = {
        key: tmp_path / "file.vtu" if key == "path" else None
        for key, parameter in inspect.signature(function).parameters.items()
        if parameter.default is parameter.empty
    }
    with pytest.raises(firedarcy.InvalidProblemError, match=f"{first_argument(name)} must be a "):
        function(**arguments)
    assert not list(tmp_path.iterdir())


def test_imports_point_down_the_layers_and_form_no_cycle():
    level = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}
    graph = imports()
    upward = [
        (module, needed)
        for module in graph
        for needed in graph[module]
        if level[needed.split(".")[1]] > level[module.split(".")[1]]
    ]
    assert not upward
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_is_silent_and_needs_no_extra(tmp_path):
    code = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r});"
        "sys.modules.update(dict.fromkeys(['netgen', 'ngsPETSc', 'opm']));"
        "sys.modules.update(dict.fromkeys(['shapely', 'geopandas', 'rasterio', 'flopy']));"
        "import firedarcy, logging; assert not logging.getLogger('firedarcy').handlers"
    )
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (result.returncode, result.stdout) == (0, b""), result.stderr.decode()
    assert not list(tmp_path.iterdir())


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {firedarcy.__version__}\n" in (ROOT / "CITATION.cff").read_text()
