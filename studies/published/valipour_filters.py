"""Valipour (2021), chapters 4 and 5: the abridged Gaussian sum EKF against the EKF and banks of filters."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe_models import Case, gas_phase_reactor, one_sided_linear, wastewater, williams_otto

from .. import Claim, Study, compare, mean, plot, ratio
from ._shared import by_state, geometric_ratio


def _informed(kind: Any, case: Case, tied: bool = False, **options: Any) -> Any:
    """With ``tied``, all states share one component at a time, so that the bank has three filters."""
    noise = dict(case.noise)
    if tied:
        law = noise["Q"][0] if isinstance(noise["Q"], list) else noise["Q"]
        means = np.outer(law.means, np.ones(len(case.model.states)))
        noise["Q"] = mhe.GaussianMixture(law.weights, means, law.covs)
    return case.estimator(kind, **noise, **options)


_PAIR: dict[str, Any] = {"EKF": mhe.EKF, "AGS-EKF": partial(_informed, mhe.AbridgedGaussianSumEKF)}
_BANK = partial(_informed, mhe.GaussianSumFilter)
_BANKS = {"GSF": partial(_BANK, form="fixed"), "AGSF": partial(_BANK, form="adaptive")}
_TIED = {name: partial(bank, tied=True) for name, bank in _BANKS.items()}
# By experiment: the title, the states, and each filter's published errors.
_PUBLISHED: dict[str, tuple[str, list[str], dict[str, list[Any]]]] = {
    "linear": (
        "Linear plant",
        ["x1", "x2"],
        {"EKF": [21.81, 2.43], "GSF": [0.97, 0.89], "AGSF": [1.78, 0.56], "AGS-EKF": [0.95, 0.89]},
    ),
    "gas": ("Gas phase", ["pA", "pB"], {"EKF": [1.09e-3, 1.35], "AGS-EKF": [2.74e-5, 4.3e-4]}),
    "otto": (
        "Williams-Otto",
        ["XC", "XE", "XG"],
        {"EKF": [1.5e-4, 9.8e-2, 0.16], "GSF": [4.6e-5, 3.3e-4, 9e-3]}
        | {"AGSF": [1.7e-5, 8.2e-5, 3.8e-4], "AGS-EKF": [1.7e-5, 6.7e-5, 3.7e-4]},
    ),
    "wastewater": (
        "Wastewater",
        ["xw", "xb", "xr"],
        {"EKF": [2.8e5, 5.7e11, 2.3e12], "AGS-EKF": [3.4e4, 1.5e5, 6.2e4]},
    ),
    "gas_bounded": ("Bounded gas phase", ["pA"], {"EKF": [5.1e-4], "AGS-EKF": [3.19e-6]}),
    "otto_bounded": (
        "Bounded Williams-Otto",
        ["XC", "XE", "XG"],
        {"EKF": [4.73e-3, 1.97e-2, 8.11e-2], "AGS-EKF": [1.41e-6, 4.05e-4, 1.59e-3]},
    ),
}


def _gain(experiment: str, state: str) -> Claim:
    title, states, errors = _PUBLISHED[experiment]
    return Claim(
        f"{title}: AGS-EKF beats the EKF on {state} (ratio of errors)",
        errors["AGS-EKF"][states.index(state)] / errors["EKF"][states.index(state)],
        ratio(f"mse_{state}", "AGS-EKF", "EKF"),
        (None, 0.95),
        experiment,
    )


def _errors(experiment: str, tables: Any) -> Any:
    return by_state(tables[experiment], *_PUBLISHED[experiment][1:])


def _figure(experiment: str, tables: Any) -> Any:
    titles = {f"mse_{state}": f"Mean squared error of {state}" for state in _PUBLISHED[experiment][1]}
    return plot(tables[experiment].rename(columns=titles), list(titles.values()))


_WASTEWATER = partial(wastewater, "bimodal")

STUDY = Study(
    name="valipour-filters",
    title="The abridged Gaussian sum EKF, with and without bounds",
    source="Valipour (2021), chapters 4 and 5",
    method="""
        The EKF takes all noise for zero-mean. AGS-EKF is one EKF with the mixtures' means and covariances,
        and where there are bounds it clips its prediction. GSF and AGSF are the thesis's banks, whose weights
        ignore the data. "Weighted GSF" is the usual bank, weighted by likelihood, which the thesis does not
        run. A gain counts from 5%. Square brackets in the tables hold the published errors.

        The linear plant's sensor pins x1 - 3 x2, so the error of x2 must be near a ninth of that of x1. Three
        of the published errors of x2 are not. Its banks, like those of Williams-Otto, have three filters,
        with all states on one component at a time.

        On the other plants the noise's shapes, P0 and the run lengths are those chosen in `mhe_models`, so
        the orderings can be tested but not the sizes. The gas phase has k = 0.16, and its noise is read as a
        rate. Bounded plants are clipped to their bounds, on which the thesis is silent. The wastewater
        plant's bank of 64 filters is slow, so it runs for three seeds. The styrene reactor is left out, since
        its equations and noise are not available.
    """,
    experiments={
        "linear": partial(
            compare, one_sided_linear, _PAIR | _TIED | {"Weighted GSF": partial(_BANK, tied=True)}
        ),
        "gas": partial(compare, partial(gas_phase_reactor, "biased"), _PAIR),
        "otto": partial(compare, williams_otto, _PAIR | _TIED),
        "wastewater": partial(compare, _WASTEWATER, _PAIR),
        "bank": partial(compare, _WASTEWATER, _PAIR | {"GSF": _BANKS["GSF"]}, seeds=3),
        "gas_bounded": partial(compare, partial(gas_phase_reactor, "bounded"), _PAIR),
        "otto_bounded": partial(compare, partial(williams_otto, "bounded"), _PAIR),
    },
    claims=[
        *(
            Claim(
                f"Linear plant: the error of {name} on x1, within 20%",
                errors[0],
                mean("mse_x1", name),
                (round(0.8 * errors[0], 2), round(1.2 * errors[0], 2)),
            )
            for name, errors in _PUBLISHED["linear"][2].items()
        ),
        Claim(
            "Linear plant: the error of AGS-EKF on x2, within 20%",
            0.89,
            mean("mse_x2", "AGS-EKF"),
            (0.71, 1.07),
        ),
        Claim(
            "Linear plant: AGS-EKF is as good as a bank weighted by likelihood (ratio of errors)",
            "not run",
            ratio("mse", "AGS-EKF", "Weighted GSF"),
            (None, 1.05),
        ),
        _gain("gas", "pB"),
        _gain("otto", "XE"),
        _gain("otto", "XG"),
        Claim(
            "Williams-Otto: AGS-EKF beats GSF on XG (ratio of errors)",
            3.7e-4 / 9e-3,
            ratio("mse_XG", "AGS-EKF", "GSF"),
            (None, 0.95),
            "otto",
        ),
        _gain("wastewater", "xw"),
        Claim(
            "Wastewater: the EKF diverges (its error on xr over that of AGS-EKF)",
            2.3e12 / 6.2e4,
            ratio("mse_xr", "EKF", "AGS-EKF"),
            (100, None),
            "wastewater",
        ),
        Claim(
            "Wastewater: GSF diverges (its error on xb over that of AGS-EKF, geometric mean)",
            2.0e9 / 1.5e5,
            geometric_ratio("mse_xb", "GSF", "AGS-EKF"),
            (100, None),
            "bank",
        ),
        _gain("gas_bounded", "pA"),
        _gain("otto_bounded", "XC"),
        _gain("otto_bounded", "XG"),
    ],
    tables={title: partial(_errors, name) for name, (title, _, _) in _PUBLISHED.items()},
    figures={name: partial(_figure, name) for name in ("linear", "otto", "otto_bounded")},
    seeds=15,
)
