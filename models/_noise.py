"""The non-Gaussian noises of the scenarios, and the mixtures that describe them to an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mhe
from arrival_cost.roots import Array
from mhe.noise.laws import Law, Seed


class Gamma(Law):
    """The gamma law, on each channel."""

    _arguments = ("shape", "scale")

    def __init__(self, shape: float, scale: float) -> None:
        self.shape, self.scale = shape, scale

    def moments(self) -> tuple[float, float]:
        return self.shape * self.scale, self.shape * self.scale**2

    def sample(self, count: int, seed: Seed = None) -> Array:
        return np.random.default_rng(seed).gamma(self.shape, self.scale, count)

    def logpdf(self, value: ArrayLike) -> Array:
        from scipy.stats import gamma

        return np.asarray(gamma.logpdf(value, self.shape, scale=self.scale))

    def halves(self) -> mhe.GaussianMixture:
        """A Gaussian for the part below the mean and one for the part above, with their exact moments."""
        from scipy.special import gammainc

        mean, variance = self.moments()
        below = gammainc(self.shape + np.arange(3), self.shape)
        weights, first, second = np.array([below, 1 - below]).T
        means = mean * first / weights
        return mhe.GaussianMixture(weights, means, (variance + mean**2) * second / weights - means**2)


def modes(weights: Sequence[float], means: Sequence[float], std: float, size: float = 1.0) -> Law:
    """Modes of equal spread, with ``means`` and ``std`` in units of ``size``."""
    return mhe.GaussianMixture(weights, size * np.array(means), (size * std) ** 2)


def lopsided(size: float) -> Law:
    """Two modes, at -0.5% and +2% of ``size``, whose mean is +0.5%."""
    return modes([0.6, 0.4], [-0.005, 0.02], 0.003, size)


def truncated(std: Array, upper: float) -> Law:
    """Gaussian noise cut off at -2 and at ``upper`` standard deviations."""
    return mhe.Gaussian(std**2, bounds=(-2 * std, upper * std))


def variances(laws: Sequence[Law]) -> Array:
    """The tuning of an estimator that has the spread right but takes the mean for zero."""
    return np.array([law.moments()[1] for law in laws])


def as_mixtures(laws: Sequence[Law]) -> list[Any]:
    """Each law as a Gaussian mixture of the same mean and variance."""
    return [_as_mixture(law) for law in laws]


def _as_mixture(law: Law) -> Law:
    if isinstance(law, mhe.Uniform):
        third = (law.high - law.low) / 3
        return mhe.GaussianMixture([1 / 3] * 3, law.low + third * np.array([0.5, 1.5, 2.5]), third**2 / 12)
    return law.halves() if isinstance(law, Gamma) else law
