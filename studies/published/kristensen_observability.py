"""Kristensen (2023): the arc furnace's observability, and how far each fault moves its sensors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe import plotting
from mhe_models import arc_furnace

from .. import Claim, Finding, Study, repeat

_PARAMETERS = ("h_SC", "k_PBR", "F_W", "P_ext", "z_S")
_FAULTS = ("cooling", "extraction", "composition", "blowback")
_MEASURED = ("T_B", "N_S", "T_S", "N_M", "T_M", "N_GA", "N_GR", "T_G", "T_W")
_PUBLISHED_INDEX = (
    *(0.0014, 0.0009, 0.0001, 0.2608, 0.0018, 0.0010, 0.0002, 0.0012, 0.0024),
    *(0.2059, 0.1813, 0.2176, 0.1646, 0.1186, 0.0664, 0.1279, 0.0610),
)
_PUBLISHED_ORDER = ["blowback", "extraction", "cooling", "composition"]


def _report(*unknown: str) -> Any:
    case = arc_furnace()
    x = dict(zip(case.model.states, case.plant.x0, strict=True))
    draught = {"P_ext": 10.0} if unknown else None
    return mhe.observability(case.model.with_unknown(*unknown), x, [410.0, 0.0, 0.0], scales=draught)


def _observability(seed: int) -> list[dict[str, Any]]:
    plain, augmented = _report(), _report(*_PARAMETERS)
    published = dict(zip(plain.states, _PUBLISHED_INDEX, strict=True))
    return [
        {
            "name": name,
            "published_index": published.get(name, np.nan),
            "our_index": plain.index.get(name, np.nan),
            "augmented_index": index,
            "hidden": any(name in direction for direction in augmented.unobservable),
            "rank": plain.rank,
            "augmented_rank": augmented.rank,
        }
        for name, index in augmented.index.items()
    ]


def _shifts(seed: int) -> list[dict[str, Any]]:
    def readings(fault: str | None) -> Any:
        case = arc_furnace(fault)
        return case.plant.replace(R=0.0).simulate(12_960, case.inputs).y[8640:].mean(axis=0)

    nominal, rows = readings(None), []
    case = arc_furnace()
    for fault in _FAULTS:
        shift = np.abs(readings(fault) - nominal) / np.sqrt(case.tuning["R"])
        rows += [
            {"fault": fault, "sensor": name, "snr": snr}
            for name, snr in zip(case.model.outputs, shift, strict=True)
        ]
    return rows


def _largest(table: Any) -> Any:
    return table.loc[table.groupby("fault", sort=False)["snr"].idxmax(), ["fault", "sensor", "snr"]]


def _index_gap(table: Any) -> Finding:
    measured = table["name"].isin(_MEASURED)
    return Finding.exact(table["our_index"][measured].min() / table["our_index"][~measured].max())


def _places_kept(table: Any) -> Finding:
    order = _largest(table).sort_values("snr", ascending=False)["fault"]
    return Finding.exact((order == _PUBLISHED_ORDER).sum())


def _shift_figure(tables: Any) -> Any:
    figure, panels = plotting.panel_grid(len(_FAULTS), columns=2, xlabel="", sharex=False, height=2.0)
    for panel, (fault, rows) in zip(panels, tables["shifts"].groupby("fault", sort=False), strict=True):
        panel.bar(rows["sensor"], rows["snr"], width=0.7)
        panel.axhline(1.0, label="One standard deviation", **plotting.BOUND)
        panel.set(ylim=(0, 1.05 * tables["shifts"]["snr"].max()), ylabel="Shift over noise")
        panel.set_title(fault.capitalize(), size=10)
        panel.tick_params(axis="x", labelrotation=45)
    plotting.add_legend(figure)
    return figure


STUDY = Study(
    name="kristensen-observability",
    title="The arc furnace's observability and fault detectability",
    source="Kristensen (2023)",
    method="""
        The furnace, with an intact bed, is linearised at its initial state with the charge on. The thesis
        gives neither its point nor its scaling. Here states are scaled by their initial values and each
        sensor counts alike, which changes the indices but not the ranks. The augmented model adds the five
        parameters that the faults change, with z_S for the charge's composition. P_ext is scaled by its
        draught of 10 Pa.

        A fault's shift is the change in a sensor's noise-free mean over the half day after it, in standard
        deviations of that sensor's noise. Nothing here is random.
    """,
    experiments={
        "observability": partial(repeat, _observability, seeds=1),
        "shifts": partial(repeat, _shifts, seeds=1),
    },
    claims=[
        Claim("All states are observable (rank)", 17, lambda t: Finding.exact(t["rank"][0]), (17, 17)),
        Claim(
            "One of the 22 augmented directions is unobservable (rank)",
            21,
            lambda t: Finding.exact(t["augmented_rank"][0]),
            (21, 21),
        ),
        Claim(
            "That direction is k_PBR alone (variables in it)",
            1,
            lambda t: Finding.exact(t["hidden"].sum()),
            (1, 1),
        ),
        Claim(
            "Every fault has an identifiable parameter (how many of F_W, P_ext, z_S and h_SC are)",
            4,
            lambda t: Finding.exact((t["name"].isin(["F_W", "P_ext", "z_S", "h_SC"]) & ~t["hidden"]).sum()),
            (4, 4),
        ),
        Claim(
            "Measured states are more observable than the rest (their least index over the others' largest)",
            0.0610 / 0.0024,
            _index_gap,
            (1, None),
        ),
        Claim(
            "By shift the faults rank blowback, extraction, cooling, composition (places that agree)",
            4,
            _places_kept,
            (4, 4),
            experiment="shifts",
        ),
    ],
    tables={
        "Indices": lambda tables: tables["observability"][
            ["name", "published_index", "our_index", "augmented_index", "hidden"]
        ],
        "Each fault's largest shift": lambda tables: _largest(tables["shifts"]),
    },
    figures={"observability": lambda tables: _report(*_PARAMETERS).plot(), "shifts": _shift_figure},
    seeds=1,
)
