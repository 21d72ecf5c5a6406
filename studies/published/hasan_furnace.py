"""Hasan, Mnati and Obied: the GLR detector and the IMM filter on a phosphorus furnace."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe import plotting
from mhe.diagnosis import GLRDetector
from mhe_models import phosphorus_furnace

from .. import Claim, Study, mean, plot, ratio, repeat

_FIRST_SEEN = 100
_RATE = 0.01
# How much of each input reaches its state in one sample.
_INPUT_GAINS = np.array([1.0, 0.28] * 3 + [0.0042])


def _glr(seed: int, size: float) -> dict[str, Any]:
    case = phosphorus_furnace(None)
    plant = case.plant.replace(faults=[mhe.Fault("bias", "feed1", size, start=_FIRST_SEEN - 1)])
    record, estimator = plant.simulate(2 * _FIRST_SEEN, case.inputs, seed=seed), case.estimator(mhe.EKF)
    report = GLRDetector(estimator, [case.model.inputs]).run(estimator.run(record.y, record.u))
    if (alarm := report[_FIRST_SEEN:].first) is None:
        return {"found": False, "delay": np.nan, "onset_exact": False, "onset_near": False}
    slip = abs(alarm.onset + 1 - _FIRST_SEEN)
    return {"found": True, "delay": alarm.t - _FIRST_SEEN, "onset_exact": slip == 0, "onset_near": slip <= 1}


def _fault_free(seed: int) -> dict[str, Any]:
    case = phosphorus_furnace(None)
    record, estimator = case.plant.simulate(4000, seed=seed), case.estimator(mhe.EKF)
    result, faults = estimator.run(record.y, record.u), [case.model.inputs]
    return {
        "rate_over_setting": GLRDetector(estimator, faults, false_alarm=_RATE).run(result).alarm.mean()
        / _RATE,
        "log_ratio": np.nanmean(GLRDetector(estimator, faults, window=1).run(result).statistic) / 2,
    }


def _filters(seed: int) -> tuple[Any, Any, dict[str, Any]]:
    case = phosphorus_furnace()
    record = case.simulate(seed)
    modes = {"normal": {}, "fault": {"Q": case.tuning["Q"] + 0.25 * _INPUT_GAINS**2}}
    estimators = {
        "IMM": case.estimator(mhe.IMM, modes=modes, probabilities=[0.99, 0.01]),
        "KF": case.estimator(mhe.EKF),
    }
    during = (record.t - 101) % 300 < 100
    return record, during, {name: each.run(record.y, record.u) for name, each in estimators.items()}


def _tracking(seed: int) -> list[dict[str, Any]]:
    record, during, results = _filters(seed)
    flagged = results["IMM"].weights["fault"] > 0.5
    modes = {"mode_right": (flagged == during).mean(), "stuck": flagged[~during & (record.t > 200)].mean()}
    return [
        {
            "estimator": name,
            "length_rmse": np.sqrt(np.mean((result["length1"] - record["length1"])[during] ** 2)),
        }
        | (modes if name == "IMM" else {})
        for name, result in results.items()
    ]


def _tracking_figure(tables: Any) -> Any:
    record, during, results = _filters(0)
    figure, (error, mode) = plotting.panel_grid(2, xlabel="Sample", height=2.0)
    for name, result in results.items():
        error.plot(record.t, result["length1"] - record["length1"], linewidth=1, label=name)
    mode.plot(record.t, results["IMM"].weights["fault"], linewidth=1)
    for panel, label in ((error, "Error in length 1 (m)"), (mode, "Fault mode's probability")):
        panel.fill_between(
            record.t, 0, 1, where=during, transform=panel.get_xaxis_transform(), color="0.9", label="Fault"
        )
        panel.set_ylabel(label)
    plotting.add_legend(figure)
    figure.align_ylabels()
    return figure


def _glr_table(tables: Any) -> Any:
    shares = dict.fromkeys(["found", "onset_exact", "onset_near"], "mean")
    return (
        tables["glr"]
        .groupby("size")
        .agg({"delay": "median", **shares})
        .rename(columns={"delay": "median_delay"})
    )


def _glr_figure(tables: Any) -> Any:
    titles = {"delay": "Delay (samples)", "onset_near": "Onset within one sample"}
    return plot(tables["glr"].rename(columns=titles), list(titles.values()))


STUDY = Study(
    name="hasan-furnace",
    title="Fault onset by GLR, and tracking by IMM, on a phosphorus furnace",
    source="Hasan, Mnati and Obied",
    method="""
        The paper gives no noise, fault sizes, thresholds or error figures, so those of `phosphorus_furnace`
        stand in, and only its statements can be tested. The GLR detector seeks a step in all seven inputs at
        once over a window of 10, at a false-alarm rate of 1e-4. The step is in the first electrode's feed,
        and first shows at sample 100. The false alarms are counted at a setting of 0.01.

        The IMM filter has a normal mode, and one with `0.25 B B'` added to Q. Each lasts another sample with
        probability 0.98. The plant has faults in all inputs over samples 100 to 200 and 400 to 500.
    """,
    experiments={
        "glr": partial(repeat, _glr, sweep={"size": [0.02, 0.05, 0.2]}),
        "fault_free": partial(repeat, _fault_free, seeds=10),
        "tracking": partial(repeat, _tracking, seeds=10),
    },
    claims=[
        Claim("GLR detects the step (share of runs, all sizes)", "detects", mean("found"), (0.95, None)),
        Claim(
            "GLR finds the onset of a step of 0.2 m (share of runs exact)",
            "finds it",
            mean("onset_exact", size=0.2),
            (0.9, None),
        ),
        Claim(
            "The threshold keeps false alarms under their setting (rate over setting)",
            "as set",
            mean("rate_over_setting"),
            (None, 1),
            experiment="fault_free",
        ),
        Claim(
            "The log-likelihood ratio over one sample is chi-square with a degree for each output (its mean)",
            15,
            mean("log_ratio"),
            (14, 16),
            experiment="fault_free",
        ),
        Claim(
            "IMM keeps the electrode's length through a fault (its error over the Kalman filter's)",
            "good",
            ratio("length_rmse", "IMM", "KF"),
            (None, 0.5),
            experiment="tracking",
        ),
        Claim(
            "IMM stays in the fault mode after the fault ends (share of later sound samples)",
            "stays",
            mean("stuck", "IMM"),
            (0.1, None),
            experiment="tracking",
        ),
    ],
    tables={
        "GLR, by the size of the step (m)": _glr_table,
        "Tracking": lambda tables: (
            tables["tracking"].groupby("estimator")[["length_rmse", "mode_right"]].mean()
        ),
    },
    figures={"glr": _glr_figure, "tracking": _tracking_figure},
    seeds=100,
)
