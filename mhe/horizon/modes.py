"""A start for sensor noise with several minima, by beam search. modes.c is the compiled twin, and explains it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arrival_cost.roots import Array

from ..noise.joint import Joint, Term
from ..noise.laws import StudentT
from ..noise.mixture import GaussianMixture
from .problem import Problem
from .weighing import Normal, nominal

_BEAM, _MARGIN, _WIDENING_PENALTY = 6, 16.0, 7.0
_OUTLIER_PENALTY, _OUTLIER_WIDENING = 2.0, 1e4


class _Hypothesis(NamedTuple):
    score: float
    offset: Array
    P: Array
    widening: float
    choices: tuple[tuple[int, int, float], ...] = ()

    def choosing(self, stage: int, channel: int, v: float) -> _Hypothesis:
        return self._replace(choices=(*self.choices, (stage, channel, v)))

    def conditioned(self, c: Array, innovation: float, variance: float) -> _Hypothesis:
        Pc = self.P @ c
        error, total = innovation - c @ self.offset, max(float(c @ Pc), 0.0) + variance
        return self._replace(
            score=self.score + 0.5 * (error**2 / total + np.log(total)),
            offset=self.offset + Pc * error / total,
            P=self.P - np.outer(Pc, Pc) / total,
        )


def mixtures(law: Joint) -> list[tuple[list[int], GaussianMixture]]:
    """The law's mixtures with their channels."""
    return [(channels, term) for channels, term in law.terms if isinstance(term, GaussianMixture)]


def needs_search(problem: Problem) -> bool:
    """Mixtures always do; Student's t when a channel's two latest readings both look like outliers."""
    stages, law = problem.stages, problem.sensor_law(-1)[0]
    for (channel, *_), term in law.terms:
        latest = stages.v[~np.isnan(stages.y[:, channel]), channel][-2:]
        if isinstance(term, StudentT) and (latest**2 >= 25 * term.scale2).sum() == 2:
            return True
    return bool(mixtures(law))


def starting_process_noise(problem: Problem, j: int) -> Normal:
    """The process noise for a first solution, in which mixtures have their moments."""
    law, fraction = problem.process_law(j)
    return nominal(law, fraction) if mixtures(law) else problem.process_noise(j)


def search_modes(problem: Problem, prior_may_be_locked: bool) -> None:
    """Move each ``v`` to the mean of its best component, and widen the prior if it had locked on a wrong one."""
    stages, prior = problem.stages, problem.prior
    beam = [_Hypothesis(0.0, prior.mean - stages.x[0], prior.cov, 1.0)]
    if prior_may_be_locked:
        wider = max([1.0, *(_widening(term) for _, term in problem.sensor_law(0)[0].terms)])
        beam.append(_Hypothesis(_WIDENING_PENALTY, beam[0].offset, wider * prior.cov, wider))
    for j, x in enumerate(stages.x):
        if j:
            value, A = problem.transition(j).linearise(stages.x[j - 1])
            mean, Q = starting_process_noise(problem, j)
            beam = [h._replace(offset=A @ h.offset + value + mean - x, P=A @ h.P @ A.T + Q) for h in beam]
        beam = _through_sample(problem, j, beam)
    best = min(beam, key=lambda hypothesis: hypothesis.score)
    for j, channel, mean_of_mode in best.choices:
        stages.v[j, channel] = mean_of_mode
    stages.root *= np.sqrt(best.widening)


def _widening(law: object) -> float:
    if isinstance(law, GaussianMixture):
        variances = law._covs.diagonal(0, 1, 2)
        by_tails = min(np.square(variances.max(axis=0) / variances).max(), _OUTLIER_WIDENING)
        return float(max((np.atleast_2d(law.moments()[1]).diagonal() / variances).max(), by_tails))
    return _OUTLIER_WIDENING if isinstance(law, StudentT) else 1.0


def _through_sample(problem: Problem, j: int, beam: list[_Hypothesis]) -> list[_Hypothesis]:
    law, seen = problem.sensor_law(j)
    value, C = problem.outputs(j).linearise(problem.stages.x[j])
    residual, (mean, R) = problem.stages.y[j] - value, problem.sensor_noise(j)
    searched = [term for term in law.measured_terms(seen) if isinstance(term.law, GaussianMixture | StudentT)]
    for channel in np.setdiff1d(np.flatnonzero(seen), [k for term in searched for k in term.channels]):
        beam = [
            h.conditioned(C[channel], residual[channel] - mean[channel], R[channel, channel]) for h in beam
        ]
    for term in searched:
        children = [child for parent in beam for child in _children(parent, j, term, C, residual)]
        best, *others = sorted(children, key=lambda child: child.score)[:_BEAM]
        beam = [best, *(child for child in others if child.score < best.score + _MARGIN)]
    return beam


def _children(parent: _Hypothesis, j: int, term: Term, C: Array, residual: Array) -> Iterator[_Hypothesis]:
    channels, law = term
    if isinstance(law, StudentT):
        (k,) = channels
        yield parent.conditioned(C[k], residual[k], law.scale2).choosing(j, k, 0.0)
        error, total = residual[k] - C[k] @ parent.offset, max(C[k] @ parent.P @ C[k], 0.0) + law.scale2
        cost = _OUTLIER_PENALTY + (np.log(total) + (law.dof + 1) * np.log1p(error**2 / total / law.dof)) / 2
        far_out = error + np.copysign(1e3 * np.sqrt(law.scale2), error)
        yield parent._replace(score=parent.score + cost).choosing(j, k, far_out)
    elif isinstance(law, GaussianMixture):
        for weight, means, cov in zip(law._weights, law._means, law._covs, strict=True):
            child = parent._replace(score=parent.score - np.log(weight))
            for k, centre, variance in zip(channels, means, cov.diagonal(), strict=True):
                child = child.conditioned(C[k], residual[k] - centre, variance).choosing(j, k, centre)
            yield child
