"""A benchmark: a model with the plant, tuning and inputs of its nominal scenario."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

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
        noise: Where the tuning is a zero-mean baseline, the ``Q`` and ``R`` for an estimator that knows
            the plant's noise: ``case.estimator(mhe.ExtendedMHE, **case.noise)``.
        missing: A function of the sample's index that is true, for all outputs or for each, where
            nothing is measured.
    """

    model: mhe.Model
    plant: mhe.Plant
    tuning: Mapping[str, Any]
    inputs: Any = None
    length: int = 100
    noise: Mapping[str, Any] = field(default_factory=dict)
    missing: Callable[[int], Any] | None = None

    def simulate(self, seed: int = 0) -> mhe.Simulation:
        """One run of the plant, with the noise of ``seed``."""
        # An input function may have memory, and a run must leave it as it was.
        record = self.plant.simulate(self.length, copy(self.inputs), seed=seed)
        if self.missing is not None:
            for index, row in enumerate(record.y):
                np.copyto(row, np.nan, where=self.missing(index))
        return record

    def estimator(self, kind: Callable[..., _Estimator], **options: Any) -> _Estimator:
        """An estimator of this ``kind`` with the case's tuning.

        ``options`` override the tuning, and so do the keywords of a `functools.partial`.
        """
        bound = kind.keywords if isinstance(kind, partial) else {}
        return kind(self.model, **{**self.tuning, **bound, **options})
