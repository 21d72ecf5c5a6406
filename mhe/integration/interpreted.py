"""A model's maps evaluated through CasADi's interpreter. This needs no compiler."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from arrival_cost.roots import Array

from .calls import Buffered
from .schemes import Scheme, inner_layout, single_step

if TYPE_CHECKING:
    from ..model.model import Model

_NEWTON_ITERATIONS = 60
_NEWTON_TOLERANCE = 1e-9
_SPARSE_FROM = 150


class ImplicitMap:
    """``value(x, k, ...)`` with ``k`` solved from ``residual(x, k, ...) = 0``; NaN where that fails."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._values = Buffered(function)
        self._batches: dict[int, Buffered] = {}
        self.explicit = function.size1_in(1) == 0

    @cached_property
    def _derivatives(self) -> Buffered:
        arguments = self._function.sx_in()
        value, residual = self._function(*arguments)
        x, k = arguments[:2]
        dense = [ca.jacobian(value, x), ca.jacobian(value, k), ca.jacobian(residual, x)]
        return Buffered(ca.Function("derivatives", arguments, [ca.densify(block.T) for block in dense]))

    @cached_property
    def _newton_matrix(self) -> Buffered:
        arguments = self._function.sx_in()
        jacobian = ca.jacobian(self._function(*arguments)[1], arguments[1])
        return Buffered(ca.Function("newton", arguments, [jacobian]))

    @cached_property
    def _pattern(self) -> Array:
        return np.array(self._newton_matrix.function.sparsity_out(0).get_triplet())

    def __call__(self, x: Array, guess: Array, scale: Array, *rest: Any) -> tuple[Array, Array]:
        """The value and ``k``."""
        k = guess if self.explicit else self._solve(x, guess, scale, rest)
        return self._values(x, k, *rest)[0], k

    def batch(self, points: Array, *rest: Any) -> Array:
        """The values of an explicit map at each row."""
        count = len(points)
        if count not in self._batches:
            shared = list(range(1, self._function.n_in()))
            self._batches = {count: Buffered(self._function.map("batch", "serial", count, shared, []))}
        return self._batches[count](points.ravel(), 0.0, *rest)[0].reshape(count, -1)

    def jacobian(self, x: Array, k: Array, scale: Array, *rest: Any) -> Array:
        """The value's total derivative in ``x``, at a solved ``k``."""
        by_x, by_k, residual_by_x = self._derivatives(x, k, *rest)
        direct = by_x.reshape(-1, len(x))
        if self.explicit:
            return direct
        solve = self._factor(x, k, np.maximum(np.abs(k), scale), rest)
        return direct - by_k.reshape(-1, len(k)) @ solve(residual_by_x.reshape(-1, len(x)))

    def _factor(self, x: Array, k: Array, size: Array, rest: tuple[Any, ...]) -> Callable[[Array], Array]:
        rows, columns = self._pattern.astype(int)
        entries = self._newton_matrix(x, k, *rest)[0] * size[columns]
        largest = np.zeros(len(k))
        np.maximum.at(largest, rows, np.abs(entries))
        solve = _lu(entries / largest[rows], rows, columns, len(k))
        return lambda right: (solve((right.T / largest).T).T * size).T

    def _solve(self, x: Array, guess: Array, scale: Array, rest: tuple[Any, ...]) -> Array:
        k = guess
        with np.errstate(all="ignore"):
            residual = self._values(x, k, *rest)[1]
            for _ in range(_NEWTON_ITERATIONS):
                size = np.maximum(np.abs(k), scale)
                solve = self._factor(x, k, size, rest)
                step = -solve(residual)
                length = np.abs(step / size).max()
                if not length > _NEWTON_TOLERANCE:
                    return k + step
                # Deuflhard's natural monotonicity test, which does not depend on the residuals' units.
                for damping in 0.5 ** np.arange(30):
                    residual = self._values(x, k + damping * step, *rest)[1]
                    if np.abs(solve(residual) / size).max() < length:
                        break
                else:
                    break
                k = k + damping * step
        return np.full_like(k, np.nan)


def _lu(entries: Array, rows: Any, columns: Any, size: int) -> Callable[[Array], Array]:
    if size < _SPARSE_FROM:
        from scipy.linalg.lapack import dgetrf, dgetrs

        matrix = np.zeros((size, size))
        matrix[rows, columns] = entries
        factors, pivots, _ = dgetrf(matrix)
        return lambda right: dgetrs(factors, pivots, right)[0]
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    try:
        solve: Callable[[Array], Array] = splu(csc_array((entries, (rows, columns)), (size, size))).solve
    except RuntimeError:
        return lambda right: right * np.nan
    return solve


class Interpreted:
    """The maps of one model under one method.

    ``scale`` holds the sizes of ``x`` then ``z``, and ``z`` the guess for Newton's method. Both are read
    afresh at each call.
    """

    def __init__(self, model: Model, method: str, scale: Array, z: Array) -> None:
        equations = model._equations
        x, algebraics, *rest = variables = equations.variables()
        outputs = [equations.outputs(*variables), equations.algebraic(*variables)]
        self._step = ImplicitMap(single_step(equations, method))
        self._outputs = ImplicitMap(ca.Function("outputs", [x, algebraics, *rest], outputs))
        self._one_step, self._scale, self._z = Scheme(method, 1), scale, z
        self._p, self._nx = model._parameter_values(), len(model.states)

    def algebraics(self, x: Array, u: Array, t: float) -> Array:
        """The consistent algebraic variables."""
        return self._outputs(x, self._z, self._scale[self._nx :], u, self._p, t)[1]

    def measure(self, points: Array, u: Array, t: float) -> Array:
        """The outputs at each row."""
        if self._outputs.explicit and len(points) > 1:
            return self._outputs.batch(points, u, self._p, t)
        return np.array(
            [self._outputs(x, self._z, self._scale[self._nx :], u, self._p, t)[0] for x in points]
        )

    def measure_jacobian(self, x: Array, u: Array, t: float) -> tuple[Array, Array]:
        """The outputs and their Jacobian."""
        rest = (self._scale[self._nx :], u, self._p, t)
        y, z = self._outputs(x, self._z, *rest)
        return y, self._outputs.jacobian(x, z, *rest)

    def advance(self, points: Array, u: Array, t: float, h: float, steps: int) -> Array:
        """Each row's state after the interval ``h``."""
        if not self._step.explicit or len(points) == 1:
            return np.array([self.path(x, u, t, h, steps)[0] for x in points])
        for count in range(steps):
            points = self._step.batch(points, u, self._p, t + count * h / steps, h / steps)
        return points

    def advance_jacobian(self, x: Array, u: Array, t: float, h: float, steps: int) -> tuple[Array, Array]:
        """The next state and its Jacobian."""
        jacobian = np.eye(self._nx)
        return self.path(x, u, t, h, steps, jacobian)[0], jacobian

    def path(
        self, x: Array, u: Array, t: float, h: float, steps: int, jacobian: Array | None = None
    ) -> tuple[Array, Array]:
        """The next state and the ``k`` of all steps. ``jacobian`` is multiplied by the interval's own."""
        z = self.algebraics(x, u, t)
        scale = inner_layout(self._one_step, self._scale[: self._nx], self._scale[self._nx :])
        inner = []
        for count in range(steps):
            rest = (scale, u, self._p, t + count * h / steps, h / steps)
            end, k = self._step(x, inner_layout(self._one_step, x, z), *rest)
            if jacobian is not None:
                with np.errstate(all="ignore"):
                    jacobian[:] = self._step.jacobian(x, k, *rest) @ jacobian
            x, z = end, k[len(k) - len(z) :]
            inner.append(k)
        return x, np.concatenate(inner)
