"""The discrete duality theory, to round-off. Expected values are identities, written out in UFL."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import FacetNormal, assemble, div, dot, ds, dx, grad

import firedarcy as fdy
from tests.random_problems import random_problem, random_tensors
from tests.support import DIRECT, MULTIGRID, SADDLE_POINT, Case, unit_mesh


def general_case(dimension):
    """A tensor permeability, a body force, resistances, and finite bounds of which both are met."""
    rng = np.random.default_rng(dimension)
    arrays = random_problem({2: 5, 3: 7}[dimension], dimension)
    cells, facets = len(arrays["cells"]), len(arrays["facets"])
    return Case(
        arrays
        | {
            "permeability": random_tensors(rng, cells, dimension, 10),
            "source": 0.3 * rng.normal(size=cells),
            "body_force": rng.normal(size=(cells, dimension)),
            "lower": -rng.uniform(0.5, 2, facets),
            "upper": rng.uniform(0.5, 2, facets),
            "pressure": rng.normal(size=facets),
            "resistance": rng.random(facets) * (rng.random(facets) < 0.5),
        }
    )


@pytest.fixture(scope="module", params=[2, 3], ids=["2D", "3D"])
def solved(request):
    case = general_case(request.param)
    return case, fdy.DarcySolver(case.problem).solve()


def random_field(space, rng):
    field = fd.Function(space)
    field.dat.data[:] = rng.normal(size=field.dat.data.shape)
    return field


def facet_means(case, expression):
    test = fd.TestFunction(case.trace)
    areas = case.on_facets(assemble(test * ds))
    return case.on_facets(assemble(expression * test * ds)) / areas


def admissible_velocity(case, rng):
    """The flow of quite another problem with the same source and bounds."""
    scalar, vector = case.fields["source"], case.fields["body_force"]
    permeability = random_field(scalar.function_space(), rng)
    permeability.dat.data[:] = np.exp(permeability.dat.data_ro)
    other = fdy.DarcyProblem(
        case.mesh,
        permeability=permeability,
        source=scalar,
        body_force=random_field(vector.function_space(), rng),
        default_boundary=fdy.FluxBounds(
            case.law["lower"], case.law["upper"], random_field(case.trace, rng)
        ),
    )
    return fdy.DarcySolver(other, method="active_set").solve().velocity


def test_strong_duality_holds(solved):
    case, solution = solved
    assert solution.primal_energy == pytest.approx(solution.dual_energy, rel=1e-13)
    gap = fdy.discrete_gap(case.problem, solution.pressure, solution.velocity)
    assert abs(gap.total) < 1e-13 * abs(solution.dual_energy)


def test_the_energies_are_the_papers_integrals(solved):
    case, solution = solved
    rng = np.random.default_rng(0)
    q, v = random_field(solution.pressure.function_space(), rng), admissible_velocity(case, rng)
    k, f, b = (case.fields[name] for name in ("permeability", "source", "body_force"))
    law, g = case.law, dot(v, FacetNormal(case.mesh))
    s, r = q - law["pressure"], law["resistance"]
    best = fd.max_value(law["lower"], fd.min_value(law["upper"], s / (r + 1e-200)))
    primal = (dot(k * (grad(q) - b), grad(q) - b) / 2 - f * q) * dx(degree=0)
    primal += (best * s - r * best**2 / 2) * ds(degree=0)
    dual = (dot(b, v) - dot(fd.inv(k) * v, v) / 2) * dx(degree=0)
    dual -= (law["pressure"] * g + r * g**2 / 2) * ds(degree=0)
    assert fdy.discrete_primal_energy(case.problem, q) == pytest.approx(assemble(primal), rel=1e-12)
    assert fdy.discrete_dual_energy(case.problem, v) == pytest.approx(assemble(dual), rel=1e-12)


def test_every_cell_balances_its_source(solved):
    case, solution = solved
    source = case.fields["source"]
    error = fd.Function(source.function_space()).interpolate(div(solution.velocity) - source)
    assert np.abs(error.dat.data_ro).max() < 1e-12


def test_the_bounds_and_complementarity_hold(solved):
    case, solution = solved
    lower, upper, outside, resistance = (
        case.arrays[name] for name in ("lower", "upper", "pressure", "resistance")
    )
    flux = facet_means(case, dot(solution.velocity, FacetNormal(case.mesh)))
    push = facet_means(case, solution.pressure) - outside - resistance * flux
    state = case.on_facets(solution.boundary_state)
    assert set(state) == {-1, 0, 1}
    assert flux[state < 0] == pytest.approx(lower[state < 0], rel=1e-14)
    assert flux[state > 0] == pytest.approx(upper[state > 0], rel=1e-14)
    assert ((lower < flux) & (flux < upper))[state == 0].all()
    assert (np.sign(push) == state)[state != 0].all()
    assert np.abs(push[state == 0]).max() < 1e-13

    reported = case.on_facets(solution.boundary_flux)
    assert reported == pytest.approx(flux, abs=1e-13)
    assert ((lower <= reported) & (reported <= upper)).all()
    assert case.on_facets(solution.lower_multiplier) == pytest.approx(push.clip(max=0), abs=1e-13)
    assert case.on_facets(solution.upper_multiplier) == pytest.approx(-push.clip(min=0), abs=1e-13)


def test_the_pressure_is_marinis_and_is_continuous_at_midpoints(solved):
    case, solution = solved
    x, vectors = fd.SpatialCoordinate(case.mesh), fd.VectorFunctionSpace(case.mesh, "DG", 0)
    centroid, mean = (fd.Function(vectors).interpolate(v) for v in (x, solution.velocity))
    slope = case.fields["body_force"] - fd.inv(case.fields["permeability"]) * mean
    marini = solution.cell_pressure + dot(slope, x - centroid)
    assert assemble(fd.jump(marini) ** 2 * fd.dS(degree=0)) < 1e-25
    assert assemble((marini - solution.pressure) ** 2 * dx) < 1e-26


def test_the_gap_is_the_total_error_far_from_the_solution(solved):
    case, solution = solved
    rng = np.random.default_rng(1)
    for _ in range(3):
        q, v = random_field(solution.pressure.function_space(), rng), admissible_velocity(case, rng)
        primal = fdy.discrete_primal_energy(case.problem, q)
        dual = fdy.discrete_dual_energy(case.problem, v)
        gap = fdy.discrete_gap(case.problem, q, v)
        errors = (
            fdy.discrete_primal_convexity(solution, q),
            fdy.discrete_dual_convexity(solution, v),
        )
        assert min(gap.darcy, gap.boundary, *errors) > 0.05
        assert gap.total == pytest.approx(primal - dual, rel=1e-12)
        assert gap.total == pytest.approx(sum(errors), rel=1e-12)
        assert errors[0] == pytest.approx(primal - solution.primal_energy, rel=1e-12)
        assert errors[1] == pytest.approx(solution.dual_energy - dual, rel=1e-12)


def test_the_hybridised_steps_are_those_of_saddle_point_lu(solved):
    case, _ = solved
    lu, direct, multigrid = (
        fdy.DarcySolver(case.problem, method="vinewtonrsls", solver_parameters=parameters).solve()
        for parameters in (SADDLE_POINT, DIRECT, MULTIGRID)
    )
    assert lu.iterations > 2
    assert [(s.on_lower, s.on_upper) for s in direct.history] == [
        (s.on_lower, s.on_upper) for s in lu.history
    ]
    for other, tolerance in ((direct, 1e-12), (multigrid, 1e-9)):
        for name in ("velocity", "pressure", "cell_pressure", "boundary_state"):
            expected = getattr(lu, name).dat.data_ro
            assert getattr(other, name).dat.data_ro == pytest.approx(expected, abs=tolerance)


def test_integration_by_parts_holds_for_discrete_fields(solved):
    case, solution = solved
    rng = np.random.default_rng(2)
    q, v = (random_field(f.function_space(), rng) for f in (solution.pressure, solution.velocity))
    inside = assemble((dot(grad(q), v) + q * div(v)) * dx(degree=0))
    outside = assemble(q * dot(v, FacetNormal(case.mesh)) * ds(degree=0))
    assert inside == pytest.approx(outside, rel=1e-12)


def test_the_interpolants_commute_with_derivatives_and_traces(solved):
    case, _ = solved
    x, n = fd.SpatialCoordinate(case.mesh), FacetNormal(case.mesh)
    p = x[0] ** 3 * x[1] - x[len(x) - 1] ** 2
    u = p * x
    q = fdy.interpolate_crouzeix_raviart(case.mesh, p)
    v = fdy.interpolate_raviart_thomas(case.mesh, u)
    errors = fd.as_vector([*grad(q - p), div(v - u)])
    test = fd.TestFunction(fd.VectorFunctionSpace(case.mesh, "DG", 0, dim=len(errors)))
    assert np.abs(assemble(dot(errors, test) * dx).dat.data_ro).max() < 1e-12
    assert np.abs(facet_means(case, q - p)).max() < 1e-12
    assert np.abs(facet_means(case, dot(v - u, n))).max() < 1e-11


@pytest.mark.parametrize("scale", [1, 1e-15])
def test_an_energy_is_infinite_for_a_field_that_is_not_admissible(scale):
    mesh = unit_mesh(2, 3)

    def problem(upper=2, source=0):
        boundary = {1: fdy.Pressure(1), 2: fdy.FluxBounds(0, upper * scale)}
        return fdy.DarcyProblem(mesh, permeability=scale, source=source * scale, boundary=boundary)

    solution = fdy.DarcySolver(problem(), method="active_set").solve()
    p, u = solution.pressure, solution.velocity
    assert fdy.discrete_dual_energy(problem(upper=1 - 1e-11), u) == pytest.approx(
        scale / 2, rel=1e-13, abs=0
    )
    assert fdy.discrete_dual_energy(problem(upper=1 - 1e-7), u) == -np.inf
    assert fdy.discrete_dual_energy(problem(source=1e-6), u) == -np.inf
    assert fdy.discrete_gap(problem(source=1e-6), p, u).total == np.inf
    raised = p.copy(deepcopy=True)
    raised.dat.data[:] += 1e-7
    assert fdy.discrete_primal_energy(problem(), raised) == np.inf
    assert fdy.discrete_primal_convexity(solution, raised) == np.inf
    assert np.isfinite(fdy.discrete_primal_energy(problem(), raised, tolerance=1e-6))


def test_fields_of_another_variant_are_read_rightly_and_others_refused():
    mesh = unit_mesh(2, 3)
    x, y = fd.SpatialCoordinate(mesh)
    problem = fdy.DarcyProblem(mesh)
    q = fd.Function(fd.FunctionSpace(mesh, "CR", 1)).interpolate(x + 2 * y)
    assert fdy.discrete_primal_energy(problem, q) == pytest.approx(2.5, rel=1e-13)
    with pytest.raises(fdy.InvalidProblemError, match="Crouzeix-Raviart"):
        fdy.discrete_primal_energy(problem, fd.Function(fd.FunctionSpace(mesh, "CG", 1)))
