"""Calling the user's Python functions once, on CasADi symbols."""

from __future__ import annotations

import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..arguments import Names, listed

Equation = Callable[[Any, Any, Any], Any]


class _UnknownName(AttributeError):
    pass


class Symbols:
    """The ``x``, ``u`` or ``p`` of a model function: symbols by attribute, name or index."""

    def __init__(self, letter: str, ordered: Mapping[str, Any], by_name_only: Mapping[str, Any]) -> None:
        self.__letter = letter
        self.__ordered = np.array([*ordered.values(), None], dtype=object)[:-1]
        self.__named = {**ordered, **by_name_only}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_Symbols__"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.__ordered[key]
        if key not in self.__named:
            known = listed(self.__named) or "nothing"
            raise _UnknownName(
                f"{self.__letter} has no {key!r}; it holds {known}. Correct or declare the name"
            )
        return self.__named[key]

    def __len__(self) -> int:
        return len(self.__ordered)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__ordered)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.__ordered.copy()

    def __SX__(self) -> Any:
        return column(self.__ordered)


def column(expressions: Any) -> Any:
    """A dense SX column of the given scalars."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *expressions))


def call(function: Equation, role: str, symbols: Sequence[Symbols]) -> Any:
    """What ``function(x, u, p)`` returns, with failures explained."""
    if not callable(function):
        raise TypeError(f"{role} must be a function of (x, u, p), not {type(function).__name__}.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            return function(*symbols)
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_library(frame)]
        place = f" at `{frames[-1].line}`" if frames and frames[-1].line else ""
        raise ValueError(f"{role} failed{place}: {_explained(error)}.") from error


def _is_library(frame: traceback.FrameSummary) -> bool:
    return frame.filename == __file__ or "site-packages" in frame.filename


def _explained(error: Exception) -> str:
    if "truth value" in str(error):
        return (
            "a Python `if`, `min` or `max` cannot branch on a symbol. "
            "Use casadi.if_else(condition, a, b), casadi.fmin or casadi.fmax"
        )
    if isinstance(error, _UnknownName):
        return str(error)
    if isinstance(error, TypeError) and "positional argument" in str(error):
        return f"{error}. Model functions take (x, u, p), even without inputs or parameters"
    return f"{type(error).__name__}: {error}".rstrip(".")


def scalars(value: Any, role: str) -> list[Any]:
    """The scalar expressions in an expression, a vector or a nested sequence of them."""
    if isinstance(value, Symbols | list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [scalar for entry in value for scalar in scalars(entry, role)]
    try:
        return list(ca.vertsplit(ca.vec(ca.SX(value.item() if isinstance(value, np.ndarray) else value))))
    except (NotImplementedError, TypeError, RuntimeError):
        raise ValueError(
            f"{role} returned {type(value).__name__}. Return expressions in x, u and p, "
            "as a dict by name or a list."
        ) from None


def expressions(value: Any, role: str, axis: Names | None = None) -> Any:
    """The column of expressions that a model function returned, one for each name in ``axis``."""
    if isinstance(value, Mapping):
        value = list(value.values()) if axis is None else axis.ordered(value, role)
    entries = scalars(value, role)
    if axis is not None and len(entries) != len(axis.names):
        raise ValueError(
            f"{role} returned {len(entries)} expressions, but the model has {axis}. "
            "Return one scalar each, or a dict by name."
        )
    result = column(entries)
    if _holds_nan(result):
        position = next(k for k, entry in enumerate(entries) if _holds_nan(entry))
        label = f"entry {position}" if axis is None else repr(axis.names[position])
        raise ValueError(
            f"{role} failed for {label}: it holds a NaN, which is what math.exp, math.sqrt or float() make "
            "of a symbol. Use NumPy's or CasADi's function instead, such as np.exp."
        )
    return result


def _holds_nan(expression: Any) -> bool:
    function = ca.Function("scan", ca.symvar(expression), [expression])
    return any(
        function.instruction_id(k) == ca.OP_CONST and math.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    )
