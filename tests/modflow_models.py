"""Small MODFLOW 6 models that FloPy writes, and what the program mf6 makes of them."""

import shutil
import subprocess

import numpy as np
import pytest

flopy = pytest.importorskip("flopy")

needs_mf6 = pytest.mark.skipif(not shutil.which("mf6"), reason="mf6 is not on the PATH")


def write_model(folder, periods=((1.0, 1, 1.0),), newton=None, **packages):
    """Each keyword is a type of package, with FloPy's arguments; "riv_2" is a second river."""
    mf6 = flopy.mf6
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=list(periods))
    tight = {"outer_dvclose": 1e-8, "inner_dvclose": 1e-10, "rcloserecord": 1e-8}
    mf6.ModflowIms(
        simulation, linear_acceleration="bicgstab", outer_maximum=300, inner_maximum=300, **tight
    )
    model = mf6.ModflowGwf(simulation, "site", save_flows=True, newtonoptions=newton)
    for kind, arguments in sorted(packages.items(), key=lambda item: item[0][:3] != "dis"):
        getattr(mf6, "ModflowGwf" + kind.split("_")[0])(model, **arguments)
    saved = [("head", "last"), ("budget", "last")]
    mf6.ModflowGwfoc(
        model, head_filerecord="site.hds", budget_filerecord="site.cbc", saverecord=saved
    )
    simulation.write_simulation(silent=True)
    return folder


def run_mf6(folder):
    """The active cells' centres; and for each period the heads and each type's net outflow."""
    done = subprocess.run(["mf6"], cwd=folder, capture_output=True, text=True, timeout=120)
    assert "Normal termination" in done.stdout, done.stdout
    grid = flopy.mf6.utils.MfGrdFile(next(folder.glob("*.grb"))).modelgrid
    active = grid.idomain.ravel() > 0
    centres = np.column_stack([grid.xcellcenters.ravel(), grid.ycellcenters.ravel()])[active]
    results = []
    with (
        flopy.utils.HeadFile(next(folder.glob("*.hds"))) as heads,
        flopy.utils.CellBudgetFile(next(folder.glob("*.cbc")), precision="double") as budget,
    ):
        for step in heads.get_kstpkper():
            rates = {}
            for text in budget.get_unique_record_names(decode=True):
                if (kind := text.strip().lower()[:3]) not in ("flo", "dat"):
                    for data in budget.get_data(kstpkper=step, text=text):
                        rate = (data["q"] if data.dtype.names else data).sum()
                        rates[kind] = rates.get(kind, 0) - rate
            results.append((heads.get_data(kstpkper=step).ravel()[active], rates))
    return centres, results


def listed(*rows, **options):
    return {"stress_period_data": list(rows), **options}


def strip(convertible=0, **changes):
    """Five cells of 100 m by 50 m in a row, 20 m thick, between heads of 18 m and 12 m."""
    return {
        "dis": {"nrow": 1, "ncol": 5, "delr": 100.0, "delc": 50.0, "top": 20.0, "botm": 0.0},
        "ic": {"strt": 15.0},
        "npf": {"k": 4.0, "icelltype": convertible},
        "chd": listed(((0, 0, 0), 18.0), ((0, 0, 4), 12.0)),
    } | changes


def valley(convertible=0):
    """Every package, on a rotated grid with uneven cells, in map coordinates, over four periods."""
    rows, columns = 24, 30
    row, column = np.indices((rows, columns))
    active = 1 - (row < 4) * (column > 24) - (abs(row - 17) < 2) * (abs(column - 8) < 2)

    def shore(head, end):
        return [((0, i, 0), head + 0.02 * i) for i in range(end)]

    def river(stage):
        cells = [(0, 12, j) for j in [*range(columns), 20]]
        return [(c, stage + 0.2 * c[2], 30.0, stage + 0.2 * c[2] - 0.5, 2.0) for c in cells]

    wells = [((0, 5, 12), -600.0), ((0, 5, 12), -200.0), ((0, 19, 22), 150.0)]
    return {
        "periods": [(1.0, 1, 1.0), (200.0, 4, 1.5), (100.0, 2, 1.0), (1.0, 1, 1.0)],
        "dis": {"nrow": rows, "ncol": columns, "delr": np.linspace(70, 130, columns), "delc": 80.0}
        | {"top": 45.0, "botm": 0.1 * column[None], "idomain": active[None]}
        | {"xorigin": 4e5, "yorigin": 5e6, "angrot": 25.0},
        "ic": {"strt": 35.0},
        "npf": {"k": 8 * np.exp(np.sin(row / 5) * np.cos(column / 7))[None], "k22": 0.5}
        | {"k22overk": True, "icelltype": convertible},
        "sto": {"ss": 1e-4, "sy": 0.05, "iconvert": convertible}
        | {"steady_state": {0: True, 3: True}, "transient": {1: True}},
        "chd": {"stress_period_data": {0: shore(30, rows), 2: shore(29, rows - 6)}},
        "riv": {"stress_period_data": {0: river(30.5), 1: river(30.0)}}
        | {"auxiliary": ["width"], "auxmultname": "width"},
        "wel": {"stress_period_data": {1: wells, 3: []}},
        "rcha": {"recharge": {0: 6e-4 + 1e-5 * row, 2: 2e-4}},
        "evta": {"surface": {0: 38.0}, "rate": {0: 3e-4, 1: 5e-4}, "depth": {0: 5.0}},
        "drn": listed(*[((0, 21, j), 33.0, 20.0) for j in range(12, 28)]),
        "ghb": listed(*[((0, i, columns - 1), 40.0, 10.0) for i in range(4, rows)]),
        "hfb": listed(*[((0, i, 4), (0, i, 5), 0.004 if i < 14 else -0.2) for i in range(rows)]),
    }


def quadtree():
    """DISV: squares of 100 m, quartered in the middle, so that their neighbours are pentagons."""
    squares = []
    for x, y in 100.0 * np.indices((12, 8)).reshape(2, -1).T:
        small = [(x + i, y + j, 50.0) for i in (0, 50) for j in (0, 50)]
        squares += small if 400 <= x < 800 and 200 <= y < 600 else [(x, y, 100.0)]
    ring = np.array([(0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 1), (2, 0), (1, 0)]) / 2
    corners = {tuple((x, y) + size * point) for x, y, size in squares for point in ring[::2]}
    numbers, cells = {point: i for i, point in enumerate(sorted(corners))}, []
    for i, (x, y, size) in enumerate(squares):
        own = [numbers[p] for p in map(tuple, (x, y) + size * ring) if p in numbers]
        own += own[: i % 2]
        cells.append([i, x + size / 2, y + size / 2, len(own), *own])
    vertices = [(i, *point) for point, i in numbers.items()]
    return {
        "disv": {"nlay": 1, "ncpl": len(cells), "nvert": len(vertices), "top": 10.0, "botm": 0.0}
        | {"vertices": vertices, "cell2d": cells},
        "ic": {"strt": 20.0},
        "npf": {"k": 5.0, "k22": 2.0, "angle1": 30.0, "xt3doptions": True},
        "ghb": listed(*[((0, c[0]), 20.0, 20.0) for c in cells if c[1] < 100]),
        "rch": listed(*[((0, c[0]), 1e-3) for c in cells if c[1] > 300]),
        "evt": listed(*[((0, c[0]), 26.0, 1e-3, 10.0, 0.2, 0.6, 0.5, 0.2) for c in cells], nseg=3),
    }


def divided(folder, n):
    """Freyberg's model with each cell cut into n by n, and its constant heads where they were."""
    model = flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model()
    bottom, active, conductivity = (
        np.kron(x.array, np.ones((n, n), int))
        for x in (model.dis.botm, model.dis.idomain, model.npf.k)
    )

    def parts(package):
        for (_, row, column), *values in package.stress_period_data.get_data(0):
            for i, j in np.ndindex(n, n):
                yield (0, row * n + i, column * n + j), *values

    held, size = dict(parts(model.chd)), 250 / n
    # A barrier makes up the way from a small cell's centre to that of the large one.
    walls = [
        (cell, other, conductivity[cell] / (125 - size / 2))
        for cell in held
        for other in map(tuple, np.add(cell, [(0, -1, 0), (0, 0, -1), (0, 0, 1)]).tolist())
        if other not in held and active[other]
    ]
    return {
        "dis": {"nrow": 40 * n, "ncol": 20 * n, "delr": size, "delc": size}
        | {"top": 35.0, "botm": bottom, "idomain": active},
        "ic": {"strt": 35.0},
        "npf": {"k": conductivity, "icelltype": 1},
        "rcha": {"recharge": 1.6e-9},
        "chd": listed(*held.items()),
        "hfb": listed(*walls),
        "riv": listed(*[(cell, h, c / n**2, bed) for cell, h, c, bed in parts(model.riv)]),
        "wel": listed(*[(cell, rate / n**2) for cell, rate in parts(model.wel)]),
    }
