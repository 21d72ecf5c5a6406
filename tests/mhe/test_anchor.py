"""On a linear model without active bounds, MHE is the Kalman filter and its window the RTS smoother."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_gaussian import conditioned, filtered, random_system
from numpy.testing import assert_allclose

import arrival_cost
import mhe

RULES = ["ekf", "ukf", "smoothing", "pf", arrival_cost.EKF(restart=False), arrival_cost.UKF(0.5, 2.0, 1.0)]
HORIZONS = [0, 1, 3, 7, None]
seeds = st.integers(0, 10**6)


def check_anchor(system, model, solver, horizon, arrival):
    estimator = mhe.MHE(model, **system.tuning, horizon=horizon, arrival=arrival, solver=solver)
    result = estimator.run(system.y, system.u)
    means, covariances = filtered(system)
    assert set(result.solver) == {solver}
    assert set(result.status) == {"converged"}
    assert_allclose(result.x, means, atol=1e-8, rtol=1e-8)
    assert_allclose(result.P, covariances, atol=1e-8, rtol=1e-8)
    kept = len(system.y) if horizon is None else horizon + 1
    assert_allclose(estimator.window.x, conditioned(system, len(system.y))[0][-kept:], atol=1e-8, rtol=1e-8)
    assert_allclose(estimator.window.t, np.arange(len(system.y))[-kept:])


@settings(max_examples=12)
@given(seeds, st.sampled_from([2, 3, 6]), st.integers(1, 4), st.integers(0, 2))
def test_compiled_solver(seed, nx, ny, nu):
    system = random_system(seed, nx, ny, nu)
    model = system.model(bounds={"x1": (-1e3, 1e3)})
    for horizon in HORIZONS:
        for arrival in RULES:
            check_anchor(system, model, "gauss-newton", horizon, arrival)


@settings(max_examples=14)
@given(seeds, st.integers(1, 4), st.integers(1, 3), st.sampled_from(HORIZONS), st.sampled_from(RULES))
def test_ipopt(seed, nx, ny, horizon, arrival):
    system = random_system(seed, nx, ny, samples=9)
    check_anchor(system, system.model(bounds={"x1": (-1e3, 1e3)}), "ipopt", horizon, arrival)


def test_cyipopt():
    system = random_system(5)
    check_anchor(system, system.model(), "cyipopt", 3, "ekf")


@pytest.mark.parametrize("solver", ["gauss-newton", "ipopt"])
def test_noise_means_and_the_moment_form(solver):
    system = random_system(4, samples=8)
    process = mhe.GaussianMixture([0.3, 0.7], [-0.2, 0.5], [0.01, 0.04])
    system.tuning["Q"] = (0.3 * (0.01 + 0.49**2) + 0.7 * (0.04 + 0.21**2)) * np.eye(3)
    means, covariances = filtered(system, w_mean=0.29, v_mean=np.array([1.0, -2.0]))
    noise = {"Q": process, "R": mhe.Gaussian(system.tuning["R"], mean=[1.0, -2.0])}
    result = mhe.ExtendedMHE(system.model(), **system.tuning | noise, horizon=2, solver=solver).run(
        system.y, system.u
    )
    assert_allclose(result.x, means, atol=1e-8)
    assert_allclose(result.P, covariances, atol=1e-8)


@pytest.mark.parametrize("solver", ["gauss-newton", "ipopt"])
def test_innovation_is_the_error_of_the_prediction(solver):
    system = random_system(4, samples=6)
    result = mhe.MHE(system.model(), **system.tuning, horizon=2, solver=solver).run(system.y, system.u)
    means, covariances = filtered(system)
    A, C = system.A, system.C
    predicted = np.vstack([system.tuning["x0"], means[:-1] @ A.T + system.u[:-1] @ system.B.T])
    spread = np.array([system.tuning["P0"], *(A @ covariances[:-1] @ A.T + system.tuning["Q"])])
    assert_allclose(result.innovation, system.y - predicted @ C.T - system.u @ system.D.T, atol=1e-8)
    assert_allclose(result.innovation_cov, C @ spread @ C.T + system.tuning["R"], atol=1e-8)


@pytest.mark.parametrize("solver", ["gauss-newton", "ipopt"])
def test_each_sample_is_smoothed_by_the_last_window_that_held_it(solver):
    system = random_system(4, samples=8)
    result = mhe.MHE(system.model(), **system.tuning, horizon=3, solver=solver).run(system.y, system.u)
    expected = [conditioned(system, min(k + 4, 8))[0][k] for k in range(8)]
    assert_allclose(result.smoothed, expected, atol=1e-8)


@pytest.mark.parametrize(("P0", "Q", "R"), [(1e4, 1e-12, 1e-2), (1e8, 0.0, 1e-14), (1e-20, 1e4, 1e-6)])
@pytest.mark.parametrize("solver", ["gauss-newton", "ipopt"])
def test_extreme_variances_against_exact_arithmetic(P0, Q, R, solver):
    from fractions import Fraction

    def exact(values):
        return np.vectorize(Fraction, otypes=[object])(np.array(values, dtype=float))

    A, C = exact([[1, 0.5], [0, 1]]), exact([1, 0.25])
    y = 3 + 0.7 * np.arange(12) + np.sqrt(R + Q) * np.random.default_rng(0).normal(size=12)
    x, P, expected = exact([1, 1]), exact(P0 * np.eye(2)), []
    for reading in exact(y):
        gain = P @ C / (C @ P @ C + Fraction(R))
        x, P = x + gain * (reading - C @ x), P - np.outer(gain, C @ P)
        expected.append([*x, P[0, 0], P[1, 1]])
        x, P = A @ x, A @ P @ A.T + exact(Q * np.eye(2))
    expected = np.array(expected, dtype=float)
    model = mhe.Model.linear(A.astype(float), C=C.astype(float))
    result = mhe.MHE(model, x0=[1, 1], P0=P0, Q=Q, R=R, horizon=4, solver=solver).run(y)
    assert set(result.solver) == {solver}
    assert (np.abs(result.x - expected[:, :2]) <= 1e-3 * np.sqrt(expected[:, 2:]) + 1e-14).all()
    assert_allclose(result.std**2, expected[:, 2:], rtol=1e-3)
