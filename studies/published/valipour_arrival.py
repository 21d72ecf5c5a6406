"""Valipour (2021), chapter 6: arrival costs and loop structures on the wastewater plant."""

from __future__ import annotations

from functools import partial
from typing import Any

from .. import Claim, Study, mean, plot, ratio, repeat
from ._loops import bounded_wastewater, run, wastewater_controller
from ._shared import beside

# The squared error of xw over that of 0.5TS, in scenarios I and II.
_OPEN: dict[str, list[float]] = {
    "TS": [0.0165, 0.0208],
    "0.5TS": [1, 1],
    "EKFexpc": [0.0409, 0.0216],
    "C-PFexpc": [0.0306, 0.0228],
    "EKF": [0.0382, 0.0217],
    "C-PF": [0.0305, 0.0238],
}
# The same in scenario III, of EKF and C-PF.
_SETTLERS = {
    "III.A": (0.0693, 0.0559),
    "III.B": (0.0213, 0.0222),
    "III.C": (0.0295, 0.0262),
    "III.D": (0.0258, 0.0256),
}
_SCENARIOS = ["I", "II"]
_SET_UP = """
        MHE has a horizon of 3, bounds on the process noise, and one backward Euler step a sample. That noise
        is cut off at (-2, 2) standard deviations in scenario I and at (-2, 0.6) in II. Its standard deviation
        is the published 5%, at which the skewed noise washes the biomass out within 100 h, even under NMPC.
        So a run lasts 40 h. The thesis's operating point is no steady state, so that of `wastewater` is used.
        The guess, P0 and the shape of the noise are our choice. A gain counts from 5%, and level means within
        10%.
"""


def _open(seed: int, scenario: str, hours: int = 40) -> list[dict[str, Any]]:
    case = bounded_wastewater(scenario, hours)
    names = _OPEN if scenario in _SCENARIOS else ("EKF", "C-PF")
    return [run(case, name, None, seed, horizon=3)[1] for name in names]


def _closed(seed: int, scenario: str, hours: int = 40) -> list[dict[str, Any]]:
    case = bounded_wastewater(scenario, hours)
    controller = wastewater_controller(case)
    return [run(case, name, controller, seed, horizon=3)[1] for name in ("BC", "CL1", "CL2", "C-PF")]


def _normalised(tables: Any) -> Any:
    table = tables["open"]
    worst = table[table["estimator"] == "0.5TS"].groupby("scenario")["mse_xw"].mean()
    return beside(
        table.assign(share=table["mse_xw"] / table["scenario"].map(worst)), "share", "scenario", _OPEN
    )


def _figure(experiment: str, titles: dict[str, str], tables: Any) -> Any:
    return plot(tables[experiment].rename(columns=titles), list(titles.values()), against="estimator")


def _open_claim(statement: str, of: str, to: str, scenario: str, holds: Any) -> Claim:
    k = _SCENARIOS.index(scenario)
    return Claim(
        f"{scenario}: {statement} (error of xw, {of} over {to})",
        _OPEN[of][k] / _OPEN[to][k],
        ratio("mse_xw", of, to, scenario=scenario),
        holds,
    )


OPEN = Study(
    name="valipour-arrival",
    title="Six arrival costs on the wastewater plant, in open loop",
    source="Valipour (2021), chapter 6",
    method=f"""
        TS fixes the window's first state at the truth, and 0.5TS at half of it. EKF and C-PF move MHE's own
        earlier estimate on, C-PF with 100 particles. Their "expc" forms fix that state at the filter's
        estimate. The EKF takes the noise for zero-mean. The thesis hardly specifies C-PF, so it is
        `arrival_cost.Particle`, which knows the states' bounds and the bounded noise's mean and variance.
        Scenarios III.A and B are I with a settler 20% smaller and larger, and III.C and D are II likewise.
        {_SET_UP}""",
    experiments={
        "open": partial(repeat, _open, sweep={"scenario": _SCENARIOS}),
        "settlers": partial(repeat, _open, sweep={"scenario": list(_SETTLERS)}),
    },
    claims=[
        *(
            _open_claim(statement, of, to, scenario, holds)
            for statement, of, to, holds in (
                ("a poor arrival cost is ten times worse", "EKF", "0.5TS", (None, 0.1)),
                ("the true state is best", "TS", "EKF", (None, 1)),
                ("the mean alone does as well", "EKFexpc", "EKF", (None, 1.1)),
            )
            for scenario in _SCENARIOS
        ),
        _open_claim("particles beat the EKF", "C-PF", "EKF", "I", (None, 0.95)),
        _open_claim("the EKF does as well as particles", "EKF", "C-PF", "II", (None, 1.1)),
        *(
            Claim(
                f"{scenario}: particles {'beat' if pf < 0.95 * ekf else 'are level with'} the EKF "
                "(error of xw, C-PF over EKF)",
                pf / ekf,
                ratio("mse_xw", "C-PF", "EKF", scenario=scenario),
                (None, 0.95) if pf < 0.95 * ekf else (0.9, 1.1),
                "settlers",
            )
            for scenario, (ekf, pf) in _SETTLERS.items()
        ),
    ],
    tables={"Error of xw over that of 0.5TS, with the published one in square brackets": _normalised},
    figures={"errors": partial(_figure, "open", {"mse_xw": "Mean squared error of xw"})},
    seeds=6,
)

CLOSED = Study(
    name="valipour-loops",
    title="Three loop structures on the wastewater plant, with the error analysis",
    source="Valipour (2021), chapter 6",
    method=f"""
        In BC, NMPC is fed by MHE whose EKF arrival cost restarts from MHE's own estimates. In CL2 that EKF
        runs free, and in CL1 an EKF feeds NMPC with no MHE. C-PF is BC with 100 particles for the EKF. Errors
        of the whole state are relative to the steady state. The error analysis follows `A (I - K H)`, which
        carries the arrival cost's error one sample on. The thesis plots its mean eigenvalue; we take its
        spectral radius, which is never smaller.

        NMPC has the published horizons and weights, without the limits on sw and on qp/q2. The thesis gives
        no set-points. Ours are the steady state, with the biomass 10% lower from half-way. The thesis has CL1
        diverge at 24 h. Divergence counts from ten times BC's error.
        {_SET_UP}""",
    experiments={"loops": partial(repeat, _closed, sweep={"scenario": _SCENARIOS})},
    claims=[
        Claim(
            "II: particles and the EKF are level in closed loop (error of xw, C-PF over BC)",
            "within 0.3%",
            ratio("mse_xw", "C-PF", "BC", scenario="II"),
            (0.9, 1.1),
        ),
        Claim(
            "I: restarting improves the arrival cost (error of its mean, BC over CL2)",
            0.7,
            ratio("arrival_mse", "BC", "CL2", scenario="I"),
            (None, 0.95),
        ),
        *(
            Claim(
                f"II: {name} diverges (its estimation error over BC's)",
                "diverges",
                ratio("relative_mse", name, "BC", scenario="II"),
                (10, None),
            )
            for name in ("CL1", "CL2")
        ),
        Claim(
            "II: BC controls better than CL1 (ratio of control errors on xw)",
            "better",
            ratio("control_mse_xw", "BC", "CL1", scenario="II"),
            (None, 0.95),
        ),
        Claim(
            "II: the error matrix stays bounded in BC (largest spectral radius of a run)",
            "bounded",
            mean("largest_radius", "BC", scenario="II"),
            (None, 2),
        ),
        Claim(
            "II: the error matrix blows up in CL2 (largest spectral radius of a run)",
            "blows up",
            mean("largest_radius", "CL2", scenario="II"),
            (2, None),
        ),
    ],
    tables={
        "Means over the seeds": lambda tables: (
            tables["loops"]
            .groupby(["scenario", "estimator"], sort=False)[
                ["mse_xw", "control_mse_xw", "arrival_mse", "mean_radius", "failures", "control_failures"]
            ]
            .mean()
        )
    },
    figures={
        "loops": partial(
            _figure, "loops", {"mse_xw": "Estimation error of xw", "control_mse_xw": "Control error of xw"}
        )
    },
    seeds=5,
)
