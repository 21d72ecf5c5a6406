"""Two solvers of a chain of stages: Newton's method from a warm start, and Ipopt from anywhere."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbsv

from arrival_cost.roots import Array

from .stage import Stage

# The weight of the squared residuals in the augmented Lagrangian, whose cost and variables are of order 1.
_AUGMENTATION = 1e7
# Keeps inputs that the cost does not determine where they are.
_PROXIMAL = 1e-8
_STEP_TOLERANCE, _SIGN_TOLERANCE, _NEAR_BOUND = 1e-7, 1e-9, 1e-7
_NEWTON_ITERATIONS = 15
# A step of this many scales has left the region where the warm start says anything.
_WILD_STEP = 1e3
# Beyond this many operations in a band factorisation, Ipopt's sparse one is the quicker.
_LARGEST_BAND = 2e9
# Ipopt's tolerances are absolute, and control errors are small beside the variables' sizes.
_IPOPT_GAIN = 1e3


class Solution(NamedTuple):
    """Scaled variables and the residuals' multipliers. ``failure`` is empty at a local minimum."""

    variables: Array
    multipliers: Array
    solver: str
    iterations: int
    failure: str = ""


class Newton:
    """Full Newton steps with an active set of bounds, on the banded augmented Lagrangian.

    Its Cholesky factor exists only where the second-order conditions hold, so a point that it converges
    to is a local minimum. There is no line search: wherever one is needed, it gives up.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage, width = stage, stage.window.size
        self.suits = stage.size * width**2 <= _LARGEST_BAND
        if self.suits:
            rows, columns = np.tril_indices(width)
            self._lower_half = rows * width + columns
            self._band_places = (stage.index[:, columns] * width + rows - columns).ravel()
            self._band_rows = np.minimum(np.arange(stage.size)[:, None] + np.arange(width), stage.size - 1)

    def __call__(self, guess: Array, multipliers: Array, lower: Array, upper: Array, data: Array) -> Solution:
        stage, fixed = self._stage, lower == upper
        count, width = stage.index.shape
        places, flat_data = stage.index.ravel(), data.ravel()
        low, high = guess <= lower + _NEAR_BOUND, guess >= upper - _NEAR_BOUND
        v = guess
        for iteration in range(1, _NEWTON_ITERATIONS + 1):
            v = np.where(low, lower, np.where(high, upper, v))
            gradient, hessian, residuals, jacobian = stage.derivatives(v[places], flat_data, multipliers)
            jacobian = jacobian.reshape(count, -1, width)
            weighted = _AUGMENTATION * jacobian.transpose(0, 2, 1)
            gradient += (weighted @ residuals.reshape(count, -1, 1)).ravel()
            hessian += (weighted @ jacobian).ravel()
            slope = np.bincount(places, gradient)
            entries = hessian.reshape(count, -1).take(self._lower_half, axis=1).ravel()
            band = np.bincount(self._band_places, entries, stage.size * width).reshape(-1, width)

            free = ~(low | high)
            reduced = band * (free[self._band_rows] & free[:, None])
            reduced[:, 0] += np.where(free, _PROXIMAL, 1.0)
            _, step, indefinite = dpbsv(reduced.T, -slope * free, lower=1, overwrite_ab=1)
            length = np.abs(step).max()
            if indefinite or not length < _WILD_STEP:
                break
            v = v + step
            push = slope + dsbmv(width - 1, 1.0, band.T, step, lower=1)
            now_low = fixed | (low & (push > -_SIGN_TOLERANCE)) | (v < lower - 1e-12)
            now_high = fixed | (high & (push < _SIGN_TOLERANCE)) | (v > upper + 1e-12)
            if ((now_low != low) | (now_high != high)).any():
                low, high = now_low, now_high
                continue
            remaining = residuals + (jacobian @ step[stage.index][..., None]).ravel()
            multipliers = multipliers + (change := _AUGMENTATION * remaining)
            # The multipliers must have settled too, or the Hessian just factored was another point's.
            settled = np.abs(change).max() < 1e-3 * np.abs(multipliers).max() + _STEP_TOLERANCE
            if length < _STEP_TOLERANCE and settled:
                return Solution(v, multipliers, "newton", iteration)
        return Solution(guess, multipliers, "newton", iteration, "Newton's method did not converge")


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
