"""Qu (2009), chapter V: six ways for an EKF to cross a sample interval."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe import plotting
from mhe_models import van_de_vusse, van_der_pol

from .. import Claim, Study, compare, ratio, repeat
from ._shared import geometric_ratio

_PREDICTIONS = {
    "1": "lyapunov",
    "2": "exponential",
    "2.1": "first-order",
    "3": "sensitivity",
    "3.01": "finite-difference",
    "3.1": "euler",
}
_VARIANTS = {name: partial(mhe.EKF, prediction=prediction) for name, prediction in _PREDICTIONS.items()}
# Tables XV and XVI: by dt and R, the error of each variant.
_PUBLISHED = {
    (0.02, 0.01): [0.626, 0.627, 1.039, 0.653, 0.675, 1.537],
    (0.02, 1e-4): [0.250, 0.247, 0.339, 0.361, 0.368, 0.420],
    (0.02, 1.0): [0.686, 0.686, 6.158, 0.689, 0.691, 11.370],
    (0.002, 0.01): [0.151, 0.152, 0.151, 0.151, 0.151, 0.151],
    (0.2, 0.01): [3.233, 3.249, 23.842, 3.059, 3.064, 423.310],
}
_PLANT_STEP, _SETTLED = 5e-4, 0.2  # h
_HIGHEST_SHOWN = 1e4


def _reactor(seed: int, settings: Any = tuple(_PUBLISHED), hours: float = 0.7) -> list[dict[str, Any]]:
    fine = van_de_vusse("ekf-variants", dt=_PLANT_STEP)
    truth = fine.plant.simulate(round(hours / _PLANT_STEP) + 1, fine.inputs, seed=seed)
    noise = np.random.default_rng([seed, 1]).standard_normal(truth.y.shape)
    rows = []
    for dt, R in settings:
        case, taken = van_de_vusse("ekf-variants", dt=dt, R=R), slice(None, None, round(dt / _PLANT_STEP))
        y, counted = (truth.x[:, 1:] + np.sqrt(R) * noise)[taken], truth.t[taken] > _SETTLED - dt / 2
        for name, variant in _VARIANTS.items():
            result = case.estimator(variant).run(y, truth.u[taken])
            errors = (result.x - truth.x[taken])[counted]
            with np.errstate(over="ignore"):  # the squares of a diverged run
                mse = np.square(errors).sum(axis=1).mean()
            rows.append(
                {
                    "estimator": name,
                    "dt": dt,
                    "R": R,
                    "score": np.hypot.reduce(errors, axis=0).sum(),
                    "mse": mse,
                    "failures": (~result.ok).sum(),
                }
            )
    return rows


def _settled(record: Any, result: Any) -> dict[str, Any]:
    return {"settled_mse": np.square(result.x - record.x)[10:].sum(axis=1).mean()}


def _claim(statement: str, of: str, to: str, dt: float, R: float, holds: Any) -> Claim:
    published = dict(zip(_VARIANTS, _PUBLISHED[dt, R], strict=True))
    return Claim(
        f"{statement} at dt = {dt:g}, R = {R:g} (variant {of} over {to})",
        published[of] / published[to],
        geometric_ratio("score", of, to, dt=dt, R=R),
        holds,
    )


def _medians(tables: Any) -> Any:
    ours = tables["reactor"].pivot_table("score", ["dt", "R"], "estimator", "median", sort=False)
    cells = ours.astype(object)
    for setting, published in _PUBLISHED.items():
        cells.loc[setting] = [f"{a:.3g} [{b:g}]" for a, b in zip(ours.loc[setting], published, strict=True)]
    return cells


def _figure(tables: Any) -> Any:
    figure, panels = plotting.panel_grid(
        len(_PUBLISHED), columns=3, xlabel="Variant", sharex=False, height=2.3
    )
    for panel, ((dt, R), published) in zip(panels, _PUBLISHED.items(), strict=True):
        rows = tables["reactor"].query("dt == @dt and R == @R")
        scores = np.minimum(rows["score"], _HIGHEST_SHOWN)
        panel.semilogy(
            rows["estimator"], scores, ".", alpha=0.5, label=f"Each seed, cut at {_HIGHEST_SHOWN:g}"
        )
        panel.semilogy(list(_VARIANTS), published, "_", markersize=16, markeredgewidth=2, label="Published")
        panel.set_title(f"dt = {dt:g}, R = {R:g}", size=10)
        panel.set(ylabel="Score", xlim=(-0.5, len(_VARIANTS) - 0.5))
    plotting.add_legend(figure)
    return figure


STUDY = Study(
    name="qu-ekf",
    title="Six implementations of the EKF's prediction",
    source="Qu (2009), chapter V",
    method="""
        Variant 1 integrates the covariance along the trajectory, and 2 holds the Jacobian over the sample.
        The thesis's 1.1 is the same as 2. Variant 3 uses the transition's sensitivity and 3.01 its finite
        differences. Variant 2.1 takes an Euler step for the covariance, and 3.1 for the mean too.

        The scaled van de Vusse reactor runs for 0.7 h. Its noise is nearly continuous: it enters every 0.0005
        h, against the thesis's 0.00002 h. The score is that of the thesis's code, which is no mean squared
        error: the root of each state's summed squares from 0.2 h on, added over the states. It grows with the
        number of samples, so compare within a row. At dt = 0.002 and 0.2 the published scores are on another
        scale, which the thesis does not explain. The thesis shows one run. Euler variants diverge in some of
        ours, so ratios are geometric means and the table has medians, with the published scores in square
        brackets. Level means within 5%. Table XVII is left out, since its step at sample 1500 does not fit
        the stated run.

        Van der Pol's oscillator runs for 200 samples, our choice, and is scored from sample 10.
    """,
    experiments={
        "reactor": partial(repeat, _reactor),
        "oscillator": partial(
            compare, van_der_pol, {name: _VARIANTS[name] for name in ("2.1", "3", "3.1")}, metrics=_settled
        ),
    },
    claims=[
        _claim("Holding the Jacobian costs nothing", "2", "1", 0.02, 0.01, (0.95, 1.05)),
        _claim("The sensitivity is level with integration", "3", "1", 0.02, 0.01, (0.95, 1.05)),
        _claim("Finite differences are level with the sensitivity", "3.01", "3", 0.02, 0.01, (0.95, 1.05)),
        _claim("With precise sensors the sensitivity is worse", "3", "1", 0.02, 1e-4, (1.05, None)),
        *(
            _claim(f"Euler for the {part} is worse", name, "1", dt, R, (1.05, None))
            for name, part in (("2.1", "covariance"), ("3.1", "mean too"))
            for dt, R in _PUBLISHED
            if dt > 0.002
        ),
        _claim("Euler is level with integration", "3.1", "1", 0.002, 0.01, (0.95, 1.05)),
        Claim(
            "Van der Pol: Euler for the mean is worse (variant 3.1 over 3, mean squared error)",
            "figure only",
            ratio("settled_mse", "3.1", "3"),
            (1.05, None),
            "oscillator",
        ),
    ],
    tables={"Median scores, by variant": _medians},
    figures={"variants": _figure},
    seeds=12,
)
