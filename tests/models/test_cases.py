"""What holds for every case, and the noise of the non-Gaussian scenarios."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plant_checks import noiseless, outputs

import mhe
import mhe_models
from mhe_models._noise import Gamma

NOMINAL = [partial(getattr(mhe_models, name)) for name in mhe_models.__all__ if name != "Case"]
NON_GAUSSIAN = [
    partial(mhe_models.gas_phase_reactor, "non-gaussian"),
    partial(mhe_models.gas_phase_reactor, "biased"),
    partial(mhe_models.williams_otto, "biased"),
    partial(mhe_models.williams_otto, "bounded"),
    partial(mhe_models.wastewater, "skewed"),
    partial(mhe_models.wastewater, "biased"),
    partial(mhe_models.wastewater, "bimodal"),
    partial(mhe_models.hips_reactor, skewed=True),
    partial(mhe_models.two_cstrs, noise_changes=(0.02, 0.04)),
    partial(mhe_models.cstrs_with_separator, "bimodal"),
]
OTHER_VARIANTS = [
    partial(mhe_models.batch_reactor, guess=(1, 0, 4)),
    partial(mhe_models.gas_phase_reactor, "bounded"),
    partial(mhe_models.wastewater, "sensor-bias", fault_size=-6),
    partial(mhe_models.leaking_tanks, "bias", leaks={"leak1": 0.01}, onset=4),
    partial(mhe_models.van_de_vusse, "ekf-variants", step_to=1200),
    partial(mhe_models.arc_furnace, "blowback", onset=20, flux="mismatched", charge_std=0.1),
]


def label(build):
    return "-".join([build.func.__name__, *build.args, *build.keywords])


@pytest.mark.parametrize("build", NOMINAL + NON_GAUSSIAN + OTHER_VARIANTS, ids=label)
def test_a_run_depends_on_its_seed_alone_even_in_another_process(build):
    case = replace(build(), length=10)
    first, other = case.simulate(1), case.simulate(2)
    again = pickle.loads(pickle.dumps(case)).simulate(1)
    assert np.isfinite(first.x).all()
    assert_array_equal(np.hstack([first.x, first.y, first.u]), np.hstack([again.x, again.y, again.u]))
    assert not np.array_equal(first.y, other.y, equal_nan=True)
    for names in ("states", "inputs", "outputs"):
        assert getattr(case.model, names) == getattr(case.plant.model, names)


@pytest.mark.parametrize("build", NOMINAL, ids=label)
def test_mhe_on_default_settings_converges_at_every_step(build):
    case = build()
    slow = {"tubular_reactor": 5, "rao_example": 20}
    run = replace(case, length=slow.get(label(build), min(case.length, 60))).simulate()
    result = case.estimator(mhe.MHE).run(run.y, run.u)
    assert result.ok.all()
    # Where the tuning is true to the plant, the errors are those that the estimator announces. The
    # tube's guess is low in every cell at once, which its diagonal P0 does not allow for.
    if not case.noise and label(build) != "tubular_reactor":
        assert (np.abs(result.x - run.x)[-1] <= 5 * result.std[-1] + 1e-9 * np.abs(run.x[-1])).all()


def test_mhe_follows_the_furnace_as_the_charge_stops_and_a_tap_opens():
    case = mhe_models.arc_furnace()
    run = replace(
        case, length=90, inputs=np.repeat([[410, 0, 0], [0, 400, 0], [410, 0, 100]], 30, 0)
    ).simulate()
    result = case.estimator(mhe.MHE).run(run.y, run.u)
    assert result.ok.all()
    assert np.abs(result["T_B"] - run["T_B"])[30:].max() < 5  # half of its sensor's noise


@pytest.mark.parametrize("build", NON_GAUSSIAN, ids=label)
def test_the_noise_offered_to_estimators_has_the_moments_of_the_plants(build):
    case = build()
    informed = mhe.Plant(case.model, x0=case.plant.x0, **case.noise)
    for name in case.noise:
        for t in (0.0, 0.03, 0.05):
            offered, true = (getattr(plant, f"_{name}").at(t).moments for plant in (informed, case.plant))
            assert true[0].any()
            assert_allclose(offered[0], true[0], rtol=1e-9)
            assert_allclose(offered[1], true[1], rtol=1e-9)


def test_the_biased_gas_reactor_has_the_published_moments_per_unit_time():
    case = mhe_models.gas_phase_reactor("biased")
    means, variances = np.array([law.moments() for law in case.noise["Q"]]).T
    assert_allclose(means / 0.1, [1.12e-3, 2.03e-2], rtol=1e-3)
    assert_allclose(variances / 0.1**2, [5.65e-5, 9.44e-4], rtol=1e-3)


def test_gamma_draws_and_density_agree_with_its_moments():
    law, grid = Gamma(3.0, 0.5), np.linspace(1e-9, 20, 4001)
    draws = law.sample(40_000, seed=0)
    assert_allclose([draws.mean(), draws.var()], law.moments(), rtol=0.03)
    assert (grid * np.exp(law.logpdf(grid))).sum() * 0.005 == pytest.approx(law.moments()[0], rel=1e-4)


@pytest.mark.parametrize(("scenario", "mean", "std"), [("sensor-noise", 0, 37**0.5), ("sensor-bias", 6, 1)])
def test_the_wastewater_sensors_fail_from_hour_50_to_100(scenario, mean, std):
    case = mhe_models.wastewater(scenario)
    run = case.simulate()
    errors = (run.y - [outputs(case.model, x, run.u[0]) for x in run.x]) / np.sqrt(case.tuning["R"])
    faulty = (run.t >= 50) & (run.t < 100)
    assert_allclose([errors[faulty].mean(), errors[faulty].std()], [mean, std], atol=0.25 * std)
    assert_allclose([errors[~faulty].mean(), errors[~faulty].std()], [0, 1], atol=0.15)


def test_the_yeast_laboratory_reports_every_half_hour():
    seen = np.isfinite(noiseless(mhe_models.yeast_fedbatch(), 61).y)
    assert seen[:, 0].all()
    assert [np.flatnonzero(column).tolist() for column in seen.T[1:]] == [[0, 30, 60]] * 2


def test_a_run_leaves_a_controller_with_memory_as_it_was():
    case = replace(mhe_models.drifting_cstr(onset=0), length=20)
    before = pickle.dumps(case.inputs)
    case.simulate()
    assert pickle.dumps(case.inputs) == before


def test_options_override_a_partial_which_overrides_the_tuning():
    case = mhe_models.batch_reactor()
    kind = partial(lambda model, **settings: settings, Q=1.0, R=2.0)
    assert case.estimator(kind, R=3.0) == {**case.tuning, "Q": 1.0, "R": 3.0}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (partial(mhe_models.wastewater, "fault"), "scenario must be one of 'gaussian'"),
        (partial(mhe_models.arc_furnace, "leak"), "fault must be one of 'cooling'"),
        (partial(mhe_models.tubular_reactor, 7), "size must be even"),
        (partial(mhe_models.leaking_tanks, leaks={"leak5": 0.01}), "leaks names 'leak5'"),
        (partial(mhe_models.phosphorus_furnace, [0.2]), "fault has 1 entry"),
        (partial(mhe_models.two_cstrs, noise_changes=(0.7, 0.3)), "two rising times"),
        (partial(mhe_models.yeast_fedbatch, measured=["cP"]), "measured must be one of 'CO2'"),
    ],
)
def test_a_wrong_option_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
