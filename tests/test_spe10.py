"""The SPE10 demo: its reservoir, its files and its figures."""

import importlib
from pathlib import Path

import numpy as np
import pytest

SHAPE = (2, 3, 4)
FIGURES = [f"spe10_{name}.png" for name in ("breakthrough", "leakage", "permeability", "plumes")]


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "demos")
    return importlib.import_module


def spe_text(values):
    rows = np.reshape(values, (-1, 6))
    return "".join("\t".join(f"{value:14.6f}" for value in row) + "\t\n" for row in rows)


def test_study_writes_its_curves_and_redraws_its_figures_from_files(run_demo):
    output, printed = run_demo("spe10", "--only", "solve")
    assert "SYNTHETIC" in printed and not list(output.glob("*.png"))
    for case in ("sealed", "longitudinal", "transverse"):
        table = np.genfromtxt(output / f"spe10_{case}.csv", delimiter=",", names=True)
        assert table["injected_m3"] == pytest.approx(1.7 * 86400 * np.arange(1, 16))
        assert (abs(table["imbalance_m3"]) < 1e-8 * table["injected_m3"]).all()
        assert table["lowest"].min() >= 0 and table["highest"].max() <= 1
        rate = 0.425 if case == "sealed" else 0.34
        produced = rate * 86400 * sum(table[f"P{n}"] for n in range(1, 5)).cumsum()
        assert table["produced_m3"] == pytest.approx(produced)
        leaked = table["leaked_m3"][-1] / (0.34 * 86400 * 15)
        assert leaked == pytest.approx(0, abs=1e-12) if case == "sealed" else 0.1 < leaked < 1

    _, printed = run_demo("spe10", "--only", "draw")
    assert "Newton" not in printed
    assert sorted(path.name for path in output.glob("*.png")) == FIGURES


def test_fault_inside_feeds_the_two_producers_behind_it_within_its_bounds(run_demo):
    output, _ = run_demo("spe10", "--inside", "--cases", "transverse")
    case = np.load(output / "spe10_transverse.npz")
    share = case["share_of_bound"]
    assert share.mean() == pytest.approx(2 * 0.425 / 1.7)  # the facets are of one size
    assert share.max() == pytest.approx(1)
    assert (abs(case["imbalance_m3"]) < 1e-8 * case["injected_m3"]).all()
    assert case["leaked_m3"][-1] == pytest.approx(0, abs=1e-6)
    produced = 0.425 * 86400 * (case["P3"] + case["P4"]).sum()
    stored = 0.2 * case["plumes"][-1][:, 7:].mean() * 0.3 * case["size"].prod()
    assert case["crossed_m3"][-1] == pytest.approx(produced + stored, rel=1e-2)
    assert (output / "spe10_faults.png").is_file()


def test_figures_leave_out_a_case_from_another_field(run_demo, tmp_path):
    np.savez(tmp_path / "uniform.npz", kx=np.ones((50, 220, 60), np.float32))
    run_demo("spe10", "--cases", "sealed", "--only", "solve")
    _, printed = run_demo(
        "spe10", "--cases", "transverse", "--permeability", tmp_path / "uniform.npz"
    )
    assert "SYNTHETIC" not in printed
    assert "Left out" in printed and "spe10_sealed.npz" in printed


def test_faults_have_the_facets_areas_and_bounds_of_the_paper(module):
    reservoir = module("spe10_reservoir").Reservoir(module("spe10_field").synthetic_channels())
    assert reservoir.mesh.num_cells() == 105_456
    paper = {"longitudinal": (676, 10_219, 1.66e-4), "transverse": (338, 5_574, 3.05e-4)}
    for case, (facets, area, bound) in paper.items():
        fault = reservoir.fault(case)
        assert (len(fault.triangles), fault.cells.sum(), round(fault.area)) == (
            facets,
            facets,
            area,
        )
        assert fault.bound == pytest.approx(bound, abs=0.005e-4)


def test_first_layer_of_the_field_is_the_top_of_the_reservoir(module):
    layer, y, x = np.indices((50, 220, 60))
    field = 1.0 + (layer < 25) + 2 * (y < 110) + 4 * (x < 30)
    reservoir = module("spe10_reservoir").Reservoir(field, (2, 2, 2))
    _, triangles, permeability = reservoir.side(2, 30.48)
    x, y, _ = triangles.mean(axis=1).T
    assert permeability / 9.869233e-16 == pytest.approx(2 + 2 * (y < 335) + 4 * (x < 183))


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_spe_perm_has_x_fastest_and_kx_first(module, tmp_path, encoding, newline):
    path = tmp_path / "spe_perm.dat"
    path.write_text(spe_text(np.arange(72) + 0.5), encoding=encoding, newline=newline)
    kx, _, kz = module("spe10_field").read_spe_perm(path, SHAPE)
    assert (kx[0, 0, 1], kx[0, 1, 0], kx[1, 0, 0], kz[0, 0, 0]) == (1.5, 4.5, 12.5, 48.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (spe_text(np.ones(66)), "holds 66 numbers, but spe_perm.dat has 72"),
        (spe_text(np.ones(72)).replace(".", ","), "line 1: '1,000000'"),
        (spe_text(np.r_[np.ones(71), -1]), "line 12: '-1.000000'"),
    ],
    ids=["short", "commas", "negative"],
)
def test_bad_spe_perm_is_refused_with_the_cause(module, tmp_path, text, cause):
    (tmp_path / "bad.dat").write_text(text)
    with pytest.raises(ValueError, match=cause):
        module("spe10_field").read_spe_perm(tmp_path / "bad.dat", SHAPE)


def test_real_field_spans_seven_orders_of_magnitude(module, shared):
    field = module("spe10_field").read_upper_ness(shared / "data" / "spe10_upper_ness.npz")
    assert round(np.log10(field.max() / field.min())) == 7
