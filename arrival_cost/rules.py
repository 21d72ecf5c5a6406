"""The built-in arrival costs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from . import particles as sampling
from .kalman import Transform, correct, linearised, predict
from .protocol import Belief, Map, Stage
from .roots import Array, root_of, triangular
from .unscented import SigmaPoints

# In standard deviations of a state.
_IMPLAUSIBLE = 5.0


def _corrected(prior: Belief, stage: Stage, transform: Transform, restart: bool) -> Belief:
    posterior = correct(prior, transform(prior, stage.h), stage.y, stage.R, stage.v_mean).belief
    if not restart:
        return posterior
    own = np.clip(posterior.mean, stage.lower, stage.upper)
    if stage.filtered is None:
        return Belief.from_root(own, posterior.root)
    bounds_explain_it = (own != posterior.mean).any()
    return Belief.from_root(
        stage.filtered, posterior.root if bounds_explain_it else _spanning(posterior, stage.filtered)
    )


def _spanning(belief: Belief, x: Array) -> Array:
    """The belief's root, widened towards ``x`` if it holds that to be all but impossible.

    On a linear model ``x`` is the mean. Far from it, the covariance rests on a poor linearisation, and a
    state without noise would never forget that.
    """
    gap = x - belief.mean
    allowed = _IMPLAUSIBLE**2 * np.square(belief.root).sum(axis=0) + np.square(1e-9 * x)
    if not (beyond := gap**2 > allowed).any():
        return belief.root
    return triangular(belief.root, np.sqrt(1 - (allowed[beyond] / gap[beyond] ** 2).min()) * gap[None])


def _is_withdrawn(stage: Stage) -> bool:
    """Whether only the window's solution is known. A filter's own mean would be a poor point to linearise at."""
    return stage.filtered is None and stage.smoothed is not None


def _needed(value: Array | None, rule: object, field: str) -> Array:
    if value is None:
        raise ValueError(
            f"The {type(rule).__name__} rule needs the window's solution: give Stage({field}=...)."
        )
    return value


@dataclass(frozen=True)
class EKF:
    """The extended Kalman filter's update (Rao, Rawlings and Mayne 2003).

    With ``restart``, the corrected mean is replaced by MHE's own filtered estimate, and the covariance is
    widened if the two lie far apart. Without it the filter runs free, and knows nothing of the bounds.
    """

    restart: bool = True

    def advance(self, prior: Belief, stage: Stage) -> Belief:
        """Correct with the departing sample, then predict."""
        if self.restart and _is_withdrawn(stage):
            return Smoothing().advance(prior, stage)
        posterior = _corrected(prior, stage, linearised, self.restart)
        return predict(linearised(posterior, stage.f), stage.Q, stage.w_mean)


@dataclass(frozen=True)
class UKF:
    """The unscented Kalman filter's update (Qu 2009).

    ``alpha``, ``beta`` and ``kappa`` place the sigma points; ``kappa`` defaults to ``max(3 - n, 0)``.
    ``cut`` keeps them inside the bounds, for models that are undefined outside. Cut points understate
    the covariance. ``restart`` is as in `EKF`.
    """

    alpha: float = 1.0
    beta: float = 0.0
    kappa: float | None = None
    cut: bool = False
    restart: bool = True

    def __post_init__(self) -> None:
        points = self.points
        if self.cut and ((points.kappa or 0) < 0 or points.alpha != 1 or points.beta != 0):
            raise ValueError(
                "Cut sigma points need kappa >= 0, alpha = 1 and beta = 0, or their weights can be "
                "negative. Leave those settings out, or set cut=False."
            )

    @property
    def points(self) -> SigmaPoints:
        """The sigma points' settings."""
        return SigmaPoints(self.alpha, self.beta, self.kappa)

    def advance(self, prior: Belief, stage: Stage) -> Belief:
        """Correct with the departing sample, then predict."""
        if self.restart and _is_withdrawn(stage):
            return Smoothing().advance(prior, stage)
        if self.cut:
            return self._advance_cut(prior, stage)
        posterior = _corrected(prior, stage, self.points, self.restart)
        return predict(self.points(posterior, stage.f), stage.Q, stage.w_mean)

    def _advance_cut(self, prior: Belief, stage: Stage) -> Belief:
        def regression(function: Map) -> Map:
            points, weights = self.points.cut(prior, stage.lower, stage.upper)
            n = points.shape[1]
            mean, cov = sampling.moments(np.hstack([points, function(points)]), weights)
            std = np.sqrt(cov.diagonal()[:n])
            std[std == 0] = 1.0
            slope = cov[n:, :n] / std @ np.linalg.pinv(cov[:n, :n] / std / std[:, None]) / std
            return Map(lambda x: mean[n:] + slope @ (x - mean[:n]), lambda x: slope)

        posterior = _corrected(
            prior, stage, lambda belief, h: linearised(belief, regression(h)), self.restart
        )
        points, weights = self.points.cut(posterior, stage.lower, stage.upper)
        mean, cov = sampling.moments(stage.f(points), weights)
        return Belief.from_root(mean + stage.w_mean, root_of(cov + stage.Q))


_normals = lru_cache(maxsize=8)(sampling.matched_normals)


@dataclass(frozen=True)
class Particle:
    """The moments of weighted particles.

    Particles are drawn around MHE's filtered estimate with the Kalman-corrected covariance, so they land
    where a sharp likelihood is, and importance weights account for the true outputs. The draws are fixed by
    ``seed`` and match the first two moments, so a linear model gets no sampling error.

    Each particle is projected into the bounds before the model sees it, and what was cut off moves on along
    the tangent. Dropping it would cut the belief at the same bound at every sample, until none was left.
    """

    particles: int = 500
    seed: int = 0

    def __post_init__(self) -> None:
        sampling.check_count(self.particles)
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise ValueError(f"The particle rule's seed must be a whole number from 0, not {self.seed!r}.")

    def normals(self, n: int) -> Array:
        """The standard normal draws for ``n`` states, one a row."""
        if self.particles < 2 * n:
            raise ValueError(
                f"{self.particles} particles cannot span {n} states. Give particles={2 * n} or more."
            )
        return _normals(self.particles, n, self.seed)

    def advance(self, prior: Belief, stage: Stage) -> Belief:
        """Weigh particles by the departing sample, then move them on."""
        if _is_withdrawn(stage):
            return Smoothing().advance(prior, stage)
        n = len(prior.mean)
        anchor = np.clip(prior.mean if stage.filtered is None else stage.filtered, stage.lower, stage.upper)
        value, jacobian = stage.h.linearise(anchor)
        tangent = Map(lambda x: value + jacobian @ (x - anchor), lambda x: jacobian)
        proposal = _corrected(prior, stage, lambda belief, _: linearised(belief, tangent), restart=True)
        points = proposal.mean + self.normals(n) @ triangular(proposal.root)

        inside = np.clip(points, stage.lower, stage.upper)

        # The proposal holds the tangent's likelihood already: the weights add what the tangent misses.
        log_weights = _log_likelihood(stage, stage.h(inside))
        log_weights -= _log_likelihood(stage, value + (inside - anchor) @ jacobian.T)
        moved = stage.f(inside) + (points - inside) @ stage.f.linearise(anchor)[1].T
        alive = np.isfinite(log_weights) & np.isfinite(moved).all(axis=1)
        if alive.sum() <= n:
            belief = predict(linearised(proposal, stage.f), stage.Q, stage.w_mean)
            belief.warning = "the arrival cost's particles collapsed, so an EKF step stood in"
            return belief
        mean, cov = sampling.moments(moved[alive], sampling.tempered(log_weights[alive], 0.5))
        return Belief.from_root(mean + stage.w_mean, root_of(cov + stage.Q))


def _log_likelihood(stage: Stage, outputs: Array) -> Array:
    seen = ~np.isnan(stage.y)
    whiten = np.linalg.inv(np.linalg.cholesky(stage.R[np.ix_(seen, seen)]))
    return np.asarray(-0.5 * np.square((stage.y - stage.v_mean - outputs)[:, seen] @ whiten.T).sum(axis=1))


@dataclass(frozen=True)
class Smoothing:
    """The departing stage, marginalised at the latest window's solution (after Kühl et al. 2011).

    Only the departing sample enters, so none counts twice. An active bound enters through its
    multiplier, which leaves the rest of the window's solution where it was.
    """

    def advance(self, prior: Belief, stage: Stage) -> Belief:
        """Correct and predict along the tangents at the smoothed state."""
        at = _needed(stage.smoothed, self, "smoothed")
        posterior = _corrected(prior, stage, lambda belief, h: linearised(belief, h, at), restart=False)
        if stage.bound_force is not None:
            posterior = Belief.from_root(posterior.mean + posterior.cov @ stage.bound_force, posterior.root)
        return predict(linearised(posterior, stage.f, at), stage.Q, stage.w_mean)


@dataclass(frozen=True)
class Fixed:
    """The initial covariance around the previous window's second state. It counts samples twice."""

    def advance(self, prior: Belief, stage: Stage) -> Belief:
        """Keep the covariance and move the mean."""
        return Belief.from_root(_needed(stage.smoothed_next, self, "smoothed_next"), prior.root)


@dataclass(frozen=True)
class NoPrior:
    """No arrival cost once the window slides."""

    def advance(self, prior: Belief, stage: Stage) -> None:
        """Drop the belief."""
        return


class Trajectory:
    """A prior on a given trajectory, such as the true states in a simulation (Valipour 2021).

    ``x`` is a function of time, or an array with a row for each time in ``t``. ``cov`` is a variance, a
    vector of them or a matrix; the default of 0 fixes the window's first state.
    """

    def __init__(
        self, x: Callable[[float], ArrayLike] | ArrayLike, t: ArrayLike | None = None, cov: ArrayLike = 0.0
    ) -> None:
        if not callable(x) and (t is None or np.ndim(x) != 2 or np.shape(t) != np.shape(x)[:1]):
            raise ValueError("Trajectory needs a function of time, or an array x with a row for each t.")
        self.x, self.t, self.cov = x, np.asarray(t, dtype=float), np.asarray(cov, dtype=float)

    def advance(self, prior: Belief, stage: Stage) -> Belief:
        """Look the next state up."""
        cov = self.cov if self.cov.ndim == 2 else self.cov * np.eye(len(prior.mean))
        if callable(self.x):
            return Belief(self.x(stage.t_next), cov)
        slack = 1e-9 * (self.t[-1] - self.t[0])
        if not self.t[0] - slack <= stage.t_next <= self.t[-1] + slack:
            raise ValueError(
                f"The trajectory covers t = {self.t[0]:g} to {self.t[-1]:g}, not {stage.t_next:g}. Extend it."
            )
        return Belief([np.interp(stage.t_next, self.t, column) for column in np.asarray(self.x).T], cov)
