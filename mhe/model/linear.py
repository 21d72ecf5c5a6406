"""State-space matrices as the arguments of a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from arrival_cost.roots import Array

from ..arguments import numbers
from .tracing import column


def linear_arguments(
    A: ArrayLike,
    B: ArrayLike | None,
    C: ArrayLike | None,
    D: ArrayLike | None,
    continuous: bool,
    states: Sequence[str] | None,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
) -> dict[str, Any]:
    """The names and functions of the model ``A x + B u``, ``C x + D u``."""
    nx = len(np.atleast_2d(numbers(A, "A")))
    a = _matrix(A, "A", nx, nx)
    c = np.eye(nx) if C is None else _matrix(C, "C", None, nx)
    if B is None:
        d = np.zeros((len(c), 0)) if D is None else _matrix(D, "D", len(c), None)
        b = np.zeros((nx, d.shape[1]))
    else:
        b = _matrix(B, "B", nx, None)
        d = np.zeros((len(c), b.shape[1])) if D is None else _matrix(D, "D", len(c), b.shape[1])
    output_names = _labels(outputs, "outputs", "y", len(c))
    if len(set(output_names)) < len(c):
        raise ValueError("outputs has a name twice. Make each name unique.")

    def affine(left: Array, right: Array, x: Any, u: Any) -> Any:
        return ca.densify(ca.mtimes(ca.sparsify(ca.DM(np.hstack([left, right]))), column([*x, *u])))

    return {
        "states": _labels(states, "states", "x", nx),
        "inputs": _labels(inputs, "inputs", "u", b.shape[1]),
        "ode" if continuous else "step": lambda x, u, p: affine(a, b, x, u),
        "outputs": lambda x, u, p: dict(zip(output_names, ca.vertsplit(affine(c, d, x, u)), strict=True)),
    }


def _matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    matrix = numbers(value, name)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if rows == matrix.size and columns in (None, 1) else (1, -1))
    if matrix.ndim != 2 or rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        wanted = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
        raise ValueError(f"{name} has shape {matrix.shape}, but the other matrices call for {wanted}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has entries that are not finite.")
    return matrix


def _labels(names: Sequence[str] | None, argument: str, letter: str, count: int) -> Sequence[str]:
    if names is None:
        return [f"{letter}{k + 1}" for k in range(count)]
    if len(names) != count:
        raise ValueError(f"{argument} has {len(names)} names, but the matrices have {count} {argument}.")
    return names
