"""Heavy tails, mixtures and adapted weights: each estimate is the optimum of the stated cost."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import minimize

import mhe
import mhe_models

SOLVERS = ["gauss-newton", "ipopt"]
WALK = mhe.Model.linear(0.95)
PAIR = mhe.Model.linear([[0.9, 0.2], [-0.1, 0.8]])
THREE_MODES = mhe.GaussianMixture([0.3, 0.4, 0.3], [-1.0, 0.0, 1.0], [0.01] * 3)


def mixture_cost(weights, means, stds):
    return lambda v: -np.log(stats.norm.pdf(np.asarray(v)[:, None], means, stds) @ weights).sum()


LOSSES = {
    "huber": (mhe.Huber(0.04, 1.5), lambda v: special.huber(1.5, v / 0.2).sum()),
    "student": (mhe.StudentT(0.04, 3), lambda v: -stats.t.logpdf(v, 3, scale=0.2).sum()),
    "mixture": (
        mhe.GaussianMixture([0.7, 0.3], [0.0, 0.4], [0.04, 1.0]),
        mixture_cost([0.7, 0.3], [0.0, 0.4], [0.2, 1.0]),
    ),
}


def squared_error(estimator, runs, part=slice(None), state=slice(None)):
    errors = []
    for run, y in runs:
        estimator.reset()
        result = estimator.run(y, run.u)
        assert result.ok.all()
        errors.append(np.square(result.x - run.x)[part, state].mean())
    return np.mean(errors)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("side", ["Q", "R"])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_window_minimises_the_negative_log_density(loss, side, solver):
    law, cost = LOSSES[loss]
    y = np.array([0.1, 0.3, 2.5, np.nan, 0.2, 0.0])
    seen, tuning = ~np.isnan(y), {"x0": 0.0, "P0": 1.0, "Q": 0.02, "R": 0.02, side: law}
    estimator = mhe.ExtendedMHE(WALK, **tuning, likelihood="exact", solver=solver)
    assert set(estimator.run(y).solver) == {solver}

    def objective(x):
        w, v = x[1:] - 0.95 * x[:-1], (y - x)[seen]
        shaped, plain = (w, v) if side == "Q" else (v, w)
        return x[0] ** 2 / 2 + cost(shaped) + plain @ plain / 0.04

    best = minimize(objective, estimator.window.x[:, 0] + 0.02, method="BFGS", jac="3-point", tol=1e-10)
    assert_allclose(estimator.window.x[:, 0], best.x, atol=2e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (mhe.MHE, {"R": {"y1": mhe.StudentT(0.04), "y2": mhe.Huber(0.04)}}),
        (mhe.MHE, {"R": mhe.StudentT(0.04), "arrival": "smoothing"}),
        (mhe.MHE, {"Q": mhe.Huber(0.01), "horizon": 0}),
        (mhe.ExtendedMHE, {"R": THREE_MODES, "likelihood": "exact"}),
        (
            mhe.ExtendedMHE,
            {
                "R": mhe.GaussianMixture([0.8, 0.2], [[0, 0], [1, -1]], [0.04 * np.eye(2), [[4, 1], [1, 2]]]),
                "likelihood": "exact",
            },
        ),
        (mhe.RobustMHE, {}),
        (mhe.RobustMHE, {"adapt": "Q", "channels": ["x1"], "perimeter": [(1, 3), (-1, 3)]}),
    ],
)
def test_the_solvers_agree_while_the_window_slides(kind, options):
    y = mhe.Plant(PAIR, x0=[1, -1], Q=0.01, R=0.04).simulate(16).y
    y[6, 0] += 3.0
    y[9, 1] = y[11] = np.nan
    tuning = {"x0": [0, 0], "P0": 1.0, "Q": 0.01, "R": 0.04, "horizon": 3} | options
    compiled, general = (kind(PAIR, **tuning, solver=solver).run(y) for solver in SOLVERS)
    assert set(compiled.solver) == {"gauss-newton"}
    assert_allclose(compiled.x, general.x, atol=1e-5)
    assert_allclose(compiled.P, general.P, atol=1e-5)
    for name, weights in compiled.weights.items():
        assert_allclose(weights, general.weights[name], atol=1e-4)


@pytest.mark.parametrize("likelihood", ["moments", "exact"])
def test_one_component_is_plain_mhe(likelihood):
    case = mhe_models.batch_reactor()
    y, R = case.simulate(0).y, mhe.GaussianMixture([1.0], [0.0], [0.0625])
    extended = case.estimator(mhe.ExtendedMHE, R=R, likelihood=likelihood).run(y)
    assert np.array_equal(extended.x, case.estimator(mhe.MHE).run(y).x)


@pytest.mark.parametrize("arrival", ["ekf", "ukf", "pf", "smoothing"])
@pytest.mark.parametrize("place", [0, 12])
def test_a_rejected_spike_does_not_return_through_the_prior(arrival, place):
    y = mhe.Plant(WALK, x0=0.0, Q=1e-4, R=0.01).simulate(25).y
    spiked, missing = y.copy(), y.copy()
    spiked[place], missing[place] = 30.0, np.nan
    tuning = {"x0": 0.0, "P0": 400.0, "Q": 1e-4, "R": mhe.StudentT(0.01), "horizon": 5, "arrival": arrival}
    result, expected = (mhe.MHE(WALK, **tuning).run(data) for data in (spiked, missing))
    assert (np.abs(result.x - expected.x)[18:] < 0.3 * expected.std[18:]).all()
    assert_allclose(result.std[18:], expected.std[18:], rtol=0.05)


def test_each_samples_weight_is_exposed():
    estimator = mhe.MHE(WALK, x0=0.0, P0=0.01, Q=1e-4, R=mhe.Huber(0.01, 2.0))
    result = estimator.run([0.0, 0.05, 5.0, np.nan, 0.0])
    window = estimator.window
    assert_allclose(window.weights["y1"], [1, 1, 0.2 / (5 - window.x[2, 0]), np.nan, 1])
    assert result.weights["y1"][2] < 0.05
    assert "y1_weight" in result.to_frame()


def test_student_t_with_a_tenth_of_the_samples_spiked():
    case = mhe_models.jacketed_cstr()
    variance = np.ravel(case.tuning["R"])[0]
    clean = [(run, run.y) for run in map(case.simulate, range(10))]
    rng = np.random.default_rng(0)
    sizes = rng.uniform(10, 30, (10, case.length, 1)) * rng.choice(
        [-1, 0, 1], (10, case.length, 1), p=[0.05, 0.9, 0.05]
    )
    spiked = [(run, y + np.sqrt(variance) * size) for (run, y), size in zip(clean, sizes, strict=True)]
    plain, robust = case.estimator(mhe.MHE), case.estimator(mhe.MHE, R=mhe.StudentT(variance))
    assert (
        squared_error(robust, spiked) < 1.3 * squared_error(plain, clean) < squared_error(plain, spiked) / 3
    )


def test_the_exact_form_beats_the_moments_on_three_modes():
    plant = mhe.Plant(WALK, x0=0.5, Q=1e-3, R=THREE_MODES)
    runs = [(run, run.y) for run in (plant.simulate(200, seed=seed) for seed in range(20))]
    tuning = {"x0": 0.0, "P0": 1.0, "Q": 1e-3, "R": THREE_MODES}
    exact, moments = (mhe.ExtendedMHE(WALK, **tuning, likelihood=form) for form in ("exact", "moments"))
    assert squared_error(exact, runs) < 0.6 * squared_error(moments, runs)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_prior_locked_on_the_wrong_mode_is_released(solver):
    model = mhe.Model.linear(1.0)
    run = mhe.Plant(model, x0=0.0, R=THREE_MODES).simulate(40)
    estimator = mhe.ExtendedMHE(
        model, x0=1.0, P0=1e-3, Q=1e-6, R=THREE_MODES, likelihood="exact", horizon=6, solver=solver
    )
    assert abs(estimator.run(run.y).x[-1, 0]) < 0.1


@pytest.mark.parametrize(
    ("solver", "objective"), [("gauss-newton", "normalised"), ("ipopt", "normalised"), ("ipopt", "thesis")]
)
def test_robust_mhe_against_its_objective_written_out(solver, objective):
    y = np.array([0.1, 0.7, 0.5, 0.2, 0.9, 0.6])
    tuning = {"x0": 0.0, "P0": 0.01, "Q": 1e-3, "R": 0.01}
    estimator = mhe.RobustMHE(WALK, **tuning, perimeter=[(6, 1)], objective=objective, solver=solver)
    estimate = estimator.run(y)[-1]

    problem = ca.Opti()
    x, share = problem.variable(6), problem.variable()
    variance = 0.01 + share * (1 - share) * 0.36
    cost = (
        x[0] ** 2 / 0.01 + ca.sumsqr(x[1:] - 0.95 * x[:-1]) / 1e-3 + ca.sumsqr(y - x - 0.6 * share) / variance
    )
    problem.minimize(cost + (6 * ca.log(variance) if objective == "normalised" else 0))
    problem.subject_to(problem.bounded(0, share, 1))
    problem.set_initial(share, 0.7)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    solution = problem.solve()
    assert_allclose(estimator.window.x[:, 0], solution.value(x), atol=1e-6)
    assert_allclose(estimate.weights["y1"], [1 - solution.value(share), solution.value(share)], atol=1e-5)


def test_the_weights_point_at_the_bad_sensor():
    noise = {"y1": 0.01, "y2": mhe.Schedule({0: 0.01, 30: 1.0})}
    run = mhe.Plant(PAIR, x0=[0, 0], Q=1e-3, R=noise).simulate(60)
    weights = mhe.RobustMHE(PAIR, x0=[0, 0], P0=0.01, Q=1e-3, R=0.01).run(run.y).weights
    assert weights["y1"][:, 0].min() > 0.95
    assert weights["y2"][:30, 0].min() > 0.95
    assert weights["y2"][40:, 0].mean() < 0.6


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (mhe.MHE, {"R": THREE_MODES}, "ExtendedMHE"),
        (mhe.ExtendedMHE, {"likelihood": "true"}, "likelihood must be one of"),
        (mhe.ExtendedMHE, {"R": mhe.Uniform(0, 1), "likelihood": "exact"}, "Uniform"),
        (mhe.RobustMHE, {"channels": ["T"]}, "channels names 'T'.*y1, y2"),
        (mhe.RobustMHE, {"perimeter": [(0, 0)]}, "positive std"),
        (mhe.RobustMHE, {"R": [[1, 0.5], [0.5, 1]]}, "'y1'.*correlated with y2"),
        (mhe.RobustMHE, {"adapt": "Q", "Q": [0, 1], "channels": ["x1"]}, "'x1'.*positive variance"),
        (mhe.RobustMHE, {"objective": "thesis", "solver": "gauss-newton"}, "thesis"),
    ],
)
def test_bad_settings(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(PAIR, **{"x0": [0, 0], "P0": 1.0, "Q": 1.0, "R": 1.0} | options)


def test_adapting_more_process_channels_than_outputs_warns():
    with pytest.warns(UserWarning, match="2 process channels from 1 outputs"):
        mhe.RobustMHE(mhe.Model.linear(np.eye(2), C=[1, 1]), x0=[0, 0], P0=1, Q=1, R=1, adapt="Q")


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sensor_that_drops_to_zero_is_left_out_and_named(solver):
    model = mhe.Model.linear(1.0, C=[[1.0], [1.0], [1.0]])
    y = mhe.Plant(model, x0=80, Q=0.01, R=0.01).simulate(30).y
    dead, absent, tuning = y.copy(), y.copy(), {"x0": 80, "P0": 1, "Q": 0.01, "R": 0.01}
    dead[10:, 2], absent[10:, 2] = 0.0, np.nan
    result = mhe.RobustMHE(model, **tuning, solver=solver).run(dead)
    assert_allclose(result.x[10:], mhe.KF(model, **tuning).run(absent).x[10:], atol=0.05)
    assert_allclose([result.weights[name][-1] for name in model.outputs], [[1, 0], [1, 0], [0, 1]], atol=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_lasting_step_is_not_taken_for_outliers_for_good(solver):
    x = np.repeat([0.0, 2.0], 25)
    R = mhe.GaussianMixture([0.9, 0.1], [0, 0], [0.01, 4])
    estimator = mhe.ExtendedMHE(
        mhe.Model.linear(1.0), x0=0, P0=10, Q=1e-5, R=R, likelihood="exact", solver=solver
    )
    result = estimator.run(x + np.random.default_rng(1).normal(0, 0.1, 50))
    assert_allclose(result.x[-10:], 2.0, atol=0.15)


@pytest.mark.parametrize(("kind", "R"), [(mhe.RobustMHE, 0.04), (mhe.MHE, mhe.StudentT(0.04))])
def test_on_clean_data_a_fouling_exchanger_gives_up_its_parameters(kind, R):
    def rates(x, u, p):
        heat = (x.hot - x.cold) / (1 / p.U + x.fouling)
        return [u.flow * (90 - x.hot) - heat, 20 - x.cold + heat, p.rate * (1 - x.fouling)]

    model = mhe.Model(
        states=["hot", "cold", "fouling"],
        inputs=["flow"],
        parameters={"U": 2.0, "rate": 0.004},
        ode=rates,
        outputs=["hot", "cold"],
        bounds={"fouling": (0, None), "U": (0.1, 20), "rate": (0, 1)},
        dt=1.0,
    )
    u = np.repeat([0.5, 1.2, 0.8, 0.5, 1.2, 0.8], 20)
    y = mhe.Plant(model, x0=[60, 40, 0], R=0.04).simulate(u=u).y
    tuning = {"x0": [70, 30, 0, 6, 0.02], "P0": [100, 100, 0, 25, 4e-4], "Q": [1e-4, 1e-4, 0, 0, 0]}
    result = kind(model.with_unknown("U", "rate"), **tuning, R=R).run(y, u)
    assert_allclose(result.x[-1, 3:], [2.0, 0.004], rtol=0.1)
