"""Noise laws. Each gives samples, moments and a log density, for plants, filters and MHE alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import pairwise
from math import erf, exp, hypot, lgamma, log, pi, sqrt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arrival_cost.roots import Array, covariance_fault, root_of

from ..arguments import numbers, positive

Seed = int | np.random.Generator | np.random.SeedSequence | None


class Law(ABC):
    """The law of a noise. A scalar law applies to each channel independently; others have ``size`` channels.

    A scalar law's samples have shape ``(count,)`` and its moments are numbers. Otherwise samples have a
    row each, and the moments are a vector and a matrix.
    """

    size: int | None = None
    _arguments: tuple[str, ...]

    @abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """The mean and the covariance."""

    @abstractmethod
    def sample(self, count: int, seed: Seed = None) -> Array:
        """``count`` draws."""

    @abstractmethod
    def logpdf(self, value: ArrayLike) -> Array:
        """The log density at each value (each row, for a law of several channels)."""

    def _rows(self, value: ArrayLike) -> Array:
        """Values with the channels along the last axis."""
        rows = np.asarray(value, dtype=float)
        if self.size and rows.shape[-1:] != (self.size,):
            raise ValueError(
                f"This law has {self.size} channels, but the values have shape {rows.shape}. "
                "Give a row for each value, with a column for each channel."
            )
        return rows if self.size else rows[..., None]

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain numbers and lists."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in self._arguments}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in self._settings().items())})"


def normal_logpdf(deviation: Array, cov: Array) -> Array:
    """The log density of N(0, cov) at each row."""
    try:
        lower = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ValueError(
            "A noise with a singular covariance has no density. Give positive variances."
        ) from None
    whitened = deviation @ np.linalg.inv(lower).T
    constant = np.log(lower.diagonal()).sum() + 0.5 * len(cov) * log(2 * pi)
    return np.asarray(-0.5 * np.square(whitened).sum(axis=-1) - constant)


@cache
def _quadrature() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return (nodes + 1) / 2, weights / 2


def truncated_normal(lower: float, upper: float) -> tuple[float, float, float]:
    """The mean and the variance of a standard normal cut to an interval, and the log of that interval's mass.

    The closed forms cancel in far tails and on narrow intervals. Quadrature around the mode is exact to
    rounding in both.
    """
    mode = min(max(0.0, lower), upper)
    reach = 80 / (abs(mode) + hypot(mode, sqrt(80)))  # where the density has fallen by exp(-40)
    start, end = max(lower - mode, -reach), min(upper - mode, reach)
    if start == end:
        return mode, 0.0, -np.inf
    nodes, weights = _quadrature()
    offsets = start + (end - start) * nodes
    masses = weights * np.exp(-offsets * (mode + offsets / 2))
    shift = masses @ offsets / masses.sum()
    variance = masses @ np.square(offsets - shift) / masses.sum()
    return mode + shift, variance, log(masses.sum() * (end - start) / sqrt(2 * pi)) - mode * mode / 2


class Gaussian(Law):
    """Gaussian noise with a mean, optionally truncated to ``bounds = (lower, upper)``.

    ``cov`` is a variance, a vector of them or a matrix. ``cov`` and ``mean`` are those of the law before
    truncation; `moments` gives the truncated law's. MHE imposes the bounds on the noise.
    """

    _arguments = ("cov", "mean", "bounds")

    def __init__(self, cov: ArrayLike, mean: ArrayLike = 0.0, bounds: tuple[Any, Any] | None = None) -> None:
        self.cov, self.mean = numbers(cov, "Gaussian's cov"), numbers(mean, "Gaussian's mean")
        self.bounds = _noise_bounds(bounds)
        sizes = {len(part) for part in (self.cov, self.mean, *self.bounds) if part.ndim}
        square = self.cov.ndim < 2 or self.cov.shape == (len(self.cov),) * 2
        if len(sizes) > 1 or self.mean.ndim > 1 or not square:
            raise ValueError(
                f"Gaussian has cov of shape {self.cov.shape}, mean of shape {self.mean.shape} and bounds of "
                f"shape {self.bounds[0].shape}. Give each for the same channels, or as one number."
            )
        self.size = sizes.pop() if sizes else None
        count = self.size or 1
        self._cov = self.cov if self.cov.ndim == 2 else np.diag(np.broadcast_to(self.cov, count))
        self._mean, self._lower, self._upper = (
            np.broadcast_to(part, count) for part in (self.mean, *self.bounds)
        )
        if fault := covariance_fault(self._cov):
            raise ValueError(f"Gaussian's cov {fault}. Give a symmetric covariance, or variances.")
        if not np.isfinite(self.mean).all():
            raise ValueError("Gaussian's mean must be finite.")
        exact = self._cov.diagonal() == 0
        if (exact & ((self._mean < self._lower) | (self._mean > self._upper))).any():
            raise ValueError(
                "A Gaussian channel with zero variance has its mean outside its bounds. Move one."
            )
        self._cut = np.flatnonzero(~exact & (np.isfinite(self._lower) | np.isfinite(self._upper)))
        if np.count_nonzero(self._cov[self._cut]) > len(self._cut):
            raise ValueError(
                "A bounded Gaussian channel cannot be correlated with another. "
                "Remove the bound or the correlation."
            )

    def _cuts(self) -> Iterator[tuple[int, float, float, float]]:
        """Each truncated channel, its standard deviation, and its bounds in those units from the mean."""
        for k in self._cut:
            std = sqrt(self._cov[k, k])
            yield int(k), std, (self._lower[k] - self._mean[k]) / std, (self._upper[k] - self._mean[k]) / std

    def moments(self) -> tuple[Any, Any]:
        """The mean and the covariance, after truncation."""
        mean, cov = self._mean.copy(), self._cov.copy()
        for k, std, lower, upper in self._cuts():
            shift, variance, _ = truncated_normal(lower, upper)
            mean[k], cov[k, k] = mean[k] + std * shift, cov[k, k] * variance
        return (mean, cov) if self.size else (float(mean[0]), float(cov[0, 0]))

    def sample(self, count: int, seed: Seed = None) -> Array:
        """``count`` draws."""
        rng = np.random.default_rng(seed)
        draws = self._mean + rng.standard_normal((count, len(self._mean))) @ root_of(self._cov)
        for k, std, lower, upper in self._cuts():
            from scipy.stats import truncnorm

            values = self._mean[k] + std * truncnorm.ppf(rng.random(count), lower, upper)
            draws[:, k] = np.clip(values, self._lower[k], self._upper[k])  # against rounding
        return draws if self.size else draws[:, 0]

    def logpdf(self, value: ArrayLike) -> Array:
        """The log density."""
        rows = self._rows(value)
        density = normal_logpdf(rows - self._mean, self._cov)
        log_mass = sum(truncated_normal(lower, upper)[2] for _, _, lower, upper in self._cuts())
        outside = ((rows < self._lower) | (rows > self._upper)).any(axis=-1)
        return np.where(outside, -np.inf, density - log_mass)


def _noise_bounds(bounds: Any) -> tuple[Array, Array]:
    if bounds is not None and (not hasattr(bounds, "__len__") or len(bounds) != 2):
        raise ValueError(f"Gaussian's bounds must be (lower, upper), such as (0, None), not {bounds!r}.")
    given = [numbers(side, "Gaussian's bounds") for side in ((None, None) if bounds is None else bounds)]
    if any(side.ndim > 1 for side in given) or len({side.shape for side in given if side.ndim}) > 1:
        raise ValueError("Gaussian's lower and upper bounds must be numbers, or vectors of one length.")
    lower, upper = np.broadcast_arrays(
        np.where(np.isnan(given[0]), -np.inf, given[0]), np.where(np.isnan(given[1]), np.inf, given[1])
    )
    if (lower >= upper).any():
        raise ValueError(f"Gaussian's bounds {bounds!r} need each lower bound below its upper bound.")
    return lower, upper


class Uniform(Law):
    """Noise spread evenly from ``low`` to ``high``, on each channel."""

    _arguments = ("low", "high")

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = float(low), float(high)
        if not -np.inf < self.low < self.high < np.inf:
            raise ValueError(f"Uniform needs finite limits with low below high, not {low!r} and {high!r}.")

    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12

    def sample(self, count: int, seed: Seed = None) -> Array:
        """``count`` draws."""
        return np.random.default_rng(seed).uniform(self.low, self.high, count)

    def logpdf(self, value: ArrayLike) -> Array:
        """The log density."""
        value = np.asarray(value, dtype=float)
        return np.where((self.low <= value) & (value <= self.high), -log(self.high - self.low), -np.inf)


class HeavyTailed(Law):
    """A zero-mean scalar law that MHE treats by giving each sample a weight."""

    scale2: float

    @abstractmethod
    def weight(self, value: Array) -> Array:
        """The precision that a residual gets, relative to ``1 / scale2``."""


class Huber(HeavyTailed):
    """Gaussian within ``threshold`` scales of zero, with exponential tails beyond (Huber 1964).

    ``scale2`` is the squared scale, about the variance of well-behaved samples.
    """

    _arguments = ("scale2", "threshold")

    def __init__(self, scale2: float, threshold: float = 1.345) -> None:
        self.scale2 = positive(scale2, "Huber's scale2")
        self.threshold = k = positive(threshold, "Huber's threshold")
        self._core, self._tails = sqrt(2 * pi) * erf(k / sqrt(2)), 2 * exp(-k * k / 2) / k

    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        second = self._core + self._tails * (2 + 2 / self.threshold**2)
        return 0.0, self.scale2 * second / (self._core + self._tails)

    def sample(self, count: int, seed: Seed = None) -> Array:
        """``count`` draws."""
        rng, k = np.random.default_rng(seed), self.threshold
        core = Gaussian(1.0, bounds=(-k, k)).sample(count, rng)
        tails = rng.choice([-1.0, 1.0], count) * (k + rng.exponential(1 / k, count))
        return sqrt(self.scale2) * np.where(
            rng.random(count) * (self._core + self._tails) < self._core, core, tails
        )

    def logpdf(self, value: ArrayLike) -> Array:
        """The log density."""
        size = np.abs(np.asarray(value, dtype=float)) / sqrt(self.scale2)
        inner = np.minimum(size, self.threshold)
        return np.asarray(-inner * (size - inner / 2) - log((self._core + self._tails) * sqrt(self.scale2)))

    def weight(self, value: Array) -> Array:
        """1 within the threshold, falling as its inverse beyond."""
        return np.asarray(self.threshold / np.maximum(np.abs(value) / sqrt(self.scale2), self.threshold))


class StudentT(HeavyTailed):
    """Student's t with ``dof`` degrees of freedom, which all but ignores a gross outlier.

    ``scale2`` is the squared scale, about the variance of well-behaved samples.
    """

    _arguments = ("scale2", "dof")

    def __init__(self, scale2: float, dof: float = 4.0) -> None:
        self.scale2, self.dof = positive(scale2, "StudentT's scale2"), positive(dof, "StudentT's dof")

    def moments(self) -> tuple[float, float]:
        """The mean and the variance, which is infinite up to 2 degrees of freedom."""
        return 0.0, self.scale2 * self.dof / (self.dof - 2) if self.dof > 2 else np.inf

    def sample(self, count: int, seed: Seed = None) -> Array:
        """``count`` draws."""
        return sqrt(self.scale2) * np.random.default_rng(seed).standard_t(self.dof, count)

    def logpdf(self, value: ArrayLike) -> Array:
        """The log density."""
        dof, spread = self.dof, self.dof * self.scale2
        constant = lgamma((dof + 1) / 2) - lgamma(dof / 2) - log(pi * spread) / 2
        return np.asarray(constant - (dof + 1) / 2 * np.log1p(np.square(value) / spread))

    def weight(self, value: Array) -> Array:
        """1 for a residual of one scale, falling as its inverse square far out."""
        return np.asarray((self.dof + 1) / (self.dof + np.square(value) / self.scale2))


class Schedule:
    """Noise that changes at set times: ``{start time: noise}``, each noise in any form of ``Q`` or ``R``.

    A measurement has the noise in force at its time; an interval has that in force at its start.
    """

    def __init__(self, periods: Mapping[float, Any]) -> None:
        if not isinstance(periods, Mapping) or not periods:
            raise ValueError("Schedule needs a dict {start time: noise}, such as {0: 0.01, 50: 0.25}.")
        starts = numbers(list(periods), "Schedule's start times")
        self.periods = dict(
            sorted(zip(starts.tolist(), periods.values(), strict=True), key=lambda pair: pair[0])
        )
        if np.isnan(starts).any() or any(np.isinf(later) for _, later in pairwise(self.periods)):
            raise ValueError(f"Schedule's start times must be finite, not {list(periods)}.")

    def __repr__(self) -> str:
        return f"Schedule({self.periods})"
