"""Valipour (2021), chapter 6: arrival costs and loop structures on the polystyrene reactor."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import nmpc
from mhe_models import hips_reactor

from .. import Claim, Study, mean, plot, ratio, repeat
from ._loops import backward, run

_LOOPS = ("closed", "open")
_STRUCTURES = ("TS", "0.5TS", "BC", "CL1", "CL2")
_TITLES = {
    "mse_Cm": "Mean squared error of Cm",
    "mse_T": "Mean squared error of T",
    "relative_mse": "Relative error",
}


def _runs(seed: int, closed: bool, samples: int) -> list[dict[str, Any]]:
    case = replace(backward(hips_reactor(skewed=True), samples), noise={})
    controller = nmpc.NMPC(
        case.model,
        horizon=10,
        setpoints={"Cm": 6.47, "T": 389.32},
        bounds={"Cm": (5, 7.5), "T": (330, 420)},
        u0=case.inputs,
    )
    loop = controller if closed else None
    return [run(case, name, loop, seed, horizon=10, variance=1e-2)[1] for name in _STRUCTURES]


def _means(experiment: str, tables: Any) -> Any:
    wanted = [
        "relative_mse",
        "mse_Cm",
        "mse_T",
        "mse_Tj",
        "mean_radius",
        "failures",
        "control_mse_Cm",
        "control_failures",
    ]
    return tables[experiment].groupby("estimator", sort=False).mean(numeric_only=True).filter(wanted)


def _figure(experiment: str, tables: Any) -> Any:
    return plot(tables[experiment].rename(columns=_TITLES), list(_TITLES.values()))


STUDY = Study(
    name="valipour-hips",
    title="Arrival costs and loop structures on the polystyrene reactor (HIPS)",
    source="Valipour (2021), chapter 6",
    method="""
        MHE has a horizon of 10, one backward Euler step a sample, and an arrival cost of fixed covariance.
        Its mean is the truth (TS), half of it (0.5TS), or an EKF's prediction. That EKF restarts from MHE's
        estimates in BC and runs free in CL2. CL1 is an EKF with no MHE. The error analysis gives the spectral
        radius of `A (I - K H)`, as in `valipour-loops`. The relative error is summed over the states, each
        divided by its steady value. Failure counts from ten times BC's.

        The thesis's "1e-2 of the scaled states" is read as a variance, so each standard deviation is 10% of
        the steady state. The plant's noise is skewed as published, but MHE has no bounds on it. The guess, 2%
        low, and the run lengths are our choice: 200 s in open loop and 30 s in closed loop. NMPC aims at 25%
        conversion and the nominal temperature.

        The sample time is the published 1 s, against a time constant of 4400 s. **The plant hardly moves in
        such runs, so they test the estimators and say nothing about the stability of the loops.** Both inputs
        rest on their upper bounds at the published point, so a reactor that gets hotter cannot be brought
        back.
    """,
    experiments={
        "closed": partial(repeat, partial(_runs, closed=True, samples=30)),
        "open": partial(repeat, partial(_runs, closed=False, samples=200)),
    },
    claims=[
        *(
            Claim(
                f"{loop.capitalize()} loop: TS has about 99% less error than 0.5TS (ratio of relative errors)",
                0.01,
                ratio("relative_mse", "TS", "0.5TS"),
                (None, 0.05),
                loop,
            )
            for loop in _LOOPS
        ),
        *(
            Claim(
                f"{loop.capitalize()} loop: BC is level with TS on {state} (ratio of errors)",
                published,
                ratio(f"mse_{state}", "BC", "TS"),
                (None, 1.1),
                loop,
            )
            for loop in _LOOPS
            for state, published in (("Cm", "within 0.2%"), ("T", "within 2%"), ("Tj", "within 2%"))
        ),
        *(
            Claim(
                f"Closed loop: {name} fails (its relative error over BC's)",
                "fails",
                ratio("relative_mse", name, "BC"),
                (10, None),
            )
            for name in ("CL1", "CL2")
        ),
        Claim(
            "Closed loop: the error matrix blows up in CL2 (largest spectral radius of a run)",
            "blows up",
            mean("largest_radius", "CL2"),
            (2, None),
        ),
    ],
    tables={"Closed loop": partial(_means, "closed"), "Open loop": partial(_means, "open")},
    figures={"closed": partial(_figure, "closed"), "open": partial(_figure, "open")},
    seeds=6,
)
