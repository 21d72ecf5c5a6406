"""Figures of a study's table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe import plotting

from .statistics import check_columns, interval, labels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "mse": "Mean squared error",
    "smoothed_mse": "Smoothed error",
    "nees": "NEES",
    "violations": "Samples out of bounds",
    "failures": "Degraded samples",
    "step_time": "Time a step (ms)",
    "control_mse": "Control error",
    "control_time": "Control time a step (ms)",
}
# Open markers of falling size, so that lines that coincide can all be seen.
_MARKERS = (("o", 7.5), ("s", 4.0), ("^", 5.5), ("D", 4.5), ("v", 5.5), ("P", 5.5))
_LINES = ("-", "--", "-.", ":")
_MOST_COLUMNS = 6


def plot(
    table: pd.DataFrame,
    metrics: str | Sequence[str] = ("mse", "step_time"),
    *,
    against: str | None = None,
    by: str = "estimator",
) -> Figure:
    """Means with their 95% confidence intervals: a row of panels a metric, and a column a swept value.

    Args:
        table: From `compare` or `repeat`.
        metrics: The columns to draw.
        against: The swept name on the horizontal axis. By default it is ``horizon`` if that was swept, else
            the last swept name. With no sweep, the estimators stand side by side with a dot for each seed.
        by: The column that has a line for each of its values.
    """
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    if not metrics or table.empty:
        raise ValueError("There is nothing to plot. Give a table with rows, and at least one metric.")
    if by == "estimator" and by not in table.columns:
        table, by = table.assign(_line=""), "_line"
    swept = [name for name in labels(table) if name != by and table[name].nunique(dropna=False) > 1]
    against = against or ("horizon" if "horizon" in swept else swept[-1] if swept else by)
    check_columns(table, [*metrics, against, by])
    table = table.assign(
        **{name: 1e3 * table[name] for name in ("step_time", "control_time") if name in metrics}
    )
    others = [name for name in swept if name != against]
    facets = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    if len(facets) > _MOST_COLUMNS:
        raise ValueError(
            f"The other swept names ({', '.join(others)}) would need {len(facets)} columns of panels. "
            "Plot a part of the table."
        )
    columns = len(facets) if others else min(len(metrics), 3)
    figure, panels = plotting.panel_grid(
        len(metrics) * len(facets), columns=columns, sharex=False, height=2.4
    )
    lines, places = list(table[by].unique()), list(table[against].unique())
    for k, panel in enumerate(panels):
        row, column = divmod(k, len(facets))
        metric, (values, part) = metrics[row], facets[column]
        if against == by:
            _side_by_side(panel, part, metric, by, lines)
        else:
            _against(panel, part, metric, by, lines, against, places)
        panel.set_xlabel("" if against == by or k + columns < len(panels) else against)
        panel.set_ylabel("" if column else _TITLES.get(metric, metric))
        if row == 0 and others:
            panel.set_title(
                ", ".join(f"{n} = {_shown(v)}" for n, v in zip(others, values, strict=True)), size=10
            )
    plotting.add_legend(figure)
    figure.align_ylabels()
    return figure


def _against(
    panel: Axes, table: pd.DataFrame, metric: str, by: str, lines: list[Any], against: str, places: list[Any]
) -> None:
    numeric = table[against].dtype.kind in "iuf"
    ordered = numeric or against == "horizon"
    if ordered:
        places = sorted(places, key=lambda place: np.inf if isinstance(place, str) else place)
    x = np.array(places, dtype=float) if numeric else np.arange(len(places), dtype=float)
    drawn = []
    styles = zip(lines, cycle(plotting.COLOURS), cycle(_MARKERS), cycle(_LINES), strict=False)
    for k, (line, colour, (marker, size), dashes) in enumerate(styles):
        own = table[table[by] == line]
        seeds = [own[own[against] == place].groupby("seed")[metric].mean() for place in places]
        centre, low, high = np.array([interval(values) for values in seeds]).T
        drawn.append(centre)
        if np.isfinite(centre).any():
            panel.errorbar(
                x if ordered else x + 0.5 * (k - (len(lines) - 1) / 2) / len(lines),
                centre,
                np.nan_to_num([centre - low, high - centre]),
                label=_shown(line) or None,
                color=colour,
                linestyle=dashes if ordered else "",
                linewidth=1.3,
                marker=marker,
                markersize=size,
                markerfacecolor="none",
                elinewidth=0.8,
                capsize=2,
            )
    if numeric and _wide(x):
        panel.set_xscale("log")
    if not numeric or len(places) <= 10:
        _name_ticks(panel, x, ["full" if ordered and place == "None" else place for place in places])
    if _wide(np.concatenate(drawn)):
        panel.set_yscale("log")
    panel.margins(x=0.06 if ordered else 0.15)


def _side_by_side(panel: Axes, table: pd.DataFrame, metric: str, by: str, lines: list[Any]) -> None:
    for k, (line, colour) in enumerate(zip(lines, cycle(plotting.COLOURS), strict=False)):
        values = table[table[by] == line].groupby("seed")[metric].mean().to_numpy(dtype=float)
        spread = np.linspace(-0.18, 0.18, len(values) + 2)[1:-1]
        panel.plot(k + spread, values, ".", color=colour, alpha=0.5, markeredgewidth=0)
        centre, low, high = interval(values)
        reach = np.nan_to_num([[centre - low], [high - centre]])
        panel.errorbar([k], [centre], reach, color="black", marker="_", markersize=16, capsize=3, linewidth=1)
    _name_ticks(panel, np.arange(len(lines)), lines)
    panel.set_xlim(-0.5, len(lines) - 0.5)
    if _wide(table[metric].to_numpy(dtype=float)):
        panel.set_yscale("log")


def _name_ticks(panel: Axes, x: Any, values: list[Any]) -> None:
    names = [_shown(value) for value in values]
    slanted: dict[str, Any] = (
        {"rotation": 30, "ha": "right"} if len(names) * max(map(len, names)) > 36 else {}
    )
    panel.set_xticks(x, names, **slanted)
    panel.set_xticks([], minor=True)


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _wide(values: Any) -> bool:
    """Whether the values call for a logarithmic axis."""
    values = values[np.isfinite(values)]
    return bool(len(values) and values.min() > 0 and values.max() > 30 * values.min())
