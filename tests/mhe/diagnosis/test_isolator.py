import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
import mhe_models
from mhe.diagnosis import Isolator


@pytest.fixture(scope="module")
def tanks():
    case = mhe_models.leaking_tanks("bias")
    noise = {key: case.tuning[key] for key in "QR"}
    return case, Isolator(case.model, case.plant.x0, [3, 3], **noise), case.plant.simulate(6000, case.inputs)


def test_a_bias_of_five_deviations_is_laid_on_the_right_sensor(tanks):
    case, isolator, record = tanks
    for k, name in enumerate(case.model.outputs):
        verdicts = []
        for y, u in zip(np.split(record.y.copy(), 60), np.split(record.u, 60), strict=True):
            y[50:, k] += 5 * 0.06
            isolator.reset()
            verdicts.append(isolator.run(y, u).verdict)
        assert np.mean(np.array(verdicts) == name) >= 0.95


def test_an_actuator_is_isolated_online_and_in_batch(tanks):
    _, isolator, record = tanks
    y, u = record.y[:200].copy(), record.u[:200] - (record.t[:200, None] >= 200) * [0, 0.3]
    y[50, 1] = np.nan
    isolator.reset()
    batch = isolator.run(y, u)
    assert batch.verdict == "u2" and np.isnan(batch.statistic[50 : 51 + isolator.window]).all()
    isolator.reset()
    np.testing.assert_allclose(
        [isolator.step(*row).statistic for row in zip(y, u, strict=True)], batch.statistic
    )
    plt.close(batch.plot())


@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_the_false_alarm_rate_is_as_set(tanks, memory):
    case, _, record = tanks
    noise = {key: case.tuning[key] for key in "QR"}
    isolator = Isolator(case.model, case.plant.x0, [3, 3], **noise, memory=memory, false_alarm=0.05)
    assert 0.05 / 1.5 < isolator.run(record.to_frame().drop(index=range(100, 400))).alarm.mean() < 0.05 * 1.5


def test_a_start_or_a_gap_raises_no_extra_alarms(tanks):
    case, _, record = tanks
    noise = {key: case.tuning[key] for key in "QR"}
    isolator = Isolator(case.model, case.plant.x0, [3, 3], **noise, window=4, memory=0.98, false_alarm=0.05)
    y = record.y.copy()
    y[::40] = np.nan
    assert isolator.run(y, record.u).alarm.mean() < 0.05 * 1.5


def test_a_flow_network_needs_no_dynamics():
    C = np.vstack([np.eye(4), [[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1]]])
    rng = np.random.default_rng(0)
    y = 100 * rng.random((20_000, 4)) @ C.T + rng.standard_normal((20_000, 8))
    isolator = Isolator(mhe.Model.linear(np.eye(4), C=C), Q=0, R=1, window=0, memory=0)
    report = isolator.run(y + 5 * np.eye(8)[0])
    assert report.alarm.mean() == pytest.approx(0.66, abs=0.02)  # The noncentral chi-square law gives 66%.
    assert report.verdict == "y1"


def test_what_cannot_be_isolated_is_named(tanks):
    case, isolator, record = tanks
    with pytest.raises(ValueError, match="Give the operating point"):
        Isolator(case.model, Q=1e-4, R=1e-2)
    with pytest.raises(ValueError, match="could explain any residual"):
        Isolator(mhe.Model.linear(0.9), Q=1, R=1)
    with pytest.warns(UserWarning, match="cannot be told apart: u1 and u2"):
        Isolator(mhe.Model.linear(0.9, [[1, 2]], [[1], [1], [1]]), Q=1, R=1)
    isolator.reset()
    with pytest.warns(UserWarning, match="y3 has gaps"):
        assert isolator.run(record.y[:99] * [1, 1, np.nan], record.u[:99]).verdict is None


def test_false_alarms_give_no_verdict_and_a_wild_reading_is_soon_forgotten(tanks):
    _, isolator, record = tanks
    isolator.reset()
    sound = isolator.run(record.y, record.u)
    assert sound.alarm.any() and sound.verdict is None
    y = record.y[:600].copy()
    y[100, 1] = 1e30
    isolator.reset()
    wild = isolator.run(y, record.u[:600])
    assert wild.verdict == isolator.model.outputs[1]
    assert_allclose(wild.statistic[350:], sound.statistic[350:600], rtol=1e-3)
