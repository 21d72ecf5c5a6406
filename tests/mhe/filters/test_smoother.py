import numpy as np
import pytest
from kalman_reference import LINEAR, TUNING, A, B, C, D, conditioned, record

import mhe


@pytest.mark.parametrize("kind", [mhe.KF, mhe.EKF, mhe.UKF])
@pytest.mark.parametrize(
    "changes",
    [{}, {"Q": np.diag([0.0, 0.1]), "P0": np.zeros((2, 2))}, {"Q": np.zeros((2, 2)), "P0": np.ones((2, 2))}],
)
@pytest.mark.parametrize("first", [1.0, np.nan])
def test_the_smoother_conditions_on_the_whole_record(kind, changes, first):
    y, u = record()
    y[0], tuning, w = first, {**TUNING, **changes}, np.array([0.1, -0.2])
    result = mhe.smooth(LINEAR, y, u, **{**tuning, "Q": mhe.Gaussian(tuning["Q"], w)}, filter=kind)
    x, P = conditioned(y, u, **tuning, w=w)
    np.testing.assert_allclose(result.x, x, atol=1e-10)
    np.testing.assert_allclose(result.P, P, atol=1e-10)


def test_absent_rows_are_smoothed_through():
    y, u = record()
    u[6:9] = u[5]
    kept = ~np.isnan(y).all(axis=1)
    result = mhe.smooth(LINEAR, y[kept], u[kept], t=np.flatnonzero(kept), **TUNING)
    np.testing.assert_allclose(result.x, conditioned(y, u, **TUNING)[0][kept], atol=1e-10)


def test_exact_dynamics_with_a_fast_mode_give_least_squares():
    # The usual gain is then the inverse of the transition, which multiplies rounding by 10 at each sample.
    A = np.array([[0.55, 0.45], [0.45, 0.55]])
    y = np.random.default_rng(0).normal(5.0, 1.0, 200)
    result = mhe.smooth(mhe.Model.linear(A, C=[[1.0, 0.0]]), y, x0=[0, 0], P0=100.0, Q=0.0, R=1.0)
    H = np.array([np.linalg.matrix_power(A, k)[0] for k in range(200)])
    P = np.linalg.inv(H.T @ H + np.eye(2) / 100)
    np.testing.assert_allclose(result.x[0], P @ H.T @ y, rtol=1e-9)
    np.testing.assert_allclose(result.P[0], P, rtol=1e-9)


def test_nothing_passes_back_over_a_restart():
    y, u = record(gaps=False)
    y[9:11], u[9:11] = np.nan, 1e20

    def step(x, u, p):
        return A @ x[:] + B @ u[:] + np.exp(u[0] - 1e3)

    model = mhe.Model(states=["a", "b"], inputs=["u"], step=step, outputs=lambda x, u, p: C @ x[:] + D @ u[:])
    result = mhe.smooth(model, y, u, **TUNING)
    assert np.isfinite(result.x).all() and not result.ok[10]
    np.testing.assert_allclose(result.x[:9], conditioned(y[:9], u[:9], **TUNING)[0], atol=1e-10)


def test_algebraic_variables_follow_the_smoothed_states():
    model = mhe.Model(
        states=["a", "b"],
        algebraics=["z"],
        ode=lambda x, u, p: [x.b, -x.z],
        algebraic=lambda x, u, p: [x.z - np.sin(x.a)],
        outputs=["a"],
        dt=0.1,
    )
    run = mhe.Plant(model, x0=[1.0, 0.0], Q=1e-6, R=0.01).simulate(40)
    tuning = {"x0": [0.8, 0.3], "P0": 0.1, "Q": 1e-6, "R": 0.01}
    result, filtered = mhe.smooth(model, run.y, **tuning), mhe.EKF(model, **tuning).run(run.y)
    np.testing.assert_allclose(result["z"], np.sin(result["a"]), atol=1e-8)
    assert np.square(result.x - run.x).mean() < 0.3 * np.square(filtered.x - run.x).mean()


def test_only_kalman_filters_make_the_forward_pass():
    with pytest.raises(TypeError, match=r"mhe\.KF, mhe\.EKF or mhe\.UKF"):
        mhe.smooth(LINEAR, *record(), **TUNING, filter=mhe.ParticleFilter)
