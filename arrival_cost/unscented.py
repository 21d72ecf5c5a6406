"""The unscented transform (Julier and Uhlmann 1997), with sigma points optionally cut at bounds (Qu 2009)."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from .kalman import Image, linearised
from .protocol import Belief, Map
from .roots import Array, root_of, triangular


@dataclass(frozen=True)
class SigmaPoints:
    """``2n + 1`` points, ``alpha * sqrt(n + kappa)`` standard deviations from the mean.

    ``kappa`` defaults to ``max(3 - n, 0)``, which keeps every weight non-negative.
    """

    alpha: float = 1.0
    beta: float = 0.0
    kappa: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("alpha", self.alpha), ("beta", self.beta), ("kappa", self.kappa or 0)):
            if not isinstance(value, Real) or not np.isfinite(value):
                raise ValueError(f"The sigma points' {name} must be a finite number, not {value!r}.")
        if self.alpha < 1e-5:
            raise ValueError(
                f"The sigma points' alpha must be positive, and at least 1e-5 to stand out from rounding, not "
                f"{self.alpha}. The default is 1."
            )
        if self.beta < 0:
            raise ValueError(f"The sigma points' beta must not be negative, as {self.beta} is. Try 0 or 2.")

    def reach(self, n: int) -> float:
        """The points' distance from the mean, in standard deviations, for ``n`` states."""
        kappa = max(3 - n, 0) if self.kappa is None else self.kappa
        if n + kappa <= 0:
            raise ValueError(
                f"kappa = {kappa} leaves no sigma points for {n} states: n + kappa must be positive. "
                f"Give kappa above {-n}, or leave it out."
            )
        return float(self.alpha * np.sqrt(n + kappa))

    def __call__(self, belief: Belief, function: Map) -> Image:
        """The image of ``belief`` under ``function``, from points along its Cholesky factor.

        If the function is undefined at a point, its tangent stands in.
        """
        n = len(belief.mean)
        reach, root = self.reach(n), triangular(belief.root)
        values = function(belief.mean + reach * np.vstack([np.zeros(n), root, -root]))
        if not np.isfinite(values).all():
            return linearised(belief, function)
        centre, ahead, behind = values[0], values[1 : n + 1], values[n + 1 :]
        # First and second differences give the same moments as the weighted sums, without cancellation.
        bends = ((ahead + behind) / 2 - centre) / reach
        shift = bends.sum(axis=0) / reach
        rest = root_of(bends.T @ bends + (self.beta - self.alpha**2) * np.outer(shift, shift))
        return Image(centre + shift, root, (ahead - behind) / (2 * reach), rest.T @ rest)

    def cut(self, belief: Belief, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
        """Points along the symmetric root, each shortened to stay in the bounds, and their weights."""
        n = len(belief.mean)
        reach = self.reach(n)
        kappa = reach**2 - n
        mean = np.clip(belief.mean, lower, upper)
        # The symmetric root of the correlations, so that the points do not depend on the units.
        std = np.linalg.norm(belief.root, axis=0)
        _, sizes, axes = np.linalg.svd(belief.root / np.where(std > 0, std, 1.0))
        root = (axes.T * sizes) @ axes * std
        directions = np.vstack([root, -root])
        room = np.where(directions > 0, upper - mean, lower - mean)
        limits = np.divide(room, directions, out=np.full_like(room, np.inf), where=directions != 0)
        steps = np.clip(limits.min(axis=1), 0, reach)
        shortfall = steps.sum() - (2 * n + 1) * reach
        slope = (2 * kappa - 1) / (2 * reach**2 * shortfall)
        centre = 1 / (2 * reach**2) - (2 * kappa - 1) / (2 * reach * shortfall)
        points = np.clip(np.vstack([mean, mean + steps[:, None] * directions]), lower, upper)
        return points, np.concatenate([[centre], slope * steps + centre])
