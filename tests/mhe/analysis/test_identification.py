import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mhe
import mhe_models


@pytest.fixture(scope="module")
def third_order():
    record = mhe_models.third_order_example().simulate()
    return record, mhe.identify(record.y, record.u, order=3)


def test_the_third_order_example_is_recovered(third_order):
    record, fit = third_order
    assert np.isnan(record.y).sum() == 2333 and set(record.u.ravel()) == {-1, 1}
    assert np.abs(fit.poles - (0.49754 + 0.49110j)).min() < 0.03
    assert fit.gain.item() == pytest.approx(1.42139, rel=0.05)
    assert fit.converged and (np.diff(fit.log_likelihood) >= 0).all()
    assert fit.log_likelihood[-1] > fit.log_likelihood[0] + 10


def test_the_model_is_ready_for_mhe(third_order):
    record, fit = third_order
    case = mhe_models.third_order_example()
    result = mhe.MHE(fit.model, horizon=5, **fit.tuning).run(record.y, record.u)
    best = case.estimator(mhe.EKF).run(record.y, record.u)
    assert mhe.check_consistency(result).ok
    assert np.nanmean(result.innovation[10:] ** 2) < 1.01 * np.nanmean(best.innovation[10:] ** 2)


def arx(count, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], count)
    return lfilter([0, 0.3], [1, -0.8], u) + lfilter([1], [1, -0.8], 0.1 * rng.standard_normal(count)), u


def test_units_offsets_feedthrough_and_absent_rows():
    y, u = arx(1500)
    noise = np.random.default_rng(1).standard_normal((2, 1500))
    log = pd.DataFrame({"t": 0.5 * np.arange(1500), "flow": 20 + 1e-3 * u})
    log["T"], log["p"] = 350 + y + 0.05 * noise[0], 1e5 * (y + 0.5 * u + 0.1 * noise[1])
    log.loc[1::2, "T"] = np.nan
    log = log[(log.flow.diff() != 0) | (log.index % 3 > 0)]
    fit = mhe.identify(log, outputs=["T", "p"], inputs=["flow"], dt=0.5, feedthrough=True)
    assert fit.poles == pytest.approx([0.8], abs=0.01)
    np.testing.assert_allclose(fit.gain.ravel(), [1.5e3, 2e8], rtol=0.05)
    np.testing.assert_allclose(fit.R.diagonal(), [0.05**2, 1e8], rtol=0.4)
    assert mhe.check_consistency(mhe.EKF(fit.model, **fit.tuning).run(log)).ok


def test_a_slow_plant_gets_its_order_and_enough_lags():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 60), 30)
    y = lfilter([0, 0.003], np.poly([0.98, 0.85]), u + 0.3 * rng.standard_normal(1800))
    y += np.where(rng.random(1800) < 0.5, np.nan, 0.02 * rng.standard_normal(1800))
    fit = mhe.identify(y, u, tolerance=2)
    assert fit.poles == pytest.approx([0.98, 0.85], abs=0.02)
    assert fit.gain.item() == pytest.approx(1.0, rel=0.1)


def test_records_that_cannot_give_a_model_are_named():
    y, u = arx(300)
    for record, inputs, message in [
        (y[:50], u[:50], "too short"),
        (np.c_[y, y * np.nan], u, "'y2' was never measured"),
        (y, 0 * u, "'u1' never moves"),
        (y, np.c_[u, 2 * u], "u1 and u2 move together"),
        (0 * y, u, "'y1' is constant"),
        (y, None, "needs inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            mhe.identify(record, inputs, order=1)
    with pytest.warns(UserWarning) as caught:
        mhe.identify(np.random.default_rng(5).standard_normal(300), u, order=1, max_iterations=1)
    assert "No effect of the inputs" in str(caught[0].message) and "levelled off" in str(caught[1].message)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_an_integrator_rests_at_its_own_input_and_not_at_the_mean(feedthrough):
    u = np.random.default_rng(0).choice([-1.0, 1.0], 1000, p=[0.45, 0.55])
    truth, noise = mhe.Model.linear(1.0, 0.3), {"Q": 0.001, "R": 0.01}
    y = mhe.Plant(truth, x0=0, **noise).simulate(u=u, seed=10).y
    likeliest = mhe.fit_noise(truth, y, u, x0=0, P0=1e-4, **noise)
    with pytest.warns(UserWarning, match="integrating process"):
        fit = mhe.identify(y, u, order=1, feedthrough=feedthrough)
    assert fit.poles[0] == pytest.approx(1.0, abs=1e-3)
    assert (fit.C**2 * fit.Q).item() == pytest.approx(likeliest.Q.item(), rel=0.1)
    assert (np.diff(fit.log_likelihood) >= 0).all()
    innovations = mhe.KF(fit.model, **fit.tuning).run(y, u).innovation[20:]
    assert innovations.var() == pytest.approx(0.0137, rel=0.15)  # from the Riccati equation
    assert abs(innovations.mean()) < 0.01


def test_a_drift_is_no_evidence_for_the_inputs():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 120), 5)
    y = np.cumsum(rng.normal(0.05, 0.01, 600)) + rng.normal(0, 0.05, 600)
    with pytest.warns(UserWarning, match="No effect of the inputs"):
        mhe.identify(y, u, order=1)


def test_a_drifting_reading_leaves_the_gain_open():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 50), 10)
    y = mhe.Plant(mhe.Model.linear(0.9, 0.2), x0=0, R=0.01).simulate(u=u).y[:, 0] + np.linspace(0, 5, 500)
    with pytest.warns(UserWarning) as caught:
        mhe.identify(y, u, order=2, max_iterations=30)
    assert "remove its trend" in str(caught[0].message)
