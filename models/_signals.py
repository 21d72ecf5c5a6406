"""Input signals as picklable functions of ``(t, x)``, so that a case can be run for any length."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from arrival_cost.roots import Array


@dataclass(frozen=True, eq=False)
class Staircase:
    """Holds each of ``levels`` for ``duration``, then starts again or keeps the last."""

    levels: Array
    duration: float
    repeat: bool = True

    def __call__(self, t: float, x: Any) -> Any:
        index, count = int(t / self.duration + 1e-9), len(self.levels)
        return self.levels[index % count if self.repeat else min(index, count - 1)]


@dataclass(frozen=True)
class Sines:
    """``mean`` plus a sine of the given ``amplitude`` for each of ``periods``."""

    mean: float
    amplitude: float
    periods: tuple[float, ...]

    def __call__(self, t: float, x: Any) -> float:
        return self.mean + self.amplitude * float(np.sin(2 * np.pi * t / np.array(self.periods)).sum())


def random_binary(low: float, high: float, shape: tuple[int, int], duration: float) -> Staircase:
    """Switches at random between two levels, the same way every time. ``shape`` is (steps, inputs)."""
    return Staircase(np.random.default_rng(0).choice([low, high], shape), duration)
