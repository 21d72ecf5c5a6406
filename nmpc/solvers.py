"""What every solver of a chain of stages returns, and Ipopt, which solves it from any start."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from arrival_cost.roots import Array

from .stage import Stage

# Ipopt's tolerances are absolute, and control errors are small beside the variables' sizes.
_IPOPT_GAIN = 1e3


class Solution(NamedTuple):
    """Scaled variables and the residuals' multipliers. ``failure`` is empty at a local minimum."""

    variables: Array
    multipliers: Array
    solver: str
    iterations: int
    failure: str = ""


class Ipopt:
    """The Ipopt inside CasADi, with its own scaling off."""

    def __init__(self, stage: Stage, max_iterations: int) -> None:
        count, width = stage.index.shape
        v, data = ca.SX.sym("v", stage.size), ca.SX.sym("data", stage.data.size, count)
        windows = ca.reshape(v[stage.index.ravel().tolist()], width, count)
        costs, residuals = stage.function.map(count)(windows, data)
        problem = {"x": v, "p": ca.vec(data), "f": _IPOPT_GAIN * ca.sum2(costs), "g": ca.vec(residuals)}
        settings = {
            "print_level": 0,
            "sb": "yes",
            "max_iter": max_iterations,
            "tol": 1e-9,
            "nlp_scaling_method": "none",
            # A strong barrier would push the states far from their limits, and from the guess.
            "mu_strategy": "adaptive",
            "mu_max": 1e-2,
            "bound_push": 1e-6,
            "bound_frac": 1e-6,
            "bound_relax_factor": 0.0,
        }
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": settings}
        self._solver = ca.nlpsol("plan", "ipopt", problem, options)

    def __call__(self, guess: Array, lower: Array, upper: Array, data: Array) -> Solution:
        found = self._solver(x0=guess, p=data.ravel(), lbx=lower, ubx=upper, lbg=0, ubg=0)
        stats = self._solver.stats()
        v, multipliers = found["x"].full().ravel(), found["lam_g"].full().ravel() / _IPOPT_GAIN
        solved = stats["success"] and np.isfinite(v).all()
        failure = "" if solved else f"Ipopt stopped with {stats['return_status']}"
        return Solution(v, multipliers, "ipopt", int(stats.get("iter_count", 0)), failure)
