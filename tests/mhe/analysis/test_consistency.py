import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

import mhe

MODEL = mhe.Model.linear([[0.95, 0.04], [0.0, 0.9]], outputs=["T1", "T2"])
TRUE = {"x0": [0, 0], "P0": 0.1, "Q": 0.01, "R": [0.1, 0.2]}


def record(length, seed=0):
    rng = np.random.default_rng(seed)
    x, states = np.zeros(2), []
    for w in 0.1 * rng.standard_normal((length, 2)):
        states.append(x)
        x = np.array([[0.95, 0.04], [0.0, 0.9]]) @ x + w
    return np.array(states) + np.sqrt(TRUE["R"]) * rng.standard_normal((length, 2))


def verdict(y, **tuning):
    return mhe.check_consistency(mhe.EKF(MODEL, **{**TRUE, **tuning}).run(y))


def test_a_well_tuned_filter_passes_through_gaps():
    y = record(1500)
    y[::3, 0] = y[200:300] = np.nan
    report = verdict(y)
    assert report.ok and "consistent" in str(report)
    inside = (report.band[:, 0] < report.nis) & (report.nis < report.band[:, 1])
    assert inside.sum() / np.isfinite(report.nis).sum() == pytest.approx(0.95, abs=0.02)


def test_short_well_tuned_records_are_rarely_faulted():
    assert sum(not verdict(record(60, seed)).ok for seed in range(60)) <= 2


@pytest.mark.parametrize(("factor", "word"), [(0.25, "small"), (4, "large")])
def test_a_wrong_r_is_named_with_its_factor(factor, word):
    report = verdict(record(2000), R=[0.1 * factor, 0.2])
    assert f"R for T1 looks 4 times too {word}." in report.findings
    assert "T2" not in str(report)


def test_a_small_q_is_not_laid_on_the_sensor():
    text = str(verdict(record(1500), Q=1e-5))
    assert "Q is too small" in text and "R for" not in text


def test_whiteness_is_the_test_of_ljung_and_box():
    result = mhe.EKF(MODEL, **{**TRUE, "Q": 0.005}).run(record(400))
    z = result.innovation[:, 0] / np.sqrt(result.innovation_cov[:, 0, 0])
    expected = acorr_ljungbox(z, lags=[20]).lb_pvalue.item()
    assert mhe.check_consistency(result, skip=0).channels["T1"].whiteness == pytest.approx(expected)


def test_a_bad_start_is_set_aside():
    report = verdict(record(400), x0=[20, -20], P0=0.01)
    assert report.ok and 5 < report.skipped < 60 and "start-up" in str(report)


def test_bias_outliers_and_a_stuck_reading_are_told_apart():
    y = record(600)
    assert "T2 reads above" in str(verdict(y + np.array([0, 1.0])))
    y[100::100, 0] += 5
    assert "T1 has 5 outliers" in str(verdict(y))
    assert "stuck" in str(verdict(np.zeros((100, 2))))


def test_what_cannot_be_judged_is_said():
    y = record(200)
    y[:, 1] = np.nan
    assert verdict(y).ok and "Never measured, so not judged: T2" in str(verdict(y))
    for length in (0, 1, 10):
        assert not verdict(y[:length]).ok and "consistent" not in str(verdict(y[:length]))
    assert "Too few samples" in str(verdict(y[:10]))
    with pytest.raises(TypeError, match="run returns"):
        mhe.check_consistency(y)


def test_too_large_a_q_on_a_fast_output_is_not_laid_on_r():
    model = mhe.Model.linear(0.5)
    y = mhe.Plant(model, x0=0, Q=0.02, R=0.1).simulate(3000).y
    verdict = str(mhe.check_consistency(mhe.KF(model, x0=0, P0=1, Q=2, R=0.1).run(y)))
    assert "Q is too large" in verdict
    assert "R for" not in verdict


@pytest.mark.parametrize("pole", [0.2, 0.5])
@pytest.mark.parametrize("Q", [0.1, 10])
def test_a_right_r_is_not_blamed_on_a_fast_output(pole, Q):
    model = mhe.Model.linear(pole)
    y = mhe.Plant(model, x0=0, Q=1, R=1).simulate(1000).y
    verdict = mhe.check_consistency(mhe.KF(model, x0=0, P0=1, Q=Q, R=1).run(y))
    assert not verdict.ok and "R for" not in str(verdict)


def test_a_wrong_r_is_sized_on_a_fast_output():
    model = mhe.Model.linear(0.5)
    y = mhe.Plant(model, x0=0, Q=1, R=4).simulate(5000).y
    assert "looks 4 times too small" in str(mhe.check_consistency(mhe.KF(model, x0=0, P0=1, Q=1, R=1).run(y)))


def test_a_fault_after_a_quiet_start_is_no_start_up():
    y = record(1000)
    y[440:480, 0] += 10
    report = verdict(y)
    assert not report.ok and report.skipped < 10


def test_a_lone_outlier_is_mentioned():
    y = record(500)
    y[300, 1] += 4
    assert "The outlier in T2 at t = 300" in str(verdict(y))


@pytest.mark.parametrize(("Q", "R", "word"), [(10, 1, "Q looks too small"), (1, 10, "R for y1 looks")])
def test_the_cause_is_right_on_an_output_that_swings_at_each_sample(Q, R, word):
    model = mhe.Model.linear(-0.7)
    y = mhe.Plant(model, x0=0, Q=Q, R=R).simulate(2000).y
    assert word in mhe.check_consistency(mhe.EKF(model, x0=0, P0=1, Q=1, R=1).run(y)).findings[0]
