"""Solutions with laws inside the domain and wells: saved, drawn, and written for ParaView."""

import csv
import zipfile

import firedrake as fd
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest

import firedarcy as fdy
from tests.random_problems import measures
from tests.results_support import budget_numbers, every_site, fingerprint


@pytest.fixture(scope="module", params=[2, 3])
def solution(request):
    return fdy.DarcySolver(every_site(request.param)).solve()


def test_every_kind_of_site_is_saved_and_loaded(solution, tmp_path):
    fdy.save_solution(solution, tmp_path / "flow.npz")
    loaded = fdy.load_solution(tmp_path / "flow.npz")
    assert fingerprint(loaded) == fingerprint(solution)
    assert budget_numbers(loaded.budget()) == pytest.approx(
        budget_numbers(solution.budget()), rel=1e-13
    )
    assert loaded.dual_energy == pytest.approx(solution.dual_energy, rel=1e-13)
    assert loaded.primal_energy == pytest.approx(solution.primal_energy, rel=1e-13)
    fresh = fdy.DarcySolver(every_site(loaded.mesh)).solve(initial=loaded)
    assert fresh.iterations == 1 < solution.iterations


def test_a_run_restarts_from_a_file_as_if_unbroken(tmp_path):
    problem = every_site(2, storage=0.5)
    first, _, last = fdy.DarcySolver(problem).run([0.1, 0.2, 0.4], initial=1.0)
    fdy.save_solution(first, tmp_path / "step.npz")
    loaded = fdy.load_solution(tmp_path / "step.npz")
    assert (loaded.time, loaded.cumulative_budget()) == (0.1, first.cumulative_budget())
    *_, again = fdy.DarcySolver(every_site(loaded.mesh, storage=0.5)).run(
        [0.2, 0.4], initial=loaded
    )
    assert budget_numbers(again.cumulative_budget()) == pytest.approx(
        budget_numbers(last.cumulative_budget()), rel=1e-8
    )


@pytest.mark.parametrize("array", ["term_1_slots", "term_2_cells", "well_0_state", "term_0_lower"])
def test_a_damaged_table_of_sites_is_refused(tmp_path, array):
    fdy.save_solution(fdy.DarcySolver(every_site(2)).solve(), tmp_path / "flow.npz")
    with np.load(tmp_path / "flow.npz") as file:
        members = dict(file)
    members[array] = members[array] + members[array].dtype.type(100)
    with zipfile.ZipFile(tmp_path / "bad.npz", "w") as archive:
        archive.writestr("metadata.json", members.pop("metadata.json"))
        for name, values in members.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, values)
    with pytest.raises(fdy.InvalidFileError, match=array):
        fdy.load_solution(tmp_path / "bad.npz")


def test_paraviews_arrays_integrate_to_the_rates(solution, tmp_path):
    fdy.write_paraview(solution, tmp_path / "flow.pvd", indicators=False)

    def integral(file, name, part=None):
        grid = meshio.read(tmp_path / file)
        values = grid.cell_data[name][0] * measures(grid.points, grid.cells[0].data)
        return values.sum() if part is None else values[grid.cell_data["part"][0] == part].sum()

    assert integral("flow.vtu", "marsh flux") == pytest.approx(solution.flow_rate("marsh"))
    assert integral("flow.vtu", "well flux") == pytest.approx(solution.flow_rate(("town", "farm")))
    for part, name in enumerate(["brook", "fault"]):
        assert integral("flow_inner.vtu", "flux", part) == pytest.approx(solution.flow_rate(name))
    assert "flow_inner.vtu" in (tmp_path / "flow.pvd").read_text()


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_pressure_that_is_drawn_jumps_at_an_interface(dimension, tmp_path):
    mesh = fd.UnitSquareMesh(4, 4) if dimension == 2 else fd.UnitCubeMesh(4, 2, 2)
    fdy.name_interface(mesh, "wall", lambda x, *_: abs(x - 0.5) < 1e-9)
    boundary = {1: fdy.Pressure(2), 2: fdy.Pressure(0)}
    problem = fdy.DarcyProblem(mesh, boundary=boundary, interfaces={"wall": fdy.Barrier(1)})
    fdy.write_paraview(fdy.DarcySolver(problem).solve(), tmp_path / "flow.vtu", indicators=False)
    grid = meshio.read(tmp_path / "flow.vtu")
    x, pressure = grid.points[grid.cells[0].data, 0], grid.point_data["pressure"]
    exact = 2 - x - (x.mean(axis=1, keepdims=True) > 0.5)
    assert pressure[grid.cells[0].data] == pytest.approx(exact, abs=1e-9)
    assert len(grid.points) == {2: 30, 3: 54}[dimension]
    skin = meshio.read(tmp_path / "flow_boundary.vtu")
    x = skin.points[skin.cells[0].data, 0]
    exact = 2 - x - (x.mean(axis=1, keepdims=True) > 0.5)
    assert skin.point_data["pressure"][skin.cells[0].data] == pytest.approx(exact, abs=1e-9)


def test_injection_and_extraction_count_the_wells(solution):
    budget = solution.budget()
    assert (budget.source_inflow, budget.injection) == (0, 0.1)
    assert budget.extraction == pytest.approx(solution.flow_rate("town"))


def test_the_csv_has_a_row_for_every_name(solution, tmp_path):
    fdy.write_budget(solution, tmp_path / "budget.csv")
    with open(tmp_path / "budget.csv", encoding="utf-8-sig") as file:
        rows = {(row["kind"], row["name"]): row for row in csv.DictReader(file)}
    for kind, name in [("exchange", "marsh"), ("interface", "fault"), ("well", "town")]:
        row = rows[kind, name]
        net = float(row["outflow"]) - float(row["inflow"])
        assert net == pytest.approx(solution.flow_rate(name))
    assert (rows["well", "town"]["asked"], rows["well", "town"]["at_limit"]) == ("-5.0", "True")


def test_figures_show_each_law_and_well(solution):
    def labels(ax):
        return {text.get_text() for text in ax.get_legend().get_texts()}

    assert {"well", "well at its limit", "on the upper bound"} <= labels(
        fdy.plot_active_set(solution)
    )
    assert labels(fdy.plot_active_set(solution, "town")) == {"well at its limit"}
    for name in ("marsh", "brook", "fault"):
        flux, edges, _ = fdy.plot_boundary_flux(solution, name).patches[-1].get_data()
        assert flux @ np.diff(edges) == pytest.approx(solution.flow_rate(name))
    with pytest.raises(fdy.InvalidProblemError, match="marsh"):
        fdy.plot_active_set(solution, "swamp")
    plt.close("all")


def test_the_valley_has_the_budget_that_modflow_converges_to(run_demo):
    output, printed = run_demo("valley")
    plt.close("all")
    rows = {words[0]: words[1:3] for words in map(str.split, printed.splitlines()) if words}
    # Limits of MODFLOW 6.8.1 on three grids. The quick mesh has cells of 50 m.
    limits = {"wetland": 1338.13, "river": -1793.44, "outlet": 3433.69, "meadow": 4346.18}
    for name, limit in limits.items():
        assert float(rows[name][1]) - float(rows[name][0]) == pytest.approx(limit, rel=5e-3)
    assert plt.imread(output / "valley.png")[:, :, :3].std() > 0.05
