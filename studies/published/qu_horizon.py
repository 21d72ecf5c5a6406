"""Qu (2009), tables VI to VIII: the EKF and UKF arrival costs over horizon and noise."""

from __future__ import annotations

from functools import partial
from typing import Any

import mhe
from mhe_models import jacketed_cstr

from .. import Claim, Study, compare, plot, ratio, summary

# Table VI: for each R, the errors of the EKF and the UKF arrival cost at each N.
_N = [3, 4, 6, 10]
_PUBLISHED = {
    25.0: {"eMHE": [8.45, 5.56, 5.14, 2.66], "uMHE": [5.64, 4.94, 4.76, 2.52]},
    0.25: {"eMHE": [2.69, 1.43, 0.89, 0.87], "uMHE": [1.45, 1.21, 0.84, 0.70]},
    0.01: {"eMHE": [1.01, 0.80, 0.59, 0.48], "uMHE": [0.86, 0.78, 0.56, 0.45]},
}


def _mhe(model: mhe.Model, *, N: int, arrival: str, **tuning: Any) -> mhe.Estimator:
    estimator: mhe.Estimator = mhe.MHE(model, horizon=N - 1, arrival=arrival, **tuning)
    return estimator


def _beside_published(tables: Any) -> Any:
    ours = summary(tables["horizon"], "smoothed_mse")
    rows = ours[["estimator", "R", "N"]]
    return rows.assign(
        published=[_PUBLISHED[R][name][_N.index(N)] for name, R, N in rows.itertuples(index=False)],
        smoothed=[f"{row.mean:.3g} ± {row.high - row.mean:.2g}" for row in ours.itertuples()],
        filtered=summary(tables["horizon"])["mean"],
    )


ESTIMATORS = {"eMHE": partial(_mhe, arrival="ekf"), "uMHE": partial(_mhe, arrival="ukf")}
SWEEP: dict[str, list[Any]] = {"R": list(_PUBLISHED), "N": _N}

STUDY = Study(
    name="qu-horizon",
    title="EKF against UKF arrival cost, over horizon and noise",
    source="Qu (2009), tables VI to VIII",
    method="""
        The jacketed CSTR runs for 100 samples with its jacket temperature measured, at three variances R.
        eMHE has the EKF arrival cost and uMHE the UKF one. N counts the measurements in a window, so
        `horizon` is N - 1. The thesis scores the smoothed estimate, and so do the claims.
        Its smallest gain for uMHE is 2.5%, so a gain counts here from 2%.

        Both arrival costs here use each measurement once, and differ only in how they move the belief on.
        The thesis's code gives them different prior means, which already hold measurements of the window.
        Table VIII states no horizon. N = 10 is taken, which favours MHE without an arrival cost.
    """,
    experiments={
        "horizon": partial(compare, jacketed_cstr, ESTIMATORS, sweep=SWEEP),
        "no_arrival": partial(
            compare,
            jacketed_cstr,
            {"eMHE": ESTIMATORS["eMHE"], "none": partial(_mhe, arrival="none")},
            sweep={**SWEEP, "N": [10]},
        ),
    },
    claims=[
        *(
            Claim(
                f"uMHE beats eMHE at R = {R:g} (ratio of errors, over all N)",
                sum(errors["uMHE"]) / sum(errors["eMHE"]),
                ratio("smoothed_mse", "uMHE", "eMHE", R=R),
                holds=(None, 0.98),
            )
            for R, errors in _PUBLISHED.items()
        ),
        *(
            Claim(
                f"The error of eMHE falls with the horizon at R = {R:g} (N = 10 over N = 3)",
                errors["eMHE"][-1] / errors["eMHE"][0],
                ratio("smoothed_mse", {"N": 10}, {"N": 3}, estimator="eMHE", R=R),
                holds=(None, 0.98),
            )
            for R, errors in _PUBLISHED.items()
        ),
        *(
            Claim(
                f"MHE is worse without an arrival cost at R = {R:g} (ratio of errors to eMHE)",
                published,
                ratio("smoothed_mse", "none", "eMHE", R=R),
                holds=(1.02, None),
                experiment="no_arrival",
            )
            for R, published in {25.0: 16.991 / 3.8349, 0.25: 8.5659 / 2.2187, 0.01: 2.2010 / 0.8516}.items()
        ),
    ],
    tables={"Mean squared errors": _beside_published},
    figures={
        "horizon": lambda tables: plot(tables["horizon"], ["smoothed_mse", "mse", "step_time"], against="N")
    },
)
