"""Textbook filters in covariance form, which share no code with the toolbox, and a record to run them on."""

from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy.stats import multivariate_normal

import mhe

A = np.array([[0.9, 0.2], [-0.1, 0.8]])
B = np.array([[0.0], [0.5]])
C = np.array([[1.0, 0.0], [0.5, 1.0]])
D = np.array([[0.0], [0.3]])
LINEAR = mhe.Model.linear(A, B, C, D)
TUNING = {
    "x0": np.array([0.5, -0.5]),
    "P0": np.array([[1.0, 0.3], [0.3, 2.0]]),
    "Q": np.array([[0.04, 0.01], [0.01, 0.09]]),
    "R": np.array([[0.2, 0.05], [0.05, 0.3]]),
}


def record(length=20, seed=0, gaps=True, **noise):
    """Readings and inputs of the linear plant."""
    plant = mhe.Plant(LINEAR, x0=[1.0, 0.0], **{"Q": TUNING["Q"], "R": TUNING["R"], **noise})
    run = plant.simulate(u=np.sin(np.arange(length))[:, None], seed=seed)
    y = run.y.copy()
    if gaps:
        y[3, 0] = y[6:9] = y[12, 1] = np.nan
    return y, run.u


def _correct(x, P, y, H, R):
    seen = ~np.isnan(y)
    S = (H @ P @ H.T + R)[np.ix_(seen, seen)]
    K = P @ H[seen].T @ np.linalg.inv(S)
    return x + K @ (y - H @ x)[seen], P - K @ S @ K.T


def kalman(y, u, *, x0, P0, Q, R, w=0.0, v=0.0):
    """The Kalman filter of the linear plant. Each noise argument may be a function of the sample."""
    Q, R, w, v = (part if callable(part) else lambda k, part=part: part for part in (Q, R, w, v))
    x, P, rows = x0, P0, []
    for k in range(len(y)):
        if k:
            x, P = A @ x + B @ u[k - 1] + w(k - 1), A @ P @ A.T + Q(k - 1)
        reading = y[k] - D @ u[k] - v(k)
        innovation = (reading - C @ x, C @ P @ C.T + R(k))
        x, P = _correct(x, P, reading, C, R(k))
        rows.append((x, P, *innovation))
    x, P, innovation, innovation_cov = map(np.array, zip(*rows, strict=True))
    return SimpleNamespace(x=x, P=P, innovation=innovation, innovation_cov=innovation_cov)


def _trajectory(u, x0, P0, Q, w):
    """The joint mean and covariance of all states, for a list of process noises."""
    length, n = len(u), len(x0)
    spread, drive = np.zeros((length, n, length, n)), [x0, *(B @ u[k] + w[k] for k in range(length - 1))]
    sources = np.zeros((length, n, length, n))
    for k in range(length):
        sources[k, :, k] = Q[k - 1] if k else P0
        for j in range(k + 1):
            spread[k, :, j] = np.linalg.matrix_power(A, k - j)
    spread, sources = spread.reshape(length * n, -1), sources.reshape(length * n, -1)
    return spread @ np.concatenate(drive), spread @ sources @ spread.T


def conditioned(y, u, *, x0, P0, Q, R, w=0.0):
    """Each state's mean and covariance given the whole record, by conditioning one large Gaussian."""
    length, n, each = len(y), len(x0), np.eye(len(y))
    prior = _trajectory(u, x0, P0, [Q] * length, [w] * length)
    x, P = _correct(*prior, (y - u @ D.T).ravel(), np.kron(each, C), np.kron(each, R))
    return x.reshape(length, n), np.einsum("kikj->kij", P.reshape(length, n, length, n))


def enumerated(y, u, *, x0, P0, Q, R):
    """The last state's exact mean and covariance, where Q and R are lists of (weight, mean, covariance)."""
    length, n, H = len(y), len(x0), np.kron(np.eye(len(y)), C)
    weights, means, covs = [], [], []
    for process, sensors in product(product(Q, repeat=length - 1), product(R, repeat=length)):
        x, P = _trajectory(u, x0, P0, [part[2] for part in process], [part[1] for part in process])
        reading = (y - u @ D.T - [part[1] for part in sensors]).ravel()
        noise = np.einsum("kl,kij->kilj", np.eye(length), [part[2] for part in sensors]).reshape(len(H), -1)
        chance = np.prod([part[0] for part in process + sensors])
        weights.append(chance * multivariate_normal.pdf(reading, H @ x, H @ P @ H.T + noise))
        x, P = _correct(x, P, reading, H, noise)
        means.append(x[-n:])
        covs.append(P[-n:, -n:])
    between = np.cov(np.transpose(means), aweights=weights, bias=True)
    return np.average(means, 0, weights), np.average(covs, 0, weights) + between
