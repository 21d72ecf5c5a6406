"""What every filter must do."""

import copy
from functools import partial

import numpy as np
import pytest
from kalman_reference import LINEAR, TUNING, A, B, C, D, kalman, record

import mhe

FILTERS = {
    "kf": mhe.KF,
    "ekf": mhe.EKF,
    "ekf by differences": partial(mhe.EKF, prediction="finite-difference"),
    "ukf": mhe.UKF,
    "particle": partial(mhe.ParticleFilter, particles=400),
    "imm": partial(mhe.IMM, modes=[{}, {}]),
    "gaussian sum": mhe.GaussianSumFilter,
    "fixed sum": partial(mhe.GaussianSumFilter, form="fixed"),
    "adaptive sum": partial(mhe.GaussianSumFilter, form="adaptive"),
    "abridged": mhe.AbridgedGaussianSumEKF,
}
TANK = mhe.Model(
    states=["h", "leak"],
    inputs=["q"],
    ode=lambda x, u, p: [u.q - np.sqrt(x.h) - x.leak, -0.5 * x.leak],
    outputs=["h"],
    bounds={"h": (0, None)},
    dt=0.2,
)
TANK_TUNING = {"x0": [1.0, 0.0], "P0": 0.01, "Q": 1e-4, "R": 1e-3}


@pytest.fixture(params=FILTERS)
def kind(request):
    return FILTERS[request.param]


def assert_kalman(kind, y, u, reference, **tuning):
    """Equal to rounding, or for particles to within the sampling error."""
    sampled = kind is FILTERS["particle"]
    result = kind(LINEAR, **{**TUNING, **tuning}, **({"particles": 8000} if sampled else {})).run(y, u)
    assert result.ok.all()
    for field in ("x", "P", "innovation", "innovation_cov"):
        expected = getattr(reference, field)
        tolerance = {"rtol": 0.1, "atol": 0.04} if sampled else {"atol": 1e-8}
        np.testing.assert_allclose(getattr(result, field), expected, **tolerance)


def test_a_linear_model_with_gaps_gives_the_kalman_filter(kind):
    y, u = record()
    assert_kalman(kind, y, u, kalman(y, u, **TUNING))


@pytest.mark.parametrize(("P0", "Q"), [(np.ones((2, 2)), np.diag([0, 0.1])), (np.zeros((2, 2)),) * 2])
def test_singular_covariances(kind, P0, Q):
    y, u = record()
    assert_kalman(kind, y, u, kalman(y, u, **{**TUNING, "P0": P0, "Q": Q}), P0=P0, Q=Q)


def test_noise_means_and_schedules(kind):
    Q, R, w, v = TUNING["Q"], TUNING["R"], np.array([0.1, -0.2]), np.array([0.5, -0.3])
    noise = {
        "Q": mhe.Schedule({0: Q, 5: mhe.Gaussian(3 * Q, w)}),
        "R": mhe.Schedule({0: mhe.Gaussian(R, v), 10: 2 * R}),
    }
    y, u = record(**noise)
    changing = {"Q": lambda k: 3 * Q if k >= 5 else Q, "R": lambda k: 2 * R if k >= 10 else R}
    reference = kalman(y, u, **{**TUNING, **changing}, w=lambda k: w * (k >= 5), v=lambda k: v * (k < 10))
    assert_kalman(kind, y, u, reference, **noise)


def test_set_noise_acts_as_a_schedule(kind):
    y, u = record()
    online = kind(LINEAR, **TUNING)
    online.run(y[:10], u[:10])
    online.set_noise(Q=0.5, R=0.7)
    planned = {"Q": mhe.Schedule({0: TUNING["Q"], 9: 0.5}), "R": mhe.Schedule({0: TUNING["R"], 10: 0.7})}
    expected = kind(LINEAR, **{**TUNING, **planned}).run(y, u)
    np.testing.assert_allclose(online.run(y[10:], u[10:]).x, expected.x[10:], atol=1e-12)


def test_absent_rows_give_what_nan_rows_give(kind):
    y, u = record()
    u[6:9] = u[5]
    kept = ~np.isnan(y).all(axis=1)
    sparse = kind(LINEAR, **TUNING).run(y[kept], u[kept], t=np.flatnonzero(kept))
    np.testing.assert_allclose(sparse.x, kind(LINEAR, **TUNING).run(y, u).x[kept], atol=1e-12)


def test_uneven_times_scale_the_noise(kind):
    walk = mhe.Model.linear(np.zeros((2, 2)), continuous=True, dt=2.0)
    t = np.array([0.0, 0.6, 3.4, 10.0])
    estimator = kind(walk, x0=[0, 0], P0=1.0, Q=mhe.Gaussian(0.5, mean=3.0), R=1.0)
    result = estimator.run(np.full((4, 2), np.nan), t=t)
    rtol = 0.15 if kind is FILTERS["particle"] else 1e-9
    np.testing.assert_allclose(result.x[:, 0], 3.0 * t / 2, rtol=rtol, atol=1e-12)
    np.testing.assert_allclose(result.P[:, 0, 0], 1 + 0.5 * t / 2, rtol=rtol)


def test_a_dae_gives_what_its_ode_gives(kind):
    dae = mhe.Model(
        states=["h", "leak"],
        inputs=["q"],
        algebraics={"flow": 1.0},
        ode=lambda x, u, p: [u.q - x.flow - x.leak, -0.5 * x.leak],
        algebraic=lambda x, u, p: [x.flow**2 - x.h],
        outputs=["h"],
        bounds={"h": (0, None)},
        dt=0.2,
    )
    y = 1 + 0.02 * np.sin(np.arange(6))
    result, expected = (kind(model, **TANK_TUNING).run(y, [1.1]) for model in (dae, TANK))
    np.testing.assert_allclose(result.x, expected.x, atol=2e-4)
    np.testing.assert_allclose(result["flow"], np.sqrt(result["h"]), atol=1e-3)


@pytest.mark.parametrize("taken", [0, 1, 6])
def test_copies_and_saved_files_continue_exactly(kind, taken, tmp_path):
    mixture = mhe.GaussianMixture([0.7, 0.3], [-0.01, 0.02], [1e-4, 4e-4])
    make = partial(kind, TANK, **{**TANK_TUNING, "Q": {"h": mixture, "leak": 1e-4}, "R": mixture})
    y, u = 1 + 0.05 * np.sin(np.arange(10)), 1 + 0.1 * np.cos(np.arange(10))[:, None]
    whole = make().run(y, u)

    first, used = make(), make()
    first.run(y[:taken], u[:taken])
    first.save(tmp_path / "state.npz")
    used.run(y[5:], 2 * u[5:])
    for estimator in (used.restore(tmp_path / "state.npz"), copy.deepcopy(first), first):
        rest = estimator.run(y[taken:], u[taken:])
        np.testing.assert_array_equal(rest.x, whole.x[taken:])
        np.testing.assert_array_equal(rest.P, whole.P[taken:])
    used.reset()
    np.testing.assert_array_equal(used.run(y, u).x, whole.x)


@pytest.mark.parametrize(("reading", "samples"), [(1e6, 1), (-1e6, 4), (1e30, 4)])
def test_recovery_from_a_wild_sensor(kind, reading, samples):
    y, u = record(60, gaps=False)
    clean = kalman(y, u, **TUNING)
    y[5 : 5 + samples, 0] = reading
    result = kind(LINEAR, **TUNING).run(y, u)
    assert np.isfinite(result.x).all() and np.isfinite(result.P).all()
    assert result.ok[-10:].all() and (reading < 1e30 or not result.ok[5])
    np.testing.assert_allclose(result.x[-1], clean.x[-1], atol=0.15)


def test_recovery_from_a_model_that_blows_up(kind):
    model = mhe.Model(
        states=["a", "b"],
        inputs=["gain"],
        step=lambda x, u, p: [0.5 * x.a + 1 + u.gain * 1e300, 0.5 * x.b + x.a],
        outputs=["a"],
    )
    u = np.zeros((20, 1))
    u[4:7] = 1e20
    result = kind(model, x0=[2.0, 4.0], P0=0.1, Q=0.01, R=0.01).run(np.full(20, 2.0), u)
    assert np.isfinite(result.x).all() and np.isfinite(result.P).all()
    assert np.flatnonzero(~result.ok).tolist() == [5, 6, 7]
    assert "no finite prediction" in result.reason[5]
    np.testing.assert_allclose(result.x[-1], [2.0, 4.0], atol=0.1)


def test_exact_sensors(kind):
    y, u = record(8, gaps=False, R=0.0)
    result = kind(LINEAR, **{**TUNING, "R": 0.0}).run(y, u)
    np.testing.assert_allclose(result.x[:, 0], y[:, 0], atol=1e-6)


def test_units_do_not_matter(kind):
    y, u = record()
    scale = np.array([1e-6, 1e6])
    square = np.outer(scale, scale)
    model = mhe.Model.linear(A * scale[:, None] / scale, B * scale[:, None], C / scale, D)
    scaled = {"x0": TUNING["x0"] * scale, "P0": TUNING["P0"] * square, "Q": TUNING["Q"] * square}
    result, expected = kind(model, **{**TUNING, **scaled}).run(y, u), kind(LINEAR, **TUNING).run(y, u)
    atol = 0.15 if kind is FILTERS["particle"] else 1e-7  # rounding can change which draws it gets
    np.testing.assert_allclose(result.x / scale, expected.x, atol=atol)
    np.testing.assert_allclose(result.P / square, expected.P, atol=atol)
