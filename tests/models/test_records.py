"""The examples on measured records, and on simulated ones where the measured are not at hand."""

import runpy
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from command_line import invoke
from numpy.testing import assert_allclose
from scipy.io import savemat

import mhe
import mhe_models

EXAMPLES = Path(__file__).parents[2] / "examples"
YEAST_FILES = ("online.CSV", "CO2.dat", "offline.csv")
YEAST_OPTIONS = ("--map", "pump=SUBS_A", "--map", "CO2=Concentration", "--time-unit", "h", "--day-first")


@pytest.fixture
def example(monkeypatch):
    """Runs a script as `python examples/NAME ARGUMENTS` would, and gives its variables."""

    def run(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / name))

    yield run
    plt.close("all")
    for setup in ("tclab_setup", "yeast_setup"):  # they hold estimators that have run
        sys.modules.pop(setup, None)


def mhe_run(setup, *arguments, folder):
    outcome = invoke("run", EXAMPLES / setup, *arguments, "-o", folder / "out.csv")
    assert outcome.exit_code == 0, outcome.output
    return pd.read_csv(folder / "out.csv")


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors), axis=0))


def compiled_and_ok(result):
    return result.ok.all() and set(result.solver) == {"gauss-newton"}


def test_tclab_through_mhe_run(measured, example, tmp_path):
    log = measured / "tclab/tclab_sine_test_5min_period.csv"
    table = mhe_run("tclab_setup.py", log, folder=tmp_path)
    assert_allclose(table.loc[0, ["Ua", "CH"]].astype(float), [1.3 * 0.041705, 0.7 * 6.0274], rtol=1e-4)
    assert rms(table["T1_innovation"]) < 0.2
    assert_allclose(table[["Ua", "CH"]].iloc[-1], [0.041705, 6.0274], rtol=0.02)
    result = example("tclab_record.py", log)["result"]
    assert compiled_and_ok(result)
    assert_allclose(result["TH"], table["TH"], rtol=1e-6)


def test_quadruple_tank_from_its_lower_levels(measured, example):
    found = example("quadruple_tank_record.py", measured / "quadruple-tank/qt_par_est_data.mat")
    result = found["result"]
    assert compiled_and_ok(result)
    assert (rms((result.x[:, 2:4] - found["levels"][:, 2:])[600:]) < [0.05, 0.15]).all()
    assert_allclose(result.x[-1, 4:], [0.026567, 0.027139], rtol=0.015)


def test_cascaded_tanks_online_match_the_offline_fit(measured, example):
    found = example("cascaded_tanks_record.py", measured / "cascaded-tanks/dataBenchmark.csv")
    assert compiled_and_ok(found["result"])
    assert found["one_step"] < 0.6 * rms(np.diff(found["record"]["yEst"]))
    assert found["free_run"] < 0.361 * 1.05
    assert_allclose(list(found["final"].values()), [0.04544, 0.04337, 0.04182, 1.002, 1.787], rtol=0.07)


def test_the_cascaded_tanks_model_gives_the_offline_fits_errors(measured):
    record = pd.read_csv(measured / "cascaded-tanks/dataBenchmark.csv")
    plant = mhe.Plant(mhe_models.cascaded_tanks().model, x0=[5.898, 7.053])
    errors = [rms(plant.simulate(u=record[f"u{part}"])["y"] - record[f"y{part}"]) for part in ("Est", "Val")]
    assert_allclose(errors, [0.267, 0.361], atol=0.005)


@pytest.mark.parametrize(
    ("run", "start", "published"), [("F5", [1.5, 0.6722], 0.31), ("F7", [1.0, 0.9142], 0.49)]
)
def test_yeast_runs_as_saved(measured, example, tmp_path, run, start, published):
    folder = measured / "yeast-fedbatch" / run
    table = mhe_run(
        "yeast_setup.py", *(folder / name for name in YEAST_FILES), *YEAST_OPTIONS, folder=tmp_path
    )
    assert (table["status"] == "converged").all()
    assert table["CO2_innovation"].count() == {"F5": 1553, "F7": 1538}[run]
    assert (table[["mS", "mX", "mE"]] >= 0).all(axis=None)

    found = example("yeast_record.py", folder)
    log, withheld = found["log"], found["withheld"]
    first_day = log["t"] < 12
    open_loop, without, with_half = (rms((x - withheld)[first_day]) for x in found["biomass"].values())
    assert with_half < without < open_loop
    assert all(compiled_and_ok(result) for result in list(found["results"].values())[1:])

    # From the run's own inoculum, the model alone gives the error that a separate simulation found.
    alone = mhe_models.yeast_fedbatch().estimator(mhe.EKF, x0=[*start, 1e-4, 0.5], P0=0, Q=0).run(log)
    assert rms((alone["mX"] / alone["V"] - log["cX"])[first_day]) == pytest.approx(published, abs=0.02)


def test_tclab_example_recovers_simulated_parameters(example, tmp_path):
    replace(mhe_models.tclab(), length=400).simulate().to_frame().to_csv(tmp_path / "log.csv")
    result = example("tclab_record.py", tmp_path / "log.csv")["result"]
    assert_allclose(result.x[-1, 2:], [0.041705, 6.0274], rtol=0.05)


def test_quadruple_tank_example_recovers_simulated_areas(example, tmp_path):
    case = mhe_models.quadruple_tank(dt=0.1, measured=["h1", "h2", "h3", "h4"])
    run = replace(case, length=700).simulate()
    columns = {f"y{k}_d": run.y[:, k - 1] for k in (1, 2, 3, 4)} | {"u1_d": run["u1"], "u2_d": run["u2"]}
    savemat(tmp_path / "rig.mat", {name: np.repeat(column, 10) for name, column in columns.items()})
    result = example("quadruple_tank_record.py", tmp_path / "rig.mat", tmp_path / "rig.png")["result"]
    assert_allclose(result.x[-1, 4:], [0.026597, 0.027062], rtol=0.02)
    assert plt.imread(tmp_path / "rig.png").std() > 0


def test_cascaded_tanks_example_recovers_simulated_outlets(example, tmp_path):
    run = mhe_models.cascaded_tanks().simulate()
    columns = {"uEst": run["u"], "yEst": run["y"], "uVal": run["u"], "yVal": run["y"]}
    pd.DataFrame(columns).to_csv(tmp_path / "tanks.csv")
    final = example("cascaded_tanks_record.py", tmp_path / "tanks.csv")["final"]
    assert_allclose([final[name] for name in ("k1", "k3", "k4")], [0.04544, 0.04337, 0.04182], rtol=0.1)


def test_yeast_example_follows_a_simulated_run(example, tmp_path):
    case = replace(mhe_models.yeast_fedbatch(measured=["CO2", "cS", "cE", "cX"]), length=800)
    run = case.simulate()
    log = run.to_frame().rename(columns={"pump": "SUBS_A", "CO2": "Concentration"})
    log.index = pd.date_range("2020-11-30", periods=len(log), freq="min", name="Date")
    for name, columns in zip(YEAST_FILES, (["SUBS_A"], ["Concentration"], ["cS", "cE", "cX"]), strict=True):
        log[columns].dropna().to_csv(tmp_path / name, date_format="%d.%m.%Y %H:%M")
    biomass = example("yeast_record.py", tmp_path, tmp_path / "biomass.png")["biomass"]
    open_loop, _, informed = (rms(x - run["mX"] / run["V"]) for x in biomass.values())
    assert informed < min(open_loop, 0.4)  # one assay's noise
    assert plt.imread(tmp_path / "biomass.png").std() > 0
