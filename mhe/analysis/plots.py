"""Figures of consistency and observability."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..plotting import BOUND, COLOURS, ESTIMATE, MEASURED, add_legend, draw_band, panel_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .consistency import Consistency
    from .observability import Observability

_MOST_LABELS = 40


def plot_consistency(report: Consistency) -> Figure:
    """See `Consistency.plot`."""
    seen = np.isfinite(report.nis)
    if not seen.any():
        raise ValueError("The result has no measurements, so there is nothing to plot.")
    figure, (size, memory) = panel_grid(2, sharex=False, height=2.3)
    t, nis, band = report.t[seen], report.nis[seen], report.band[seen]
    draw_band(size, t, *band.T, label="95% band")
    size.plot(t, nis, markersize=4 if len(t) < 1000 else 2, rasterized=True, label="Samples", **MEASURED)
    if (span := len(t) // 20) >= 5:
        ends = np.arange(1, 21) * span
        means = nis[: ends[-1]].reshape(20, span).mean(axis=1)
        size.plot(t[ends - span // 2], means, label=f"Mean of {span}", **ESTIMATE)
    size.set(yscale="log", ylabel="Normalised innovation²")
    size.set_ylim(bottom=max(size.get_ylim()[0], 0.1 * min(band[:, 0].min(), np.median(nis))))

    judged = {name: each for name, each in report.channels.items() if len(each.autocorrelation)}
    worst = sorted(judged, key=lambda name: judged[name].whiteness)[: len(COLOURS) - 1]
    for name, colour in zip([name for name in judged if name in worst], COLOURS[1:], strict=False):
        values = judged[name].autocorrelation
        memory.plot(
            np.arange(1, len(values) + 1), values, "o-", color=colour, markersize=3, linewidth=1, label=name
        )
    if worst:
        limit = 1.96 / np.sqrt(min(judged[name].samples for name in worst))
        memory.axhspan(-limit, limit, color=COLOURS[0], alpha=0.2, linewidth=0)
        memory.legend(
            frameon=False, fontsize=9, ncols=len(worst), loc="lower center", bbox_to_anchor=(0.5, 1)
        )
    memory.locator_params(axis="x", integer=True)
    memory.set(xlabel="Lag (samples)", ylabel="Autocorrelation")
    size.legend(frameon=False, fontsize=9, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.align_ylabels()
    return figure


def plot_observability(report: Observability) -> Figure:
    """See `Observability.plot`."""
    import matplotlib.pyplot as plt

    n = len(report.states)
    height = min(1.2 + 0.22 * n, 8.0)
    figure = plt.figure(figsize=(7.0, height + 2.0), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=[4, 1], height_ratios=[1.4, height])
    heat = figure.add_subplot(grid[1, 0])
    strength, index = figure.add_subplot(grid[0, 0], sharex=heat), figure.add_subplot(grid[1, 1], sharey=heat)
    places, every = np.arange(1, n + 1), -(-n // _MOST_LABELS)

    image = heat.imshow(
        np.abs(report.directions.T),
        cmap="Blues",
        vmin=0,
        vmax=1,
        aspect="auto",
        extent=(0.5, n + 0.5, n + 0.5, 0.5),
    )
    heat.set_yticks(places[::every], report.states[::every])
    heat.set_xticks(places[:: -(-n // 24)])
    heat.set_xlabel("Direction, strongest first")
    key = figure.add_subplot(grid[0, 1])
    key.set_axis_off()
    figure.colorbar(
        image, cax=key.inset_axes((0.1, 0.5, 0.8, 0.12)), orientation="horizontal", label="Part in direction"
    )

    values = np.maximum(report.singular_values, 1e-17 * (report.singular_values[0] or 1.0))
    strength.semilogy(places, values, "o", markersize=4, color=COLOURS[0])
    if not report.observable:
        for panel in (strength, heat):
            panel.axvline(report.rank + 0.5, label=f"Rank {report.rank}", **BOUND)
        add_legend(figure)
    strength.set_ylabel("Singular value")
    strength.margins(y=0.12)
    strength.tick_params(labelbottom=False)
    index.barh(places, list(report.index.values()), color=COLOURS[0], height=0.7)
    index.set_xlabel("Index")
    index.tick_params(labelleft=False)
    for panel in (heat, strength, index):
        panel.tick_params(labelsize=9)
        panel.spines[["top", "right"]].set_visible(panel is heat)
    return figure
