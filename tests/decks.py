"""Corner-point decks for the tests, and the flow through them."""

import numpy as np

from firedarcy import DarcyProblem, DarcySolver, Pressure, read_eclipse, units


def corners_of(nodes):
    """ZCORN as an array of shape (2 nz, 2 ny, 2 nx), from the depths of the nodes [k, j, i]."""
    depths = np.asarray(nodes, dtype=float)
    for axis in range(3):
        depths = np.delete(np.repeat(depths, 2, axis), [0, -1], axis)
    return depths


def layers(nx, ny, depths):
    """ZCORN of level layers between these depths."""
    return corners_of(np.reshape(depths, (-1, 1, 1)) * np.ones((ny + 1, nx + 1)))


def array(name, values):
    return f"{name}\n{' '.join(map(str, np.ravel(values)))} /\n"


def corner_point(zcorn, extra="", *, pillar=lambda i, j, depth: (i, j), rock=(100, 100, 100)):
    """A bare grid, whose pillars pass through (x, y) = pillar(i, j, depth)."""
    nz, ny, nx = np.array(zcorn.shape) // 2
    coord = [(*pillar(i, j, z), z) for j in range(ny + 1) for i in range(nx + 1) for z in (0, 9)]
    arrays = {"COORD": coord, "ZCORN": zcorn}
    arrays |= {f"PERM{a}": k * np.ones((nz, ny, nx)) for a, k in zip("XYZ", rock, strict=True)}
    text = "".join(array(name, values) for name, values in arrays.items())
    return f"SPECGRID\n{nx} {ny} {nz} 1 F /\n{text}{extra}"


def read_text(folder, text, **options):
    (folder / "a.grdecl").write_text(text)
    return read_eclipse(folder / "a.grdecl", **options)


def solved(reservoir, inlet="left", outlet="right", **changes):
    """The flow of water under a drop of one bar."""
    data = {
        "permeability": reservoir.permeability,
        "viscosity": units.centipoise,
        "boundary": {inlet: Pressure(units.bar), outlet: Pressure(0)},
        "interfaces": reservoir.interfaces,
    }
    return DarcySolver(DarcyProblem(reservoir.mesh, **data | changes)).solve()


def conductance(reservoir, inlet="left", outlet="right", **changes):
    """The rate for a unit drop of pressure and a unit viscosity, in mD m."""
    rate = solved(reservoir, inlet, outlet, **changes).flow_rate(outlet)
    return rate * units.centipoise / units.bar / units.millidarcy
