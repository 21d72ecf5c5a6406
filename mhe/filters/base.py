"""The predict-and-correct cycle of every filter, with recovery from a model that blows up."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from arrival_cost import Belief
from arrival_cost.roots import Array

from ..estimator import Estimator
from ..results import Estimate


class Update(NamedTuple):
    """A filter's estimate after one measurement. Any ``trouble`` marks it as degraded."""

    x: Array
    P: Array
    innovation: Array
    innovation_cov: Array
    weights: Mapping[str, Any] | None = None
    trouble: str = ""


class Filter(Estimator):
    """An estimator that keeps only a belief about the latest state. It ignores the bounds."""

    @abstractmethod
    def _start_from(self, belief: Belief) -> None:
        """Take ``belief`` as the prediction for the coming measurement."""

    @abstractmethod
    def _predict(self, u: Array, t: float, h: float) -> None:
        """Move the belief from ``t`` to ``t + h``, with ``h / dt`` times the noise of ``_Q.at(t)``."""

    @abstractmethod
    def _correct(self, y: Array, u: Array, t: float) -> Update:
        """Condition the belief on ``y``. Where the belief is not finite, the update need not be either."""

    def _begin(self) -> None:
        self._start_from(self._initial)

    def _sample(self, y: Array, u: Array, t: float) -> Estimate:
        if self._clock.started:
            self._predict(self._u, self._clock.now, self._clock.interval(self._clock.now, t))
        else:  # x0 chooses the algebraic variables' branch, and not a particle.
            self._dynamics.settle(self._initial.mean, u, t)
        update = self._correct(y, u, t)
        if not _is_finite(update):
            update = self._restarted(y, u, t)
        self._open_row(y, u, t, update.innovation, update.innovation_cov)
        return self._close_row(update.x, update.P, weights=update.weights, trouble=update.trouble)

    def _restarted(self, y: Array, u: Array, t: float) -> Update:
        start = self._restart_belief((y, u, t))
        self._start_from(start)
        if not _is_finite(update := self._correct(y, u, t)):
            self._start_from(start)
            update = Update(start.mean, start.cov, y * np.nan, np.full((len(y),) * 2, np.nan))
        return update._replace(trouble="the model gave no finite prediction, so the filter started again")


def _is_finite(update: Update) -> bool:
    return bool(np.isfinite(update.x).all() and np.isfinite(update.P).all())
