"""A MODFLOW model has the flow that exact solutions and the program mf6 give it."""

import shutil

import numpy as np
import pytest
from mpi4py import MPI

from firedarcy import (
    DarcySolver,
    InvalidFileError,
    InvalidProblemError,
    read_modflow,
    refine_mesh,
)
from tests.modflow_models import (
    divided,
    listed,
    needs_mf6,
    quadtree,
    run_mf6,
    strip,
    valley,
    write_model,
)
from tests.support import unit_mesh

ENDS = {
    "chd": listed(((0, 0, 0), 18.0), pname="Lake"),
    "chd_2": listed(((0, 0, 4), 12.0), pname="sea"),
}
WALL = (0, 0, 1), (0, 0, 2)


def periods_of(problem):
    solver, state = DarcySolver(problem), problem.initial_head
    for times in problem.stress_periods():
        *_, state = solver.run(times, initial=state)
        yield state


def check_strip(folder, convertible, hydchr, length):
    """Dupuit's or Darcy's rate over the 400 m between the centres, lengthened by a wall."""
    if MPI.COMM_WORLD.rank == 0:
        write_model(folder, **strip(convertible, **ENDS, hfb=listed((*WALL, hydchr))))
    problem = read_modflow(folder)
    drop = (18**2 - 12**2) / 2 if convertible else 20 * (18 - 12)
    for one in (problem, problem.on(refine_mesh(problem.mesh))):
        solution = DarcySolver(one).solve()
        for key, sign in {"lake": -1, "sea": 1, "hfb": 1}.items():
            assert solution.flow_rate(key) == pytest.approx(sign * 4 * 50 * drop / length, abs=1e-6)


@pytest.mark.parametrize("convertible", [0, 1])
@pytest.mark.parametrize(("hydchr", "length"), [(0.01, 800), (-0.25, 700), (0.0, np.inf)])
def test_a_strip_with_a_wall_has_the_exact_rate(convertible, hydchr, length, tmp_path):
    check_strip(tmp_path, convertible, hydchr, length)


def test_neighbouring_constant_heads_exchange_nothing(tmp_path):
    heads = listed(((0, 0, 0), 25.0), ((0, 0, 1), 18.0), ((0, 0, 4), 12.0))
    solution = DarcySolver(read_modflow(write_model(tmp_path, **strip(chd=heads)))).solve()
    assert solution.budget()["chd"].inflow == pytest.approx(4 * 20 * 50 * 6 / 300)
    np.testing.assert_allclose(solution.pressure_at([(99, 25), (101, 25)]), [25, 18])


def test_thickstrt_takes_the_thickness_from_the_starting_head(tmp_path):
    write_model(tmp_path, **strip(npf={"k": 4.0, "icelltype": -1, "thickstrt": True}, **ENDS))
    solution = DarcySolver(read_modflow(tmp_path / "mfsim.nam")).solve()
    assert solution.flow_rate("lake") == pytest.approx(-4 * 15 * 50 * 6 / 400)


def test_a_closed_aquifer_stores_its_recharge_period_by_period(tmp_path, caplog):
    packages = strip(rcha={"recharge": {0: 1e-3, 2: -5e-4}})
    del packages["chd"]
    packages["sto"] = {"ss": 0.01, "storagecoefficient": True, "transient": {0: True}}
    write_model(tmp_path, [(7.0, 3, 2.0), (3.0, 1, 1.0), (4.0, 2, 1.0)], **packages)
    problem = read_modflow(tmp_path)
    assert "3 stress period(s), 3 of them transient" in caplog.text
    np.testing.assert_allclose(np.concatenate([*problem.stress_periods()]), [1, 3, 7, 10, 12, 14])
    heads = [state.pressure_at([(250, 25)])[0] for state in periods_of(problem)]
    np.testing.assert_allclose(heads, [15.7, 16.0, 15.8])


def test_one_period_can_be_chosen_and_a_steady_one_needs_no_length(tmp_path):
    wells = {"stress_period_data": {1: [((0, 0, 2), -30.0)], 3: []}}
    write_model(tmp_path, [(0.0, 1, 1.0)] * 4, **strip(wel=wells))
    assert DarcySolver(read_modflow(tmp_path, period=3)).solve().flow_rate("wel") == pytest.approx(
        30
    )
    problem = read_modflow(tmp_path, period=1)
    assert [state.flow_rate("wel") for state in periods_of(problem)] == pytest.approx(
        [0, 30, 30, 0]
    )
    with pytest.raises(InvalidProblemError, match="periods 1 to 4, not 0"):
        read_modflow(tmp_path, period=0)
    with pytest.raises(InvalidProblemError, match="refine_mesh"):
        problem.on(unit_mesh(2, 2))


def assert_agrees_with_mf6(folder):
    """On coarse cells: within 1% of the throughput and of the range of heads."""
    centres, results = run_mf6(folder)
    states = periods_of(read_modflow(folder, period=1))
    for state, (heads, rates) in zip(states, results, strict=True):
        throughput = np.abs([*rates.values()]).sum() / 2
        for kind, rate in rates.items():
            found = state.flow_rate("storage" if kind == "sto" else kind)
            assert found == pytest.approx(rate, abs=0.01 * throughput), kind
        assert np.abs(state.pressure_at(centres) - heads).mean() < 0.01 * np.ptp(heads)


@needs_mf6
@pytest.mark.parametrize(
    "packages",
    [
        valley(),
        valley(convertible=1),
        valley(convertible=1 * (np.indices((1, 24, 30))[1] > 9)),
        quadtree(),
    ],
    ids=["confined", "convertible", "mixed", "disv"],
)
def test_every_package_agrees_with_mf6(packages, tmp_path):
    assert_agrees_with_mf6(write_model(tmp_path, **packages))


@needs_mf6
def test_a_well_is_reduced_as_in_mf6(tmp_path):
    well = listed(((0, 0, 2), -400.0), auto_flow_reduce=0.8)
    write_model(tmp_path, newton="newton", **strip(1, wel=well))
    (_, rates), solution = run_mf6(tmp_path)[1][0], DarcySolver(read_modflow(tmp_path)).solve()
    assert rates["wel"] < 250
    assert solution.flow_rate("wel") == pytest.approx(rates["wel"], rel=0.02)


@needs_mf6
def test_freybergs_model_has_the_flow_that_mf6_finds_on_a_finer_grid(shared, tmp_path):
    folder = shared / "samples/mf6_freyberg"
    centres, [(heads, rates)] = run_mf6(write_model(tmp_path, **divided(folder, 3)))
    problem = read_modflow(folder)
    solution = DarcySolver(problem.on(refine_mesh(problem.mesh))).solve()
    assert solution.flow_rate("riv") == pytest.approx(rates["riv"], rel=0.005)
    assert np.abs(solution.pressure_at(centres) - heads).mean() < 0.01 * np.ptp(heads)


def test_arrays_and_lists_may_be_in_files_of_their_own(tmp_path):
    conductivity = {
        "filename": "k.bin",
        "binary": True,
        "factor": 2.0,
        "data": np.full((1, 5), 2.0),
    }
    lake = {"stress_period_data": {0: {"filename": "lake.txt", "data": [((0, 0, 0), 18.0, "a b")]}}}
    packages = ENDS | {"chd": lake | {"boundnames": True}, "npf": {"k": conductivity}}
    solution = DarcySolver(read_modflow(write_model(tmp_path, **strip(**packages)))).solve()
    assert solution.flow_rate("sea") == pytest.approx(60)
    (tmp_path / "lake.txt").unlink()
    with pytest.raises(InvalidFileError, match=r"site\.chd.*lake\.txt: there is no such file"):
        read_modflow(tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("site.nam", "  OC6", "  SFR6 site.sfr\n  OC6", "package SFR6"),
        ("site.nam", "  OC6", "  NPF6 site.npf\n  OC6", "one NPF package"),
        ("mfsim.nam", "END exchanges", "GWF6-GWF6 a b c\nEND exchanges", "exchange GWF6-GWF6"),
        ("site.dis", "NLAY  1", "NLAY  3", "3 layers"),
        ("site.dis", "NROW  1", "NROW  900000", "limit is 1,000,000"),
        ("site.npf", "END options", "TVK6 FILEIN k.tvk\nEND options", "option TVK6"),
        ("site.npf", "END griddata", "", "no END"),
        ("site.npf", "END griddata", "KK\nCONSTANT 1\nEND griddata", "KK"),
        ("site.chd", "END options", "TS6 FILEIN h.ts\nEND options", "option TS6"),
        ("site.chd", "BEGIN period", "BEGIN periods", "block PERIODS"),
        ("site.chd", "1 1 5", "1 1 6", "cell 1 1 6 is outside the grid"),
        ("site.chd", "1 1 5", "1 1 1", "row 1, column 1, period 1 has two heads"),
        ("site.chd", "1.20000000E+01", "12,5", "12,5"),
        ("site.npf", "4.00000000", "0", "column 1 and 4 more, K or K22 is not positive"),
        ("site.npf", "4.00000000", "4,5", "4,5"),
        ("site.npf", "CONSTANT       4.00000000", "INTERNAL\n4 4 4\n3*4", "6 numbers, not 5"),
        ("site.chd", "1.20000000E+01", "", "must have layer, row, column, head"),
    ],
)
def test_what_is_not_read_is_refused_by_name(name, old, new, cause, tmp_path):
    path = write_model(tmp_path, **strip()) / name
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InvalidFileError, match=f"{name}.*{cause}"):
        read_modflow(tmp_path)


def test_other_spellings_give_the_same_flow(tmp_path):
    write_model(tmp_path, **strip(**ENDS, rcha={"recharge": 0.0}))
    conductivity = (
        "begin griddata\n k layered\n internal factor 2D0 ! m/d\n 2*2.0,\t.2d1 # clay\n2 2"
    )
    (tmp_path / "site.npf").write_text(conductivity + "\nend", "utf-8-sig", newline="\r\n")
    (tmp_path / "site.rcha").write_text(
        "begin options\nreadasarrays\naux share\nauxmultname share\nend\n"
        "begin period 1\nrecharge\nconstant 1d-3\nshare\ninternal\n1 .5 0 .25 1\nend\n"
    )
    solution = DarcySolver(read_modflow(tmp_path)).solve()
    assert solution.flow_rate("rch") == pytest.approx(-3.75)
    assert solution.flow_rate("sea") == pytest.approx(60 + 2.5 / 4 + 1.25 * 3 / 4)


def test_the_demo_finds_the_share_of_the_grid(run_demo):
    folder, printed = run_demo("modflow")
    assert (folder / "modflow.png").exists()
    assert 0 < float(printed.split("So ")[1].split("%")[0]) < 2
    assert ("no rate from mf6" in printed) == (not shutil.which("mf6"))
