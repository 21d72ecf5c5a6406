"""Random linear systems, and the batch least-squares answer that MHE must give on them."""

from dataclasses import dataclass

import numpy as np

import mhe


@dataclass
class System:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    tuning: dict
    y: np.ndarray
    u: np.ndarray

    def model(self, **options):
        return mhe.Model.linear(self.A, self.B, self.C, self.D, **options)


def random_system(seed, nx=3, ny=2, nu=1, samples=12, gaps=0.25):
    """With feedthrough, gaps, correlated R, singular Q and, for odd seeds, singular P0."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(nx, nx))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = rng.normal(size=(nx, nu)), rng.normal(size=(ny, nx)), rng.normal(size=(ny, nu))
    G = 0.3 * rng.normal(size=(nx, rng.integers(0, nx + 1)))
    H, S = rng.normal(size=(ny, ny)), rng.normal(size=(nx, nx - seed % 2))
    tuning = {"x0": rng.normal(size=nx), "P0": S @ S.T, "Q": G @ G.T, "R": 0.1 * H @ H.T + 0.02 * np.eye(ny)}
    u, x, y = rng.normal(size=(samples, nu)), tuning["x0"] + S @ rng.normal(size=S.shape[1]), []
    for row in u:
        y.append(rng.multivariate_normal(C @ x + D @ row, tuning["R"]))
        x = A @ x + B @ row + G @ rng.normal(size=G.shape[1])
    return System(A, B, C, D, tuning, np.where(rng.random((samples, ny)) < gaps, np.nan, y), u)


def conditioned(system, count, w_mean=0.0, v_mean=0.0):
    """The mean (a row a sample) and the covariance of the first states given their measurements.

    It conditions the joint Gaussian in one step, so it shares no recursion with a filter or smoother.
    """
    A, B, C, D, tuning = system.A, system.B, system.C, system.D, system.tuning
    nx, u, y = len(A), system.u[:count], system.y[:count].ravel()
    response = np.block(
        [[np.linalg.matrix_power(A, max(i - j, 0)) * (i >= j) for j in range(count)] for i in range(count)]
    )
    mean = response @ np.concatenate([tuning["x0"], *(u[:-1] @ B.T + w_mean)])
    sources = np.kron(np.eye(count), tuning["Q"])
    sources[:nx, :nx] = tuning["P0"]
    cov, seen = response @ sources @ response.T, ~np.isnan(y)
    H, R = np.kron(np.eye(count), C)[seen], np.kron(np.eye(count), tuning["R"])[np.ix_(seen, seen)]
    gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
    mean = mean + gain @ ((y - (u @ D.T + v_mean).ravel())[seen] - H @ mean)
    return mean.reshape(count, nx), cov - gain @ H @ cov


def filtered(system, **means):
    """The Kalman filter's means and covariances."""
    nx = len(system.A)
    beliefs = [conditioned(system, count + 1, **means) for count in range(len(system.y))]
    return np.array([mean[-1] for mean, _ in beliefs]), np.array([cov[-nx:, -nx:] for _, cov in beliefs])
