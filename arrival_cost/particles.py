"""Weighted samples: log weights, effective size, resampling and moments."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from .roots import Array

MOST_PARTICLES = 10_000_000


def check_count(particles: object) -> int:
    """The particle count as an int, or a ValueError."""
    if not isinstance(particles, Integral) or not 2 <= int(particles) <= MOST_PARTICLES:
        raise ValueError(
            f"particles must be a whole number from 2 to {MOST_PARTICLES:,}, not {particles!r}. "
            "A few hundred suit a small model."
        )
    return int(particles)


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1. At least one log weight must be finite."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def effective_size(weights: Array) -> float:
    """How many equally weighted samples the normalised ``weights`` are worth."""
    return float(1 / (weights @ weights))


def tempered(log_weights: Array, share: float) -> Array:
    """Weights, flattened by halving their logarithms until ``share`` of the live samples stay effective."""
    wanted = share * np.isfinite(log_weights).sum()
    while effective_size(weights := normalised(log_weights)) < wanted:
        log_weights = log_weights / 2
    return weights


def systematic(weights: Array, rng: np.random.Generator) -> NDArray[np.intp]:
    """The indices that systematic resampling keeps (Kitagawa 1996)."""
    positions = (rng.random() + np.arange(len(weights))) / len(weights)
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], positions, side="right")


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance of the rows of ``points``."""
    mean = weights @ points
    centred = points - mean
    return mean, (centred.T * weights) @ centred


def matched_normals(count: int, n: int, seed: int) -> Array:
    """Normal draws in mirrored pairs, whose sample mean is 0 and, from ``2n`` draws on, covariance I."""
    half = np.random.default_rng(seed).standard_normal((count // 2, n))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = np.sqrt(count / 2) * left @ right
    return np.vstack([half, -half, np.zeros((count % 2, n))])
