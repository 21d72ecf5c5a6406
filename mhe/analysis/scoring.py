"""Fisher scoring of a filter's likelihood in variances and correlations.

One run of the filter for each parameter gives the gradient and the information matrix together
(Harvey 1989), so a fit takes about ten rounds however far off it starts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from arrival_cost.roots import Array

from .innovations import correlations
from .rank import sparse_basis

_MOST_ROUNDS = 150
# Gains in log-likelihood: one that is not worth a round, and one that the differences' error can explain.
_SETTLED, _NEGLIGIBLE = 1e-6, 0.02
_STEP = 1e-4
# The change in the whitened innovations below which a difference is rounding.
_FAINT = 1e-7
_MOST_CORRELATION = 0.999
# A variance's least share of its start. A record without noise would drive it to underflow.
FLOOR = 1e-20


class Innovations(NamedTuple):
    """Innovations ``e`` and their covariances ``S``, with zeros and the identity where not measured."""

    e: Array
    S: Array
    whitener: Array
    seen: Any
    log_likelihood: float

    @classmethod
    def of(cls, e: Array, S: Array, seen: Any) -> Innovations | None:
        """From a result's fields; None if they have no density."""
        std, correlation = correlations(S, seen)
        try:
            root = np.linalg.cholesky(correlation) * std[:, :, None]
        except np.linalg.LinAlgError:
            return None
        e, whitener = np.where(seen, e, 0.0), np.linalg.inv(root)
        squares = np.square(whitener @ e[..., None]).sum() + seen.sum() * np.log(2 * np.pi)
        value = -0.5 * squares - np.log(root.diagonal(axis1=1, axis2=2)).sum()
        return cls(e, root @ root.mT, whitener, seen, float(value)) if np.isfinite(value) else None

    def misfit(self) -> Array:
        """The vector whose product with a `change` is the fall in log-likelihood, to first order."""
        w = self.whitener @ self.e[..., None]
        return np.append(w, (self.seen[:, :, None] * np.eye(w.shape[1]) - w * w.mT) / np.sqrt(2))

    def change(self, other: Innovations) -> Array:
        """The difference, in a form whose squared length is the Fisher information along it."""
        W = self.whitener
        return np.append(W @ (other.e - self.e)[..., None], W @ (other.S - self.S) @ W.mT / np.sqrt(2))


class Optimum(NamedTuple):
    """The fit, its covariance, and the groups of parameters that can trade off with no effect."""

    values: Array
    cov: Array
    tied: list[list[int]]
    log_likelihood: float
    converged: bool

    @property
    def undetermined(self) -> Any:
        """Which parameters are in such a group."""
        return np.isin(np.arange(len(self.values)), [k for group in self.tied for k in group])


Filtering = Callable[[Array], Innovations | None]


def maximise(filtering: Filtering, values: Array, variance: Any) -> Optimum:
    """Climb from ``values``. Those marked in ``variance`` stay positive, and the rest between -1 and 1."""
    from scipy.optimize import lsq_linear

    if (here := filtering(values)) is None:
        raise ValueError("The starting Q and R give the record no likelihood. Start from a larger R.")
    steps, gain, least = np.zeros(len(values)), np.inf, FLOOR * values
    for remaining in reversed(range(_MOST_ROUNDS)):
        slopes, steps = _slopes(filtering, here, values, variance, steps)
        information, gradient = slopes @ slopes.T, -slopes @ here.misfit()
        active = information.diagonal() > 0
        if not active.any():
            gain = 0.0
            break
        # Steps are in the variances themselves, in which the likelihood is far nearer quadratic than in logs.
        lower = np.where(
            variance, np.maximum(0.03 * values, least) - values, -0.7 * (values + _MOST_CORRELATION)
        )
        upper = np.where(variance, 1e3 * values + 1e4 * steps, 0.7 * (_MOST_CORRELATION - values))
        size = np.sqrt(information.diagonal()[active])
        damped = information[np.ix_(active, active)] / size / size[:, None] + 1e-7 * np.eye(len(size))
        root, move = np.linalg.cholesky(damped), np.zeros(len(values))
        limits = (lower[active] * size, upper[active] * size)
        move[active] = (
            lsq_linear(root.T, np.linalg.solve(root, gradient[active] / size), limits, "bvls").x / size
        )
        move = np.clip(move, lower, upper)
        slope = float(gradient @ move)
        gain = slope - float(move @ information @ move) / 2
        if gain < _SETTLED or not remaining:
            break
        if (better := _search(filtering, here, values, move, slope)) is None:
            break
        values, here = better
    return Optimum(values, *_uncertainty(information), here.log_likelihood, bool(gain < _NEGLIGIBLE))


def _slopes(
    filtering: Filtering, here: Innovations, values: Array, variance: Any, before: Array
) -> tuple[Array, Array]:
    """Forward differences, a row a parameter, and their steps, which grow until they have some effect."""
    slopes = np.zeros((len(values), here.e.size + here.S.size))
    steps = np.where(variance, _STEP * values, -np.copysign(_STEP, values))
    for k, unit in enumerate(np.eye(len(values))):
        tried = [steps[k]]
        if variance[k]:
            tried += [max(before[k], 100 * steps[k]) * factor for factor in (1.0, 1e3, 1e6, 1e9)]
        for step in tried:
            if (moved := filtering(values + step * unit)) is None:
                break
            if np.linalg.norm(change := here.change(moved)) > _FAINT:
                slopes[k], steps[k] = change / step, step
                break
    return slopes, steps


def _search(
    filtering: Filtering, here: Innovations, values: Array, move: Array, slope: float
) -> tuple[Array, Innovations] | None:
    """A likelier point along ``move``. A parabola trims the steps, which overshoot if the model is off."""
    length, best = 1.0, (values, here)
    for _ in range(12):
        trial = filtering(values + length * move)
        gain = -np.inf if trial is None else trial.log_likelihood - here.log_likelihood
        found = best[1] is not here
        if trial is not None and trial.log_likelihood > best[1].log_likelihood:
            best = (values + length * move, trial)
        if found or gain > 0.3 * length * slope:
            break
        length *= np.clip(0.5 / (1 - gain / (length * slope)), 0.1, 0.7)
    return None if best[1] is here else best


def _uncertainty(information: Array) -> tuple[Array, list[list[int]]]:
    size = np.sqrt(information.diagonal())
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    sound = values > 1e-7
    cov = vectors[:, sound] / values[sound] @ vectors[:, sound].T / size / size[:, None]
    return cov, [np.flatnonzero(row).tolist() for row in sparse_basis(vectors[:, ~sound].T, 1e-2)]
