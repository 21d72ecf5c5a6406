"""The extended and unscented Kalman filters."""

from __future__ import annotations

import numpy as np

from arrival_cost import Belief, Map
from arrival_cost.kalman import Image, correct, linearised, predict
from arrival_cost.roots import Array
from arrival_cost.unscented import SigmaPoints

from ..arguments import Vector
from ..compiled.kernel import Kernel, filter_kernel
from ..estimator import State
from ..model.model import Model
from ..noise.joint import NoiseLike
from .base import Filter, Update


class GaussianFilter(Filter):
    """A square-root filter with one Gaussian belief. It uses the mean and covariance of any noise law."""

    def __init__(self, model: Model, *, x0: Vector, P0: Vector, Q: NoiseLike, R: NoiseLike) -> None:
        super().__init__(model, x0=x0, P0=P0, Q=Q, R=R)
        self._mean, self._root = self._initial.mean.copy(), self._initial.root.copy()

    def _image(self, belief: Belief, function: Map) -> Image:
        return linearised(belief, function)

    @property
    def _belief(self) -> Belief:
        return Belief.from_root(self._mean.copy(), self._root.copy())

    def _start_from(self, belief: Belief) -> None:
        self._mean[:], self._root[:] = belief.mean, belief.root

    def _predict(self, u: Array, t: float, h: float) -> None:
        mean, cov = self._Q.at(t).moments
        image, fraction = self._image(self._belief, self._dynamics.transition(u, t, h)), h / self.model.dt
        self._start_from(predict(image, fraction * cov, fraction * mean))

    def _correct(self, y: Array, u: Array, t: float) -> Update:
        mean, cov = self._R.at(t).moments
        prior = self._belief
        belief, innovation, spread, _ = correct(
            prior, self._image(prior, self._dynamics.outputs(u, t)), y, cov, mean
        )
        self._start_from(belief)
        return Update(belief.mean, belief.cov, innovation, spread)

    def _state(self) -> State:
        return {"mean": self._mean.copy(), "root": self._root.copy()}

    def _load(self, state: State) -> None:
        self._mean[:], self._root[:] = state["mean"], state["root"]


class EKF(GaussianFilter):
    """The extended Kalman filter, in square-root form. It ignores the bounds."""

    def __init__(self, model: Model, *, x0: Vector, P0: Vector, Q: NoiseLike, R: NoiseLike) -> None:
        super().__init__(model, x0=x0, P0=P0, Q=Q, R=R)
        self._finish("ekf")

    def _make_kernel(self) -> Kernel | None:
        return filter_kernel(self, self._mean, self._root, None)


class UKF(GaussianFilter):
    """The unscented Kalman filter for additive noise, in square-root form. It ignores the bounds.

    The sigma points lie ``alpha * sqrt(n + kappa)`` standard deviations out, and are drawn again before
    each correction. ``kappa`` defaults to ``max(3 - n, 0)``; ``beta`` adds to the centre's covariance weight.
    """

    def __init__(
        self,
        model: Model,
        *,
        x0: Vector,
        P0: Vector,
        Q: NoiseLike,
        R: NoiseLike,
        alpha: float = 1.0,
        beta: float = 0.0,
        kappa: float | None = None,
    ) -> None:
        self._points = SigmaPoints(alpha, beta, kappa)
        super().__init__(model, x0=x0, P0=P0, Q=Q, R=R)
        self._points.reach(len(model.states))
        self._finish("ukf")

    def _image(self, belief: Belief, function: Map) -> Image:
        return self._points(belief, function)

    def _make_kernel(self) -> Kernel | None:
        return filter_kernel(self, self._mean, self._root, self._points)

    def _settings(self) -> State:
        return vars(self._points).copy()
