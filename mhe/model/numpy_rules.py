"""Makes CasADi's symbols behave as numbers would under NumPy, while one thread traces a function."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

_TRACING = threading.RLock()
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}


class NotANumber(TypeError):
    """A symbol was taken for a float."""


class Rules:
    """Quiet NumPy functions, ``float(symbol)`` as an error, and with ``broadcast``, NumPy's broadcasting.

    CasADi makes that float NaN, which ``max(0, math.exp(x))`` would turn into a plausible constant. Of an
    array and a symbol it makes a matrix of its own, which is indexed and broadcast in another way.

    Attributes:
        has_broadcast: Whether an array has met a symbol.
    """

    def __init__(self, *, broadcast: bool) -> None:
        self._broadcast, self._thread, self.has_broadcast = broadcast, threading.get_ident(), False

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
        to_float, to_ufunc = ca.SX.__float__, ca.SX.__array_ufunc__

        def refusing(value: Any) -> float:
            if threading.get_ident() == self._thread and not value.is_constant():
                raise NotANumber(value)
            return float(to_float(value))

        def ufunc(symbol: Any, function: Any, method: str, *operands: Any, **options: Any) -> Any:
            plain = method == "__call__" and not options and function in _ARITHMETIC.values()
            if plain and (arrays := self._as_arrays(*operands)):
                return function(*arrays)
            return to_ufunc(symbol, function, method, *operands, **options)

        def operator(name: str, function: Any, order: int) -> Callable[..., Any]:
            usual = getattr(ca.SX, name)
            return lambda symbol, other: (
                function(*arrays[::order])
                if (arrays := self._as_arrays(symbol, other))
                else usual(symbol, other)
            )

        methods: dict[str, Callable[..., Any]] = {"__float__": refusing, "__array_ufunc__": ufunc}
        for name, function in _ARITHMETIC.items():
            methods[f"__{name}__"] = operator(f"__{name}__", function, 1)
            methods[f"__r{name}__"] = operator(f"__r{name}__", function, -1)
        return methods

    def _as_arrays(self, first: Any, second: Any) -> list[Any]:
        """An array and a scalar symbol as two arrays, or nothing for other operands."""
        array, symbol = (first, second) if isinstance(first, np.ndarray) else (second, first)
        if not (isinstance(array, np.ndarray) and array.size > 1 and symbol.is_scalar()):
            return []
        if not self._broadcast or threading.get_ident() != self._thread:
            return []
        self.has_broadcast, held = True, np.empty((), dtype=object)
        held[()] = symbol
        return [held if operand is symbol else operand for operand in (first, second)]
