import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reactor import UNSTABLE, lag, reactor

import mhe
from mhe import Fault
from nmpc import NMPC, closed_loop

GOAL = {"horizon": 15, "setpoints": {"T": 350}, "move_weights": {"Tc": 0.1}}
TUNING = {"x0": [0.6, 345], "P0": [0.04, 25], "Q": [1e-6, 1e-2], "R": 0.25}


def test_mhe_and_nmpc_hold_the_unstable_point_from_temperature_alone():
    model = reactor()
    plant = mhe.Plant(model, x0=[0.8, 335], Q=TUNING["Q"], R=0.25)
    record = closed_loop(plant, mhe.MHE(model, horizon=10, **TUNING), NMPC(model, **GOAL), steps=200, seed=1)
    assert record.ok.all()
    assert np.abs(record["T"][60:] - 350).max() < 2
    assert np.abs(record["CA"][60:] - 0.5).max() < 0.02
    assert np.abs(record.estimates["CA"] - record["CA"])[60:].max() < 0.01
    alone = plant.replace(x0=UNSTABLE).simulate(200, [300], seed=1)
    assert np.abs(alone["T"] - 350).max() > 20


@pytest.mark.parametrize("augmented", [True, False])
def test_an_estimated_parameter_removes_the_offset(augmented):
    model = reactor()
    plant, unknown = mhe.Plant(model.with_parameters(k0=1.2 * 7.2e10), x0=UNSTABLE), model.with_unknown("k0")
    tuning = {"x0": [*UNSTABLE, 7.2e10], "P0": [1e-4, 1, 2e10**2], "Q": [1e-8, 1e-4, 1e9**2], "R": 1e-2}
    controller = NMPC(unknown if augmented else model, **GOAL)
    record = closed_loop(plant, mhe.MHE(unknown, horizon=10, **tuning), controller, steps=250)
    assert record["T"][-1] == pytest.approx(350, abs=1e-4)
    assert record.estimates["k0"][-1] == pytest.approx(1.2 * 7.2e10, rel=1e-4)
    blind = closed_loop(plant, None, NMPC(model, **GOAL), steps=100)
    assert abs(blind["T"][-1] - 350) > 0.3


@pytest.mark.parametrize("signal", ["u", "y"])
def test_an_estimated_bias_removes_the_offset(signal):
    model = lag().with_bias(signal)
    plant = mhe.Plant(lag().with_parameters(a=0.6), x0=[0], faults=[Fault("bias", "u", 0.3, start=10)])
    estimator = mhe.EKF(model, x0=[0, 0], P0=1, Q=[1e-3, 1], R=1e-2)
    record = closed_loop(plant, estimator, NMPC(model, horizon=5, setpoints={"y": 2}), steps=80)
    assert record["x"][-1] == pytest.approx(2, abs=1e-6)
    assert record["u"][-1] == pytest.approx(0.4 * 2 - 0.3, abs=1e-6)


def test_the_rows_line_up_with_a_loop_written_by_hand():
    model = mhe.Model.linear([[0.9]], [[1.0]], [[1.0]], [[0.5]])
    plant, estimator = mhe.Plant(model, x0=[1], Q=0.1, R=0.1), mhe.EKF(model, x0=[0], P0=1, Q=0.1, R=0.1)
    record = closed_loop(plant, estimator, lambda t, x: t - x, steps=6, seed=2)
    plant.reset(2)
    estimator.reset()
    for k in range(6):
        y = plant.measure()
        estimate = estimator.step(y)
        estimator.apply(u := k - estimate.x)
        row = (record.t[k], *record.x[k], *record.y[k], *record.estimates.x[k], *record.u[k])
        assert_allclose(row, (k, *plant.x, *y, *estimate.x, *u), rtol=1e-12)
        plant.advance(u)


def test_every_estimator_and_controller_sees_the_same_noise():
    plant = mhe.Plant(lag(), x0=[0], Q=1.0, R=1.0, faults=[Fault("noise", "y", 4, start=5)])
    estimator = mhe.UKF(lag(), x0=[0], P0=1, Q=1, R=1)
    open_loop = plant.simulate(20, seed=7)
    for watcher, controller in [
        (estimator, NMPC(lag(), horizon=3, setpoints={"x": 4})),
        (estimator, lambda x: -x["x"]),
        (None, lambda t, x, y: {"u": 1 - 0.3 * y["y"]}),
    ]:
        record = closed_loop(plant, watcher, controller, steps=20, seed=7)
        assert_allclose(record.y - record.x, open_loop.y - open_loop.x, atol=1e-12)
        noise = record.x[1:] - 0.5 * record.x[:-1] - record.u[:-1]
        assert_allclose(noise, open_loop.x[1:] - 0.5 * open_loop.x[:-1], atol=1e-12)


def test_signals_are_matched_by_name_and_disturbances_are_measured():
    truth = mhe.Model.linear(
        np.diag([0.1, 0.5]),
        [[0, 0], [2, 1]],
        states=["other", "x"],
        inputs=["d", "u"],
        outputs=["spare", "y"],
    )
    model = mhe.Model.linear([[0.5]], [[1, 2]], states=["x"], inputs=["u", "d"], outputs=["y"])
    record = closed_loop(
        mhe.Plant(truth, x0=[9, 0]),
        mhe.EKF(model, x0=[0], P0=1, Q=1e-3, R=1),
        NMPC(model, horizon=3, setpoints={"x": 1}, disturbances={"d": 0}),
        steps=5,
        disturbances={"d": {0: 1, 2: -3}},
    )
    assert_allclose(record["x"], [0, 1, 1, 1, 1], atol=1e-7)
    assert_array_equal(record["d"], [1, 1, -3, -3, -3])


def test_the_loop_rides_through_a_dropout():
    model = reactor()
    plant = mhe.Plant(model, x0=UNSTABLE, R=0.01, faults=[Fault("dropout", "T", start=1, end=1.25)])
    estimator = mhe.MHE(model, horizon=10, **TUNING)
    record = closed_loop(plant, estimator, NMPC(model, **GOAL), steps=50, missing=lambda k: k == 3)
    assert_array_equal(np.flatnonzero(np.isnan(record.y)), [3, 20, 21, 22, 23, 24])
    assert np.abs(record["T"][20:] - 350).max() < 2


def test_failed_solves_are_in_the_record_its_table_and_its_plot():
    broken = mhe.Model(
        states=["x"],
        inputs=["u"],
        step=lambda x, u, p: [0.5 * x.x + u.u + 1e-9 * np.sqrt(4.5 - p.t)],
        outputs=lambda x, u, p: {"y": x.x},
    )
    estimator = mhe.EKF(lag(), x0=[0], P0=1, Q=1, R=1)
    controller = NMPC(broken, horizon=2, setpoints={"x": {0: 1, 2: 3}})
    record = closed_loop(mhe.Plant(lag(), x0=[0]), estimator, controller, steps=6)
    frame = record.to_frame()
    assert list(frame["controller_status"]) == ["converged"] * 4 + ["degraded"] * 2
    assert "previous plan" in record.reason[4]
    assert list(frame["x_setpoint"]) == [1, 1, 3, 3, 3, 3]
    assert_array_equal(
        frame[["x_true", "x_estimate", "u"]], np.hstack([record.x, record.estimates.x, record.u])
    )
    assert (frame[["estimator_time", "controller_time"]] > 0).all(axis=None)
    figure = record.plot()
    assert [panel.get_ylabel() for panel in figure.axes] == ["x", "y", "u"]
    assert "Degraded" in [line.get_label() for line in figure.axes[2].lines]
    plt.close(figure)


def test_an_error_keeps_the_samples_before_it():
    with pytest.raises(ValueError, match="input at t = 3 is nan") as caught:
        closed_loop(mhe.Plant(lag(), x0=[0]), None, lambda t, x: 1 if t < 3 else np.nan, steps=9)
    assert_allclose(caught.value.record["x"], [0, 1, 1.5])


@pytest.mark.parametrize(
    ("estimated", "controlled", "message"),
    [
        ({"outputs": ["level"]}, {}, "needs 'level'"),
        ({"inputs": ["valve"]}, {}, r"has 1 input \(valve\)"),
        ({"dt": 2}, {}, "dt = 2"),
        ({}, {"inputs": ["valve"]}, "controller's model has 1 input"),
        ({}, {"states": ["h"]}, "needs the state 'h'"),
    ],
)
def test_signals_that_do_not_match_are_refused(estimated, controlled, message):
    def model(options):
        return mhe.Model.linear(
            [[0.5]], [[1]], **{"states": ["x"], "inputs": ["u"], "outputs": ["y"], **options}
        )

    estimator = mhe.EKF(model(estimated), x0=[0], P0=1, Q=1, R=1)
    controller = NMPC(model(controlled), horizon=2, setpoints={"y": 1})
    with pytest.raises(ValueError, match=message):
        closed_loop(mhe.Plant(lag(), x0=[0]), estimator, controller, steps=3)


def test_the_example_settles_after_the_fouling(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = runpy.run_path(str(Path(__file__).parents[2] / "examples/closed_loop.py"))["record"]
    assert record["T"][-40:].mean() == pytest.approx(360, abs=0.3)
    assert record.estimates["UA"][-40:].mean() == pytest.approx(4e4, rel=0.03)
    assert record.ok.all() and record["T"].max() < 365
    assert record.parameters["UA"][[79, 80]].tolist() == [5e4, 4e4]
    assert (tmp_path / "closed_loop.png").exists()
    plt.close("all")


@pytest.mark.parametrize(
    "law", [lambda x, t: 650 + t - x.T, lambda t, y: 650 + t - y.T, lambda y, t, x: 650 + t - y["T"]]
)
def test_a_control_law_gets_what_its_arguments_name(law):
    record = closed_loop(mhe.Plant(reactor(), x0=[0.5, 351]), None, law, steps=3)
    assert_allclose(record["Tc"], 650 + record.t - record["T"])


def test_slips_in_the_call_are_named():
    plant = mhe.Plant(lag(), x0=[0])
    with pytest.raises(TypeError, match="estimator comes first"):
        closed_loop(plant, NMPC(lag(), horizon=2, setpoints={"x": 1}), lambda x: 0, steps=2)
    with pytest.raises(TypeError, match="is None"):
        closed_loop(plant, None, lambda x: None, steps=2)


def test_an_assigned_set_point_holds_for_the_next_loop_and_other_options_are_fixed():
    model = mhe.Model.linear(0.5, 1.0)
    plant, controller = mhe.Plant(model, x0=0), NMPC(model, horizon=3, setpoints={"x1": 4})
    for target in (2, 3):
        controller.setpoints = {"x1": target}
        for _ in range(2):
            assert closed_loop(plant, None, controller, steps=3).x[-1, 0] == pytest.approx(target)
    with pytest.raises(AttributeError, match="horizon is fixed"):
        controller.horizon = 2


def test_an_argument_named_t_gets_the_time_wherever_it_stands():
    plant = mhe.Plant(mhe.Model.linear(0.0, 1.0), x0=5)
    assert closed_loop(plant, None, lambda state, t: state + 10 * t, steps=2).u.tolist() == [[5], [15]]


@pytest.mark.parametrize(
    "law",
    [
        lambda x, t=0: x + 10 * t,
        lambda x, *, t: x + 10 * t,
        lambda time, y: y / 2 + 10 * time,
        lambda now, state, reading: reading - state + 10 * now,
        lambda t, x, gain=10, y=None: y / 2 + gain * t,
        lambda estimate, y, t: y - estimate + 10 * t,
    ],
)
def test_optional_and_keyword_arguments_get_what_they_name(law):
    plant = mhe.Plant(mhe.Model.linear(0.0, 1.0, 2.0), x0=5)
    assert closed_loop(plant, None, law, steps=2).u.tolist() == [[5], [15]]


@pytest.mark.parametrize(
    "law", [lambda x, gain: 0, lambda x, *, gain: 0, lambda y, gain: 0, lambda t, x, y, gain: 0]
)
def test_an_argument_that_is_no_signal_is_refused(law):
    with pytest.raises(TypeError, match="argument 'gain'"):
        closed_loop(mhe.Plant(lag(), x0=[0]), None, law, steps=2)


def test_a_lone_argument_of_another_name_gets_the_state():
    plant = mhe.Plant(mhe.Model.linear(0.0, 1.0, 2.0), x0=5)
    assert closed_loop(plant, None, lambda estimate, y: y - estimate, steps=1).u.tolist() == [[5]]


@pytest.mark.parametrize(("first", "then"), [(0.1, 0.985), (0.3, 1.1)])
def test_a_plan_stays_on_the_plants_algebraic_root(first, then):
    model = mhe.Model(
        states=["A", "B"],
        inputs=["feed"],
        algebraics={"e": 0.0},
        ode=lambda x, u, p: [u.feed - x.A, 0.5 * (1 - x.B)],
        algebraic=lambda x, u, p: [50 * (x.A - x.e) * (x.B - x.e) - x.e],
        outputs=["e"],
        bounds={"feed": (0.05, 3)},
        dt=1.0,
    )
    controller = NMPC(model, horizon=5, setpoints={"e": {0: first, 8: then}}, move_weights=1e-3, u0=[first])
    record = closed_loop(mhe.Plant(model, x0=[first, 1]), None, controller, steps=20, u0=[first])
    at_most_feed = np.roots([50, -201, 150]).min()
    assert record.ok.all()
    assert record["e"][-1] == pytest.approx(min(then, at_most_feed), abs=1e-3)
