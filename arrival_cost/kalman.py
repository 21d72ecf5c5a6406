"""The Kalman prediction and correction in square-root form, for any way of passing a belief through a map."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .protocol import Belief, Map
from .roots import Array, root_of, triangular


class Image(NamedTuple):
    """A belief seen through a map: ``mean + spread.T @ e`` plus independent noise of covariance ``rest``.

    ``e`` is the standard normal vector with ``x = belief.mean + root.T @ e``.
    """

    mean: Array
    root: Array
    spread: Array
    rest: Array | float = 0.0


class Correction(NamedTuple):
    """A corrected belief, with the innovation (NaN where not measured), its covariance and log density."""

    belief: Belief
    innovation: Array
    innovation_cov: Array
    log_likelihood: float


Transform = Callable[[Belief, Map], Image]


def linearised(belief: Belief, function: Map, at: Array | None = None) -> Image:
    """The image under the map's tangent at ``at``, by default the mean."""
    point = belief.mean if at is None else at
    value, jacobian = function.linearise(point)
    return Image(value + jacobian @ (belief.mean - point), belief.root, belief.root @ jacobian.T)


def predict(image: Image, Q: Array, w_mean: Array | float = 0.0) -> Belief:
    """Add process noise to the image of a belief under the transition."""
    return Belief.from_root(image.mean + w_mean, triangular(image.spread, root_of(Q + image.rest)))


def correct(belief: Belief, image: Image, y: Array, R: Array, v_mean: Array | float = 0.0) -> Correction:
    """Condition ``belief`` on the measured entries of ``y``, given its image under the outputs."""
    innovation = y - image.mean - v_mean
    noise = R + image.rest
    innovation_cov = image.spread.T @ image.spread + noise
    seen = ~np.isnan(y)
    count = int(seen.sum())
    if count == 0:
        return Correction(belief, innovation, innovation_cov, 0.0)
    noise_rows = np.zeros((count, count + len(belief.mean)))
    noise_rows[:, :count] = root_of(noise[np.ix_(seen, seen)])
    joint = triangular(np.hstack([image.spread[:, seen], image.root]), noise_rows)
    whitened = _forward_substitute(joint[:count, :count].T, innovation[seen])
    posterior = Belief.from_root(belief.mean + whitened @ joint[:count, count:], joint[count:, count:])
    log_det = np.log(np.abs(joint.diagonal()[:count])).sum()
    log_likelihood = -0.5 * (whitened @ whitened + count * np.log(2 * np.pi)) - log_det
    return Correction(posterior, innovation, innovation_cov, float(log_likelihood))


def _forward_substitute(lower: Array, right: Array) -> Array:
    from scipy.linalg.blas import dtrsv  # unlike solve_triangular, gives NaN where it cannot solve

    return np.asarray(dtrsv(lower, right, lower=1))
