"""Valipour (2021), chapter 3: three sensor layouts, on a tubular reactor that stands in for the gasifier."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe_models import Case, tubular_reactor

from .. import Claim, Study, compare, plot, ratio
from ._shared import beside

_ERROR = "Outlet error"


def _reactor(layout: str, load_following: bool, size: int = 240) -> Case:
    case = tubular_reactor(size, layout=layout, load_following=load_following)
    return replace(case, length=100)


def _kf(case: Case) -> Any:
    return case.estimator(mhe.KF, at=case.plant.x0)


def _outlet(record: Any, result: Any) -> dict[str, Any]:
    return {"outlet_mse": np.square(result.x - record.x)[2 * len(record) // 5 :, -1].mean()}


def _both(tables: Any) -> Any:
    import pandas as pd

    parts = {name: table[["estimator", "layout", "seed", "outlet_mse"]] for name, table in tables.items()}
    return pd.concat(parts, names=["feed"]).reset_index("feed").rename(columns={"outlet_mse": _ERROR})


STUDY = Study(
    name="valipour-sensors",
    title="Sensor layouts on a reactor of 240 states",
    source="Valipour (2021), chapter 3",
    method="""
        The thesis's gasifier cannot be rebuilt from what is published. A tubular reactor stands in, so **the
        verdicts say whether each finding carries over to it, and nothing about the gasifier.** Its last 36%
        has no sensor. Layout A measures both states in the other 77 cells, B nine temperatures and C three.
        The KF is linearised once, at the steady state. The score is the mean squared error of the outlet
        temperature, which is the highest, from sample 40 on, when the poor guess has worn off. One sample's
        process noise, which no layout sees in time, sets a floor of 4.5e-6.

        The noise, the sample time and the lengths are our choice. A run lasts 100 samples. In load following
        the feed falls by 10% every 20 samples to 60%; the thesis's return to full load is left out. The
        thesis finds its layouts within 5% of each other, and level here means within 10%.
    """,
    experiments={
        name: partial(
            compare,
            partial(_reactor, load_following=name == "falling"),
            {"KF": _kf, "EKF": mhe.EKF},
            sweep={"layout": ["A", "B", "C"]},
            metrics=_outlet,
        )
        for name in ("steady", "falling")
    },
    claims=[
        *(
            Claim(
                f"{when}, the {name} does as well with layout {layout} as with {richer} (ratio of errors)",
                published,
                ratio("outlet_mse", {"layout": layout}, {"layout": richer}, estimator=name),
                (None, 1.1),
                experiment,
            )
            for when, name, experiment, published in (
                ("At steady load", "KF", "steady", "within 4%"),
                ("In load following", "KF", "falling", "within 5%"),
                ("In load following", "EKF", "falling", "not run"),
            )
            for layout, richer in ("CA", "CB")
        ),
        *(
            Claim(
                f"{when}, the KF is as accurate as the EKF (ratio of errors, layout B)",
                published,
                ratio("outlet_mse", "KF", "EKF", layout="B"),
                (None, 1.1),
                experiment,
            )
            for when, experiment, published in (
                ("At steady load", "steady", "level over 15 s"),
                ("In load following", "falling", "not run"),
            )
        ),
    ],
    tables={
        "Steady load": lambda tables: beside(tables["steady"], "outlet_mse", "layout", {}),
        "Load following": lambda tables: beside(tables["falling"], "outlet_mse", "layout", {}),
    },
    figures={"layouts": lambda tables: plot(_both(tables), _ERROR, against="layout")},
    seeds=5,
)
