import matplotlib.pyplot as plt
import numpy as np
import pytest

import mhe
import mhe_models
from mhe.diagnosis import GLRDetector


@pytest.fixture(scope="module")
def furnace():
    return mhe_models.phosphorus_furnace(None)


def test_the_false_alarm_rate_is_a_little_under_its_setting(furnace):
    record = furnace.plant.simulate(10_000, seed=0)
    estimator = furnace.estimator(mhe.EKF)
    detector = GLRDetector(estimator, [furnace.model.inputs], false_alarm=0.02)
    assert 0.4 * 0.02 < detector.run(estimator.run(record.y, record.u)).alarm.mean() < 1.1 * 0.02


@pytest.mark.parametrize(("size", "delay", "slack", "share"), [(0.2, 0, 0, 0.99), (0.05, 3, 1, 0.88)])
def test_delays_and_onsets_on_the_phosphorus_furnace(furnace, size, delay, slack, share):
    plant = mhe.Plant(
        furnace.model,
        x0=np.zeros(7),
        Q=furnace.tuning["Q"],
        R=furnace.tuning["R"],
        faults=[mhe.Fault("bias", "feed1", size, start=29)],
    )
    estimator = furnace.estimator(mhe.EKF)
    detector, found = GLRDetector(estimator, [furnace.model.inputs]), []
    for seed in range(50):
        record = plant.simulate(45, seed=seed)
        estimator.reset()
        detector.reset()
        found.append(detector.run(estimator.run(record.y, record.u))[30:].first)
    assert found[0].threshold == pytest.approx(35.26, abs=0.01)
    assert np.median([alarm.t - 30 for alarm in found]) == pytest.approx(delay, abs=slack)
    spread = 3 * np.sqrt(share * (1 - share) / 50)
    assert np.mean([abs(alarm.onset - 29) <= slack for alarm in found]) > share - spread


@pytest.mark.parametrize("name", ["y2", "u1"])
def test_the_statistic_is_the_filters_own_likelihood_ratio(name):
    """The filter's log-likelihood is quadratic in the size of a known fault, so three runs give its peak."""
    model = mhe.Model.linear([[0.9, 0.2], [0.0, 0.7]], [[0.0], [1.0]])
    tuning = {"x0": [0, 0], "P0": 1.0, "Q": 0.01, "R": 0.1}
    fault = mhe.Fault("bias", name, 2.0, start=20)
    record = mhe.Plant(model, x0=[0, 0], Q=0.01, R=0.1, faults=[fault]).simulate(27)
    record.y[23, 0] = np.nan

    def cost(size):
        step = size * (record.t >= 20)[:, None]
        y, u = (record.y - step * [0, 1], record.u) if name == "y2" else (record.y, record.u + step)
        return np.nansum(mhe.check_consistency(mhe.EKF(model, **tuning).run(y, u)).nis)

    a, b, _ = np.polyfit([0, 1, 2], [cost(0), cost(1), cost(2)], 2)
    estimator = mhe.EKF(model, **tuning)
    # The window just reaches the first sample that shows the fault.
    window = 7 if name == "y2" else 6
    last = GLRDetector(estimator, window=window).run(estimator.run(record.y, record.u))[-1]
    assert (last.fault, last.onset) == (name, 20)
    assert (last.statistic, last.size[name], last.size_std[name]) == pytest.approx(
        (b * b / 4 / a, -b / 2 / a, a**-0.5)
    )


def test_a_leak_is_found_from_mhe_online_and_in_batch():
    case = mhe_models.leaking_tanks(leaks={"leak2": 0.03}, onset=100.0)
    record = case.plant.simulate(90, case.inputs)
    kept = np.arange(90) % 7 != 3
    estimator = case.estimator(mhe.MHE, horizon=5)
    detector = GLRDetector(estimator, ["leak1", "leak2", "leak3", "leak4"], window=20)
    result = estimator.run(record.y[kept], record.u[kept], t=record.t[kept])
    batch = detector.run(result)
    alarm = batch.first
    assert alarm.fault == "leak2" and 100 < alarm.t < 130 and abs(alarm.onset - 100) <= 6
    assert abs(alarm.size["leak2"] - 0.03) < 3 * alarm.size_std["leak2"]
    plt.close(batch.plot())

    with pytest.raises(ValueError, match="Call reset"):
        detector.run(result)
    detector.reset()
    np.testing.assert_allclose(
        [detector.step(result[k]).statistic for k in range(len(result))], batch.statistic, rtol=1e-6
    )
    with pytest.raises(ValueError, match="faults names 'leak5'"):
        GLRDetector(estimator, ["leak5"])


def test_imm_follows_the_furnace_through_its_faults():
    case = mhe_models.phosphorus_furnace()
    record = case.simulate()
    wide = case.tuning["Q"] + 0.25 * np.array([1.0, 0.28] * 3 + [0.0042]) ** 2
    imm = case.estimator(mhe.IMM, modes={"normal": {}, "fault": {"Q": wide}}, probabilities=[0.99, 0.01])
    results = [estimator.run(record.y, record.u) for estimator in (imm, case.estimator(mhe.EKF))]
    during = ((record.t > 100) & (record.t <= 200)) | ((record.t > 400) & (record.t <= 500))
    errors = [np.sqrt(np.mean((each["length1"] - record["length1"])[during] ** 2)) for each in results]
    assert errors == pytest.approx([0.020, 0.317], rel=0.15)
    assert ((results[0].weights["fault"] > 0.5) == during).mean() > 0.99


def test_of_faults_that_fit_equally_the_first_listed_is_named():
    model = mhe.Model.linear(0.9, 0.3)
    for seed in range(10):
        y = mhe.Plant(model, x0=0, Q=1e-3, R=0.01).simulate(30, seed=seed).y
        y[-1] += 3
        estimator = mhe.KF(model, x0=0, P0=1, Q=1e-3, R=0.01)
        result = estimator.run(y)
        for faults in (["y1", "u1"], ["u1", "y1"]):
            assert GLRDetector(estimator, faults, window=1).run(result).fault[-1] == faults[0]
