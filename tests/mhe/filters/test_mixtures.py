"""The Gaussian sum filters and the abridged filter."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from kalman_reference import LINEAR, TUNING, A, B, C, D, enumerated, kalman, record
from scipy import stats

import mhe
import mhe_models

PROCESS = [(0.7, np.array([-0.3, 0.1]), 0.02 * np.eye(2)), (0.3, np.array([1.0, -0.5]), TUNING["Q"])]
SENSORS = [(0.6, np.array([0.0, 0.5]), TUNING["R"]), (0.4, np.array([1.0, -1.0]), 0.1 * np.eye(2))]
MIXED = {
    **TUNING,
    "Q": mhe.GaussianMixture(*zip(*PROCESS, strict=True)),
    "R": mhe.GaussianMixture(*zip(*SENSORS, strict=True)),
}
BIMODAL = mhe.GaussianMixture([0.6, 0.4], [-0.5, 1.0], [0.04, 0.09])


@pytest.mark.parametrize("reduction", ["merge", "prune"])
def test_with_room_for_every_branch_it_is_bayes_rule(reduction):
    y, u = record(3, gaps=False)
    estimate = mhe.GaussianSumFilter(LINEAR, **MIXED, components=32, reduction=reduction).run(y, u)[-1]
    x, P = enumerated(y, u, **{**TUNING, "Q": PROCESS, "R": SENSORS})
    np.testing.assert_allclose(estimate.x, x, atol=1e-10)
    np.testing.assert_allclose(estimate.P, P, atol=1e-10)


def test_sensors_taken_one_at_a_time_give_bayes_rule():
    y, u = record(2, gaps=False)
    parts = list(zip(BIMODAL.weights, BIMODAL.means, BIMODAL.covs, strict=True))
    sensors = [(a[0] * b[0], [a[1], b[1]], np.diag([a[2], b[2]])) for a, b in product(parts, parts)]
    # Only the last sample needs merging, and that keeps the moments.
    estimate = mhe.GaussianSumFilter(LINEAR, **{**TUNING, "R": BIMODAL}, components=4).run(y, u)[-1]
    x, P = enumerated(y, u, **{**TUNING, "Q": [(1.0, 0.0, TUNING["Q"])], "R": sensors})
    np.testing.assert_allclose(estimate.x, x, atol=1e-10)
    np.testing.assert_allclose(estimate.P, P, atol=1e-10)


def test_the_fixed_form_averages_a_kalman_filter_for_each_combination():
    y, u = record()
    expected = sum(
        q[0] * r[0] * kalman(y, u, **{**TUNING, "Q": q[2], "R": r[2]}, w=q[1], v=r[1]).x
        for q, r in product(PROCESS, SENSORS)
    )
    result = mhe.GaussianSumFilter(LINEAR, **MIXED, form="fixed").run(y, u)
    np.testing.assert_allclose(result.x, expected, atol=1e-10)


def test_the_adaptive_form_starts_each_filter_from_the_joint_estimate():
    y, u = record(gaps=False)
    result = mhe.GaussianSumFilter(LINEAR, **MIXED, form="adaptive").run(y, u)
    y[9] = np.nan
    expected = sum(
        q[0]
        * r[0]
        * kalman(y[9:11], u[9:11], x0=result.x[9], P0=result.P[9], Q=q[2], R=r[2], w=q[1], v=r[1]).x
        for q, r in product(PROCESS, SENSORS)
    )
    np.testing.assert_allclose(result.x[10], expected[1], atol=1e-10)


@pytest.mark.parametrize("form", ["likelihood", "fixed", "adaptive"])
def test_predictions_have_the_mixtures_moments_as_it_changes(form):
    walk = mhe.Model.linear(np.zeros((2, 2)), continuous=True, dt=2.0)
    tuning = {**MIXED, "Q": mhe.Schedule({0: MIXED["Q"], 1: BIMODAL, 3: 0.1}), "R": BIMODAL}
    y, t = np.full((4, 2), np.nan), [0.0, 1.0, 3.5, 5.5]
    result = mhe.GaussianSumFilter(walk, **tuning, form=form).run(y, t=t)
    expected = mhe.KF(walk, **tuning).run(y, t=t)
    for field in ("x", "P", "innovation_cov"):
        np.testing.assert_allclose(getattr(result, field), getattr(expected, field), atol=1e-10)


def test_many_mixture_channels():
    model = mhe.Model.linear(0.8 * np.eye(12))
    noise = {"Q": mhe.GaussianMixture([0.5, 0.5], [-0.1, 0.1], [0.01, 0.01]), "R": BIMODAL}
    run = mhe.Plant(model, x0=np.zeros(12), **noise).simulate(5)
    tuning = {"x0": np.zeros(12), "P0": 0.05, **noise}
    ours, linear = (kind(model, **tuning).run(run.y).x for kind in (mhe.GaussianSumFilter, mhe.EKF))
    assert np.square(ours - run.x).mean() < 0.7 * np.square(linear - run.x).mean()
    with pytest.raises(ValueError, match="16,777,216 combinations"):
        mhe.GaussianSumFilter(model, **tuning, form="fixed")


def test_the_published_errors_with_one_sided_noise():
    case = mhe_models.one_sided_linear()
    runs = [case.simulate(seed) for seed in range(10)]
    fitted = case.noise["Q"]
    # The thesis has three filters, each with both channels on one component.
    tied = mhe.GaussianMixture(fitted.weights, np.outer(fitted.means, [1, 1]), fitted.covs)

    def error(kind, **options):
        make = partial(case.estimator, kind, **options)
        return np.mean([np.square(make().run(run.y).x - run.x)[:, 0] for run in runs])

    assert error(mhe.EKF) == pytest.approx(21.8, rel=0.15)
    assert error(mhe.GaussianSumFilter, Q=tied, form="fixed") == pytest.approx(1.0, rel=0.15)
    assert error(mhe.AbridgedGaussianSumEKF, Q=fitted) == pytest.approx(1.0, rel=0.15)
    assert error(mhe.GaussianSumFilter, Q=tied) <= 0.9


def test_the_abridged_filter_uses_only_two_moments():
    y, u = record()
    (w, Q), (v, R) = MIXED["Q"].moments(), MIXED["R"].moments()
    expected = kalman(y, u, **{**TUNING, "Q": Q, "R": R}, w=w, v=v)
    np.testing.assert_allclose(
        mhe.AbridgedGaussianSumEKF(LINEAR, **MIXED).run(y, u).x, expected.x, atol=1e-10
    )


@pytest.mark.parametrize("constrain", ["clip", "truncate", "none"])
def test_the_constrained_step_against_sampling(constrain):
    model = mhe.Model.linear(A, B, C, D, bounds={"x1": (0, 2)})
    draws = stats.multivariate_normal(TUNING["x0"], TUNING["P0"]).rvs(200_000, random_state=0)
    inside = np.clip(draws, [0, -np.inf], [2, np.inf])
    kept = {"clip": inside, "truncate": draws[(inside == draws).all(axis=1)], "none": draws}[constrain]
    estimate = mhe.AbridgedGaussianSumEKF(model, **TUNING, constrain=constrain).step([np.nan] * 2)
    np.testing.assert_allclose(estimate.x, kept.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(estimate.P, np.cov(kept.T), atol=0.03)


@pytest.mark.parametrize("constrain", ["clip", "truncate"])
def test_the_abridged_filter_stays_within_the_bounds(constrain):
    model = mhe.Model.linear(A, B, C, D, bounds={"x1": (0, 0.5), "x2": (0.1, 0.1)})
    y, u = record()
    y[15] = -1e6
    result = mhe.AbridgedGaussianSumEKF(model, **TUNING, constrain=constrain).run(y, u)
    assert result.ok.all() and (result.x >= [0, 0.1]).all() and (result.x <= [0.5, 0.1]).all()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mhe.GaussianSumFilter, {"form": "agsf"}),
        (mhe.GaussianSumFilter, {"components": 0}),
        (mhe.GaussianSumFilter, {"reduction": None}),
        (mhe.AbridgedGaussianSumEKF, {"constrain": True}),
        (mhe.AbridgedGaussianSumEKF, {"samples": 3}),
    ],
)
def test_bad_settings_are_named(kind, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        kind(LINEAR, **TUNING, **options)
