"""Square roots of covariances. A root holds one direction a row: ``cov = root.T @ root``."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_ROUNDING = 1e-9


def _correlation(cov: Array) -> tuple[Array, Array]:
    # Working on correlations makes every test and root independent of the units.
    std = np.sqrt(np.abs(cov.diagonal()))
    divisor = np.where(std > 0, std, 1.0)
    return cov / divisor / divisor[:, None], std


def covariance_fault(cov: Array) -> str | None:
    """What keeps a square matrix from being a covariance, or None."""
    if not np.isfinite(cov).all():
        return "has entries that are not finite"
    if (cov.diagonal() < 0).any():
        return f"is not positive semidefinite: it has the negative variance {cov.diagonal().min():g}"
    correlation, std = _correlation(cov)
    if np.abs(correlation - correlation.T).max(initial=0) > _ROUNDING:
        return "is not symmetric"
    if cov[std == 0].any() or np.linalg.eigvalsh(correlation).min(initial=0) < -_ROUNDING:
        return "is not positive semidefinite: its correlations are too strong for its variances"
    return None


def root_of(cov: Array) -> Array:
    """A square root of ``cov``, with any negative curvature dropped. NaN if ``cov`` is not finite."""
    if not np.isfinite(cov).all():
        return np.full_like(cov, np.nan)
    variances = cov.diagonal()
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return np.diag(np.sqrt(np.maximum(variances, 0)))
    correlation, std = _correlation(cov)
    values, vectors = np.linalg.eigh(correlation)
    values[values < 1e-15 * len(cov)] = 0
    return np.asarray((vectors * np.sqrt(values)).T * std)


def triangular(*roots: Array) -> Array:
    """The upper triangular root of the sum of the covariances that ``roots`` stand for."""
    stacked = np.vstack(roots)
    if not np.isfinite(stacked).all():
        return np.full((stacked.shape[1],) * 2, np.nan)
    root = np.asarray(np.linalg.qr(stacked, mode="r"), dtype=float)
    return np.where(root.diagonal()[:, None] < 0, -root, root)
