"""Runs against the curves of pumping tests, and against MODFLOW 6."""

import re

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import exp1, k0

import firedarcy as fdy
from benchmarks import sites
from benchmarks.run_sites import graded_valley_grid, valley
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
    case, time, pumps = "valley-transient", fd.Constant(0), fd.Constant(0)
    solver = fdy.DarcySolver(valley(case, graded_valley_grid(90), time, pumps))
    solution = solver.solve()
    pumps.assign(1)
    for solution in solver.run(sites.TIMES, initial=solution, time=time):  # noqa: B020
        assert solution.iterations <= 6
    volumes, expected = solution.cumulative_budget(), sites.REFERENCES[case]
    assert {key: net(volumes[key]) for key in expected} == pytest.approx(expected, rel=0.005)
    assert volumes.injection == pytest.approx(8_153_681, rel=0.005)
    assert abs(volumes.imbalance) < 1e-9 * volumes.throughput
