"""Every published study, on one seed and short runs."""

import inspect
import re
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mhe
from mhe import plotting
from mhe_models import arc_furnace, leaking_tanks
from mhe_studies import compare, repeat
from mhe_studies.claims import FAILS, HOLDS, UNCLEAR
from mhe_studies.published import (
    _loops,
    _shared,
    kristensen_observability,
    raghavan_tanks,
    studies,
)

STUDIES = studies()
# By study, the samples of a case and the arguments that shorten an experiment or a case.
SAMPLES = {"qu-ekf": 12, "qu-horizon": 12, "valipour-robust": 2, "valipour-extended": 3}
ARGUMENTS = {
    "kristensen-estimators": {"samples": 12},
    "kristensen-faults": {"onset": 170},
    "qu-ekf": {"hours": 0.2},
    "valipour-arrival": {"hours": 5},
    "valipour-hips": {"samples": 12},
    "valipour-loops": {"hours": 5},
    "valipour-sensors": {"size": 4},
}


def smallest(experiment, samples, arguments):
    function, *rest = experiment.args
    taken = inspect.signature(function).parameters
    function = partial(function, **{name: value for name, value in arguments.items() if name in taken})

    @wraps(function)
    def case(**swept):
        return replace(function(**swept), length=samples)

    first = {compare: case, repeat: function}[experiment.func]
    return partial(experiment.func, first, *rest, **{**experiment.keywords, "seeds": 1})


def shorten_fixed_runs(name, monkeypatch):
    """For the studies whose run lengths are not arguments."""
    if name == "raghavan-tanks":
        monkeypatch.setattr(raghavan_tanks, "_ONSET", 10)
        monkeypatch.setattr(raghavan_tanks, "_LENGTH", 30)
        monkeypatch.setattr(
            raghavan_tanks, "leaking_tanks", lambda *a, **k: replace(leaking_tanks(*a, **k), length=1010)
        )
    if name == "raghavan-em":
        monkeypatch.setattr(mhe, "identify", partial(mhe.identify, tolerance=100.0))
    if name == "kristensen-observability":
        simulate = mhe.Plant.simulate

        def held(plant, steps, u):
            record = simulate(plant, 5, u)
            return replace(record, y=np.pad(record.y, ((0, steps - 5), (0, 0)), mode="edge"))

        monkeypatch.setattr(mhe.Plant, "simulate", held)
        monkeypatch.setattr(kristensen_observability, "arc_furnace", partial(arc_furnace, onset=0.0))


def save_draft(figure, path):
    figure.set_layout_engine(None)
    figure.savefig(path, dpi=20)
    plt.close(figure)


@pytest.mark.filterwarnings("ignore:A run gave a:mhe_studies.StudyWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_its_tables_figures_and_verdicts(name, tmp_path, monkeypatch):
    study = STUDIES[name]
    shorten_fixed_runs(name, monkeypatch)
    # Most of a figure's cost is its layout and its pixels.
    monkeypatch.setattr(plotting, "save_figure", save_draft)
    experiments = {
        key: smallest(experiment, SAMPLES.get(name, 5), ARGUMENTS.get(name, {}))
        for key, experiment in study.experiments.items()
    }

    replace(study, experiments=experiments).run(tmp_path)

    report, verdicts = (tmp_path / "report.md").read_text("utf-8"), pd.read_csv(tmp_path / "claims.csv")
    for key in study.experiments:
        assert pd.read_csv(tmp_path / f"{key}.csv")["error"].dropna().tolist() == []
    assert study.figures
    for key in study.figures:
        assert (tmp_path / f"{key}.png").read_bytes().startswith(b"\x89PNG")
        assert f"({key}.png)" in report
    assert verdicts["claim"].tolist() == [claim.statement for claim in study.claims]
    assert verdicts.loc[~np.isfinite(verdicts["value"]), "claim"].tolist() == []
    assert set(verdicts["verdict"]) <= {HOLDS, FAILS, UNCLEAR}
    assert all(statement in report for statement in verdicts["claim"])


def test_the_manual_lists_every_claim_of_every_study():
    page = (Path(__file__).parents[2] / "docs" / "reproductions.md").read_text("utf-8")
    sections = {
        match[1]: re.findall(rf"^\| (.+?) \|.*\| (?:{HOLDS}|{FAILS}|{UNCLEAR}) \|$", section, re.MULTILINE)
        for section in page.split("\n## ")[1:]
        if (match := re.search(r"`mhe study ([\w-]+)`", section))
    }
    assert sections == {name: [claim.statement for claim in study.claims] for name, study in STUDIES.items()}


def test_a_geometric_ratio_is_not_decided_by_one_diverged_run():
    table = pd.DataFrame(
        {"estimator": [*"aaaabbbb"], "seed": [0, 1, 2, 3] * 2, "e": [2, 2, 2, 2e4, 1, 1, 1, 1]}
    )
    found = _shared.geometric_ratio("e", "a", "b")(table)
    assert found.value == pytest.approx(20)
    assert found.low * found.high == pytest.approx(20**2)


@pytest.mark.parametrize("name", ["BC", "CL2"])
def test_the_error_analysis_finds_the_steady_kalman_filters_pole(name):
    # A random walk with Q = R has the steady gain 1 / golden ratio.
    model = mhe.Model.linear([[1.0]], [[1.0]])
    golden = (1 + 5**0.5) / 2
    tuning = {"x0": [1.0], "P0": golden, "Q": np.ones(1), "R": 1.0}
    case = _loops.Case(model, mhe.Plant(model, x0=[1.0], Q=1.0, R=1.0), tuning, [0.0], length=8)
    row = _loops.run(case, name, None, 0, horizon=2)[1]
    assert [row["mean_radius"], row["largest_radius"]] == pytest.approx([1 - 1 / golden] * 2)


def test_the_true_state_arrival_cost_is_the_plants_state_at_the_windows_start():
    # With no process noise in the estimator, its window follows from the first state alone.
    model = mhe.Model.linear([[0.5]], [[1.0]])
    tuning = {"x0": [0.0], "P0": 1.0, "Q": np.zeros(1), "R": 1.0}
    case = _loops.Case(model, mhe.Plant(model, x0=[1.0], Q=1.0, R=1.0), tuning, [0.0], length=8)
    record, _ = _loops.run(case, "0.5TS", None, 0, horizon=2)
    np.testing.assert_allclose(record.estimates.x[3:], 0.5 * 0.5**2 * record.x[1:-2], atol=1e-6)
