"""What a step gives when no solver converges: a filter update, projected into the bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from arrival_cost import Belief
from arrival_cost.roots import Array

from ..arguments import listed
from ..estimator import ASTRAY

if TYPE_CHECKING:
    from .estimator import MHE

# A reading this many standard deviations and scales off is taken for the cause of the failure.
_GROSS = 100.0


def fall_back(estimator: MHE, prediction: Belief) -> tuple[Array, list[str]]:
    """Make the update the window's newest state. Returns its covariance, and what else had to be done."""
    stages, problem, measures = estimator._stages, estimator._problem, []
    y, u, t = stages.y[-1], stages.u[-1].copy(), float(stages.t[-1])
    update = problem.correction(prediction, y, u, t)
    size = np.maximum(np.sqrt(update.innovation_cov.diagonal()), estimator._output_scale)
    if (gross := np.abs(update.innovation) > _GROSS * size).any():
        measures.append(f"the reading of {listed(np.array(estimator.model.outputs)[gross])} was left out")
        y[gross] = np.nan
        update = problem.correction(prediction, y, u, t)
    belief = update.belief if update.belief.is_finite() else prediction
    x = np.clip(belief.mean, *problem.bounds)
    if not belief.is_finite() or (np.abs(x - estimator._initial.mean) > ASTRAY * problem.scale).any():
        measures.append("it had gone astray, so the window started again")
        belief = estimator._restart_belief((y, u, t))
        x = belief.mean
        stages.restart(belief)
        stages.insert(0, t=t, u=u, y=np.nan, z=problem.dynamics.z)
    # What the failed solvers left is no start for the next window.
    stages.x[:] = np.where(np.isnan(stages.filtered), stages.x, stages.filtered)
    stages.x[-1] = x
    stages.costate[:] = stages.force[:] = stages.sensor_costate[:] = 0.0
    return belief.cov, measures
