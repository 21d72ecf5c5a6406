"""Control charts, contribution plots and ROC curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_cost.roots import Array

from ..plotting import BOUND, COLOURS, MOST_PANELS, add_legend, panel_grid, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .curves import ROC
    from .glr import Detection
    from .pca import Monitoring
    from .structured import Isolation

_MOST_BARS = 20


def _chart(panel: Axes, t: Array, values: Array, limit: Any, label: str) -> None:
    if not np.ndim(t) or not (seen := np.isfinite(values)).any():
        raise ValueError("A chart needs a record with measurements. Plot what run returns.")
    panel.plot(*thinned(t[seen], values[seen]), color=COLOURS[0], linewidth=0.7)
    limits = np.broadcast_to(limit, t.shape)[seen]
    panel.plot(*thinned(t[seen], limits), label="Limit", **{**BOUND, "linewidth": 1.4})
    panel.set(yscale="log", ylabel=label)
    panel.set_ylim(bottom=max(panel.get_ylim()[0], min(0.01 * limits.min(), 0.1 * np.median(values[seen]))))


def _finished(figure: Figure) -> Figure:
    add_legend(figure)
    figure.align_ylabels()
    return figure


def _statistics(report: Monitoring) -> list[tuple[str, Any, float, Array]]:
    t2 = ("T²", report.t2, report.t2_limit, report.t2_contributions)
    return [t2, ("SPE", report.spe, report.spe_limit, report.spe_contributions)][
        : 1 + (report.spe_limit < np.inf)
    ]


def plot_monitoring(report: Monitoring) -> Figure:
    """See `Monitoring.plot`."""
    statistics = _statistics(report)
    figure, panels = panel_grid(len(statistics))
    for panel, (label, values, limit, _) in zip(panels, statistics, strict=True):
        _chart(panel, report.t, values, limit, label)
    return _finished(figure)


def plot_contributions(report: Monitoring, samples: Any) -> Figure:
    """See `Monitoring.plot_contributions`."""
    if samples is None:
        alarm = np.atleast_1d(report.t2_alarm | report.spe_alarm)
        samples = alarm if alarm.any() else slice(None)
    means = {}
    for label, _, _, parts in _statistics(report):
        rows = np.atleast_2d(np.atleast_2d(parts)[samples])
        if not np.isfinite(rows).any():
            raise ValueError("samples holds no measured sample. Give indices, a slice or a mask.")
        means[label] = np.nanmean(rows, axis=0)
    shares = sum(mean / (mean.sum() or 1.0) for mean in means.values())
    shown = np.sort(np.argsort(-shares)[:_MOST_BARS])
    figure, panels = panel_grid(len(means), columns=len(means), sharex=False, height=0.25 * len(shown))
    for panel, (label, mean) in zip(panels, means.items(), strict=True):
        panel.barh([report.names[k] for k in shown], mean[shown], color=COLOURS[0], height=0.7)
        panel.set_xlabel(f"Contribution to {label}")
        panel.margins(x=0.05)
        panel.invert_yaxis()
    return figure


def plot_detection(report: Detection) -> Figure:
    """See `Detection.plot`."""
    alarm = np.atleast_1d(report.alarm)
    counts = {name: np.isfinite(np.atleast_1d(size)[alarm]).sum() for name, size in report.size.items()}
    commonest = sorted(counts, key=lambda name: -counts[name])[: len(COLOURS)]
    names = [name for name in counts if name in commonest and counts[name]]
    figure, panels = panel_grid(1 + len(names), columns=1, height=1.8 if len(names) < 3 else 1.1)
    _chart(panels[0], report.t, report.statistic, report.threshold, "2 ln(ratio)")
    for panel, name in zip(panels[1:], names, strict=True):
        size, reach = report.size[name][alarm], 2 * report.size_std[name][alarm]
        style: dict[str, Any] = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.6, "ecolor": COLOURS[5]}
        panel.errorbar(report.t[alarm], size, reach, label="Size at an alarm, ±2 std", **style)
        panel.axhline(0, color="0.6", linewidth=0.6)
        panel.set_ylabel(name)
    return _finished(figure)


def plot_isolation(report: Isolation) -> Figure:
    """See `Isolation.plot`."""
    likeliest = sorted(report.indices, key=lambda name: np.nansum(report.indices[name]))[: MOST_PANELS - 1]
    charts = {"Residual": report.statistic}
    charts |= {f"Blind to {name}": index for name, index in report.indices.items() if name in likeliest}
    figure, panels = panel_grid(len(charts), height=1.5)
    for panel, (label, values) in zip(panels, charts.items(), strict=True):
        _chart(panel, report.t, values, 1.0, label)
    highest = max(1.5, 1.05 * np.nanmax(list(charts.values())))
    for panel in panels:
        panel.set(yscale="log" if highest > 30 else "linear", ylim=(0.1 if highest > 30 else 0, highest))
    return _finished(figure)


def plot_roc(curve: ROC, label: str | None, target: Any) -> Figure:
    """See `ROC.plot`."""
    if target is None:
        target, _ = panel_grid(1)
        target.set_size_inches(4.6, 4.2)
    panel = target if hasattr(target, "plot") else target.axes[0]
    if not panel.lines:
        panel.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle="--")
        panel.set(xlabel="False-alarm rate", ylabel="Detection rate", xlim=(-0.01, 1), ylim=(0, 1.01))
    area = f"AUC {curve.auc:.2f}"
    panel.plot(
        curve.false_alarm, curve.detection, linewidth=1.4, label=f"{label} ({area})" if label else area
    )
    panel.legend(loc="lower right", frameon=False, fontsize=9)
    figure: Figure = panel.figure
    return figure
