import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import mhe
from mhe.diagnosis import PCAMonitor, roc

MIXING = np.random.default_rng(0).standard_normal((3, 8))


def rows(count, seed, signal=1.0):
    rng = np.random.default_rng(seed)
    data = signal * rng.standard_normal((count, 3)) @ MIXING + 0.2 * rng.standard_normal((count, 8))
    return (data + 50) * 10.0 ** np.arange(-4, 4)


@pytest.mark.parametrize(("signal", "limits"), [(1.0, "normal"), (0.0, "normal"), (1.0, "empirical")])
def test_false_alarm_rates_are_as_set(signal, limits):
    monitor = PCAMonitor(rows(3000, 1, signal), components=3, false_alarm=0.01, limits=limits)
    report = monitor.run(rows(40_000, 2, signal))
    for alarm in (report.t2_alarm, report.spe_alarm):
        assert 0.01 / 1.5 < alarm.mean() < 0.01 * 1.5


def test_short_training_does_not_inflate_the_mean_rate():
    fresh = rows(5000, 99, 0.0)
    rates = [PCAMonitor(rows(200, seed, 0.0), components=4).run(fresh).spe_alarm.mean() for seed in range(15)]
    assert 0.01 / 1.5 < np.mean(rates) < 0.01 * 1.5


def test_all_components_give_the_mahalanobis_distance():
    training, data = rows(500, 1), rows(20, 2)
    z = (data - training.mean(axis=0)) / training.std(axis=0, ddof=1)
    report = PCAMonitor(training, components=8).run(data)
    np.testing.assert_allclose(report.t2, (z @ np.linalg.inv(np.corrcoef(training.T)) * z).sum(axis=1))
    assert not report.spe_alarm.any()


def test_a_bias_shows_in_its_column_online_and_in_batch():
    names = list("abcdefgh")
    monitor = PCAMonitor(pd.DataFrame(rows(1000, 1), columns=names), components=3)
    data = pd.DataFrame(rows(100, 2), columns=names).assign(t=np.arange(100) / 2)
    data["e"] += 3.0
    data.loc[5, "b"] = data.loc[6, names] = np.nan
    report = monitor.run(data)
    assert report.spe_alarm[7:].all() and np.isnan(report.spe[6]) and report.t[-1] == 49.5
    assert np.nanmean(report.spe_contributions, axis=0).argmax() == 4
    for k in (4, 5):
        assert monitor.step(data.iloc[k].dropna()).spe == pytest.approx(report.spe[k])
    for figure in (report.plot(), report.plot_contributions()):
        plt.close(figure)


def test_an_estimators_innovations_can_be_monitored():
    model = mhe.Model.linear([[0.95, 0.04], [0.0, 0.9]], outputs=["T1", "T2"])
    y = mhe.Plant(model, x0=[0, 0], Q=0.01, R=0.1).simulate(12_000).y
    estimator = mhe.EKF(model, x0=[0, 0], P0=0.1, Q=0.01, R=0.1)
    monitor = PCAMonitor(estimator.run(y[:2000]), components=2)
    assert 0.01 / 1.5 < monitor.run(estimator.run(y[2000:])).t2_alarm.mean() < 0.01 * 1.5
    assert monitor.step(estimator.step(y[-1] + [3, 0])).t2_alarm
    with pytest.raises(TypeError, match="trained on an estimator's results"):
        monitor.run(y)


def test_bad_training_data_is_named():
    good = rows(200, 1)
    for training, message in [
        (np.c_[good, np.full(200, 0.1)], "'y9' is constant"),
        (np.c_[good, np.full(200, np.nan)], "'y9' was never measured"),
        (good[:15], "too short"),
        (np.c_[good[:, :2], good[:, :2]], "only 2 independent"),
    ]:
        with pytest.raises(ValueError, match=message):
            PCAMonitor(training, components=3)


def test_roc_areas():
    rng = np.random.default_rng(0)
    faulty = np.arange(4000) >= 2000
    scores = rng.standard_normal(4000) + faulty
    curve = roc(np.append(scores, np.nan), np.append(faulty, True))
    assert curve.auc == pytest.approx((scores[faulty, None] > scores[~faulty]).mean())
    # scikit-learn reports the partial area on McClish's scale, where chance is 0.5.
    rescaled = 0.5 + 0.5 * (curve.partial_auc(0.1) - 0.05) / 0.95
    assert rescaled == pytest.approx(roc_auc_score(faulty, scores, max_fpr=0.1))
    assert roc(np.zeros(4000), faulty).partial_auc(0.1) == pytest.approx(0.05)
    plt.close(curve.plot("second", figure=curve.plot("first")))
    with pytest.raises(ValueError, match="No faulty sample"):
        roc(scores, np.zeros(4000))
