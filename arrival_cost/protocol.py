"""What a rule is given and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from .roots import Array, covariance_fault, root_of


class Belief:
    """A Gaussian belief about the state.

    ``root`` is a square root of the covariance, ``cov = root.T @ root``. A rule sets ``warning`` to say
    that it had to fall back on something cruder; MHE then marks that step as degraded.
    """

    __slots__ = ("mean", "root", "warning")

    def __init__(self, mean: ArrayLike, cov: ArrayLike, warning: str = "") -> None:
        self.mean: Array = np.array(mean, dtype=float, ndmin=1)
        matrix = np.array(cov, dtype=float, ndmin=2)
        if self.mean.ndim != 1 or matrix.shape != (len(self.mean),) * 2:
            raise ValueError(
                f"A belief needs a mean of shape (n,) and a covariance of shape (n, n), "
                f"not {self.mean.shape} and {matrix.shape}."
            )
        if fault := covariance_fault(matrix):
            raise ValueError(f"The belief's covariance {fault}.")
        self.root: Array = root_of(matrix)
        self.warning = warning

    @classmethod
    def from_root(cls, mean: Array, root: Array, warning: str = "") -> Belief:
        """The belief with covariance ``root.T @ root``, for a square ``root``."""
        belief = cls.__new__(cls)
        belief.mean, belief.root, belief.warning = mean, root, warning
        return belief

    @property
    def cov(self) -> Array:
        """The covariance."""
        return self.root.T @ self.root

    def is_finite(self) -> bool:
        """Whether the mean and the covariance are free of NaN and infinity."""
        with np.errstate(over="ignore", invalid="ignore"):
            return bool(np.isfinite(self.mean).all() and np.isfinite(np.square(self.root).sum()))

    def __repr__(self) -> str:
        return f"Belief(mean={self.mean}, std={np.linalg.norm(self.root, axis=0)})"


class Map:
    """A function of the state. Without ``jacobian``, derivatives come from central differences."""

    def __init__(
        self, function: Callable[[Array], ArrayLike], jacobian: Callable[[Array], ArrayLike] | None = None
    ) -> None:
        self._function, self._jacobian = function, jacobian

    def __call__(self, x: Array) -> Array:
        """The value at one state, or a row of values for each row of ``x``."""
        if np.ndim(x) == 2:
            return np.array([self(point) for point in x])
        return np.array(self._function(x), dtype=float).ravel()

    def linearise(self, x: Array) -> tuple[Array, Array]:
        """The value and the Jacobian at ``x``."""
        if self._jacobian is not None:
            return self(x), np.array(self._jacobian(x), dtype=float).reshape(-1, len(x))
        steps = 6e-6 * np.where(x == 0, 1.0, np.abs(x))
        return self(x), (self(x + np.diag(steps)) - self(x - np.diag(steps))).T / (2 * steps)


@dataclass(frozen=True, kw_only=True)
class Stage:
    """The sample that leaves the window, and the interval that follows it.

    ``y = h(x) + v`` at this sample, and the next state is ``f(x) + w``. The inputs are already inside
    ``f`` and ``h``. Noise that is not Gaussian appears as the Gaussian that the window settled on, so a
    rejected spike has a large ``R``.

    Attributes:
        y: The measurement; NaN where a channel was not measured.
        f: The noise-free transition to the next sample.
        h: The noise-free outputs.
        Q: The covariance of ``w`` over this interval.
        R: The covariance of ``v``.
        w_mean: The mean of ``w``.
        v_mean: The mean of ``v``.
        lower: The states' lower bounds.
        upper: The states' upper bounds.
        t_next: The time of the next sample, which the returned belief is about.
        filtered: What MHE reported when this sample was the newest. None if that is no longer valid.
        smoothed: The latest window's value of this state.
        smoothed_next: The latest window's value of the next state.
        bound_force: The multipliers of the constraints active on ``smoothed``, for the cost
            ``(x - mean)' inv(cov) (x - mean) / 2``. Positive where a lower bound holds the state up.
    """

    y: Array
    f: Map
    h: Map
    Q: Array
    R: Array
    w_mean: Array | float = 0.0
    v_mean: Array | float = 0.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    t_next: float = 0.0
    filtered: Array | None = None
    smoothed: Array | None = None
    smoothed_next: Array | None = None
    bound_force: Array | None = None


class Rule(Protocol):
    """An arrival cost.

    One that remembers something between samples also has ``reset()``, ``get_state()`` and
    ``set_state(state)``, so that an estimator can start again, be saved and be restored.
    """

    def advance(self, prior: Belief, stage: Stage) -> Belief | None:
        """Move the belief one sample on.

        ``prior`` is about the departing state, given the samples before it. The result is about the next
        state, given the departing sample too. None means no prior at all.
        """
