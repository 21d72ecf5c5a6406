"""Set-points and disturbances over time, and states by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

import mhe
from arrival_cost.roots import Array
from mhe.arguments import Names, numbers
from mhe.results import named_column

Signal: TypeAlias = float | Mapping[float, float] | mhe.Schedule | Callable[[float], float]


def by_name(values: Any, argument: str, axis: Names) -> dict[str, Any]:
    """A dict whose keys all lie on ``axis``. None gives an empty one."""
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise TypeError(f"{argument} must be a dict by name, not {values!r}. The model has {axis}.")
    for name in values:
        axis.position(name, argument)
    return dict(values)


def number(value: Any, argument: str) -> float:
    """One finite number."""
    array = numbers(value, argument)
    if array.size != 1 or not np.isfinite(array).all():
        raise ValueError(f"{argument} must be one finite number, not {value!r}.")
    return float(array.item())


class Signals:
    """Named signals: each a number, a dict ``{start time: value}`` or a function of time."""

    def __init__(self, signals: Mapping[str, Signal], argument: str, dt: float) -> None:
        self.names, self._argument, self._dt = tuple(signals), argument, dt
        self.given = dict(signals)
        self.courses = {name: self._checked(name, signal) for name, signal in signals.items()}

    def changed(self, signals: Mapping[str, Signal] | None) -> Signals:
        """These signals with some replaced."""
        if signals is None:
            return self
        if not isinstance(signals, Mapping):
            raise TypeError(f"{self._argument} must be a dict by name, not {signals!r}.")
        if new := [name for name in signals if name not in self.names]:
            raise ValueError(
                f"{self._argument} names {new[0]!r}, but the controller was built with {self._argument} for "
                f"{', '.join(self.names) or 'nothing'}. Correct the name, or give it to NMPC too."
            )
        other = Signals(signals, self._argument, self._dt)
        other.names, other.courses = self.names, self.courses | other.courses
        other.given = self.given | other.given
        return other

    def at(self, times: Array) -> Array:
        """A row of values for each time."""
        values = np.empty((len(times), len(self.names)))
        for k, (name, course) in enumerate(self.courses.items()):
            if callable(course):
                values[:, k] = [
                    number(course(t), f"{self._argument}[{name!r}]({t:g})") for t in times.tolist()
                ]
            else:
                starts, levels = course
                begun = starts.searchsorted(times + 1e-9 * self._dt, "right")
                if not begun[0]:
                    raise ValueError(
                        f"{self._argument}[{name!r}] starts at t = {starts[0]:g}, but is needed from "
                        f"t = {times[0]:g}. Add an entry for that time."
                    )
                values[:, k] = levels[begun - 1]
        return values

    def _checked(self, name: str, signal: Signal) -> Any:
        argument = f"{self._argument}[{name!r}]"
        if callable(signal):
            return signal
        periods = signal.periods if isinstance(signal, mhe.Schedule) else signal
        if not isinstance(periods, Mapping) and hasattr(periods, "to_dict") and np.size(periods) > 1:
            periods = periods.to_dict()  # A pandas Series, indexed by time.
        if not isinstance(periods, Mapping):
            if np.size(periods) != 1:
                raise ValueError(
                    f"{argument} must be a number, a dict {{start time: value}} or a function of time."
                )
            return np.array([-np.inf]), np.array([number(periods, argument)])
        if not periods:
            raise ValueError(f"{argument} is empty. Give {{start time: value}}, such as {{0: 350, 10: 360}}.")
        pairs = sorted((number(t, f"A time in {argument}"), number(v, argument)) for t, v in periods.items())
        starts, levels = np.array(pairs).T
        return starts.copy(), levels.copy()


class Named(np.ndarray[Any, np.dtype[np.float64]]):
    """A vector whose entries can also be taken by name or attribute. Arithmetic on it gives plain arrays."""

    _names: Sequence[str] = ()

    @classmethod
    def of(cls, values: Array, names: Sequence[str]) -> Named:
        """A named copy of ``values``."""
        named = np.array(values).view(cls)
        named._names = names
        return named

    def __getitem__(self, key: Any) -> Any:
        plain = np.asarray(self)
        return named_column(key, [(self._names, plain)]) if isinstance(key, str) else plain[key]

    def __getattribute__(self, name: str) -> Any:
        # Names come first, so that a temperature T is not the transpose.
        if name in super().__getattribute__("_names") and (name == "T" or not hasattr(np.ndarray, name)):
            return self[name]
        return super().__getattribute__(name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]
