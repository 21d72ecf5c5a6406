"""Makes CasADi's symbols behave as numbers would under NumPy, while one thread traces a function."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .symbol_arrays import apply, check_broadcast, where

_TRACING = threading.RLock()
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}
_COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal}


class NotANumber(TypeError):
    """A symbol was taken for a float."""


class Rules:
    """Quiet NumPy functions, ``float(symbol)`` as an error, and with ``broadcast``, NumPy's broadcasting.

    CasADi makes that float NaN, which ``max(0, math.exp(x))`` would turn into a plausible constant. Of an
    array and a symbol it makes a matrix of its own, which is indexed and broadcast in another way.

    Attributes:
        rank: The most dimensions of any array that has met a symbol.
    """

    def __init__(self, *, broadcast: bool) -> None:
        self._broadcast, self._thread, self.rank = broadcast, threading.get_ident(), 0

    @contextmanager
    def applied(self) -> Iterator[None]:
        """The rules in force. CasADi is left as it was."""
        with _TRACING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            methods, own = self._methods(), dict(vars(ca.SX))
            try:
                for name, method in methods.items():
                    setattr(ca.SX, name, method)
                yield
            finally:
                for name in methods:
                    setattr(ca.SX, name, own[name]) if name in own else delattr(ca.SX, name)

    def _methods(self) -> dict[str, Callable[..., Any]]:
        to_float, to_ufunc, to_function = ca.SX.__float__, ca.SX.__array_ufunc__, ca.SX.__array_function__

        def refusing(value: Any) -> float:
            if threading.get_ident() == self._thread and not value.is_constant():
                raise NotANumber(value)
            return float(to_float(value))

        def ufunc(symbol: Any, function: Any, method: str, *operands: Any, **options: Any) -> Any:
            if function.signature is None and self._takes_over(operands, (np.ndarray, list, tuple)):
                return apply(function, method, operands, options)
            return to_ufunc(symbol, function, method, *operands, **options)

        def array_function(symbol: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
            if function is np.where and self._takes_over(arguments, (np.ndarray,)):
                return where(*arguments)
            return to_function(symbol, function, types, arguments, options)

        def operator(name: str, function: Any, order: int) -> Callable[..., Any]:
            usual = getattr(ca.SX, name)

            def method(symbol: Any, other: Any) -> Any:
                operand = other[:] if isinstance(other, NDArrayOperatorsMixin) else other  # type: ignore[index]
                if self._takes_over((symbol, operand), (np.ndarray,)):
                    return apply(function, "__call__", (symbol, operand)[::order], {})
                return usual(symbol, other)

            return method

        methods: dict[str, Callable[..., Any]] = {"__float__": refusing, "__array_ufunc__": ufunc}
        methods["__array_function__"] = array_function
        for name, function in (_ARITHMETIC | _COMPARISONS).items():
            methods[f"__{name}__"] = operator(f"__{name}__", function, 1)
        for name, function in _ARITHMETIC.items():
            methods[f"__r{name}__"] = operator(f"__r{name}__", function, -1)
            methods[f"__i{name}__"] = methods[f"__{name}__"]
        return methods

    def _takes_over(self, operands: Sequence[Any], kinds: tuple[type, ...]) -> bool:
        """Whether these are arrays and scalar symbols, which NumPy's rules are then for."""
        arrays = [operand for operand in operands if isinstance(operand, kinds)]
        if not arrays or threading.get_ident() != self._thread:
            return False
        if not all(operand.is_scalar() for operand in operands if isinstance(operand, ca.SX)):
            check_broadcast(operands)
            return False
        rank = max(getattr(array, "ndim", 1) for array in arrays) if self._broadcast else 0
        self.rank = max(self.rank, rank)
        return rank > 0
