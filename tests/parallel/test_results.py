"""Saved files and figures do not depend on the number of ranks."""

import firedrake as fd
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest

import firedarcy
from firedarcy import InvalidFileError, load_solution, save_solution
from firedarcy.mesh import geometry_of
from firedarcy.support.parallel import on_root
from tests.mesh_files import write_gmsh
from tests.results_support import AWKWARD, budget_numbers, column, every_site, fingerprint, rough


@pytest.mark.parametrize(("dimension", "cells"), [(2, 1), (2, 4), (3, 2)])
@pytest.mark.parallel([2, 3])
def test_a_solution_passes_bit_for_bit_between_numbers_of_ranks(dimension, cells, common_path):
    solution = rough(dimension, cells)
    expected = fingerprint(solution)
    save_solution(solution, common_path / "many.npz")
    assert fingerprint(load_solution(common_path / "many.npz", mesh=solution.mesh)) == expected

    alone = load_solution(common_path / "many.npz", comm=fd.COMM_SELF)
    assert fingerprint(alone) == expected
    save_solution(alone, common_path / f"one{fd.COMM_WORLD.rank}.npz")
    fd.COMM_WORLD.barrier()
    together = load_solution(common_path / "one0.npz")
    assert fingerprint(together) == expected
    assert together.flow_rate(AWKWARD) == pytest.approx(solution.flow_rate(2), rel=1e-13)


@pytest.mark.parallel([2, 3])
def test_saved_cell_arrays_stay_with_their_cells(common_path):
    values = {2: 1.0, 3: 1.0, 4: 2.0, 5: 2.0}
    on_root(fd.COMM_WORLD, lambda: write_gmsh(common_path / "a.msh", data=values))
    mesh = firedarcy.read_mesh(common_path / "a.msh")
    save_solution(
        firedarcy.DarcySolver(firedarcy.DarcyProblem(mesh)).solve(), common_path / "a.npz"
    )
    loaded = load_solution(common_path / "a.npz").mesh
    expected = np.ceil(geometry_of(loaded).centroids[:, 0])
    assert np.array_equal(firedarcy.cell_array(loaded, "k").dat.data_ro, expected)


@pytest.mark.parallel([2, 3])
def test_a_file_that_cannot_be_read_or_written_is_an_error_on_every_rank(common_path):
    solution = column(2)
    with pytest.raises(InvalidFileError, match="absent.npz: there is no such file"):
        load_solution(common_path / "absent.npz")
    save_solution(solution, common_path / "flow.npz")
    with pytest.raises(InvalidFileError, match="no cell with the vertices"):
        load_solution(common_path / "flow.npz", mesh=fd.RectangleMesh(3, 3, 1, 2))
    for write in (save_solution, firedarcy.write_budget, firedarcy.write_paraview):
        with pytest.raises(OSError, match="Cannot write .*below.vtu"):
            write(solution, common_path / "flow.npz" / "below.vtu")


@pytest.mark.parametrize(("dimension", "cells"), [(2, 1), (3, 2)])
@pytest.mark.parallel([2, 3])
def test_paraview_gets_each_cell_and_boundary_facet_once(dimension, cells, common_path):
    firedarcy.write_paraview(column(dimension, cells), common_path / "flow.vtu")
    grid, boundary = (meshio.read(common_path / f"flow{end}.vtu") for end in ("", "_boundary"))
    assert (len(grid.cells[0]), len(boundary.cells[0])) == ((2, 4) if dimension == 2 else (48, 48))
    assert grid.point_data["pressure"] == pytest.approx(3 - grid.points[:, 0] / 4)
    x = boundary.points[boundary.cells[0].data][:, :, 0].mean(axis=1)
    assert boundary.cell_data["flux"][0] == pytest.approx(np.isin(x, [0, 1]) * (x - 0.5))


@pytest.mark.parametrize(("dimension", "cells"), [(2, 1), (3, 2)])
@pytest.mark.parallel([2, 3])
def test_rank_0_draws_the_whole_solution(dimension, cells):
    solution = column(dimension, cells)
    flow, field, flux, active, errors = drawn = [
        firedarcy.plot_flow(solution, density=0.3),
        firedarcy.plot_slice(solution.cell_pressure),
        firedarcy.plot_boundary_flux(solution),
        firedarcy.plot_active_set(solution),
        firedarcy.plot_convergence([1, 2], {"error": [2, 1]}),
    ]
    plt.close("all")
    if fd.COMM_WORLD.rank:
        assert drawn == [None] * 5
        return
    assert flow.get_xlim() == field.get_ylim() == (0, 1)
    assert flux.get_xlim() == pytest.approx((0, 2 * dimension))
    assert len(active.get_legend().get_texts()) == 3
    assert len(errors.lines) == 1


@pytest.mark.parallel([2, 3])
def test_every_kind_of_site_passes_between_numbers_of_ranks(common_path):
    (solution,) = firedarcy.DarcySolver(every_site(2, storage=0.5)).run([0.1], initial=1.0)
    save_solution(solution, common_path / "flow.npz")
    firedarcy.write_paraview(solution, common_path / "flow.pvd", indicators=False)
    firedarcy.plot_active_set(solution, ax=firedarcy.plot_flow(solution))
    plt.close("all")
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        loaded = load_solution(common_path / "flow.npz", comm=comm)
        assert fingerprint(loaded) == fingerprint(solution)
        assert budget_numbers(loaded.budget()) == pytest.approx(budget_numbers(solution.budget()))
        assert loaded.dual_energy == pytest.approx(solution.dual_energy, rel=1e-12)
