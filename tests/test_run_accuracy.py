"""Runs against the curves of pumping tests, and against MODFLOW 6."""

import re

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import exp1, k0

import firedarcy as fdy
from tests.runs_support import net


def test_a_pumping_test_follows_theis_and_hantush_and_jacob_over_three_decades(run_demo):
    output, printed = run_demo("pumping_test")
    errors = [float(error) for error in re.findall(r"([\d.]+)%", printed)]
    assert len(errors) == 4 and max(errors) < 1
    confined, leaky = (
        np.genfromtxt(output / f"{name}.csv", delimiter=",", names=True)
        for name in ("confined", "leaky")
    )
    confined, unit = confined[confined["time"] >= 0.01], 1000 / (4 * np.pi * 200)
    theis = unit * exp1(40**2 * 4e-4 / (4 * 200 * confined["time"]))
    assert -confined["pressure_observed"] == pytest.approx(theis, rel=0.01)
    steady = 2 * unit * k0(40 * np.sqrt(2e-3 / 200))
    assert -leaky["pressure_observed"][-1] == pytest.approx(steady, rel=0.01)
    assert plt.imread(output / "pumping_test.png")[:, :, :3].std() > 0.05


def test_two_years_in_a_valley_have_the_volumes_that_modflow_6_converges_to():
    mesh = fd.RectangleMesh(120, 80, 6000, 4000)
    boxes = {
        "river": (0, 6000, 1900, 2000),
        "wetland": (600, 2400, 2200, 3400),
        "meadow": (300, 3000, 1000, 3600),
        "south": (3900, 4000, 1000, 1100),
        "north": (2900, 3000, 2900, 3000),
    }
    for name, (a, b, c, d) in boxes.items():
        fdy.name_region(mesh, name, lambda x, y: (a < x) & (x < b) & (c < y) & (y < d))  # noqa: B023
    fdy.name_interface(mesh, "wall", lambda x, y: (abs(x - 3500) < 1e-6) & (y <= 1500))
    (x, y), time, pumping = fd.SpatialCoordinate(mesh), fd.Constant(0), fd.Constant(0)
    rock = fd.exp(0.9 * fd.sin(x / 500) * fd.cos(y / 400) + 0.5 * fd.sin((x + 2 * y) / 900))
    knoll = fd.sqrt((x - 4700) ** 2 + (y - 3100) ** 2)
    rain = 5e-4 * fd.max_value(0, fd.min_value(1, (knoll - 500) / 300))
    stage = 30 + x / 1000 + 12 * (x / 6000) ** 4
    ground = 29.5 + x / 1000 + 2 * ((y - 2400) / 1000) ** 2
    problem = fdy.DarcyProblem(
        mesh,
        permeability=450 * rock,
        source=rain * (1 + 0.8 * fd.sin(2 * np.pi * time / 360)),
        storage=0.03,
        boundary={1: fdy.GeneralHead(29, 1)},
        exchange={
            "river": fdy.River(stage, stage - 1, 0.02),
            "wetland": fdy.Drain(ground, 0.02),
            "meadow": fdy.Evapotranspiration(ground - 0.5, 8e-4, 1.5),
        },
        interfaces={"wall": fdy.Barrier(1 / 0.06)},
        wells=[fdy.Well(k, k, -rate * pumping) for k, rate in (("south", 2500), ("north", 1500))],
    )
    solver = fdy.DarcySolver(problem)
    solution = solver.solve()
    pumping.assign(1)
    for solution in solver.run(30 * np.arange(1, 25), initial=solution, time=time):  # noqa: B020
        assert solution.iterations <= 6
    volumes = solution.cumulative_budget()
    found = [net(volumes[key]) for key in ("storage", "wetland", "river", 1, "meadow")]
    expected = [-761_362, 1_109_664, -738_111, 2_497_417, 3_166_040, 8_153_681]
    assert [*found, volumes.injection] == pytest.approx(expected, rel=0.005)
    assert abs(volumes.imbalance) < 1e-9 * volumes.throughput
