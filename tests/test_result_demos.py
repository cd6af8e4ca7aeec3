"""The quick start, the L-shape and the hillslope, and the demos' command line."""

import csv
import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad

DEMOS = Path(__file__).parents[1] / "demos"


def has_picture(path):
    return plt.imread(path)[:, :, :3].std() > 0.05


def test_the_quickstart_fault_carries_the_lakes_water_and_reaches_both_bounds(run_demo):
    output, printed = run_demo("quickstart")
    plt.close("all")
    rows = {line.split()[0]: line.replace("%", "").split()[1:] for line in printed.splitlines()}
    _, outflow, _, capacity, on_lower, on_upper = map(float, rows["fault"])
    assert 0 < outflow == pytest.approx(float(rows["lake"][0]))
    assert outflow < capacity == pytest.approx(0.05 * 200)
    assert min(on_lower, on_upper, 100 - on_lower - on_upper) > 5
    assert has_picture(output / "quickstart.png")


def test_the_lshape_has_the_reference_values_and_is_redrawn_from_its_table(run_demo):
    output, printed = run_demo("lshape", "--only", "solve")
    assert [path.name for path in output.iterdir()] == ["lshape.csv"]
    table = np.genfromtxt(output / "lshape.csv", delimiter=",", names=True)[2:]
    assert table.dtype.names == ("level", "facets", "primal", "dual", "gap", "h1_error", "l2_error")
    # The facet counts are the paper's. The rest is from another implementation, on this mesh.
    assert table["facets"].tolist() == [1732, 6824]
    assert table["dual"] == pytest.approx([-1.469009e-3, -1.463038e-3], rel=1e-6)
    assert table["primal"] == pytest.approx(table["dual"], rel=1e-10)
    assert table["gap"] == pytest.approx([9.988e-6, 4.396e-6], rel=1e-3)
    assert table["l2_error"] == pytest.approx([7.18e-9, 1.08e-9], rel=1e-2)
    rates = printed.splitlines()[-1].split()
    assert (float(rates[5]), float(rates[7])) == pytest.approx((0.6, 0.6), abs=0.01)

    assert run_demo("lshape", "--only", "draw")[1] == ""
    assert has_picture(output / "lshape.png")


def test_the_lshapes_exact_gradient_norm_gives_the_known_energy(monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    demo = runpy.run_path(str(DEMOS / "lshape.py"))
    # With f = 0 and the law met, the energy is -½|grad p|² plus the work on the corner's sides.
    work = quad(
        lambda r: 0.0468**2 * 0.6 * r**0.2 * np.cos(0.9 * np.pi) * np.sin(0.9 * np.pi), 0, 1
    )
    assert -demo["exact_gradient_norm"]() / 2 - work[0] == pytest.approx(-1.4583641698e-3, rel=1e-9)


def test_the_hillslope_seeps_at_its_foot_and_its_drain_runs_full(run_demo):
    output, _ = run_demo("seepage")
    with open(output / "seepage.csv", newline="") as file:
        rows = {
            row.pop("name"): row for row in csv.DictReader(file) if row.pop("kind") == "boundary"
        }
    surface, drain = ({k: float(v) for k, v in rows[name].items()} for name in ("surface", "drain"))
    assert surface["inflow_capacity"] == pytest.approx(0.006 * 100)  # the rain on level ground
    assert 0.5 < surface["share_on_lower"] < 0.9
    assert drain["outflow"] == pytest.approx(0.04 * 2 * np.pi * 0.6, rel=0.03)
    assert surface["inflow"] == pytest.approx(surface["outflow"] + drain["outflow"], rel=1e-9)
    assert has_picture(output / "seepage.png")
    assert (output / "seepage.pvd").exists()


def test_petscs_flags_reach_a_demos_solver_and_only_an_unused_one_is_reported(tmp_path):
    flags = "-snes_monitor --quick -hybrid_ksp_converged_reason -snes_monitr -1 -log_view :log.txt"
    # PETSc reads its flags as a process starts. That process is no rank of this one's MPI job.
    left_out = ("FIREDRAKE_DISABLE_OPTIONS_LEFT", "OMPI_", "PMIX_")
    printed = subprocess.check_output(
        [sys.executable, DEMOS / "quickstart.py", *flags.split(), "--output", "pictures"],
        cwd=tmp_path,
        env={key: value for key, value in os.environ.items() if not key.startswith(left_out)}
        | {"PYTHONPATH": str(DEMOS.parent)},
        text=True,
    )
    assert "SNES Function norm" in printed
    assert "hybrid_ solve converged" in printed
    (unused,) = (line for line in printed.splitlines() if line.startswith("Option left"))
    assert "snes_monitr value: -1" in unused
    assert "KSPSolve" in (tmp_path / "log.txt").read_text()
    assert has_picture(tmp_path / "pictures/quickstart.png")


@pytest.mark.parametrize("name", ["quickstart", "lshape", "seepage", "checkerboard", "fichera"])
@pytest.mark.parametrize("wrong", ["--quik", "-quick", "--snes_monitor", "stray"])
def test_a_mistyped_flag_is_refused(run_demo, capsys, name, wrong):
    with pytest.raises(SystemExit, match="2"):
        run_demo(name, "-ksp_rtol", "1e-3", wrong, "-snes_monitor")
    assert capsys.readouterr().err.endswith(f"unrecognized arguments: {wrong}\n")
