from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import mhe
import mhe_models

A, C = np.array([[0.9, 0.2], [0.0, 0.7]]), np.array([[1.0, 0.0], [0.3, 1.0]])
MODEL = mhe.Model.linear(A, C=C, outputs=["T1", "T2"])
START = {"x0": [0, 0], "P0": 1.0, "Q": 1.0, "R": 1.0}


@pytest.fixture(scope="module")
def y():
    plant = mhe.Plant(MODEL, x0=[0, 0], Q=[0.05, 0.2], R=[[0.1, 0.05], [0.05, 0.3]])
    y = plant.simulate(800, seed=1).y
    y[::4, 0] = y[::7, 1] = y[300:330] = np.nan
    return y


class Reference(MLEModel):
    def __init__(self, y):
        super().__init__(
            y, k_states=2, initialization="known", initial_state=[0, 0], initial_state_cov=np.eye(2)
        )
        self["design"], self["transition"], self["selection"] = C, A, np.eye(2)

    def update(self, params, **options):
        q1, q2, r1, r2, *cross = super().update(params, **options)
        self["state_cov"] = np.diag([q1, q2])
        self["obs_cov"] = np.array([[r1, sum(cross)], [sum(cross), r2]])


@pytest.mark.parametrize(("gaps", "correlated"), [(True, ()), (True, ("R",)), (False, ("R",))])
def test_values_and_errors_agree_with_statsmodels(y, gaps, correlated):
    y = y if gaps else np.nan_to_num(y)
    start = [0.05, 0.2, 0.1, 0.3] + [0.05] * len(correlated)
    reference = Reference(y).fit(start, method="nm", maxiter=2000, xtol=1e-6, cov_type="oim", disp=False)
    fit = mhe.fit_noise(MODEL, y, **START, correlated=correlated)

    def entries(Q, R):
        return [*Q.diagonal(), *R.diagonal(), R[0, 1]][: len(start)]

    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(reference.llf, abs=1e-4)
    np.testing.assert_allclose(entries(fit.Q, fit.R), reference.params, rtol=1e-3)
    if not gaps:  # With gaps, statsmodels' information matrix also counts the samples that are missing.
        np.testing.assert_allclose(entries(fit.Q_std, fit.R_std), reference.bse, rtol=1e-2)


@pytest.mark.parametrize(("q_factor", "r_factor"), [(100, 100), (0.01, 0.01), (100, 0.01), (0.01, 100)])
@pytest.mark.filterwarnings("ignore:.*not determined")
def test_the_jacketed_cstr_is_recovered_from_far_off(q_factor, r_factor, cstr):
    case, record = cstr
    Q, R = case.tuning["Q"], case.tuning["R"]
    start = {**case.tuning, "Q": q_factor * Q, "R": r_factor * R}
    fit = mhe.fit_noise(case.model, record.y, record.u, **start)
    assert fit.converged
    assert (np.abs(fit.Q.diagonal() - Q) < 3 * fit.Q_std.diagonal()).all()
    assert abs(fit.R.item() - R) < 3 * fit.R_std.item()


@pytest.fixture(scope="module")
def cstr():
    case = replace(mhe_models.jacketed_cstr(), length=2000)
    return case, case.simulate()


@pytest.mark.filterwarnings("ignore:.*not determined")
def test_fixed_entries_and_zeros_are_held(y):
    fit = mhe.fit_noise(MODEL, y, **{**START, "Q": [0.0, 1.0], "R": [1.0, 0.3]}, fixed={"R": ["T2"]})
    assert (fit.Q[0, 0], fit.R[1, 1], fit.R_std[1, 1]) == (0.0, 0.3, 0.0)
    assert list(fit.to_frame().held) == [True, False, False, True]
    np.testing.assert_array_equal(mhe.fit_noise(MODEL, y, **START, fixed=["R"]).R, np.eye(2))


def test_a_start_many_decades_too_small_is_left_behind(y):
    far, near = (mhe.fit_noise(MODEL, y, **{**START, "Q": Q}) for Q in ([1e-14, 1.0], 1.0))
    np.testing.assert_allclose(far.Q, near.Q, rtol=1e-2)


def test_what_the_record_cannot_determine_is_named(y):
    with pytest.warns(UserWarning, match="T2 was never measured"):
        fit = mhe.fit_noise(MODEL, y * [1, np.nan], **{**START, "Q": [0.05, 0.2]}, fixed="Q")
    assert fit.R[1, 1] == 1.0 and fit.R_std[1, 1] == np.inf

    memoryless = mhe.Model.linear(np.zeros((2, 2)), C=[[1.0, 0.0]])
    with pytest.warns(UserWarning) as caught:
        fit = mhe.fit_noise(memoryless, y[:, 1], **START, skip=1)
    text = " ".join(str(warning.message) for warning in caught)
    assert "Q[x1] and R[y1] cannot be told apart" in text and "Q[x2] has no effect" in text
    assert np.isinf(fit.Q_std.diagonal()).all() and "not determined" in str(fit)
    assert fit.Q[0, 0] + fit.R.item() == pytest.approx(np.nanmean(y[1:, 1] ** 2), rel=1e-3)


def test_a_stuck_reading_is_not_passed_off_as_a_fit():
    with pytest.warns(UserWarning) as caught:
        mhe.fit_noise(MODEL, np.zeros((100, 2)), **START)
    assert any("fell to zero" in str(warning.message) for warning in caught)


def test_bad_input_is_refused(y):
    for record, options, message in [
        (y[:12], {}, "too short"),
        (y, {"fixed": ["Q", "R"]}, "nothing to fit"),
        (y, {"fixed": {"R": ["T3"]}}, "names 'T3'"),
        (y, {"R": mhe.Schedule({0: 1.0, 5: 2.0})}, "schedule"),
    ]:
        with pytest.raises(ValueError, match=message):
            mhe.fit_noise(MODEL, record, **{**START, **options})


def test_a_spike_that_inflates_the_fit_is_named(y):
    spiked = y.copy()
    spiked[501, 1] = 100
    with pytest.warns(UserWarning) as caught:
        mhe.fit_noise(MODEL, spiked, **START)
    assert any("Outliers in T2" in str(w.message) and "t = 501" in str(w.message) for w in caught)
