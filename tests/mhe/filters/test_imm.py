import copy

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from kalman_reference import LINEAR, TUNING, A, B, C, D, record

import mhe

TRANSITION = np.array([[0.9, 0.07, 0.03], [0.2, 0.7, 0.1], [0.05, 0.15, 0.8]])
SLOW = mhe.Model.linear(0.5 * A, B, C, D)
MODES = {"usual": {}, "slow": {"model": SLOW, "Q": 0.5}, "noisy": {"R": 2.0}}


def test_it_matches_filterpy():
    y, u = record(40, gaps=False)
    filters = [KalmanFilter(2, 2, 1) for _ in MODES]
    for member in filters:
        member.x, member.P, member.Q, member.R = (TUNING[name].copy() for name in ("x0", "P0", "Q", "R"))
        member.F, member.B, member.H = A, B, C
    filters[1].F, filters[1].Q, filters[2].R = 0.5 * A, 0.5 * np.eye(2), 2 * np.eye(2)
    before = np.array([0.6, 0.3, 0.1])  # FilterPy's probabilities are one transition earlier
    theirs = IMMEstimator(filters, before, TRANSITION)
    ours = mhe.IMM(LINEAR, **TUNING, modes=MODES, transition=TRANSITION, probabilities=before @ TRANSITION)
    for k in range(len(y)):
        if k:
            theirs.predict(u[k - 1])
        theirs.update(y[k] - D @ u[k])
        estimate = ours.step(y[k], u[k])
        np.testing.assert_allclose(estimate.x, theirs.x, rtol=0, atol=1e-10)
        np.testing.assert_allclose(estimate.P, theirs.P, rtol=0, atol=1e-10)
        np.testing.assert_allclose([estimate.weights[name] for name in MODES], theirs.mu, rtol=0, atol=1e-10)


def test_the_default_modes_find_a_disturbance():
    y, u = record(60, Q=mhe.Schedule({0: TUNING["Q"], 20: 100 * TUNING["Q"], 40: TUNING["Q"]}))
    disturbed = mhe.IMM(LINEAR, **TUNING).run(y, u).to_frame()["disturbed_weight"]
    assert disturbed[23:40].mean() > 0.9 and disturbed[10:20].mean() < 0.1 and disturbed[45:].mean() < 0.1


def test_without_readings_the_probabilities_follow_the_chain():
    options = {"modes": MODES, "transition": TRANSITION, "probabilities": {"slow": 1.0}}
    result = mhe.IMM(LINEAR, **TUNING, **options).run(np.full((2, 2), np.nan), t=[0, 5])
    np.testing.assert_allclose(list(result[1].weights.values()), np.linalg.matrix_power(TRANSITION, 5)[1])


def test_half_a_sample_time_has_half_the_switches():
    walk = mhe.Model.linear(np.zeros((2, 2)), continuous=True, dt=2.0)
    result = mhe.IMM(walk, **TUNING, transition=0.9, probabilities=[1, 0]).run([[np.nan] * 2] * 2, t=[0, 1])
    assert result.weights["disturbed"][1] == pytest.approx(0.05)


def test_a_static_bank_recovers_from_a_spike():
    y, u = record(150, gaps=False)
    y[5] = 1e4
    result = mhe.IMM(LINEAR, **TUNING, modes=[{}, {"R": 1e4}], transition=1.0).run(y, u)
    assert result.weights["mode1"][5] < 1e-100 and result.weights["mode1"][-1] > 0.99


def test_a_mode_that_blows_up_is_left_out():
    y, u = record()
    modes = {"usual": {}, "wild": {"model": mhe.Model.linear(1e200 * A, B, C, D)}}
    result = mhe.IMM(LINEAR, **TUNING, modes=modes).run(y, u)
    np.testing.assert_allclose(result.x, mhe.KF(LINEAR, **TUNING).run(y, u).x, atol=1e-10)
    assert "mode 'wild'" in result.reason[1] and not result.weights["wild"][1:].any()


def test_modes_with_their_own_models_continue_exactly(tmp_path):
    y, u = record()
    first, second = (mhe.IMM(LINEAR, **TUNING, modes=MODES) for _ in range(2))
    first.run(y[:10], u[:10])
    first.save(tmp_path / "state.npz")
    twins = (first, copy.deepcopy(first), second.restore(tmp_path / "state.npz"))
    expected, *others = (twin.run(y[10:], u[10:]).x for twin in twins)
    np.testing.assert_array_equal(others, [expected] * 2)
    with pytest.raises(ValueError, match="saved with modes"):
        mhe.IMM(LINEAR, **TUNING).restore(tmp_path / "state.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition": [[0.9, 0.1], [0.3, 0.6]]}, "transition from mode 'disturbed' must sum to 1"),
        ({"transition": [[1.1, -0.1], [0.4, 0.6]]}, "no negative entry"),
        ({"transition": np.eye(3)}, "there are 2 modes"),
        ({"transition": 1.5}, "probability of staying"),
        ({"probabilities": [0.5, 0.6]}, "probabilities must sum to 1"),
        ({"probabilities": [1.0]}, "there are 2 modes"),
        ({"probabilities": {"fault": 1.0}}, "names 'fault'"),
        ({"modes": []}, "at least one mode"),
        ({"modes": [{"q": 1.0}]}, "among 'model', 'Q' and 'R'"),
        ({"modes": {"bad": {"R": [1, 2, 3]}}}, r"modes\['bad'\]\['R'\] has 3 entries"),
        ({"modes": [{"model": mhe.Model.linear(A, B, C, dt=2.0)}]}, "has dt = 2.0"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        mhe.IMM(LINEAR, **TUNING, **options)


def test_a_modes_schedule_must_cover_the_start():
    estimator = mhe.IMM(LINEAR, **TUNING, modes=[{}, {"Q": mhe.Schedule({3: 1.0})}])
    with pytest.raises(ValueError, match="starts at t = 3"):
        estimator.step([0.0, 0.0])
    assert estimator.t is None
