"""KF, EKF and UKF."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from kalman_reference import LINEAR, TUNING, A, C
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

import mhe


def swing(x, dt=0.1):
    return np.array([x[0] + dt * x[1], x[1] - dt * np.sin(x[0])])


def sight(x):
    return np.array([np.sin(x[0]), x[0] * x[1]])


PENDULUM = mhe.Model(
    states=["angle", "speed"],
    step=lambda x, u, p: [x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0])],
    outputs=lambda x, u, p: [np.sin(x[0]), x[0] * x[1]],
)
SWING = {
    "x0": np.array([0.8, 0.2]),
    "P0": 0.1 * TUNING["P0"],
    "Q": 0.01 * TUNING["Q"],
    "R": 0.1 * TUNING["R"],
}


def assert_matches(ours, theirs, predict, update):
    y = mhe.Plant(PENDULUM, x0=[1.0, 0.0], Q=SWING["Q"], R=SWING["R"]).simulate(50).y
    theirs.x, theirs.P, theirs.Q, theirs.R = (SWING[name].copy() for name in ("x0", "P0", "Q", "R"))
    for k, reading in enumerate(y):
        if k:
            predict()
        update(reading)
        estimate = ours.step(reading)
        np.testing.assert_allclose(estimate.x, theirs.x, rtol=0, atol=1e-10)
        np.testing.assert_allclose(estimate.P, theirs.P, rtol=0, atol=1e-10)


def test_the_ekf_matches_filterpy():
    theirs = ExtendedKalmanFilter(2, 2)

    def predict():
        theirs.F, ahead = np.array([[1, 0.1], [-0.1 * np.cos(theirs.x[0]), 1]]), swing(theirs.x)
        theirs.predict()
        theirs.x = ahead

    def update(y):
        theirs.update(y, lambda x: np.array([[np.cos(x[0]), 0], [x[1], x[0]]]), sight)

    assert_matches(mhe.EKF(PENDULUM, **SWING), theirs, predict, update)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1.0, 0.0, 1.0), (0.3, 2.0, 0.0)])
def test_the_ukf_matches_filterpy(alpha, beta, kappa):
    points = MerweScaledSigmaPoints(2, alpha, beta, kappa)
    theirs = UnscentedKalmanFilter(2, 2, 0.1, sight, swing, points)

    def update(y):
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)  # drawn again, so that they hold Q
        theirs.update(y)

    assert_matches(
        mhe.UKF(PENDULUM, **SWING, alpha=alpha, beta=beta, kappa=kappa), theirs, theirs.predict, update
    )


@pytest.mark.parametrize("kind", [mhe.EKF, mhe.UKF])
@pytest.mark.parametrize(("R", "apart"), [(1.0, 1.0), (1e-20, 1.0), (1.0, 1e12), (1e-20, 1e12)])
def test_covariances_stay_semidefinite_for_100_000_steps(kind, R, apart):
    scale = np.array([apart**-0.5, apart**0.5])
    square = np.outer(scale, scale)
    model = mhe.Model.linear(A * scale[:, None] / scale, C=C[1:] / scale)
    estimator = kind(model, x0=[0, 0], P0=1e6 * square * np.eye(2), Q=TUNING["Q"] * square, R=R)
    result = estimator.run(np.random.default_rng(0).normal(size=100_000))
    P = result.P / square
    assert result.ok.all()
    assert (np.linalg.eigvalsh(P)[:, 0] >= -1e-15 * np.trace(P, axis1=1, axis2=2)).all()
    ahead = solve_discrete_are(A.T, C[1:].T, TUNING["Q"], [[R]])
    steady = ahead - np.outer(ahead @ C[1], ahead @ C[1]) / (C[1] @ ahead @ C[1] + R)
    np.testing.assert_allclose(P[-1], steady, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"alpha": 0}, "alpha must be positive"), ({"kappa": -4}, "kappa = -4"), ({"beta": np.nan}, "beta")],
)
def test_senseless_sigma_points(options, message):
    with pytest.raises(ValueError, match=message):
        mhe.UKF(LINEAR, **TUNING, **options)


def rate(x, gain=1.0):
    return [x[1], gain * (1 - x[0] ** 2) * x[1] - x[0]]


def slope(x, gain=1.0):
    return np.array([[0, 1], [-2 * gain * x[0] * x[1] - 1, gain * (1 - x[0] ** 2)]])


OSCILLATOR = mhe.Model(
    states=["a", "b"],
    inputs=["gain"],
    ode=lambda x, u, p: rate(x, u.gain),
    outputs=lambda x, u, p: [x.a**2],
    dt=0.3,
    integrator=("rk4", 40),
)
START = {**TUNING, "x0": np.array([1.5, -0.5]), "R": 0.1}


def predicted(prediction, h):
    """The mean and the covariance after ``h``, from the defining equations."""
    x, P, Q = START["x0"], START["P0"], START["Q"] / OSCILLATOR.dt

    def derivatives(t, values):
        J = slope(x if prediction == "exponential" else values[:2])
        Phi, cov = values[2:].reshape(2, 2, 2)
        return np.concatenate([rate(values), (J @ Phi).ravel(), (J @ cov + cov @ J.T + Q).ravel()])

    end = solve_ivp(derivatives, (0, h), [*x, 1, 0, 0, 1, *P.ravel()], rtol=1e-11, atol=1e-12).y[:, -1]
    Phi, cov = end[2:].reshape(2, 2, 2)
    if prediction in ("first-order", "euler"):
        Phi = np.eye(2) + h * slope(x)
    mean = x + h * np.array(rate(x)) if prediction == "euler" else end[:2]
    return mean, cov if prediction in ("lyapunov", "exponential") else Phi @ P @ Phi.T + Q * h


@pytest.mark.parametrize("h", [0.3, 0.4])
@pytest.mark.parametrize(
    "prediction", ["sensitivity", "finite-difference", "lyapunov", "exponential", "first-order", "euler"]
)
def test_each_prediction_follows_its_equations(prediction, h):
    estimate = mhe.EKF(OSCILLATOR, **START, prediction=prediction).run([np.nan] * 2, [1.0], t=[0, h])[1]
    mean, cov = predicted(prediction, h)
    np.testing.assert_allclose(estimate.x, mean, atol=1e-8)
    np.testing.assert_allclose(estimate.P, cov, rtol=1e-4 if prediction == "lyapunov" else 1e-7)


@pytest.mark.parametrize("prediction", ["lyapunov", "exponential"])
def test_a_stiff_dae_reaches_its_stationary_variance(prediction):
    model = mhe.Model(
        states=["a", "b"],
        algebraics=["z"],
        ode=lambda x, u, p: [-x.z, 0 * x.b],
        algebraic=lambda x, u, p: [x.z - 1e5 * x.a],
        outputs=["a"],
        dt=1.0,
    )
    result = mhe.EKF(model, x0=[0, 0], P0=1, Q=4.0, R=1, prediction=prediction).run([np.nan] * 3)
    np.testing.assert_allclose(result.P[-1].diagonal(), [4.0 / 2e5, 9.0], rtol=1e-6)


@pytest.mark.parametrize(("prediction", "message"), [("euler", "works on an ODE"), ("3.1", "must be one of")])
def test_a_prediction_that_does_not_apply(prediction, message):
    with pytest.raises(ValueError, match=message):
        mhe.EKF(LINEAR, **TUNING, prediction=prediction)


@pytest.mark.parametrize(
    ("options", "point", "gain"),
    [
        ({}, START["x0"], 0.7),
        ({"at": {"a": 1.0}}, np.array([1.0, -0.5]), 0.7),
        ({"at": [0.5, 0.2], "at_input": [2.0]}, np.array([0.5, 0.2]), 2.0),
    ],
)
def test_the_kf_linearises_once(options, point, gain):
    by_gain = np.array([0, (1 - point[0] ** 2) * point[1]])
    H, (x, P) = np.array([2 * point[0], 0]), (START["x0"] - point, START["P0"])
    estimator = mhe.KF(OSCILLATOR, **START, **options)
    for y, u in [(2.0, 0.7), (1.7, 1.2), (1.5, 0.1), (1.0, 0.0)]:
        K = P @ H / (H @ P @ H + START["R"])
        x, P = x + K * (y - point[0] ** 2 - H @ x), P - np.outer(K, H @ P)
        estimate = estimator.step(y)
        estimator.apply(u)
        np.testing.assert_allclose(estimate.x, point + x, atol=1e-8)
        np.testing.assert_allclose(estimate.P, P, atol=1e-8)
        drift = rate(point, gain) + by_gain * (u - gain)
        flow = expm(0.3 * np.block([[slope(point, gain), drift[:, None]], [np.zeros((1, 3))]]))[:2]
        x, P = flow @ [*x, 1], flow[:, :2] @ P @ flow[:, :2].T + START["Q"]


def test_a_linearisation_point_with_an_unknown_name():
    with pytest.raises(ValueError, match="at names 'c'"):
        mhe.KF(OSCILLATOR, **START, at={"c": 1.0})
