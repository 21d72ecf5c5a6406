"""A first state-space model from a fitted impulse response. The signals have zero mean and unit variance."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from arrival_cost.roots import Array

from .em import LEAST_VARIANCE, System

USUAL_LAGS = 20
_MOST_COEFFICIENTS = 700
_SAMPLES_EACH = 3


def samples_needed(lags: int, inputs: int) -> int:
    """The measurements of each output, after the first ``lags`` rows, that a fit needs."""
    return _SAMPLES_EACH * (lags + 1) * inputs


class ImpulseResponse:
    """The outputs regressed on the past inputs. A gap only removes a row.

    Attributes:
        singular_values: Those of the response's Hankel matrix.
        order: How many of them stand above the noise.
        misfit: The geometric mean of the outputs' residual variances.
    """

    def __init__(self, y: Array, u: Array, lags: int, feedthrough: bool) -> None:
        self.lags, ny, half = lags, y.shape[1], lags // 2
        past = sliding_window_view(u, lags + 1, axis=0)[:, :, ::-1].mT.reshape(len(u) - lags, -1)
        skipped = 0 if feedthrough else u.shape[1]
        regressors = np.column_stack([past[:, skipped:], np.ones(len(past))])
        fitted, self._variances, errors = np.zeros((ny, past.shape[1] + 1)), np.zeros(ny), np.zeros(ny)
        for k, column in enumerate(y[lags:].T):
            seen = ~np.isnan(column)
            fitted[k, skipped:], self._variances[k], errors[k] = _ridge(regressors[seen], column[seen])
        self._blocks, self._offset = fitted[:, :-1].reshape(ny, lags + 1, -1).swapaxes(0, 1), fitted[:, -1]
        hankel = (
            self._blocks[1 + np.add.outer(range(half), range(half))].swapaxes(1, 2).reshape(half * ny, -1)
        )
        self._left, values, self._right = np.linalg.svd(hankel, full_matrices=False)
        noise = 1.25 * np.sqrt(errors.mean()) * np.sqrt(hankel.shape).sum()
        self.singular_values, self.order = values, int((values > max(noise, 1e-4 * values[0])).sum())
        self.misfit = float(np.exp(np.log(self._variances).mean()))

    def lengthened(self, y: Array, u: Array, feedthrough: bool) -> ImpulseResponse | None:
        """The fit with the lags doubled as often as clearly helps; None if it never does."""
        best, lags, inputs = self, 2 * self.lags, u.shape[1]
        while lags * inputs <= _MOST_COEFFICIENTS:
            if (~np.isnan(y[lags:])).sum(axis=0).min() < samples_needed(lags, inputs):
                break
            longer = ImpulseResponse(y, u, lags, feedthrough)
            if longer.misfit < 0.85 * best.misfit:
                best = longer
            elif best.misfit < 0.5:  # With little explained so far, a dead time may still lie ahead.
                break
            lags *= 2
        return None if best is self else best

    def realisation(self, order: int) -> System:
        """A stable model of this order, by the method of Kung (1978)."""
        (_, ny, nu), values = self._blocks.shape, self.singular_values
        root = np.sqrt(np.maximum(values[:order], 1e-6 * values[0]))
        seen, reached = self._left[:, :order] * root, root[:, None] * self._right[:order]
        A = np.linalg.lstsq(seen[:-ny], seen[ny:])[0]
        A /= max(1.0, np.abs(np.linalg.eigvals(A)).max() / (1 - 0.1 / self.lags))
        noise = (np.eye(order) * self._variances.sum() / (2 * np.square(seen).sum()), self._variances / 2)
        return System(A, reached[:, :nu], seen[:ny], self._blocks[0], self._offset, np.zeros(order), *noise)


def _ridge(regressors: Array, target: Array) -> tuple[Array, float, float]:
    """Coefficients, the residual variance, and a coefficient's typical variance."""
    (count, width), variance = regressors.shape, 1.0
    moments = regressors.T @ regressors
    # Where the inputs say little, a prior of unit size keeps the response from fitting the noise.
    for _ in range(3):
        inverse = np.linalg.inv(moments + (width * variance + 1e-10 * count) * np.eye(width))
        coefficients = inverse @ (regressors.T @ target)
        misfit = target - regressors @ coefficients
        variance = misfit @ misfit / (count - (inverse * moments).sum()) + LEAST_VARIANCE
    return coefficients, variance, variance * float(np.median(inverse.diagonal()))
