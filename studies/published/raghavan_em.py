"""Raghavan (2004), chapter 4: identification by EM from irregularly sampled outputs."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe import plotting
from mhe_models import third_order_example

from .. import Claim, Study, mean, repeat

_POLE, _GAIN = 0.49754 + 0.49110j, 1.42139


def _fitted(seed: int) -> Any:
    record = third_order_example().simulate(seed)
    return mhe.identify(record.y, record.u, order=3)


def _third_order(seed: int) -> dict[str, Any]:
    fit = _fitted(seed)
    return {
        "pole_error": np.abs(fit.poles - _POLE).min(),
        "gain_error": abs(fit.gain.item() / _GAIN - 1),
        "falls": (np.diff(fit.log_likelihood) < 0).sum(),
        "iterations": len(fit.log_likelihood) - 1,
        "shortfall": fit.log_likelihood[-1] - fit.log_likelihood[:11][-1],
        "order_gap": fit.singular_values[2] / fit.singular_values[3],
    }


def _arx(seed: int) -> list[dict[str, Any]]:
    plant = mhe.Plant(mhe.Model.linear(0.8, 0.3), x0=0.0, Q=0.01)
    record = plant.simulate(u=np.random.default_rng([seed, 1]).choice([-1.0, 1.0], 2000), seed=seed)
    y, u = record.y[:, 0], record.u[:, 0]
    fit = mhe.identify(np.where(record.t % 2, np.nan, y), u, order=1)
    filled = np.interp(record.t, record.t[::2], y[::2])
    a, b = np.linalg.lstsq(np.column_stack([filled, u])[:-1], filled[1:])[0]
    return [
        {"estimator": "EM", "a": fit.A.item(), "b": (fit.C @ fit.B).item()},
        {"estimator": "interpolated", "a": a, "b": b},
    ]


def _figure(tables: Any) -> Any:
    fit, steps = _fitted(0), np.arange(16)
    figure, (response, values, climb) = plotting.panel_grid(3, columns=3, sharex=False, height=2.4)
    for model, style in (
        (third_order_example().model, {"label": "True", **plotting.TRUTH}),
        (fit.model, {"label": "Identified", **plotting.ESTIMATE}),
    ):
        stepped, rest = (
            mhe.Plant(model, x0=np.zeros(3)).simulate(len(steps), [level]).y for level in (1.0, 0.0)
        )
        response.plot(steps, stepped - rest, **style)
    response.set(xlabel="Sample", ylabel="Step response")
    values.semilogy(np.arange(len(fit.singular_values)) + 1, fit.singular_values, "o", markersize=4)
    values.set(xlabel="Number", ylabel="Hankel singular value")
    values.margins(x=0.05)
    climb.plot(fit.log_likelihood, "o-", markersize=3, linewidth=1)
    climb.set(xlabel="Iteration", ylabel="Log-likelihood")
    for panel in (response, values, climb):
        panel.locator_params(axis="x", integer=True)
    plotting.add_legend(figure)
    return figure


STUDY = Study(
    name="raghavan-em",
    title="Identification by EM with outputs missing",
    source="Raghavan (2004), chapter 4",
    method="""
        The third-order system runs for 5000 samples under an input of +1 or -1, with every third and every
        fifth output missing. `identify` starts from 20 terms of the impulse response. Each of its iterations
        takes three EM steps with an extrapolation between them, so ten of them stand for the thesis's
        thirty.

        The first-order example is `y[k] = 0.8 y[k-1] + 0.3 u[k-1] + e`, with every other output missing. The
        thesis's input and length are not known here: these are +1 or -1 at random, and 2000 samples.
    """,
    experiments={"third_order": partial(repeat, _third_order), "arx": partial(repeat, _arx)},
    claims=[
        Claim("EM recovers the complex poles (distance)", "recovered", mean("pole_error"), (None, 0.03)),
        Claim("EM recovers the gain (relative error)", "recovered", mean("gain_error"), (None, 0.05)),
        Claim("The likelihood never falls (falls in a run)", 0, mean("falls"), (0, 0)),
        Claim("Thirty steps suffice (log-likelihood still to gain)", "suffice", mean("shortfall"), (None, 1)),
        Claim(
            "The singular values show order 3 (the third over the fourth)",
            "order 3",
            mean("order_gap"),
            (2, None),
        ),
        *(
            Claim(
                f"{words} gives {name} = {value:g} in the first-order example",
                value,
                mean(name, label),
                (round(value - 0.01, 2), round(value + 0.01, 2)),
                experiment="arx",
            )
            for label, words, values in (
                ("EM", "EM", (0.8, 0.3)),
                ("interpolated", "Least squares on interpolated outputs", (0.83, 0.24)),
            )
            for name, value in zip("ab", values, strict=True)
        ),
    ],
    tables={
        "The third-order example, over the seeds": lambda tables: (
            tables["third_order"][["pole_error", "gain_error", "iterations"]]
            .agg(["mean", "max"])
            .rename_axis("statistic")
        )
    },
    figures={"third_order": _figure},
    seeds=20,
)
