import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reactor import lag
from scipy.linalg import expm

import mhe
from mhe import Fault


def test_a_continuous_plant_follows_the_matrix_exponential():
    A, B = np.array([[-1000.0, 1.0], [0.5, -1.0]]), np.array([[1.0], [2.0]])
    model = mhe.Model.linear(A, B, continuous=True, dt=0.3, integrator="backward-euler")
    u = np.sin(np.arange(8.0))
    record = mhe.Plant(model, x0=[1, 2]).simulate(u=u)
    exact = expm(np.block([[A, B], [np.zeros((1, 3))]]) * 0.3)[:2]
    assert_allclose(record.x[1:], np.column_stack([record.x, u])[:-1] @ exact.T, atol=1e-8)
    assert_allclose(record.t, 0.3 * np.arange(8))


def test_an_input_enters_its_own_sample_and_the_interval_after():
    model = mhe.Model.linear([[0.0]], [[1.0]], [[1.0]], [[10.0]])
    record = mhe.Plant(model, x0=[0]).simulate(u=[1, 2, 3])
    assert_array_equal(record.x[:, 0], [0, 1, 2])
    assert_array_equal(record.y[:, 0], [10, 21, 32])


def test_algebraic_variables_are_consistent():
    model = mhe.Model(
        states=["x"],
        algebraics=["z"],
        ode=lambda x, u, p: [-x.z],
        algebraic=lambda x, u, p: [x.z - x.x**2],
        outputs=["z"],
        dt=0.5,
    )
    record = mhe.Plant(model, x0=[1]).simulate(6)
    assert_allclose(record["z"], (1 + record.t) ** -2, rtol=1e-7)


def test_the_noise_has_its_variances_and_follows_a_schedule():
    plant = mhe.Plant(lag(), x0=[0], Q=4.0, R=mhe.Schedule({0: 1.0, 2000: mhe.Uniform(5, 6)}))
    record = plant.simulate(4000)
    x, v = record["x"], record["y"] - record["x"]
    assert np.var(x[1:] - 0.5 * x[:-1]) == pytest.approx(4, rel=0.1)
    assert np.var(v[:2000]) == pytest.approx(1, rel=0.1)
    assert v[2000:].min() >= 5 and v[2000:].max() <= 6


def test_states_are_clipped_to_their_bounds():
    record = mhe.Plant(lag(bounds={"x": (0, 1)}), x0=[0], Q=1.0).simulate(100)
    assert (record.x.min(), record.x.max()) == (0, 1)


def test_the_noise_depends_on_the_seed_alone():
    plant = mhe.Plant(lag(), x0=[0], Q=mhe.Gaussian(1.0, bounds=(0, None)), R=1.0, seed=3)
    quiet, driven = plant.simulate(200), plant.simulate(200, lambda t, x: -0.4 * x)
    assert_allclose(driven.y - driven.x, quiet.y - quiet.x, atol=1e-12)
    assert_allclose(driven.x[1:] - 0.1 * driven.x[:-1], quiet.x[1:] - 0.5 * quiet.x[:-1], atol=1e-12)
    assert_array_equal(plant.simulate(20).y, quiet.y[:20])
    assert not np.allclose(plant.simulate(200, seed=4).y, quiet.y)
    sequence = np.random.SeedSequence(1)
    assert_array_equal(plant.simulate(5, seed=sequence).y, plant.simulate(5, seed=sequence).y)


def test_stepping_by_hand_gives_the_simulation_even_across_a_pickle():
    faults = [Fault("noise", "y", 9.0, start=3), Fault("drift", "u", 0.1, start=2), Fault("step", "a", 0.9)]
    plant = mhe.Plant(lag(), x0=[1], Q=1.0, R=1.0, faults=faults)
    expected = plant.simulate(8, [1.0], seed=5)
    plant.reset(5)
    for y in expected.y:
        assert_array_equal(plant.measure([1.0]), y)
        plant.advance()
        plant = pickle.loads(pickle.dumps(plant))


@pytest.mark.parametrize(
    ("fault", "x", "error"),
    [
        (Fault("bias", "y", 3, start=1, end=3), [2, 2, 2, 2, 2], [0, 3, 3, 0, 0]),
        (Fault("drift", "y", 0.5, start=2), [2, 2, 2, 2, 2], [0, 0, 0, 0.5, 1]),
        (Fault("dropout", "y", start=3, end=4), [2, 2, 2, 2, 2], [0, 0, 0, np.nan, 0]),
        (Fault("bias", "u", 1, start=2), [2, 2, 2, 3, 3.5], 0),
        (Fault("step", "a", 0, start=1, end=3), [2, 2, 1, 1, 1.5], 0),
        (Fault("drift", "a", 0.5, start=2), [2, 2, 2, 2, 3], 0),
    ],
)
def test_each_fault_acts_from_its_start_to_its_end(fault, x, error):
    record = mhe.Plant(lag(), x0=[2], faults=[fault]).simulate(5, [1.0])
    assert_allclose(record["x"], x)
    assert_allclose(record["y"] - record["x"], error)
    assert_array_equal(record["u"], 1)


def test_a_fault_starts_on_time_whatever_the_rounding():
    assert 3 * 0.3 < 0.9
    record = mhe.Plant(lag(dt=0.3), x0=[0], faults=Fault("bias", "y", 1, start=0.9)).simulate(5)
    assert_array_equal(record["y"], [0, 0, 0, 1, 1])


def test_a_burst_adds_its_variance_and_leaves_the_other_noise_alone():
    plant = mhe.Plant(lag(), x0=[0], Q=1.0, R=1.0)
    burst = plant.replace(faults=[Fault("noise", "y", 25, start=100, end=2100)])
    added = burst.simulate(2200)["y"] - plant.simulate(2200)["y"]
    assert not added[:100].any() and not added[2100:].any()
    assert np.var(added[100:2100]) == pytest.approx(25, rel=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fault("leak", "y", 1), "must be one of"),
        (lambda: Fault("bias", "y"), "needs a finite number"),
        (lambda: Fault("dropout", "y", 5), "no size"),
        (lambda: Fault("noise", "y", -1), "variance"),
        (lambda: Fault("bias", "y", 1, start=5, end=2), "later end"),
        (lambda: Fault("bias", "x", 1), r"names 'x'.*\(y, u, a\)"),
        (lambda: Fault("dropout", "u"), "1 output"),
        (lambda: "bias", "list of mhe.Fault"),
    ],
)
def test_bad_faults_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mhe.Plant(lag(), x0=[0], faults=[make()])


def test_a_plant_that_blows_up_says_where():
    model = mhe.Model(states=["x"], ode=lambda x, u, p: [x.x**2], outputs=["x"], dt=0.4)
    with pytest.raises(ArithmeticError, match=r"after t = 0\.8"):
        mhe.Plant(model, x0=[1]).simulate(5)
