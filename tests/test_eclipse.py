"""Eclipse decks become meshes and rock in SI."""

import resource

import numpy as np
import pytest
from pytest import approx

from firedarcy import InvalidFileError, cell_array, describe_mesh, read_eclipse
from firedarcy.mesh import geometry_of
from firedarcy.mesh.names import boundary_mask
from tests.decks import conductance, corner_point, corners_of, read_text
from tests.mesh_files import BLOCKS, ROCK, sizes, write_deck

pytest.importorskip("opm")

MILLIDARCY = 9.869233e-16


def in_millidarcy(reservoir):
    return np.diagonal(reservoir.permeability.dat.data_ro, axis1=1, axis2=2) / MILLIDARCY


def test_a_field_deck_gives_named_sides_and_rock_in_si(tmp_path):
    (tmp_path / "rock").mkdir()
    operations = "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n"
    (tmp_path / "rock" / "k's.inc").write_text(
        f"-- grès\n{ROCK}{operations}", "utf-16", newline="\r\n"
    )
    path = write_deck(
        tmp_path / "A.DATA",
        BLOCKS + 'INCLUDE\n"$ROCK\\k\'s.inc" /\nBOX\n1 3 1 1 2 2 /\nNTG\n3*0.5 /\n',
        header="DIMENS\n3 1 2 /\nFIELD\nPATHS\n'ROCK' 'rock' /\n/\n",
        end="PROPS =======\nINCLUDE\n'not needed.inc' /\n",
    )
    reservoir = read_eclipse(path)
    mesh, geometry = reservoir.mesh, geometry_of(reservoir.mesh)
    x, _, z = geometry.centroids.T / 0.3048
    i, deep = x // 100 + 1, z < -1010
    k, net = i + 3 * deep, np.where(deep, 0.5, 1)
    assert in_millidarcy(reservoir) == approx(np.column_stack([k * net, k * net, k / 10]))
    assert reservoir.porosity.dat.data_ro == approx(0.25 * net)
    assert cell_array(mesh, "I").dat.data_ro == approx(i)
    assert sizes(mesh, "regions") == approx({1: 15e4 * 0.3048**3, 2: 45e4 * 0.3048**3})
    sides = {"left": 0, "right": 300, "front": 0, "back": 50, "bottom": -1040, "top": -1000}
    for number, (name, position) in enumerate(sides.items()):
        midpoints = geometry.boundary.midpoints[boundary_mask(mesh, name)]
        assert midpoints[:, number // 2] == approx(position * 0.3048)
    assert describe_mesh(mesh).unmarked_boundary.count == 0


def test_inactive_cells_and_those_without_pores_are_left_out(tmp_path, caplog):
    rock = "ACTNUM\n0 5*1 /\nPORO\n5*0.2 0 /\nPERMX\n1 2 3 4 5 6 /\nEQUALS\nMULTZ 0.5 /\n/\n"
    reservoir = read_eclipse(write_deck(tmp_path / "A.DATA", BLOCKS + rock))
    x, _, z = geometry_of(reservoir.mesh).centroids.T
    assert len(x) == 4 * 6
    assert approx(np.tile(x // 100 + 1 + 3 * (z < -1010), (3, 1))) == in_millidarcy(reservoir).T
    assert sizes(reservoir.mesh, "boundaries")["inactive"] == approx(50 * (100 + 10 + 100 + 30))
    assert "no PERMZ" in caplog.text
    assert list(reservoir.interfaces) == ["K faces"]


def test_the_corners_of_dipping_columns_are_averaged(tmp_path, caplog):
    grid = "DXV\n3*100 /\nDYV\n50 /\nDZV\n10 30 /\nDEPTHZ\n8*0 /\n"
    mesh = read_eclipse(write_deck(tmp_path / "B.DATA", grid + ROCK)).mesh
    assert describe_mesh(mesh).box[0] == approx((0, 0, -40))
    assert "averaged" not in caplog.text

    grid = BLOCKS.replace("3*1000", "1000 1020 1060")
    mesh = read_eclipse(write_deck(tmp_path / "A.DATA", grid + ROCK)).mesh
    x, _, z = geometry_of(mesh).points.T
    assert [z[x == at].max() for at in (0, 100, 200, 300)] == approx([-1000, -1010, -1040, -1060])
    assert describe_mesh(mesh).domain.size == approx(300 * 50 * 40)
    assert "averaged, which moves a corner by at most 20 m" in caplog.text


def test_a_corner_point_grid_may_be_warped_and_pinch_out(tmp_path):
    random = np.random.default_rng(0)
    thickness = random.uniform(0.01, 0.02, (6, 5, 5)) * (random.random((6, 5, 5)) < 0.6)
    thickness[0] = random.uniform(1, 2, (5, 5))
    # The outer layers are whole, and the bottom follows the top: the volume is 16 x 0.2.
    thickness[1], thickness[-1] = 0.01, 0.19 - thickness[2:-1].sum(axis=0)
    extra = "GRIDUNIT\n'FEET' /\nCOORDSYS\n1 5 /\n"
    reservoir = read_text(tmp_path, corner_point(corners_of(np.cumsum(thickness, axis=0)), extra))
    assert reservoir.porosity is None
    assert describe_mesh(reservoir.mesh).domain.size == approx(3.2 * 0.3048**3)
    assert set(sizes(reservoir.mesh, "boundaries")) == {
        *("left", "right", "front", "back", "top", "bottom")
    }
    assert describe_mesh(reservoir.mesh).unmarked_boundary.count == 0


def test_permeability_acts_along_i_j_and_k_of_a_turned_and_dipping_grid(tmp_path):
    dip, turn = np.radians(20), np.radians(70)
    along_i = np.array([np.cos(turn) * np.cos(dip), np.sin(turn) * np.cos(dip), np.sin(dip)])
    along_j = np.array([-np.sin(turn), np.cos(turn), 0])
    along_k = np.cross(along_i, along_j)
    k, j, i = np.indices((3, 3, 4))

    def pillar(i, j, depth):
        start = 200 * i * along_i + 100 * j * along_j + [5e5, 6e6, 0]
        return (start + along_k * (depth - start[2]) / along_k[2])[:2]

    zcorn = corners_of(200 * i * along_i[2] + 2 * k * along_k[2])
    reservoir = read_text(tmp_path, corner_point(zcorn, pillar=pillar, rock=(300, 50, 1)))
    assert conductance(reservoir) == approx(300 * 200 * 4 / 600, rel=1e-5)
    assert conductance(reservoir, "front", "back") == approx(50 * 600 * 4 / 200, rel=1e-5)
    assert conductance(reservoir, "top", "bottom") == approx(1 * 600 * 200 / 4, rel=1e-5)


@pytest.mark.parametrize("pinch", ["", "PINCH\n/\n"])
def test_a_uniform_box_conducts_alike_however_its_layers_pinch_out(tmp_path, caplog, pinch):
    random = np.random.default_rng(1)
    thickness = random.uniform(1, 2, (8, 4, 5)) * (random.random((8, 4, 5)) < 0.4)
    thickness[0], thickness[1, :, 2:], thickness[-1, :2], thickness[3] = 0, 0, 0, 0
    thickness[4] += 0.5
    nodes = 10 * np.cumsum(thickness, axis=0) / thickness.sum(axis=0)
    reservoir = read_text(tmp_path, corner_point(corners_of(nodes), pinch))
    assert sizes(reservoir.mesh, "boundaries") == approx(
        {"left": 30, "right": 30, "front": 40, "back": 40, "top": 12, "bottom": 12}
    )
    assert conductance(reservoir, "top", "bottom") == approx(100 * 12 / 10)
    assert ("would not join them without the keyword PINCH" in caplog.text) == (not pinch)


def test_what_is_not_read_is_named_and_what_is_harmless_is_not(tmp_path, caplog):
    grid = BLOCKS + ROCK + "INIT\nFACIES\n3*1 3*2 /\nDZNET\n6*5 /\nNNC\n1 1 1 3 1 2 5 /\n/\n"
    header = "TITLE\nInclude the aquifer\nDIMENS\n3 1 2 /\nOIL\nEQLOPTS\nTHPRES /\n"
    end = "EDIT\nMULTIPLY\nTRANX 2 /\n/\nPROPS\n"
    mesh = read_eclipse(write_deck(tmp_path / "A.DATA", grid, header=header, end=end)).mesh
    assert "are ignored: DZNET, NNC, TRANX." in caplog.text
    assert cell_array(mesh, "FACIES").dat.data_ro == approx(cell_array(mesh, "K").dat.data_ro)


def test_operations_may_give_the_sizes_of_the_cells(tmp_path):
    grid = "EQUALS\nDX 10 /\nDZ 5 /\nPERMX 7 /\nTOPS 1000 1 3 1 1 1 1 /\n/\nCOPY\nDX DY /\n/\n"
    grid += "MULTIPLY\nDZ 3 1 3 1 1 2 2 /\n/\nADD\nDY 2 /\n/\n"
    reservoir = read_eclipse(
        write_deck(tmp_path / "A.DATA", grid, header="DIMENS\n3 1 2 /\nFIELD\n")
    )
    box = np.array(describe_mesh(reservoir.mesh).box) / 0.3048
    assert box == approx(np.array([(0, 0, -1020), (30, 12, -1000)]))
    assert in_millidarcy(reservoir) == approx(7)


def test_a_grid_too_large_for_the_memory_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**31, 2**31))
    path = write_deck(
        tmp_path / "A.DATA", "PERMX\n16000000*1 /\n", header="DIMENS\n400 400 100 /\n"
    )
    with pytest.raises(InvalidFileError, match=r"400 x 400 x 100 cells need .* is 2.0 GiB"):
        read_eclipse(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"grid": "INCLUDE\n'gone.inc' /\n"}, r"gone\.inc, but there is no such file"),
        ({"grid": "INCLUDE\n'A.DATA' /\n"}, "includes itself"),
        ({"end": ""}, "cut short"),
        ({"grid": BLOCKS + "PERMX\n1 2 3 /\n"}, r"PERMX at: \S+A\.DATA, line: 13 got 3"),
        ({"grid": BLOCKS + ROCK + "EQUALS\nPERMY 1 1 1 1 1 1 1 /\n/\n"}, "PERMY for only some"),
        ({"grid": BLOCKS}, "no PERMX"),
        ({"grid": BLOCKS + "PERMX\n9000000000*1 /\n"}, "limit is"),
        ({"grid": BLOCKS + "PERMX\n" + "900*1 " * 9 + "/\n"}, "PERMX stand for 8,100 .* is 6"),
        ({"grid": BLOCKS + "PERMX\n900*1 /\n" * 300}, "200 for each of its 3 x 1 x 2"),
        ({"header": "SPECGRID\n3 1 2 1 T /\n"}, "radial"),
        ({"header": "DIMENS\n9000 9000 9000 /\n"}, "limit is"),
        ({"grid": BLOCKS.replace("6*100", "3*100 3*90") + ROCK}, "DX varies with more than I"),
        ({"grid": BLOCKS.replace("3*1000", "3*1000 3*1015") + ROCK}, r"gaps.*\(1, 1, 2\)"),
    ],
)
def test_a_bad_deck_gives_an_error_with_its_cause(tmp_path, change, cause):
    with pytest.raises(InvalidFileError, match=r"Cannot read \S+A\.DATA: .*" + cause):
        read_eclipse(write_deck(tmp_path / "A.DATA", **change))


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "empty"), (b"a\0b", "binary"), (b"$Nodes", "no Eclipse deck")]
)
def test_a_file_that_is_no_deck_is_refused(tmp_path, content, cause):
    (tmp_path / "A.DATA").write_bytes(content)
    with pytest.raises(InvalidFileError, match=cause):
        read_eclipse(tmp_path / "A.DATA")
