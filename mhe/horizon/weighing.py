"""The Gaussians that stand for each stage's noise at the window's iterate. reweight.c is the compiled twin."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from arrival_cost.particles import normalised
from arrival_cost.roots import Array

from ..noise.joint import Joint
from ..noise.laws import HeavyTailed
from ..noise.mixture import GaussianMixture


class Normal(NamedTuple):
    """A mean and a covariance."""

    mean: Array
    cov: Array


class Adaptation:
    """Channels whose mixture weights are decision variables, shared by the whole window.

    ``components`` gives each channel's (mean, variance) rows, the core first, in units of the core's standard
    deviation. ``shares`` holds all the weights, channel after channel.
    """

    def __init__(
        self, components: Mapping[int, Array] | None = None, sensors: bool = True, normalised: bool = True
    ) -> None:
        self.components, self.sensors, self.normalised = dict(components or {}), sensors, normalised
        self.shares = np.zeros(sum(map(len, self.components.values())))

    def __iter__(self) -> Iterator[tuple[int, Array, slice]]:
        """Each channel with its components and its place among the shares."""
        start = 0
        for channel, parts in self.components.items():
            yield channel, parts, slice(start, start + len(parts))
            start += len(parts)

    def channels(self, sensors: bool) -> list[int]:
        """The adapted channels of the sensors or of the process."""
        return list(self.components) if sensors == self.sensors else []

    def reset(self) -> None:
        """Give all weight to the cores."""
        self.shares[:] = 0.0
        for _, _, place in self:
            self.shares[place.start] = 1.0

    def least_shares(self) -> Array:
        """Zeros, except that a lone wide perimeter of zero mean is open-ended, to discount a gross failure too."""
        least = np.zeros(len(self.shares))
        for _, parts, place in self:
            if self.normalised and len(parts) == 2 and parts[1, 0] == 0 and parts[1, 1] > 1:
                least[place.start] = -np.inf
        return least

    def applied(self, noise: Normal, sensors: bool) -> Normal:
        """The nominal ``noise`` with the adapted channels at their mixtures' moments."""
        if not self.channels(sensors):
            return noise
        mean, cov = noise.mean.copy(), noise.cov.copy()
        for channel, parts, place in self:
            shift = self.shares[place] @ parts[:, 0]
            mean[channel] += shift * np.sqrt(cov[channel, channel])
            cov[channel, channel] *= self.shares[place] @ (parts[:, 1] + np.square(parts[:, 0] - shift))
        return Normal(mean, cov)

    def packed(self) -> Array:
        """The array that adaptive.c reads."""
        entries = [[channel, len(parts), *parts.ravel()] for channel, parts, _ in self]
        return np.concatenate([[self.sensors, len(entries)], *entries], dtype=float)


def is_reweighted(law: object) -> bool:
    """Whether MHE fits this law by giving each sample a Gaussian of its own."""
    return isinstance(law, HeavyTailed | GaussianMixture)


def nominal(law: Joint, fraction: float = 1.0) -> Normal:
    """The law's nominal Gaussian over this fraction of a sample time."""
    return Normal(fraction * law.nominal[0], fraction * law.nominal[1])


def touching(law: Joint, value: Array, seen: Any = None, fraction: float = 1.0) -> Normal:
    """The Gaussian whose cost touches the law's from above at ``value``."""
    mean, cov = nominal(law, fraction)
    shrink = np.sqrt(fraction)
    standard = law.nominal[0] + (value - mean) / shrink
    for channels, term in law.terms if seen is None else law.measured_terms(seen):
        block = np.ix_(channels, channels)
        if isinstance(term, HeavyTailed):
            cov[block] /= term.weight(standard[channels])
        elif isinstance(term, GaussianMixture):
            shares = normalised(term._log_terms(standard[channels]))
            precisions = shares[:, None, None] * np.linalg.inv(term._covs)
            local = np.linalg.inv(precisions.sum(axis=0))
            pull = np.einsum("kij,kj->i", precisions, standard[channels] - term._means)
            mean[channels], cov[block] = value[channels] - shrink * local @ pull, fraction * local
    return Normal(mean, cov)


def revised(noise: Normal, noted: Array, seen: Any, is_new: bool) -> bool:
    """Whether ``noise`` has moved far from the ``noted`` means and variances. If so, or if new, it is noted."""
    (old_mean, old_variance), variance = noted.reshape(2, -1), noise.cov.diagonal()
    least, most = np.minimum(variance, old_variance), np.maximum(variance, old_variance)
    moved = is_new or bool(((most > 2 * least) | (np.square(noise.mean - old_mean) > least / 4))[seen].any())
    if moved:
        noted[:] = np.concatenate([noise.mean, variance])
    return moved
