"""An aquifer with every kind of site, in which every datum is a control."""

from contextlib import contextmanager

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np

import firedarcy as fdy
from firedarcy.model.faults import Fault
from tests.support import DIRECT


@contextmanager
def recording():
    """A new tape, which records inside the block."""
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            yield
        finally:
            adjoint.pause_annotation()


def number(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=float(value))


def block(dimension, n, comm=fd.COMM_WORLD):
    """A kilometre square, and in 3D 40 m thick."""
    if dimension == 2:
        mesh = fd.RectangleMesh(n, n, 1000, 1000, comm=comm)
    else:
        mesh = fd.BoxMesh(n, n, 2, 1000, 1000, 40, comm=comm)
    fdy.name_region(mesh, "marsh", lambda x, y, *_: (x < 500) & (y > 500))
    fdy.name_region(mesh, "meadow", lambda x, y, *_: y < 750)
    fdy.name_region(mesh, "field", lambda x, y, *_: (x > 750) & (y > 750))
    fdy.name_interface(mesh, "river", lambda x, y, *_: abs(y - 250) < 1)
    fdy.name_interface(mesh, "wall", lambda x, y, *_: (abs(x - 500) < 1) & (y > 499))
    fdy.name_interface(mesh, "fault", lambda x, y, *_: (abs(x - 750) < 1) & (y < 251))
    return mesh


def every_site(mesh):
    """A problem, and its controls by name. Each multiplies or raises one datum."""
    d, (x, y, *_) = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
    thick, controls = (1 if d == 2 else 40), {}

    def field(name, value, family="DG", degree=0):
        controls[name] = fd.Function(fd.FunctionSpace(mesh, family, degree), name=name)
        controls[name].dat.data[:] = value
        return controls[name]

    def on_facets(name, value):
        return field(name, value, "HDiv Trace")

    def ends(px, py):
        return (px, py) if d == 2 else [(px, py, 33.0), (px, py, 12.0)]

    def scalar(name, value):
        controls[name] = number(mesh, value)
        return controls[name]

    shape = np.eye(d) + 0.2
    tensor = fd.as_tensor(shape) + scalar("anisotropy", 0.5) * fd.as_tensor(np.diag(np.eye(d)[0]))
    problem = fdy.DarcyProblem(
        mesh,
        permeability=100 * fd.exp(field("permeability", 0.3, "CG", 1)) * tensor,
        viscosity=field("viscosity", 1.2),
        source=field("source", 2e-3),
        body_force=fd.as_vector([field("force", 1e-3), *[0] * (d - 1)]),
        boundary={
            1: fdy.Pressure(field("pressure", 10, "CG", 1)),
            2: [
                fdy.GeneralHead(on_facets("head", 14), on_facets("leakance", 0.2)),
                fdy.Flux(on_facets("flux", -0.1)),
            ],
            3: fdy.FluxBounds(
                on_facets("lower", -0.1),
                on_facets("upper", 0.15),
                on_facets("outside", 12),
                on_facets("resistance", 4),
            ),
        },
        exchange={
            "marsh": fdy.Drain(
                field("level", 9.7, "CG", 1) + fd.sin(y / 200) / 2,
                field("drain", 5e-3),
                field("capacity", 4e-3),
            ),
            "meadow": fdy.Evapotranspiration(
                field("surface", 12.5), field("evaporation", 1e-3), field("depth", 2)
            ),
            "river": fdy.River(
                on_facets("stage", 10) + x / 170,
                on_facets("bottom", 9.2) + x / 170,
                field("bed", 0.3),
            ),
        },
        interfaces={
            "wall": fdy.Barrier(on_facets("wall", 6), on_facets("wall's capacity", 0.25)),
            "fault": Fault(on_facets("fault", 3)),
        },
        wells=[
            fdy.Well("town", ends(640.0, 410.0), -thick * scalar("rate", 150), radius=0.2),
            fdy.Well("pit", ends(870.0, 590.0), -1e6, limit=scalar("limit", 11), radius=0.2),
            fdy.Well(
                "farm",
                field("indicator", 1) * fd.conditional(fd.And(x > 750, y > 750), 1, 0),
                -1e6,
                limit=scalar("farm's limit", 12.5),
            ),
        ],
    )
    return problem, controls


def everything(solution):
    """A result that is built from all that has a gradient."""
    d = solution.mesh.geometric_dimension
    thick = 1 if d == 2 else 40
    points = np.array([[310, 620, 7], [500, 250, 20], [900, 120, 31]])[:, :d]
    result = ((solution.pressure_at(points) - [9, 10, 11]) ** 2).sum()
    for weight, key in enumerate([1, 2, 3, "marsh", "meadow", "river", "wall", "pit", "farm"], 1):
        result += weight * solution.flow_rate(key) / (300 * thick)
    wells = solution.budget().wells
    result += wells["town"].pressure + wells["farm"].pressure + wells["pit"].delivered / thick / 90
    fields = solution.pressure**2 + solution.cell_pressure + 20 * solution.velocity**2
    return result + fd.assemble(fields * fd.dx) / (1e7 * thick)


def direction(control, seed, size):
    """A random change of about this share of each value."""
    change = fd.Function(control.function_space())
    real = control.ufl_element().family() == "Real"
    random = np.random.default_rng([seed, 0 if real else control.comm.rank])
    change.dat.data[:] = size * control.dat.data_ro * random.uniform(0.2, 1, change.dat.data.shape)
    return change


def slopes(solver, result, controls, size=1e-5):
    """For each control, the tape's slope along a direction, and that of two untaped solves.

    Those are direct, since the difference would magnify what an iteration leaves.
    """
    direct = fdy.DarcySolver(solver.problem, solver_parameters=DIRECT)
    with recording():
        value = result(solver.solve())
        reduced = adjoint.ReducedFunctional(value, [adjoint.Control(c) for c in controls.values()])
    found = {}
    for seed, (name, gradient) in enumerate(zip(controls, reduced.derivative(), strict=True)):
        control, ends = controls[name], []
        change, start = direction(control, seed, size), control.copy(deepcopy=True)
        for sign in (1, -1):
            control.assign(start + sign * change)
            ends.append(result(direct.solve()))
        control.assign(start)
        found[name] = change._ad_dot(gradient) / size, (ends[0] - ends[1]) / (2 * size)
    return reduced, found


def taylor_order(reduced, controls, size=1e-2):
    changes = [direction(control, seed, size) for seed, control in enumerate(controls.values())]
    return adjoint.taylor_test(reduced, list(controls.values()), changes)
