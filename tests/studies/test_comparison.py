import io
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reactor import lag
from scipy import stats
from small_study import ESTIMATORS, TUNING, small_case, untimed

import arrival_cost
import mhe
import nmpc
from mhe_models import Case
from mhe_studies import StudyWarning, compare, plot, repeat, summary


@pytest.fixture(scope="module")
def swept():
    return compare(small_case(), ESTIMATORS, sweep={"both.R": [1.0, 4.0], "horizon": [0, 4]}, seeds=5)


def test_each_row_is_what_a_new_estimator_gives_on_its_own_simulation():
    def case(R):
        return replace(small_case(R=R), missing=lambda k: k % 5 == 2)

    estimators = {
        **ESTIMATORS,
        "pf": partial(mhe.ParticleFilter, particles=50),
        "own Q": partial(mhe.EKF, Q=9),
    }
    table = compare(case, estimators, sweep={"R": [1.0, 3.0]}, seeds=[4, 9])
    assert len(table) == 16 and (table["error"] == "").all()
    for row in table.itertuples():
        record, factory = case(row.R).simulate(row.seed), estimators[row.estimator]
        result = factory(case(1).model, **TUNING | getattr(factory, "keywords", {})).run(record.y, record.u)
        errors = (result.x - record.x)[:, 0]
        assert row.mse == row.mse_x == pytest.approx(np.mean(errors**2), rel=1e-12)
        assert row.nees == pytest.approx(np.mean(errors**2 / result.P[:, 0, 0]))
        assert (row.violations, row.failures) == ((result.x < -1e-8).sum(), (~result.ok).sum())
    assert table.groupby("estimator")["violations"].sum()[["mhe", "own Q"]].astype(bool).tolist() == [0, 1]


def test_on_a_linear_plant_the_errors_are_those_of_theory():
    model = lag()
    case = Case(model, mhe.Plant(model, x0=[0], Q=1.0, R=1.0), {**TUNING, "Q": 1.0}, None, 500)
    table = compare(case, {"mhe": partial(mhe.MHE, horizon=10)}, seeds=10)
    predicted = np.roots([1, -0.25, -1]).max()
    filtered = predicted / (1 + predicted)
    gain = 0.5 * filtered / predicted
    smoothed = (filtered - gain**2 * predicted) / (1 - gain**2)
    assert_allclose(table[["mse", "nees"]].mean(), [filtered, 1], rtol=0.06)
    assert table["smoothed_mse"].mean() / table["mse"].mean() == pytest.approx(smoothed / filtered, abs=0.02)


def test_a_sweep_reaches_the_estimators_that_take_it_and_the_plant(swept):
    errors = swept.groupby(["estimator", "both.R", "horizon"])[["mse", "smoothed_mse"]].mean()
    assert list(swept.columns[:5]) == ["estimator", "both.R", "horizon", "seed", "mse"]
    assert errors.loc["ekf", 1.0, 0]["mse"] == errors.loc["ekf", 1.0, 4]["mse"]
    assert errors.loc["ekf"]["smoothed_mse"].isna().all()
    assert errors.loc["mhe", 1.0, 0]["smoothed_mse"] == errors.loc["mhe", 1.0, 0]["mse"]
    assert errors.loc["mhe", 1.0, 4]["smoothed_mse"] != errors.loc["mhe", 1.0, 4]["mse"]
    noisy = compare(small_case(R=4.0), {"ekf": partial(mhe.EKF, R=4.0)}, seeds=5)
    assert noisy["mse"].mean() == pytest.approx(errors.loc["ekf", 4.0, 0]["mse"], rel=1e-12)


def test_unknowns_are_scored_against_the_plants_parameters_and_faults():
    def augmented(case):
        return mhe.EKF(
            case.model.with_unknown("a").with_bias("y"), x0=[0, 0.5, 0], P0=[1, 0, 0], Q=[1, 0, 0], R=1
        )

    faults = {"none": [], "bias": [mhe.Fault("bias", "y", 3, start=20)]}
    table = compare(
        small_case(), {"ekf": augmented}, sweep={"plant.a": [0.5, 0.7], "plant.faults": faults}, seeds=1
    )
    assert_allclose(table[["mse_a", "mse_y_bias"]], [[0, 0], [0, 4.5], [0.04, 0], [0.04, 4.5]], atol=1e-12)
    assert (table["mse"] == table["mse_x"]).all() and table["nees"].notna().all()


def test_a_rule_with_memory_starts_afresh_in_each_run():
    class Forgetful:
        calls = 0

        def advance(self, prior, stage):
            self.calls += 1
            moved = arrival_cost.EKF().advance(prior, stage)
            return arrival_cost.Belief(moved.mean, moved.cov * self.calls)

    estimators = {"own": partial(mhe.MHE, horizon=1, arrival=Forgetful())}
    both, second = (compare(small_case(10), estimators, seeds=seeds) for seeds in (2, [1]))
    assert both["mse"][1] == second["mse"][0]


def test_a_closed_loop_row_is_that_of_closed_loop():
    case, goal = small_case(15), {"setpoints": {"x": 3}, "move_weights": {"u": 0.5}}
    table = compare(
        case,
        {"true": None, "mhe": partial(mhe.MHE, horizon=20)},
        controller=partial(nmpc.NMPC, **goal),
        sweep={"controller.horizon": [1, 4]},
        metrics=lambda record, result: {"effort": np.abs(record.u).sum()},
        seeds=2,
    )
    for _, row in table.iterrows():
        estimator = None if row.estimator == "true" else case.estimator(mhe.MHE, horizon=20)
        controller = nmpc.NMPC(case.model, horizon=row["controller.horizon"], **goal)
        record = nmpc.closed_loop(case.plant, estimator, controller, steps=15, seed=row.seed)
        assert (row.control_mse, row.effort) == (np.mean((record["x"] - 3) ** 2), np.abs(record.u).sum())
        if estimator:
            assert row.smoothed_mse == pytest.approx(np.mean((estimator.window.x - record.x) ** 2))


def test_a_controller_with_memory_starts_afresh_in_each_run():
    integral = [0.0]

    def law(t, x):
        integral[0] += 0.1 * (2 - x[0])
        return integral[0]

    both, second = (compare(small_case(10), {"ekf": mhe.EKF}, controller=law, seeds=s) for s in (2, [1]))
    assert both["mse"][1] == second["mse"][0]


def test_a_crash_is_a_marked_row():
    unlucky = small_case().simulate(1).y[0, 0]

    def fussy(record, result):
        return {"ratio": 1 / float(record.y[0, 0] - unlucky)}

    with pytest.warns(StudyWarning, match="runs crashed"):
        table = compare(small_case(), {"ekf": mhe.EKF, "bad": partial(mhe.EKF, R=-1)}, metrics=fussy, seeds=6)
    assert table["error"][1].startswith("ZeroDivisionError") and np.isnan(table["mse"][1])
    assert table["error"][6:].str.contains("ValueError: R").all()
    sound = table[table["error"] == ""]
    assert len(sound) == 5 and sound["mse"].notna().all()
    assert summary(table)["crashed"].tolist() == [1, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": [mhe.EKF]}, "dict by label"),
        ({"estimators": {"true": None}}, "needs a controller"),
        ({"case": lag()}, "must be an mhe_models.Case"),
        ({"case": replace(small_case(), model=lag(dt=2))}, "dt = 2"),
        ({"seeds": 0}, "seeds must be"),
        ({"seeds": [1, 1]}, "repeats a seed"),
        ({"jobs": 0}, "jobs"),
        ({"sweep": {"horizn": [1]}}, "names 'horizn'"),
        ({"sweep": {"horizon": 3}}, "list of values"),
        ({"sweep": {"horizon": []}}, "empty"),
        ({"sweep": {"plant.b": [1]}}, "1 parameter"),
        ({"sweep": {"controller.horizon": [1]}}, "not built with"),
        ({"controller": partial(nmpc.NMPC, horizon=2, setpoints={"h": 1})}, "setpoints names 'h'"),
        ({"controller": 3}, "The controller must be"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**{"case": small_case(), "estimators": ESTIMATORS, "metrics": pytest.fail, **options})


def test_the_summary_agrees_with_scipy(swept):
    rows = summary(swept, baseline="mhe", level=0.9).set_index(["estimator", "both.R", "horizon"])
    ekf, other = (
        swept[(swept["estimator"] == name) & (swept["both.R"] == 4) & (swept["horizon"] == 4)][
            "mse"
        ].to_numpy()
        for name in ESTIMATORS
    )
    row = rows.loc["ekf", 4.0, 4]
    assert_allclose(row[["low", "high"]], stats.ttest_1samp(ekf, 0).confidence_interval(0.9))
    assert_allclose(
        row[["difference_low", "difference_high"]], stats.ttest_rel(ekf, other).confidence_interval(0.9)
    )
    assert (row["runs"], row["wins"]) == (5, np.mean(ekf < other))
    with pytest.raises(ValueError, match="no column 'mes'"):
        summary(swept, "mes")


def test_full_information_ends_the_line_of_horizons():
    table = compare(small_case(), {"mhe": mhe.MHE}, sweep={"horizon": [None, 5, 1]}, seeds=2)
    (panel,) = plot(table, "mse").axes
    assert [label.get_text() for label in panel.get_xticklabels()] == ["1", "5", "full"]
    errors = [table["mse"][table["horizon"] == horizon].mean() for horizon in (1, 5, "None")]
    assert panel.lines[0].get_ydata().tolist() == pytest.approx(errors)


def test_the_plot_has_error_and_cost_against_horizon(swept):
    figure = plot(swept)
    assert [panel.get_title() for panel in figure.axes] == ["both.R = 1", "both.R = 4", "", ""]
    assert figure.axes[3].get_xlabel() == "horizon"
    means = swept[(swept["estimator"] == "mhe") & (swept["both.R"] == 4)].groupby("horizon")["mse"].mean()
    assert_allclose(figure.axes[1].containers[1].lines[0].get_xydata(), means.reset_index())
    unswept = plot(swept[(swept["horizon"] == 4) & (swept["both.R"] == 4)], "mse")
    assert [label.get_text() for label in unswept.axes[0].get_xticklabels()] == ["ekf", "mhe"]
    plt.close("all")


def test_any_experiment_can_be_repeated(tmp_path):
    def experiment(seed, size):
        return [{"k": k, "value": np.float64(size * seed + k / 3)} for k in range(2)]

    run = partial(repeat, experiment, sweep={"size": {"small": 1, "large": 10}}, seeds=2, output=tmp_path)
    table = run()
    assert list(table.columns) == ["size", "seed", "k", "value", "error"]
    assert_allclose(table["value"], np.repeat([0, 1, 0, 10], 2) + np.tile([0, 1 / 3], 4))
    assert_frame_equal(run(), table, check_exact=True)
    with pytest.raises(TypeError, match="take the seed"):
        repeat(experiment, sweep={"sise": [1]})


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    quiet = compare(small_case(), ESTIMATORS, seeds=2)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    assert_frame_equal(untimed(compare(small_case(), ESTIMATORS, seeds=2)), untimed(quiet))
    assert "4/4" in terminal.getvalue()
