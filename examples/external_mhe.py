"""An automatic arrival cost for an MHE written in another tool, here SciPy's least_squares.

Only ``arrival_cost`` is used. The plant is the gas-phase reaction 2A -> B, seen through its total pressure.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

import arrival_cost

HORIZON = 3
Q, R = 1e-4 * np.eye(2), np.array([[0.01]])


def f(x):
    converted = x[0] - x[0] / (1 + 0.032 * x[0])
    return x + converted * np.array([-1, 0.5])


def h(x):
    return x[:1] + x[1:]


def solve(prior, measurements, guess):
    """Your own MHE. All it needs from outside is the prior's mean and covariance."""
    whiten = np.linalg.inv(np.linalg.cholesky(prior.cov))

    def residuals(flat):
        x = flat.reshape(-1, 2)
        process = [(after - f(before)) / np.sqrt(Q.diagonal()) for before, after in pairwise(x)]
        sensors = [(y - h(state)) / np.sqrt(R.diagonal()) for y, state in zip(measurements, x, strict=True)]
        return np.concatenate([whiten @ (x[0] - prior.mean), *process, *sensors])

    return least_squares(residuals, np.ravel(guess), bounds=(0, np.inf)).x.reshape(-1, 2)


def estimate(measurements, x0, P0):
    rule, prior = arrival_cost.EKF(), arrival_cost.Belief(x0, P0)
    window, filtered = [], []
    for k in range(len(measurements)):
        guess = [*window, f(window[-1])] if k else [x0]
        first = max(0, k - HORIZON)
        if first > 0:  # sample first - 1 leaves the window, and moves the prior on
            maps = {"f": arrival_cost.Map(f), "h": arrival_cost.Map(h)}
            stage = arrival_cost.Stage(
                y=measurements[first - 1], filtered=filtered[first - 1], Q=Q, R=R, **maps
            )
            prior, guess = rule.advance(prior, stage), guess[1:]
        window = solve(prior, measurements[first : k + 1], guess)
        filtered.append(window[-1])
    return np.array(filtered)


if __name__ == "__main__":
    rng, truth = np.random.default_rng(0), [np.array([3.0, 1.0])]
    for _ in range(49):
        truth.append(rng.multivariate_normal(f(truth[-1]), Q))
    readings = [rng.multivariate_normal(h(x), R) for x in truth]
    print("truth:   ", truth[-1])
    print("estimate:", estimate(readings, [2.0, 2.0], 4 * np.eye(2))[-1])
