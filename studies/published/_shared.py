"""Measures, tables and figures that several published studies use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np

from mhe import plotting

from ..claims import Finding, Measure, Selection, difference
from ..statistics import interval


def geometric_ratio(metric: str, of: Selection, to: Selection, **where: Any) -> Measure:
    """The geometric mean of each seed's ratio, for errors whose plain mean one diverged run would decide."""

    def measure(table: Any) -> Finding:
        found = difference(metric, of, to, **where)(table.assign(**{metric: np.log(table[metric])}))
        value, low, high = np.exp([found.value, found.low, found.high]).tolist()
        return replace(found, value=value, low=low, high=high)

    return measure


def beside(table: Any, metric: str, across: str, published: Mapping[str, Sequence[Any]]) -> Any:
    """A row for each estimator and a column for each value of ``across``: ours, then the published figure."""
    import pandas as pd

    places = list(table[across].unique())
    cells: dict[str, dict[Any, str]] = {}
    for (name, place), rows in table.groupby(["estimator", across], sort=False):
        centre, _, high = interval(rows[metric])
        theirs = dict(zip(places, published.get(name, ()), strict=False)).get(place)
        label = f"{across} = {place:g}" if isinstance(place, float) else place
        cells.setdefault(name, {})[label] = f"{centre:.3g} ± {high - centre:.2g}" + (
            "" if theirs is None else f" [{theirs:g}]"
        )
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("estimator")


def by_state(table: Any, states: Sequence[str], published: Mapping[str, Sequence[Any]]) -> Any:
    """As `beside`, with a column for each state's mean squared error."""
    columns = {f"mse_{name}": name for name in states}
    errors = table[["estimator", *columns]].rename(columns=columns).melt("estimator", var_name="state")
    return beside(errors, "value", "state", published)


def courses(
    t: Any, lines: Mapping[str, Mapping[str, Any]], xlabel: str, dashed: Sequence[str] = ("True",)
) -> Any:
    """A panel over time for each title in ``lines``, which holds that panel's series by label."""
    figure, panels = plotting.panel_grid(len(lines), xlabel=xlabel)
    labels = dict.fromkeys(label for series in lines.values() for label in series if label not in dashed)
    colours = dict(zip(labels, cycle(plotting.COLOURS), strict=False))
    for panel, (title, series) in zip(panels, lines.items(), strict=True):
        for label, values in series.items():
            style = plotting.TRUTH if label in dashed else {"color": colours[label], "linewidth": 1.1}
            panel.plot(t, values, label=label, **style)
        panel.set_ylabel(title)
    plotting.add_legend(figure)
    figure.align_ylabels()
    return figure
