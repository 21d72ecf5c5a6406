"""A start for mixtures in the sensors, by beam search. modes.c is the compiled twin, and explains it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from arrival_cost.roots import Array

from ..noise.joint import Joint, Timeline
from ..noise.mixture import GaussianMixture
from .problem import Problem
from .weighing import Normal, nominal

_BEAM, _MARGIN, _WIDENING_PENALTY = 6, 16.0, 7.0


class _Hypothesis(NamedTuple):
    score: float
    offset: Array
    P: Array
    widening: float
    choices: tuple[tuple[int, int, float], ...] = ()

    def conditioned(self, c: Array, innovation: float, variance: float) -> _Hypothesis:
        Pc = self.P @ c
        error, total = innovation - c @ self.offset, max(c @ Pc, 0.0) + variance
        return self._replace(
            score=self.score + 0.5 * (error**2 / total + np.log(total)),
            offset=self.offset + Pc * error / total,
            P=self.P - np.outer(Pc, Pc) / total,
        )


def mixtures(law: Joint) -> list[tuple[list[int], GaussianMixture]]:
    """The law's mixtures with their channels."""
    return [(channels, term) for channels, term in law.terms if isinstance(term, GaussianMixture)]


def has_mixtures(noise: Timeline) -> bool:
    """Whether any of the laws holds a mixture."""
    return any(map(mixtures, noise.laws))


def starting_process_noise(problem: Problem, j: int) -> Normal:
    """The process noise for a first solution, in which mixtures have their moments."""
    law, fraction = problem.process_law(j)
    return nominal(law, fraction) if mixtures(law) else problem.process_noise(j)


def search_modes(problem: Problem, prior_may_be_locked: bool) -> None:
    """Move each ``v`` to the mean of its best component, and widen the prior if it had locked on a wrong one."""
    stages, prior = problem.stages, problem.prior
    beam = [_Hypothesis(0.0, prior.mean - stages.x[0], prior.cov, 1.0)]
    if prior_may_be_locked:
        terms = [term for _, term in mixtures(problem.sensor_law(0)[0])]
        ratios = [
            np.atleast_2d(term.moments()[1]).diagonal() / term._covs.diagonal(0, 1, 2) for term in terms
        ]
        wider = max([1.0, *(ratio.max() for ratio in ratios)])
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


def _through_sample(problem: Problem, j: int, beam: list[_Hypothesis]) -> list[_Hypothesis]:
    law, seen = problem.sensor_law(j)
    value, C = problem.outputs(j).linearise(problem.stages.x[j])
    residual, (mean, R) = problem.stages.y[j] - value, problem.sensor_noise(j)
    mixed = [channel for channels, _ in mixtures(law) for channel in channels]
    for channel in np.setdiff1d(np.flatnonzero(seen), mixed):
        beam = [
            h.conditioned(C[channel], residual[channel] - mean[channel], R[channel, channel]) for h in beam
        ]
    for channels, term in law.measured_terms(seen):
        if isinstance(term, GaussianMixture):
            children = []
            for parent in beam:
                for weight, means, cov in zip(term._weights, term._means, term._covs, strict=True):
                    child = parent._replace(score=parent.score - np.log(weight))
                    for channel, centre, variance in zip(channels, means, cov.diagonal(), strict=True):
                        child = child.conditioned(C[channel], residual[channel] - centre, variance)
                        child = child._replace(choices=(*child.choices, (j, channel, centre)))
                    children.append(child)
            best, *others = sorted(children, key=lambda child: child.score)[:_BEAM]
            beam = [best, *(child for child in others if child.score < best.score + _MARGIN)]
    return beam
