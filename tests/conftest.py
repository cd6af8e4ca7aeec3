"""Fixtures for all tests."""

import contextlib
import io
import os
import runpy
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

ROOT = Path(__file__).parents[1]
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")  # pytest's flags are not PETSc's


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and other people's files, which is no part of the project."""
    folder = os.environ.get("FIREDARCY_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FIREDARCY_SHARED does not name a folder")
    return Path(folder).resolve()


@pytest.fixture
def common_path(tmp_path):
    """An empty folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def run_demo(common_path, monkeypatch):
    """Run a demo at its quick size in this process; return its folder and what it printed."""

    def run(name, *arguments):
        script = ROOT / "demos" / f"{name}.py"
        command = [script, "--quick", "--output", common_path, *arguments]
        monkeypatch.setattr(sys, "argv", [str(word) for word in command])
        monkeypatch.syspath_prepend(script.parent)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            runpy.run_path(str(script), run_name="__main__")
        return common_path, printed.getvalue()

    return run
