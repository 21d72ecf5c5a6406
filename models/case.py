"""A benchmark: a model with the plant, tuning and inputs of its nominal scenario."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import mhe

_Estimator = TypeVar("_Estimator")


@dataclass(frozen=True)
class Case:
    """A scenario that estimators can be compared on. `dataclasses.replace` gives a variant.

    Attributes:
        model: What the estimators believe.
        plant: The truth.
        tuning: The estimators' ``x0``, ``P0``, ``Q`` and ``R``.
        inputs: One input to hold, a row for each sample, a function of ``(t, x)``, or None.
        length: The number of samples.
    """

    model: mhe.Model
    plant: mhe.Plant
    tuning: Mapping[str, Any]
    inputs: Any = None
    length: int = 100

    def simulate(self, seed: int = 0) -> mhe.Simulation:
        """One run of the plant."""
        return self.plant.simulate(self.length, self.inputs, seed=seed)

    def estimator(self, kind: Callable[..., _Estimator], **options: Any) -> _Estimator:
        """An estimator of this ``kind`` with the case's tuning, which ``options`` may override."""
        return kind(self.model, **{**self.tuning, **options})
