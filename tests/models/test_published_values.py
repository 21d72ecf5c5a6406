"""Each plant against the steady states, eigenvalues and trajectories of its source."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plant_checks import eigenvalues, equilibrium, noiseless, outputs, rates, slopes

import mhe
import mhe_models


def test_batch_reactor_conserves_mass_on_the_way_to_its_equilibrium():
    x = noiseless(mhe_models.batch_reactor(), 400).x
    assert_allclose(x @ [3, 1, 2], 1.55, rtol=1e-8)
    assert_allclose(x[1], [0.44128, 0.10821, 0.05898], atol=1e-5)
    assert_allclose(x[120], [0.01241, 0.18587, 0.66345], atol=1e-5)
    assert_allclose(x[-1], [0.01214, 0.18243, 0.66558], atol=1e-5)


@pytest.mark.parametrize("k", [0.16, 16.0])
def test_gas_phase_reactor_follows_its_closed_form(k):
    run = noiseless(mhe_models.gas_phase_reactor(k=k), 50)
    pA = 3 / (1 + 2 * k * 3 * run.t)
    assert_allclose(run.x, np.column_stack([pA, 1 + (3 - pA) / 2]), rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "expected"),
    [(mhe_models.rao_example, [16.6]), (mhe_models.one_sided_linear, [21.81, 2.43])],
)
def test_one_sided_noise_gives_a_zero_mean_ekf_its_published_error(case, expected):
    case = case()
    Q = [0.0, 1.0] if len(expected) == 1 else 1.0
    runs = [case.simulate(seed) for seed in range(6)]
    errors = np.mean([(case.estimator(mhe.EKF, Q=Q).run(run.y).x - run.x) ** 2 for run in runs], axis=(0, 1))
    assert_allclose(errors if len(expected) == 2 else errors.sum(), expected, rtol=0.15)


def test_jacketed_cstr_steady_state_and_modes():
    model = mhe_models.jacketed_cstr().model
    steady = equilibrium(model, [0.0192, 384.0, 371.3], [30.0])
    assert_allclose(steady, [0.019208, 384.0056, 371.2721], rtol=3e-5)
    assert_allclose(eigenvalues(model, steady, [30.0]), [-112.9, -34.6, -1.37], rtol=4e-3)


@pytest.mark.parametrize(
    ("point", "flow", "published"),
    [
        ("A", 800, [2.4946, 1.1004, 411.08]),
        ("B", 92.5, [1.0562, 0.8123, 399.02]),
        ("C", 55.5, [1.195, 0.877, 387.9]),
        ("D", 203.5, [1.273, 0.9168, 407.9]),
    ],
)
def test_van_de_vusse_operating_points(point, flow, published):
    case = mhe_models.van_de_vusse(point=point)
    steady = equilibrium(case.model, published, [flow])
    assert case.inputs == [flow]
    assert_allclose(steady, published, rtol=3e-4)
    assert_allclose(case.plant.x0, steady, rtol=1e-5)


def test_van_de_vusse_steps_half_way_and_settles():
    run = noiseless(mhe_models.van_de_vusse(step_to=1200), 200)
    assert run["F"].tolist() == [800] * 50 + [1200] * 150
    assert_allclose(run.x[-1], [2.99914, 1.00455, 410.327], rtol=1e-5)


@pytest.mark.parametrize(
    ("physical", "scaled"),
    [
        (mhe_models.jacketed_cstr, lambda: mhe_models.jacketed_cstr(scaled=True)),
        (
            lambda: mhe_models.van_de_vusse(step_to=400),
            lambda: mhe_models.van_de_vusse("filters", step_to=400),
        ),
    ],
)
def test_a_scaled_case_is_the_same_plant_in_other_units(physical, scaled):
    first, second = noiseless(physical(), 60).x, noiseless(scaled(), 60).x
    assert_allclose(second[0], 1, rtol=1e-3)
    assert_allclose(first / first[0], second / second[0], rtol=1e-7)


def test_van_der_pol_limit_cycle_has_the_amplitude_and_period_of_perturbation_theory():
    run = noiseless(mhe_models.van_der_pol(), 1000)
    t, x1 = run.t[700:], run["x1"][700:]
    rising = np.flatnonzero((x1[:-1] < 0) & (x1[1:] >= 0))
    crossings = t[rising] - 0.1 * x1[rising] / (x1[rising + 1] - x1[rising])
    assert x1.max() == pytest.approx(2.0, abs=3e-3)
    assert np.diff(crossings).mean() == pytest.approx(2 * np.pi * (1 + 0.2**2 / 16), rel=1e-4)


@pytest.mark.parametrize(("yield_E", "XE"), [(1, 0.131710), (2, 0.263419)])
def test_williams_otto_steady_state(yield_E, XE):
    case = mhe_models.williams_otto(yield_E=yield_E)
    steady = equilibrium(case.model, case.plant.x0, [1.8, 6.1])
    assert_allclose(steady, [0.063429, 0.476023, 0.011100, XE, 0.081480, 0.104550], atol=1e-6)
    assert (steady.sum() == pytest.approx(1)) == (yield_E == 2)


@pytest.mark.parametrize(
    ("scenario", "published"),
    [
        ("gaussian", [2729.23, 100.02, 102.03, 951.73, 5975.82, 0.08]),
        ("bimodal", [2082.40, 23.497, 8.1119, 183.566, 4926.59, 4.2100]),
    ],
)
def test_wastewater_operating_points_are_stable_steady_states(scenario, published):
    case = mhe_models.wastewater(scenario)
    u = list(case.inputs.values())
    assert_allclose(equilibrium(case.model, published, u), published, rtol=3e-5)
    slowest = eigenvalues(case.model, published, u)[-1].real
    assert slowest == pytest.approx(-0.017, abs=5e-4) if scenario == "gaussian" else slowest < 0


def test_hips_steady_state_is_unstable_and_stiff():
    case, u = mhe_models.hips_reactor(), [1.1412, 1.0]
    published = [6.14e-5, 6.07, 1.05, 2.51e-11, 2.24e-12, 389.31, 320.52, 4.55e-8, 1.97e-9]
    steady = equilibrium(case.model, case.plant.x0, u)
    assert_allclose(steady, published, rtol=0.01)
    assert_allclose(steady, case.plant.x0, rtol=5e-5)
    assert_allclose(eigenvalues(case.model, steady, u)[[0, -1]], [-6.7e3, 2.25e-4], rtol=0.01)


def test_two_cstrs_steady_states_before_and_after_the_ramp():
    model, u = mhe_models.two_cstrs().model, [4, 2, 0, 0]
    published = [457.943, 1.770, 415.459, 1.752]
    assert_allclose(equilibrium(model, published, u), published, atol=6e-4)
    assert eigenvalues(model, published, u)[-1] == pytest.approx(32.1, abs=0.05)
    diluted = [457.943, 1.0, 415.459, 1.0]
    assert_allclose(equilibrium(model, diluted, [2.1886, 1.1551, 2.2877e5, 1.7499e5]), diluted, rtol=2e-3)


def test_two_cstrs_are_held_at_the_unstable_point():
    case = mhe_models.two_cstrs()
    assert np.abs(case.simulate()["T1"] - 457.9).max() < 30
    assert np.abs(replace(case, inputs=[4, 2, 0, 0]).simulate()["T1"] - 457.9).max() > 100


def test_separator_steady_state_is_unstable():
    case = mhe_models.cstrs_with_separator()
    u, published = list(case.inputs.values()), [380, 2.67, 2.15, 380, 2.42, 2.06, 390, 1.85, 2.15]
    steady = equilibrium(case.model, published, u)
    assert_allclose(steady, published, atol=5e-3)
    assert eigenvalues(case.model, steady, u)[-1].real == pytest.approx(1.75, abs=0.01)


def test_styrene_steady_state_and_molar_masses():
    case = mhe_models.styrene_reactor()
    u, expected = list(case.inputs.values()), [0.066832, 5.44, 3.3245, 2.7563e-4, 0.15476, 131.12]
    steady = equilibrium(case.model, expected, u)
    assert_allclose(steady, expected, rtol=5e-5)
    assert_allclose(outputs(case.model, steady, u)[1:], [58473, 88230], rtol=2e-5)


def test_tubular_reactor_steady_state_and_spectrum():
    case = mhe_models.tubular_reactor()
    steady = case.plant.x0
    assert_allclose(rates(case.model, steady, [1.0]), 0, atol=1e-8)
    assert_allclose(steady[-2:], [0.676833, 1.060806], atol=1e-6)
    spectrum = eigenvalues(case.model, steady, [1.0])
    assert_allclose(spectrum[-2:], [-1.497 - 0.931j, -1.497 + 0.931j], atol=1e-3)
    assert np.abs(spectrum).max() == pytest.approx(1.15e4, rel=5e-3)
    assert case.model.outputs == tuple(f"T{cell}" for cell in (5, 14, 23, 32, 41, 50, 59, 68, 77))


def test_tubular_reactor_converges_at_second_order_in_its_size():
    outlet = [mhe_models.tubular_reactor(size).plant.x0[-2] for size in (20, 40, 80)]
    assert (outlet[0] - outlet[1]) / (outlet[1] - outlet[2]) == pytest.approx(4, rel=0.15)
    assert mhe_models.tubular_reactor(2, layout="A").model.outputs == ("c1", "T1")


@pytest.mark.parametrize(
    ("published", "poles"),
    [
        ([1.79, 330.9], [-0.955 - 0.467j, -0.955 + 0.467j]),
        ([1.37, 349.88], [-0.707, 1.933]),
        ([0.16, 404.7], [-1.615 - 4.605j, -1.615 + 4.605j]),
    ],
)
def test_drifting_cstr_has_three_steady_states(published, poles):
    from scipy.optimize import fsolve

    model = mhe_models.drifting_cstr().model
    steady = fsolve(lambda x: rates(model, [*x, 0], [15.0])[:2], published)
    assert_allclose(steady, published, rtol=2e-3)
    jacobian = slopes(model, [*steady, 0], [15.0])[0][:2, :2]
    assert_allclose(np.sort_complex(np.linalg.eigvals(jacobian)), poles, atol=1e-3)


def test_the_drifting_reading_stays_on_target_while_the_reactor_heats_up():
    run = noiseless(mhe_models.drifting_cstr(), 1001)
    assert_allclose(run["T_bias"], -0.1 * np.maximum(run.t - 100, 0), atol=1e-6)
    assert np.abs(run.y - 350).max() < 0.5
    assert run["T"][-1] == pytest.approx(360, abs=0.5)


def test_leaking_tanks_equilibrium_and_linearisation():
    case = mhe_models.leaking_tanks()
    assert_allclose(case.plant.x0, [12.263, 12.783, 1.634, 1.409], atol=1e-3)
    A, B, C = slopes(case.model, [12.4, 12.7, 1.8, 1.4], [3, 3])
    published = [[-0.0159, 0, 0.0419, 0], [0, -0.0111, 0, 0.0333], [0, 0, -0.0419, 0], [0, 0, 0, -0.0333]]
    assert_allclose(A, published, atol=1e-4)
    assert_allclose(B, [[0.0833, 0], [0, 0.0628], [0, 0.0479], [0.0312, 0]], atol=1e-4)
    assert_allclose(C, 0.5 * np.eye(4))


@pytest.mark.parametrize(("ramp", "opened"), [(0, [0, 1, 1]), (2000, [0, 0.25, 1])])
def test_a_leak_opens_in_the_plant_alone(ramp, opened):
    case = mhe_models.leaking_tanks(leaks={"leak3": 0.01}, ramp=ramp)
    x = case.plant.x0
    lost = [
        rates(case.model, x, [3, 3], t) - rates(case.plant.model, x, [3, 3], t) for t in (999, 1500, 4000)
    ]
    assert_allclose(lost, np.outer(opened, [0, 0, 0.01 * np.sqrt(2 * 981 * x[2]) / 28, 0]), atol=1e-12)


def test_the_laboratory_tanks_balance_by_torricelli_and_have_a_right_half_plane_zero():
    model = mhe_models.quadruple_tank().model.with_parameters(a1=0.03, a2=0.03, a3=0.03, a4=0.03)
    steady = (np.array([1, 1, 0.7, 0.7]) * 0.56 * 5 / 0.03) ** 2 / (2 * 981)
    assert_allclose(rates(model, steady, [5, 5]), 0, atol=1e-12)
    A, B, C = slopes(model, steady, [5, 5])
    slow, fast = (np.linalg.det(C @ np.linalg.solve(s * np.eye(4) - A, B)) for s in (0, 100))
    assert slow < 0 < fast


def test_tclab_settles_where_the_heater_balances_the_loss():
    case = replace(mhe_models.tclab(ambient=20), inputs=[50.0])
    assert_allclose(noiseless(case, 2000).x[-1], 20 + 0.032 * 50 / 0.04170517, rtol=1e-5)


def test_cascaded_tanks_fill_to_the_brim_and_saturate_the_sensor():
    case = mhe_models.cascaded_tanks()
    low, high, off = (noiseless(replace(case, inputs=[u]), 600) for u in (2.0, 6.0, 0.0))
    assert_allclose(low.x[-1], (0.04182 * 2 / np.array([0.04544, 0.04337])) ** 2, rtol=2e-3)
    assert_allclose([high["x1"][-1], high["y"][-1]], 10, atol=0.01)
    assert_allclose(off.x[-1], 0, atol=0.01)


@pytest.mark.parametrize(("cS", "cE"), [(0, 0), (0.01, 0), (0.01, 3), (0.04, 3), (0, 3), (3, 1)])
def test_yeast_rates_are_those_of_the_model_with_sharp_switches(cS, cE):
    q = 1.6 * cS / (cS + 0.1)
    qm = min(q, 0.01)
    qox = min(q - qm, 0.164745 / 0.34248)
    qred = q - qm - qox
    qe = min(0.2361 * cE / (cE + 0.1) * 0.1 / (cS + 0.1), (0.164745 - 0.34248 * qox) / 1.52738)
    expected = [200 * 0.0069 - q, 0.5389 * qox + 0.05 * qred + 0.76327 * qe, 0.4255 * qred - qe, 0.0069]
    model = mhe_models.yeast_fedbatch().model
    assert_allclose(rates(model, [cS / 2, 1, cE / 2, 0.5], [2.5]), expected, atol=6e-4)
    grams = 1.46571 * qm + 0.51840 * qox + 0.43287 * qred + 0.87905 * qe
    percent = 100 * grams / 44.01 * 0.08314 * 305.15 / 1.013 / 30
    assert outputs(model, [cS / 2, 1, cE / 2, 0.5], [2.5])[0] == pytest.approx(percent, abs=1e-3)


def test_phosphorus_furnace_poles_rank_and_holding_input():
    model = mhe_models.phosphorus_furnace().model
    A, B, C = slopes(model, np.zeros(7), np.zeros(7))
    assert_allclose(np.sort(np.abs(np.linalg.eigvals(A))), [0.496, 0.5, 0.5, 0.904, *[0.999] * 3], atol=6e-4)
    assert np.linalg.matrix_rank(C) == 7
    x0 = np.array([5.25, 25, 5.18, 20, 5.36, 22, 1.5])
    holding = [0.0288, 41.96, 0.0237, 33.04, 0.0259, 36.61, 19.76]
    assert_allclose(np.linalg.solve(B, x0 - A @ x0), holding, rtol=3e-3)


def test_phosphorus_faults_add_to_the_input_during_their_periods():
    case = mhe_models.phosphorus_furnace([0.2, 0, 0, 0, 0, 0, 0])
    run = noiseless(case, 600)
    A, B, C = slopes(case.model, np.zeros(7), np.zeros(7))
    expected = np.zeros((599, 7))
    expected[100:200, 0] = expected[400:500, 0] = 0.2
    assert_allclose(run.x[1:] - run.x[:-1] @ A.T - run.u[:-1] @ B.T, expected, atol=1e-12)
    assert_allclose(run.y, run.x @ C.T, atol=1e-10)


def test_third_order_example_poles_gain_and_gaps():
    from scipy.linalg import solve_discrete_are

    case = mhe_models.third_order_example()
    A, B, C = slopes(case.model, np.zeros(3), [0])
    poles = [0.02542, 0.49754 - 0.49110j, 0.49754 + 0.49110j]
    assert_allclose(np.sort_complex(np.linalg.eigvals(A)), poles, atol=1e-5)
    assert_allclose(C @ np.linalg.solve(np.eye(3) - A, B), 1.42139, atol=1e-5)
    P = solve_discrete_are(A.T, C.T, case.tuning["Q"], case.tuning["R"])
    assert_allclose(C @ P @ C.T + case.tuning["R"], 0.33255, atol=1e-5)
    run = case.simulate()
    assert np.isnan(run.y).sum() == 2333
    assert set(run["u"]) == {-1, 1}
