"""The installer's choices, with stand-ins for the package managers. Nothing is installed."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
UTILITIES = "bash basename cat date dirname flock grep mkdir rm sed tail touch uname"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the installer needs Linux")


@pytest.fixture
def install(tmp_path):
    """Run the installer with only these programs, which say that they were called and fail."""

    def run(programs, stamps=(), **variables):
        folder, prefix = tmp_path / "bin", tmp_path / "prefix"
        folder.mkdir()
        (prefix / "stamps").mkdir(parents=True)
        for name in UTILITIES.split():
            (folder / name).symlink_to(shutil.which(name))
        stand_ins = {name: f'echo "{name} was called"; exit 1' for name in programs.split()}
        for name, body in (stand_ins | {"id": "echo 0", "dpkg": "exit 1"}).items():
            (folder / name).write_text(f"#!/bin/sh\n{body}\n")
            (folder / name).chmod(0o755)
        for name in stamps:
            (prefix / "stamps" / name).touch()
        command = [SCRIPTS / "install-firedrake.sh", prefix]
        variables["PATH"] = os.fspath(folder)
        result = subprocess.run(command, env=variables, capture_output=True, text=True)
        return result.returncode, result.stdout + result.stderr

    return run


@pytest.mark.parametrize(
    ("programs", "stamps", "chosen", "expected"),
    [
        ("apt-get conda mamba micromamba", [], "", "micromamba was called"),
        ("apt-get conda", [], "", "conda was called"),
        ("apt-get conda micromamba", [], "conda", "conda was called"),
        ("apt-get", [], "", "failed: system packages (apt)"),
        ("apt-get conda", [], "apt", "failed: system packages (apt)"),
        ("apt-get conda", ["environment"], "", "failed: system packages (apt)"),
        ("apt-get", ["conda_packages"], "", "failed: Python environment"),
        ("", [], "", "needs micromamba, mamba, conda or apt on PATH"),
        ("apt-get", [], "mamba", "needs mamba on PATH"),
        ("apt-get", [], "pixi", "not pixi"),
    ],
)
def test_the_way_is_the_one_begun_or_asked_for_or_else_conda_before_apt(
    install, programs, stamps, chosen, expected
):
    status, printed = install(programs, stamps, FIREDARCY_INSTALLER=chosen)
    assert status != 0
    assert expected in printed


def test_a_finished_installation_is_kept(install):
    status, printed = install("apt-get micromamba", ["environment", "check"])
    assert status == 0
    assert "already installed" in printed


def test_a_users_own_conda_environment_is_left_alone(install, tmp_path):
    (tmp_path / "prefix/conda-meta").mkdir(parents=True)
    status, printed = install("micromamba")
    assert status != 0
    assert "will not change" in printed


def test_a_requirement_is_met_only_by_a_version_that_fits():
    satisfied = runpy.run_path(str(SCRIPTS / "require.py"))["satisfied"]
    assert satisfied(f"numpy >= 1, <= {np.__version__}")
    assert satisfied("absent-package; python_version < '3'")
    assert not satisfied(f"numpy>{np.__version__}")
    assert not satisfied("absent-package>=2")
