import numpy as np
import pytest
from kalman_reference import LINEAR, TUNING, kalman, record
from scipy import stats

import mhe
import mhe_models

WALK = mhe.Model.linear([[0.9]])


@pytest.mark.parametrize("roughening", [0.0, 0.5])
def test_it_converges_to_the_kalman_filter(roughening):
    y, u = record(30)
    reference, errors = kalman(y, u, **TUNING), []
    for particles in (200, 20_000):
        result = mhe.ParticleFilter(LINEAR, **TUNING, particles=particles, roughening=roughening).run(y, u)
        errors.append([np.std(result.x - reference.x), np.std(result.P - reference.P)])
    assert (np.divide(*errors) > 5).all()  # theory says 10
    assert max(errors[1]) < 0.006


@pytest.mark.parametrize(
    ("R", "density"),
    [
        (mhe.StudentT(0.04, 1.0), stats.cauchy(0, 0.2).pdf),
        (mhe.Uniform(-0.5, 0.3), stats.uniform(-0.5, 0.8).pdf),
        (mhe.Gaussian(0.25, bounds=(0, None)), stats.halfnorm(0, 0.5).pdf),
        (
            mhe.GaussianMixture([0.5, 0.5], [-1, 1], [0.01, 0.01]),
            lambda v: stats.norm.pdf(v, -1, 0.1) + stats.norm.pdf(v, 1, 0.1),
        ),
    ],
)
def test_any_noise_gives_bayes_rule_on_a_grid(R, density):
    y = mhe.Plant(WALK, x0=[0.3], Q=0.09, R=R).simulate(6).y[:, 0]
    result = mhe.ParticleFilter(WALK, x0=[0], P0=1, Q=0.09, R=R, particles=20_000).run(y)
    grid = np.linspace(-4, 4, 800)
    belief, moves = stats.norm.pdf(grid), np.exp(-((grid[:, None] - 0.9 * grid) ** 2) / 0.18)
    for k, reading in enumerate(y):
        belief = belief * density(reading - grid)
        assert result.x[k, 0] == pytest.approx(np.average(grid, weights=belief), abs=0.025)
        assert result.std[k, 0] == pytest.approx(np.cov(grid, aweights=belief, bias=True) ** 0.5, abs=0.025)
        belief = moves @ belief


def test_a_sharp_reading_is_taken_in_stages():
    tuning = {"x0": [0], "P0": 1e4, "Q": 0.0, "R": 1e-6}
    estimate = mhe.ParticleFilter(WALK, **tuning).step(30.0)
    assert estimate.ok and estimate.x[0] == pytest.approx(30, abs=2e-4)
    assert estimate.std[0] == pytest.approx(1e-3, rel=0.15)
    plain = mhe.ParticleFilter(WALK, **tuning, roughening=0).step(30.0)
    assert not plain.ok and "collapsed" in plain.reason and plain.x[0] == pytest.approx(30, abs=2e-4)


def test_stages_keep_sharp_modes_apart():
    R = mhe.GaussianMixture([0.5, 0.5], [-1, 1], [1e-4, 1e-4])
    estimator = mhe.ParticleFilter(WALK, x0=[0], P0=1, Q=0.0, R=R)
    assert estimator.step(0.0).ok
    points, weights = estimator.cloud
    assert weights @ (points[:, 0] > 0) == pytest.approx(0.5, abs=0.15)
    assert np.sqrt(weights @ (np.abs(points[:, 0]) - 1) ** 2) == pytest.approx(0.01, rel=0.25)


def test_the_batch_reactor():
    case = mhe_models.batch_reactor()
    for seed in range(4):
        run = case.simulate(seed)
        result = case.estimator(mhe.ParticleFilter, seed=seed).run(run.y)
        assert result.ok.all() and (result.x >= 0).all()
        assert np.square(result.x - run.x).sum(axis=1)[40:].mean() < 1e-3


@pytest.mark.parametrize(("bounded", "mean"), [(True, stats.truncnorm.mean(-0.5, np.inf, 0.5)), (False, 0.5)])
def test_bounds_truncate_the_prior(bounded, mean):
    model = mhe.Model.linear([[0.9]], bounds={"x1": (0, None)})
    estimator = mhe.ParticleFilter(model, x0=[0.5], P0=1, Q=1, R=1, particles=20_000, bounded=bounded)
    assert estimator.step(np.nan).x[0] == pytest.approx(mean, abs=0.02)
    estimator.step(np.nan)
    assert (estimator.cloud[0].min() == 0) == bounded


def test_a_spike_is_left_out_and_a_jump_is_followed():
    level = mhe.Model.linear([[1.0]])
    y = np.where(np.arange(30) < 20, 0.0, 500.0)
    y[10] = 50.0
    result = mhe.ParticleFilter(level, x0=[0], P0=1, Q=1e-4, R=0.01).run(y)
    assert np.flatnonzero(~result.ok).tolist() == [10, 20, 21]
    assert "left out" in result.reason[10] and "drawn again" in result.reason[21]
    assert np.abs(result.x[:20]).max() < 0.05 and np.abs(result.x[22:] - 500).max() < 0.05


def test_resampling_waits_for_the_effective_size_to_fall():
    def weights_after_a_gap(share):
        estimator = mhe.ParticleFilter(WALK, x0=[0], P0=1, Q=0.1, R=4.0, resample_below=share)
        estimator.run([0.5, np.nan])
        return estimator.cloud[1]

    assert np.ptp(weights_after_a_gap(0.5)) > 0 and np.ptp(weights_after_a_gap(1.0)) == 0


def test_roughening_keeps_a_constant_alive():
    y = np.random.default_rng(0).normal(1.0, 1.0, 200)
    estimator = mhe.ParticleFilter(mhe.Model.linear([[1.0]]), x0=[0], P0=100, Q=0.0, R=1.0)
    estimate = estimator.run(y)[-1]
    assert len(np.unique(estimator.cloud[0])) == 1000
    assert estimate.x[0] == pytest.approx(y.mean(), abs=0.02)
    assert estimate.std[0] == pytest.approx(200**-0.5, rel=0.2)


def test_seeds_differ_and_two_particles_are_enough_to_run():
    first, second = (mhe.ParticleFilter(LINEAR, **TUNING, particles=2, seed=k).run(*record()) for k in (0, 1))
    assert np.isfinite([first.x, second.x]).all() and (first.x != second.x).any()


@pytest.mark.parametrize(
    "options",
    [{"particles": 1}, {"particles": 10.5}, {"seed": -1}, {"resample_below": 50}, {"roughening": -1}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mhe.ParticleFilter(LINEAR, **TUNING, **options)
