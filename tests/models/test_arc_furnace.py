import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plant_checks import eigenvalues, noiseless, outputs, rates

import mhe
from mhe_models import arc_furnace

CHARGING = [410.0, 0.0, 0.0]
AFTER_10_S = [891163, 552773, 1045.49, 1035.27, 771350, 559082, 1.08071, 1378.67, 647.351, 1.11291e7]
AFTER_10_S += [1903.03, 6.60438e6, 1755.08, 1182.18, 630.106, 1008.69, 311.418]


@pytest.fixture(scope="module")
def case():
    return arc_furnace()


def test_the_17_published_eigenvalues(case):
    found = eigenvalues(case.model, case.plant.x0, CHARGING)
    assert_allclose(found.imag, 0, atol=1e-12)
    assert_allclose(found[15:], 0, atol=1e-12)
    # The thesis prints the middle ones with more digits as time constants.
    published = [-286.32, *(-1 / np.array([1.59, 4.14, 4.81, 73.76, 337.77, 724.26, 854.64]))]
    published += [-5.84e-4, -3.67e-4, -2.51e-4, -2.16e-4, -1.63e-4, -4.88e-5, -3.99e-6]
    assert_allclose(found[:15].real, published, rtol=2.5e-3)


def test_rates_outputs_and_one_step_from_the_initial_state(case):
    expected = [177.334, -79.5653, 1.04728, -0.0711318, -0.996322, -20.1751, 7.87671e-4, -0.0332579, 9.30127]
    expected += [192.662, 2.83382e-3, 139.692, 8.01508e-3, -1.15721, -9.42678, -1.70153, 0.110553]
    assert_allclose(rates(case.model, case.plant.x0, CHARGING), expected, rtol=1e-5)
    seen = [1036, 0.902204, 1903, 0.403516, 1755, 4.6866, 101323.07, 1023.8, 311]
    assert_allclose(outputs(case.model, case.plant.x0, CHARGING), seen, rtol=1e-6)
    assert_allclose(noiseless(case, 2).x[1], AFTER_10_S, rtol=1e-5)


def test_a_day_of_operation_cycles_the_charge_and_the_taps(case):
    # The inputs switch at most once in thousands of samples, so a coarse plant shows the cycle.
    plant = mhe.Plant(case.plant.model._replaced(dt=100.0), x0=case.plant.x0)
    run = plant.simulate(864, pickle.loads(pickle.dumps(case.inputs)))
    switches = {name: run.t[1:][np.diff(run[name]) != 0] for name in run.model.inputs}
    assert switches["F_c"].tolist() == [20500, 24500, 45000, 49000, 69500, 73500]
    assert_allclose(switches["F_tS"], [9820, 61840, 77980], atol=500)
    assert_allclose(switches["F_tM"], [22080, 72220], atol=500)
    assert run["P_G"].max() < 101325 - 1.5


def test_the_taps_hold_between_their_limits_and_close_at_a_new_start(case):
    operation, usual = arc_furnace().inputs, case.plant.x0
    assert operation(10.0, 1.3 * usual) == [410, 400, 100]
    assert operation(20.0, usual) == [410, 400, 100]
    assert operation(0.0, usual) == CHARGING


@pytest.mark.parametrize(
    ("fault", "change"),
    [
        ("cooling", {"F_W": 1900}),
        ("extraction", {"P_ext": 101316}),
        ("composition", {"z_S": 0.21}),
        ("blowback", {"h_SC": 0.248, "k_PBR": 0.7e-8}),
    ],
)
def test_a_fault_is_a_step_in_the_plant_after_one_day(fault, change):
    case = arc_furnace(fault)
    x = case.plant.x0
    for t, model in ((86399, case.model), (86401, case.model.with_parameters(change))):
        assert_allclose(rates(case.plant.model, x, CHARGING, t), rates(model, x, CHARGING), rtol=1e-5)
    assert case.length == 12960


def test_the_initial_state_is_that_of_a_ruptured_bed():
    channel, listed = arc_furnace(flux="channel"), arc_furnace(flux="mismatched")
    x, bed = listed.plant.x0, listed.model.states.index("N_R")
    ruptured = [(channel.model, 0), (channel.plant.model, 0), (listed.plant.model, 10)]
    intact = [(listed.model, 10), (listed.plant.model, 0)]
    assert_allclose([rates(model, x, CHARGING, t)[bed] for model, t in ruptured], 0.03, atol=0.005)
    assert_allclose([rates(model, x, CHARGING, t)[bed] for model, t in intact], 9.3, atol=0.005)


def test_the_frozen_model_misses_only_the_freeboard():
    case = arc_furnace(frozen_freeboard=True)
    step = mhe.Plant(case.model, x0=case.plant.x0).advance(CHARGING)
    error = np.abs(step / AFTER_10_S - 1)
    assert_allclose(error[13:15], [0.08, 0.12], atol=0.005)
    assert np.delete(error, [13, 14, 15]).max() < 3e-5
    assert_allclose(np.sqrt(case.tuning["Q"][13:16]), [10, 10, 0.1])


def test_mismatch_in_the_mixing_rate_and_the_charge():
    case = arc_furnace(mixing_factor=3, charge_std=0.1)
    assert case.model.parameters["k_V"] == pytest.approx(3 * case.plant.model.parameters["k_V"])
    x, plant = case.plant.x0, case.plant.model
    times = np.linspace(0, 1.5 * 86400, 100)
    charged = np.array([rates(plant, x, CHARGING, t)[0] - rates(plant, x, [0, 0, 0], t)[0] for t in times])
    ratio = charged / (0.9 * 410)
    assert ratio[0] == pytest.approx(1)
    assert ratio.std() == pytest.approx(0.1, rel=0.35)
    assert np.corrcoef(ratio[1:], ratio[:-1])[0, 1] == pytest.approx(0.8, abs=0.15)
