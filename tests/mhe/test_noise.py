import numpy as np
import pytest
from scipy import special, stats

import mhe
from mhe.noise.laws import truncated_normal

COV = np.array([[2.0, 0.6], [0.6, 0.5]])
MIXTURE = mhe.GaussianMixture([0.2, 0.5, 0.3], [-2.0, 0.0, 3.0], [0.09, 0.25, 0.16])
PAIR = mhe.GaussianMixture([0.3, 0.7], [[-4.0, 1.0], [3.0, -1.0]], [COV, 0.5 * np.eye(2)])
WALK = mhe.Model.linear(np.eye(2), outputs=["a", "b"])

WITH_TWIN = [
    (mhe.Gaussian(4.0, 1.0), stats.norm(1, 2)),
    (mhe.Gaussian(4.0, bounds=(0, None)), stats.halfnorm(0, 2)),
    (mhe.Gaussian(4.0, 1.0, (-2, 2)), stats.truncnorm(-1.5, 0.5, 1, 2)),
    (mhe.Gaussian(1.0, bounds=(None, -8)), stats.truncnorm(-np.inf, -8)),
    (mhe.Uniform(-1, 3), stats.uniform(-1, 4)),
    (mhe.StudentT(4.0, 7), stats.t(7, 0, 2)),
]
SCALAR = [law for law, _ in WITH_TWIN] + [mhe.Huber(4.0, 1.345), mhe.Huber(0.25, 0.5), MIXTURE]


@pytest.mark.parametrize(("law", "twin"), WITH_TWIN, ids=lambda value: type(value).__name__)
def test_densities_and_moments_match_scipy(law, twin):
    values = np.linspace(-10.1, 10, 41)
    np.testing.assert_allclose(law.logpdf(values), twin.logpdf(values), rtol=1e-10)
    np.testing.assert_allclose(law.moments(), twin.stats("mv"), rtol=1e-9)


@pytest.mark.parametrize("law", SCALAR, ids=repr)
def test_samples_and_moments_follow_the_density(law):
    grid = np.arange(-80, 80, 0.001) + 0.0005
    mass = np.exp(law.logpdf(grid)) * 0.001
    mean = mass @ grid
    np.testing.assert_allclose([mass.sum(), mean, mass @ (grid - mean) ** 2], [1, *law.moments()], atol=1e-4)
    draws = law.sample(5000, seed=1)
    assert stats.kstest(draws, lambda x: np.interp(x, grid + 0.0005, mass.cumsum())).pvalue > 0.01
    np.testing.assert_array_equal(law.sample(5000, seed=1), draws)


@pytest.mark.parametrize(
    ("lower", "upper", "mean", "variance"),
    [(1e6, np.inf, 1e6 + 1e-6, 1e-12), (-np.inf, np.inf, 0, 1), (0, 1e-9, 5e-10, 1e-18 / 12)],
)
def test_truncation_reaches_its_exponential_normal_and_uniform_limits(lower, upper, mean, variance):
    result = truncated_normal(lower, upper)
    assert result[0] == pytest.approx(mean, rel=1e-14, abs=1e-15)
    assert result[1] == pytest.approx(variance, rel=1e-9, abs=0)


def test_huber_is_scipys_loss():
    values, law = np.linspace(-9, 9, 19), mhe.Huber(4.0, 1.5)
    np.testing.assert_allclose(
        law.logpdf(0.0) - law.logpdf(values), special.huber(1.5, values / 2), atol=1e-12
    )


@pytest.mark.parametrize("law", [mhe.Huber(4.0, 1.5), mhe.StudentT(4.0, 3)], ids=repr)
def test_a_weight_is_the_slope_of_the_loss_over_the_residual(law):
    values = np.array([-20.0, -1.0, 0.5, 7.0])
    slope = (law.logpdf(values - 1e-6) - law.logpdf(values + 1e-6)) / 2e-6
    np.testing.assert_allclose(law.weight(values), slope / values * 4.0, rtol=1e-6)


def test_laws_of_several_channels():
    rows = np.random.default_rng(0).normal(size=(9, 2))
    normal = stats.multivariate_normal
    cases = [
        (mhe.Gaussian(COV, [1, -1]), normal([1, -1], COV).pdf(rows)),
        (
            mhe.Gaussian([4.0, 1.0], bounds=([0, None], None)),
            stats.halfnorm.pdf(rows[:, 0], 0, 2) * stats.norm.pdf(rows[:, 1]),
        ),
        (PAIR, 0.3 * normal([-4, 1], COV).pdf(rows) + 0.7 * normal([3, -1], 0.5).pdf(rows)),
    ]
    for law, density in cases:
        np.testing.assert_allclose(np.exp(law.logpdf(rows)), density, rtol=1e-10)
        draws, (mean, cov) = law.sample(50_000, seed=0), law.moments()
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.04)
        np.testing.assert_allclose(np.cov(draws.T), cov, rtol=0.03, atol=0.02)


def test_the_published_mixture_of_a_half_normal():
    law = mhe.GaussianMixture([0.21, 0.44, 0.35], [0.18, 0.66, 1.37], [0.01, 0.08, 0.36])
    np.testing.assert_allclose(law.moments(), [0.8077, 0.3663], atol=1e-4)


def test_a_mixtures_density_is_finite_far_out():
    assert MIXTURE.logpdf(1e4) == pytest.approx(np.log(0.5) + stats.norm.logpdf(1e4, 0, 0.5))


def test_fit_finds_the_components_in_any_unit():
    unit = 1e-9
    fitted = mhe.GaussianMixture.fit(unit * MIXTURE.sample(600, seed=0))
    np.testing.assert_allclose(fitted.weights, MIXTURE.weights, atol=0.05)
    np.testing.assert_allclose(fitted.means / unit, MIXTURE.means, atol=0.1)
    np.testing.assert_allclose(fitted.covs / unit**2, MIXTURE.covs, rtol=0.3)


@pytest.mark.parametrize("components", [1, 2, 3])
def test_fit_keeps_the_samples_moments(components):
    draws = PAIR.sample(500, seed=0)
    fitted = mhe.GaussianMixture.fit(np.vstack([draws, [np.nan, 0]]), components)
    assert fitted.means.shape == (components, 2)
    np.testing.assert_allclose(fitted.moments()[0], draws.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(fitted.moments()[1], np.cov(draws.T, bias=True), rtol=1e-5)


def test_a_schedule_changes_readings_at_its_time_and_intervals_from_it():
    def step_at(t, size):
        return mhe.Schedule({t: mhe.Gaussian(0.0, size), 0: 0.0})

    run = mhe.Plant(WALK, x0=[0, 0], Q=step_at(2, 1.0), R={"a": step_at(1, 10.0), "b": 0.0}).simulate(5)
    assert run.y.T.tolist() == [[0, 10, 10, 11, 12], [0, 0, 0, 1, 2]]


def test_a_scalar_law_acts_on_each_channel_independently():
    y = mhe.Plant(WALK, x0=[0, 0], R=MIXTURE).simulate(500).y
    np.testing.assert_allclose(np.cov(y.T) / MIXTURE.moments()[1], np.eye(2), atol=0.15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mhe.GaussianMixture([0.5, 0.6], [0, 1], [1, 1]), "sums to 1"),
        (lambda: mhe.GaussianMixture([1.5, -0.5], [0, 1], [1, 1]), "not negative"),
        (lambda: mhe.GaussianMixture([0.5, 0.5], [0, 1], [1, 0]), "component 1 has a zero variance"),
        (lambda: mhe.GaussianMixture([0.5, 0.5], [0, 1, 2], [1, 1]), "one mean and one covariance"),
        (lambda: mhe.GaussianMixture([1.0], [[0, 0]], [np.ones((2, 2))]), "is singular"),
        (lambda: mhe.GaussianMixture([1.0], [np.nan], [1]), "must be finite"),
        (lambda: mhe.GaussianMixture.fit([1.0, 2.0, 3.0]), "3 samples are too few"),
        (lambda: mhe.GaussianMixture.fit(np.arange(20), 3), "too few to fit 3 components"),
        (lambda: mhe.GaussianMixture.fit(np.ones(50)), "all equal"),
        (lambda: mhe.Gaussian(-1.0), "negative variance"),
        (lambda: mhe.Gaussian([1, 1], mean=[0, 0, 0]), "same channels"),
        (lambda: mhe.Gaussian(1.0, bounds=(1, 0)), "lower bound below"),
        (lambda: mhe.Gaussian(COV, bounds=(0, None)), "cannot be correlated"),
        (lambda: mhe.Gaussian(0.0).logpdf(0.0), "no density"),
        (lambda: PAIR.logpdf([1.0]), "2 channels"),
        (lambda: mhe.Uniform(1, 1), "low below high"),
        (lambda: mhe.Huber(1.0, 0), "threshold must be a positive"),
        (lambda: mhe.StudentT(0, 4), "scale2 must be a positive"),
        (lambda: mhe.Schedule({}), "needs a dict"),
        (lambda: mhe.Schedule({np.nan: 1.0}), "must be finite"),
    ],
)
def test_bad_laws(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("R", "message"),
    [
        (mhe.Schedule({5: 1.0}), "schedule in R starts at t = 5"),
        ({"a": 1.0, "c": MIXTURE}, "R names 'c'"),
        ({"a": PAIR, "b": 1.0}, "Give a scalar law"),
        (mhe.Gaussian([1, 1, 1]), "law of 3 channels"),
        (mhe.StudentT(1.0, 2), "no finite variance"),
    ],
)
def test_noise_that_does_not_fit_the_estimator(R, message):
    with pytest.raises(ValueError, match=message):
        mhe.EKF(WALK, x0=[0, 0], P0=1, Q=1, R=R).step([0.0, 0.0])
