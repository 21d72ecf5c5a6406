"""Receiver operating characteristics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from arrival_cost.roots import Array

from ..analysis.innovations import probability
from ..arguments import numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class ROC:
    """The rates of an alarm raised where the score reaches a threshold, as that threshold falls.

    Attributes:
        thresholds: From infinity down.
        false_alarm: The share of fault-free samples that raise it.
        detection: The share of faulty samples that raise it.
    """

    thresholds: Array
    false_alarm: Array
    detection: Array

    @property
    def auc(self) -> float:
        """The area under the curve: 1 at best, 0.5 by chance."""
        return float(np.trapezoid(self.detection, self.false_alarm))

    def partial_auc(self, false_alarm: float = 0.05) -> float:
        """The mean detection rate up to this false-alarm rate: 1 at best, half that rate by chance."""
        most = 1.0 if false_alarm == 1 else probability(false_alarm, "false_alarm")
        inside = self.false_alarm <= most
        edge = np.interp(most, self.false_alarm, self.detection)
        return float(np.trapezoid([*self.detection[inside], edge], [*self.false_alarm[inside], most]) / most)

    def plot(self, label: str | None = None, *, figure: Figure | Axes | None = None) -> Figure:
        """The curve, with a ``label``. Pass the ``figure`` of an earlier call, or any axes, to draw there."""
        from .plots import plot_roc

        return plot_roc(self, label, figure)

    def __repr__(self) -> str:
        return f"ROC(auc={self.auc:.3f}, partial_auc(0.05)={self.partial_auc():.3f})"


def roc(scores: ArrayLike, faulty: ArrayLike) -> ROC:
    """The curve of a detector's ``scores``, given which samples are ``faulty``. NaN scores are left out."""
    from sklearn.metrics import roc_curve

    values, labels = numbers(scores, "scores"), numbers(faulty, "faulty")
    if values.ndim != 1 or labels.shape != values.shape:
        raise ValueError(
            f"scores has shape {values.shape} and faulty {labels.shape}. Give one of each for a sample."
        )
    if not np.isin(labels, (0, 1)).all():
        raise ValueError("faulty must be True or False for each sample, such as t >= onset.")
    values, labels = values[~np.isnan(values)], labels[~np.isnan(values)]
    if labels.all() or not labels.any():
        lacking = "fault-free" if labels.all() else "faulty"
        raise ValueError(f"No {lacking} sample has a score. A curve needs samples of both kinds.")
    false_alarm, detection, thresholds = roc_curve(labels, np.clip(values, -1e300, 1e300))
    return ROC(thresholds, false_alarm, detection)
