"""Algebraic equations with several roots, or with none."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import arrival_cost
import mhe

TUNING = {"x0": [0.5, 0.6], "P0": 0.01, "Q": 1e-5, "R": 1e-4}


def extent(A, B):
    total = A + B + 0.1
    return (total - np.sqrt(total**2 - 4 * A * B)) / 2


def equilibrium(by_formula, rates, inputs=()):
    """A + B <-> C, whose extent is the smaller of two positive roots."""
    c = (lambda x: extent(x.A, x.B)) if by_formula else (lambda x: x.c)
    implicit = {"algebraics": {"c": 0.1}, "algebraic": lambda x, u, p: [10 * (x.A - x.c) * (x.B - x.c) - x.c]}
    return mhe.Model(
        states=["A", "B"],
        inputs=inputs,
        ode=rates,
        outputs=lambda x, u, p: {"product": c(x), "free": x.B - c(x)},
        dt=1.0,
        **({} if by_formula else implicit),
    )


def dosed_equilibrium(by_formula):
    """Within a window, the extent grows past what was the other root at its start."""
    return equilibrium(by_formula, lambda x, u, p: [0.1, 0.12])


def diluted_equilibrium(by_formula):
    return equilibrium(by_formula, lambda x, u, p: -u.water * x, ["water"])


ESTIMATORS = {
    "mhe": mhe.MHE,
    "ipopt": partial(mhe.MHE, solver="ipopt", horizon=2),
    "ekf": mhe.EKF,
    "ukf": mhe.UKF,
}


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(("x0", "P0"), [([2, 2.4], 0.01), ([3.5, 4], 0.3)])
def test_a_large_move_does_not_change_the_root(kind, x0, P0):
    u = np.array([0, 0, 0.5, 0, 0, -0.6, 0, 0])
    truth, run = (
        mhe.Plant(diluted_equilibrium(flag), x0=[2, 2.4], R=1e-4).simulate(u=u) for flag in (True, False)
    )
    assert_allclose(run["c"], extent(*truth.x.T), atol=1e-7)
    tuning = TUNING | {"x0": x0, "P0": P0}
    expected, result = (
        ESTIMATORS[kind](diluted_equilibrium(flag), **tuning).run(truth.y, u) for flag in (True, False)
    )
    assert result.ok.all()
    assert_allclose(result.x, expected.x, atol=2e-4)
    smoothed = mhe.smooth(diluted_equilibrium(False), truth.y, u, **tuning)
    assert_allclose(smoothed["c"], extent(*smoothed.x.T), atol=1e-7)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_the_guess_is_for_the_first_samples_input(kind):
    # Van der Waals propane in L, bar and K. At no pressure it has no vapour root.
    a, b, R = 9.39, 0.0905, 0.08314
    gas = mhe.Model(
        states=["T"],
        inputs=["P"],
        algebraics={"V": 2.0},
        ode=lambda x, u, p: [0.05 * (300 - x.T)],
        algebraic=lambda x, u, p: [u.P * x.V**3 - (u.P * b + R * x.T) * x.V**2 + a * x.V - a * b],
        outputs=["T"],
        bounds={"V": (b, None)},
        dt=1.0,
    )
    result = ESTIMATORS[kind](gas, x0=300, P0=1, Q=1e-3, R=0.01).run([300.0] * 3, 10.0)
    assert_allclose(result["V"], np.roots([10, -(10 * b + R * 300), a, -a * b]).max(), rtol=1e-6)


def test_x0_chooses_the_branch_and_not_a_particle():
    model = mhe.Model(
        states=["A"],
        algebraics={"c": 0.95},
        ode=lambda x, u, p: [0],
        algebraic=lambda x, u, p: [50 * (x.A - x.c) * (1 - x.c) - x.c],
        outputs=["A"],
        dt=1.0,
    )
    for seed in range(20):
        estimate = mhe.ParticleFilter(model, x0=1.1, P0=0.09, Q=0, R=0.01, particles=50, seed=seed).step(1.1)
        assert estimate["c"] < min(estimate["A"], 1)


@pytest.mark.parametrize("kind", ["mhe", "ekf", "ukf"])
def test_a_shut_valve_opens_again(kind):
    tank = mhe.Model(
        states=["h"],
        inputs=["opening"],
        algebraics=["q"],
        ode=lambda x, u, p: [0.1 - 0.2 * x.q],
        algebraic=lambda x, u, p: [x.q * np.abs(x.q) - u.opening**2 * x.h],
        outputs=["h"],
        dt=1.0,
    )
    u = np.repeat([0.8, 0, 0.8], 5)
    run = mhe.Plant(tank, x0=1, R=1e-4).simulate(u=u)
    result = ESTIMATORS[kind](tank, x0=1, P0=0.01, Q=1e-4, R=1e-4).run(run.y, u)
    assert result.ok.all()
    for record in (run, result):
        assert_allclose(record["q"], u * np.sqrt(record["h"]), atol=1e-6)


def test_ipopt_may_not_explain_a_spike_by_the_other_root():
    y, u = np.tile([extent(0.5, 0.6), 0.6 - extent(0.5, 0.6)], (5, 1)), np.zeros(5)
    y[2, 0] += 3
    options = TUNING | {"Q": 1e-3, "solver": "ipopt", "horizon": 4}
    expected, result = (mhe.MHE(diluted_equilibrium(flag), **options).run(y, u) for flag in (True, False))
    assert_allclose(result.x[result.ok], expected.x[result.ok], atol=1e-4)
    assert all("branch" in reason for reason in result.reason[~result.ok])


@pytest.mark.parametrize("options", [{}, {"arrival": arrival_cost.UKF(cut=True)}, {"solver": "ipopt"}])
def test_each_stage_keeps_its_own_root(options, tmp_path):
    y = mhe.Plant(dosed_equilibrium(True), x0=TUNING["x0"], R=1e-4).simulate(14).y
    expected = mhe.MHE(dosed_equilibrium(True), **TUNING, **options).run(y)
    first, second = (mhe.MHE(dosed_equilibrium(False), **TUNING, **options) for _ in range(2))
    assert_allclose(first.run(y[:12]).x, expected.x[:12], atol=1e-6)
    first.save(tmp_path / "state")
    assert_allclose(second.restore(tmp_path / "state").run(y[12:]).x, expected.x[12:], atol=1e-6)
    assert second.amend(5.5, {"product": extent(1.05, 1.26)}).ok
    assert_allclose(second.window["c"], extent(*second.window.x.T), atol=1e-6)


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF, mhe.UKF, mhe.ParticleFilter])
def test_an_estimate_without_a_root_is_not_ok(kind):
    model = mhe.Model(
        states=["x"],
        algebraics=["a"],
        ode=lambda x, u, p: [-0.1 * x.x + 0.01 * x.a],
        algebraic=lambda x, u, p: [x.a**2 - (x.x - 1)],
        outputs=["x"],
        dt=1.0,
    )
    result = kind(model, x0=2, P0=0.01, Q=0.1, R=1e-3).run([2, 1.8, 0.9, 1.5, 1.4])
    rooted = np.isclose(result["a"] ** 2, result["x"] - 1, atol=1e-6)
    assert np.isfinite(result.z).all() and not result.ok[~rooted].any() and result.ok[-1]
    assert rooted[2] or "no solution" in result[2].reason
