"""Users' vectors, tables and covariances as checked arrays, with messages that name the way out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from arrival_cost.roots import Array, covariance_fault

Vector = ArrayLike | Mapping[str, Any]


class Names(NamedTuple):
    """The names along one axis of a model, such as its outputs. ``kind`` is the singular noun."""

    kind: str
    names: tuple[str, ...]

    def __str__(self) -> str:
        count = len(self.names)
        if count == 0:
            return f"no {self.kind}s"
        return f"{count} {self.kind}{'s' * (count > 1)} ({listed(self.names)})"

    def position(self, name: str, argument: str) -> int:
        """Where ``name`` stands, or a ValueError that blames ``argument``."""
        if name in self.names:
            return self.names.index(name)
        close = get_close_matches(str(name), self.names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "Correct the name, or remove it."
        raise ValueError(f"{argument} names {name!r}, but the model has {self}. {hint}")

    def ordered(self, values: Any, argument: str, defaults: Mapping[str, Any] | None = None) -> list[Any]:
        """The entries of a dict in the model's order."""
        for name in values.keys():  # noqa: SIM118 (iterating a pandas Series gives its values)
            self.position(name, argument)
        complete = {**(defaults or {}), **dict(values.items())}
        if missing := [name for name in self.names if name not in complete]:
            raise ValueError(f"{argument} has no entry for {self.kind} {listed(missing, repr)}. Add it.")
        return [complete[name] for name in self.names]


def listed(names: Iterable[Any], show: Any = str, most: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    shown = [show(name) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 2], "...", shown[-1]])


def is_named(value: Any) -> bool:
    """Whether ``value`` is a dict, or a pandas Series indexed by name."""
    if isinstance(value, Mapping):
        return True
    return hasattr(value, "iloc") and value.ndim == 1 and any(isinstance(key, str) for key in value.index)


def numbers(value: Any, argument: str) -> Array:
    """``value`` as a new array of floats."""
    if type(value).__name__ == "DM":  # NumPy's functions make CasADi warn
        value = value.full().squeeze()
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(value):
            return np.asarray(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan))
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        if isinstance(value, Mapping):
            raise ValueError(f"{argument} takes numbers, not a dict by name. Give them in order.") from None
        if "NAType" in str(error):  # pandas' own mark of a gap
            from pandas import isna

            return numbers(np.where(isna(cells := np.array(value, dtype=object)), np.nan, cells), argument)
        raise ValueError(f"{argument} must hold real numbers in a regular shape ({error}).") from None


def finite(values: Array, axis: Names, argument: str) -> Array:
    """``values``, whose last axis is ``axis``, if all are finite."""
    if not np.isfinite(values).all():
        *row, column = np.argwhere(~np.isfinite(values))[0]
        where = f" in row {row[0]}" if row else ""
        raise ValueError(
            f"{argument} is {values[*row, column]} for {axis.kind} {axis.names[column]!r}{where}. "
            "Give a finite number."
        )
    return values


def vector(value: Vector, axis: Names, argument: str, defaults: Mapping[str, float] | None = None) -> Array:
    """One number for each name, from a sequence or a dict."""
    array = numbers(axis.ordered(value, argument, defaults) if is_named(value) else value, argument)
    if array.size != len(axis.names) or array.size not in (1, *array.shape):
        given = f"{array.size} entries" if array.ndim < 2 else f"shape {array.shape}"
        raise ValueError(
            f"{argument} has {given.replace('1 entries', '1 entry') if array.size == 1 else given}, "
            f"but the model has {axis}. Give one value each, or a dict by name."
        )
    return array.ravel()


def table(value: Any, axis: Names, argument: str, rows: int | None = None) -> Array:
    """A row a sample and a column for each name, from an array, a DataFrame or a dict of columns.

    Given ``rows``, a single row is repeated.
    """
    width = len(axis.names)
    if hasattr(value, "columns") and any(isinstance(name, str) for name in value.columns):
        if missing := [name for name in axis.names if name not in value.columns]:
            raise ValueError(
                f"{argument} has no column for {axis.kind} {listed(missing, repr)} "
                f"(found: {listed(value.columns)}). Rename a column, or add one."
            )
        value = {name: value[name] for name in axis.names}
    if is_named(value):
        named = zip(axis.names, axis.ordered(value, argument), strict=True)
        columns = [numbers(column, f"{argument}[{name!r}]") for name, column in named]
        if len({column.shape for column in columns if column.ndim}) > 1:
            raise ValueError(f"The columns of {argument} differ in length. Fill the gaps with NaN.")
        array = np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)
    elif isinstance(value, Sequence) and len(value) and is_named(value[0]):
        gaps = dict.fromkeys(axis.names, np.nan)
        array = np.array([vector(row, axis, argument, gaps) for row in value])
    else:
        array = numbers(value, argument)
    if rows is not None and array.ndim < 2 and array.size == width:
        array = np.tile(array, (rows, 1))
    elif array.ndim == 1 and (width == 1 or array.size == 0):
        array = array.reshape(len(array), width)
    if array.ndim != 2 or array.shape[1] != width or rows not in (None, len(array)):
        raise ValueError(
            f"{argument} has shape {array.shape}, but the model has {axis}. Give "
            f"{'a row for each sample' if rows is None else f'{rows} rows'} and a column for each {axis.kind}."
        )
    return np.ascontiguousarray(array)


def covariance(value: Any, axis: Names, argument: str) -> Array:
    """A covariance matrix from a scalar, a vector of variances, a matrix or a dict of variances."""
    size = len(axis.names)
    if hasattr(value, "columns") and any(isinstance(name, str) for name in value.columns):
        if set(value.index) != set(value.columns):
            raise ValueError(f"{argument} has other names on its rows than on its columns. Label both alike.")
        value = [axis.ordered(column, argument) for column in axis.ordered(value, argument)]
    array = vector(value, axis, argument) if is_named(value) else numbers(value, argument)
    if array.shape not in ((), (size,), (size, size)):
        given = f"{array.size} entries" if array.ndim == 1 else f"shape {array.shape}"
        raise ValueError(
            f"{argument} has {given}, but the model has {axis}. Give one variance each, or a dict by name."
        )
    matrix = array if array.ndim == 2 else np.diag(np.broadcast_to(array, size))
    if fault := covariance_fault(matrix):
        raise ValueError(f"{argument} {fault}. Give a symmetric covariance, or a vector of variances.")
    return (matrix + matrix.T) / 2


def positive(value: Any, argument: str) -> float:
    """A finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def whole(value: Any, argument: str, least: int, most: int) -> int:
    """A whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{argument} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def choice(value: Any, argument: str, options: Iterable[str]) -> str:
    """One of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{argument} must be one of {listed(options, repr)}, not {value!r}.")
    return value
