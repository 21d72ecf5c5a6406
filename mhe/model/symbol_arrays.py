"""NumPy arrays of scalar symbols, which are indexed and broadcast as arrays of numbers are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import casadi as ca
import numpy as np

# NumPy's own loops serve for these, since they only call Python's operators.
_BY_OPERATOR = (np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.matmul)
_LINEAR_ALGEBRA: dict[Any, Any] = {np.linalg.solve: ca.solve, np.linalg.inv: ca.inv, np.linalg.det: ca.det}
_spoilt: ContextVar[list[tuple[Any, Any]]] = ContextVar("spoilt")


class Ambiguous(TypeError):
    """An operation to which NumPy and CasADi give different meanings."""


class SymbolArray(np.ndarray[Any, Any]):
    """NumPy's functions work on it entry by entry, where on a plain array they would need truth values."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *operands: Any, **options: Any) -> Any:
        return apply(ufunc, method, operands, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where and len(arguments) == 3 and not any(map(_is_matrix, arguments)):
            return where(*arguments)
        if function in _LINEAR_ALGEBRA:
            solved = _LINEAR_ALGEBRA[function](*map(_for_casadi, arguments))
            if function is np.linalg.det or _is_matrix(arguments[-1]):
                return solved
            return _entries(solved).reshape(np.shape(arguments[-1]))
        return _wrapped(super().__array_function__(function, types, arguments, options))

    def __setitem__(self, key: Any, value: Any) -> None:
        if _is_matrix(value):
            value = _entries(value).reshape(np.shape(self[key]))
        super().__setitem__(key, value)

    def matrix(self) -> Any:
        """The same as CasADi's column or matrix."""
        column = ca.vertcat(ca.SX(0, 1), *self.T.flat)
        return ca.reshape(column, *self.shape) if self.ndim == 2 else column


@contextmanager
def floats_restored() -> Iterator[None]:
    """Afterwards, undo what `apply` did to the user's arrays of floats."""
    token = _spoilt.set([])
    try:
        yield
    finally:
        for array, values in reversed(_spoilt.get()):
            array[...] = values
        _spoilt.reset(token)


def array_of(symbols: Sequence[Any]) -> SymbolArray:
    """A vector of scalar symbols."""
    return np.array([*symbols, None], dtype=object)[:-1].view(SymbolArray)


def apply(ufunc: Any, method: str, operands: Sequence[Any], options: dict[str, Any]) -> Any:
    """A ufunc of arrays and symbols. The result is CasADi's if some operand is one of its vectors or matrices."""
    (target,) = options.pop("out", (None,))
    if any(map(_is_matrix, operands)):
        if ufunc.signature is None:
            check_broadcast(operands)
        result = getattr(ufunc, method)(*map(_for_casadi, operands), **options)
    else:
        scalar: Callable[..., Any] = np.clip if ufunc.__name__ == "clip" else ufunc
        each = ufunc if ufunc in _BY_OPERATOR else np.frompyfunc(scalar, ufunc.nin, 1, identity=None)
        result = _wrapped(getattr(each, method)(*map(_plain, operands), **options))
    if isinstance(target, np.ndarray) and target.dtype == object:
        target.view(SymbolArray)[...] = result
        return target
    if isinstance(target, np.ndarray) and target.dtype.kind == "f":
        # `a += symbol` gives the name the result. Any other name for the array must not pass for it.
        _spoilt.get([]).append((target, target.copy()))
        target[...] = np.nan
    return result


def where(*operands: Any) -> Any:
    """``np.where`` of arrays and scalar symbols."""
    return _wrapped(np.frompyfunc(ca.if_else, 3, 1)(*map(_plain, operands)))


def check_broadcast(operands: Sequence[Any]) -> None:
    """Refuse a vector beside a matrix if one is NumPy's and one CasADi's."""
    ranks = {sum(size > 1 for size in getattr(operand, "shape", ())) for operand in operands}
    if {1, 2} <= ranks and any(isinstance(operand, np.ndarray) and operand.size > 1 for operand in operands):
        raise Ambiguous(
            "a matrix meets a vector entry by entry, and one is NumPy's and one CasADi's. NumPy would repeat "
            "the vector as rows and CasADi as columns. Use NumPy's functions for both, or casadi.repmat"
        )


def _is_matrix(value: Any) -> bool:
    return isinstance(value, ca.SX | ca.DM) and not value.is_scalar()


def _plain(value: Any) -> Any:
    """The value as an array that NumPy handles by itself."""
    if not isinstance(value, ca.SX | ca.DM):
        return np.asarray(value, dtype=object)
    held = np.empty((), dtype=object)
    held[()] = value
    return held


def _for_casadi(value: Any) -> Any:
    return value.matrix() if isinstance(value, SymbolArray) else value


def _entries(matrix: Any) -> SymbolArray:
    return array_of(ca.vertsplit(ca.densify(ca.vec(matrix.T))))


def _wrapped(value: Any) -> Any:
    return value.view(SymbolArray) if isinstance(value, np.ndarray) and value.dtype == object else value
