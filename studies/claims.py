"""A published claim, what we measure for it, and the verdict."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .statistics import check_columns, interval

if TYPE_CHECKING:
    import pandas as pd

Selection = str | Mapping[str, Any]
Measure = Callable[["pd.DataFrame"], "Finding"]

HOLDS, FAILS, UNCLEAR = "holds", "does not reproduce", "inconclusive"
_RESAMPLES = 2000


@dataclass(frozen=True)
class Finding:
    """A measured ``value`` and its 95% confidence interval, ``low`` to ``high``, from ``seeds`` runs.

    The interval is NaN if there are too few runs for one. ``left_out`` counts runs that gave no number.
    """

    value: float
    low: float
    high: float
    seeds: int = 0
    left_out: int = 0

    @classmethod
    def of(cls, values: Any) -> Finding:
        """The mean of one value for each seed."""
        absent = np.isnan(np.asarray(values, dtype=float))
        return cls(*interval(values), int((~absent).sum()), int(absent.sum()))

    @classmethod
    def exact(cls, value: float) -> Finding:
        """A value with no randomness in it."""
        return cls(float(value), float(value), float(value))

    def __str__(self) -> str:
        if np.isnan(self.value):
            return "no result"
        digits = 3
        while digits < 7 and self.low < self.high and f"{self.low:.{digits}g}" == f"{self.high:.{digits}g}":
            digits += 1
        value, low, high = (f"{number:.{digits}g}" for number in (self.value, self.low, self.high))
        spread = f" ({low} to {high})" if self.low < self.high else ""
        return (
            value
            + spread
            + (
                f"; {self.left_out} of {self.left_out + self.seeds} seeds gave no number"
                if self.left_out
                else ""
            )
        )


@dataclass(frozen=True)
class Claim:
    """A statement that a study tests.

    Attributes:
        statement: The claim, with what is measured for it.
        published: The published figure.
        measure: A function from the experiment's table to a `Finding`, such as `ratio` gives.
        holds: The range ``(lower, upper)`` of the measure in which the claim is true; None for an open side.
        experiment: The name of the experiment; by default the study's first.
    """

    statement: str
    published: str | float
    measure: Measure
    holds: tuple[float | None, float | None]
    experiment: str | None = None

    def verdict(self, finding: Finding) -> str:
        """Whether the finding's interval lies inside the range, outside it, or across its edge."""
        lower = -np.inf if self.holds[0] is None else self.holds[0]
        upper = np.inf if self.holds[1] is None else self.holds[1]
        if lower <= finding.low and finding.high <= upper:
            return HOLDS
        return FAILS if finding.high < lower or upper < finding.low else UNCLEAR


def mean(metric: str, of: Selection | None = None, **where: Any) -> Measure:
    """The mean of ``metric`` over the seeds.

    ``of`` is an estimator's label, or a dict of values by column, and ``where`` adds to it. A list allows
    several values, and rows that share a seed are averaged first.
    """
    return lambda table: Finding.of(_by_seed(table, metric, of or {}, where))


def difference(metric: str | tuple[str, str], of: Selection, minus: Selection, **where: Any) -> Measure:
    """The mean of ``of`` less ``minus``, by seed. ``metric`` may be a pair; ``where`` is as in `mean`."""
    return lambda table: Finding.of(np.subtract(*_paired(table, metric, of, minus, where)))


def ratio(metric: str | tuple[str, str], of: Selection, to: Selection, **where: Any) -> Measure:
    """The mean for ``of`` over the mean for ``to``. ``metric`` may be a pair; ``where`` is as in `mean`.

    The interval is from a bootstrap of the paired seeds, widened for small samples (Hesterberg 2015).
    """

    def measure(table: pd.DataFrame) -> Finding:
        from scipy.special import ndtr, stdtrit

        pairs = _paired(table, metric, of, to, where)
        complete = ~np.isnan(pairs).any(axis=0)
        (above, below), count, left_out = pairs[:, complete], int(complete.sum()), int((~complete).sum())
        with np.errstate(all="ignore"):
            value = float(above.sum() / below.sum())
            if count < 5:  # too few for resamples to span the interval
                return Finding(value, np.nan, np.nan, count, left_out)
            picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
            ratios = above[picks].sum(axis=1) / below[picks].sum(axis=1)
        tail = ndtr(np.sqrt(count / (count - 1)) * stdtrit(count - 1, 0.025))
        low, high = np.quantile(ratios, [tail, 1 - tail], method="nearest").tolist()
        return Finding(value, low, high, count, left_out)

    return measure


def _paired(
    table: pd.DataFrame, metric: str | tuple[str, str], first: Selection, second: Selection, where: Any
) -> Any:
    metrics = (metric, metric) if isinstance(metric, str) else metric
    left, right = _by_seed(table, metrics[0], first, where), _by_seed(table, metrics[1], second, where)
    return np.array(left.align(right), dtype=float)


def _by_seed(table: pd.DataFrame, metric: str, selection: Selection, where: Mapping[str, Any]) -> Any:
    wanted = {**where, **({"estimator": selection} if isinstance(selection, str) else selection)}
    check_columns(table, [*wanted, metric])
    for column, value in wanted.items():
        table = table[table[column].isin(value if isinstance(value, list) else [value])]
    if table.empty:
        raise ValueError(f"No row of the table has {wanted}. Check the labels in the claim.")
    values, seeds = table[metric].astype(float), table["seed"]
    # A seed with a crash among its rows would be averaged over other set-ups than the rest.
    return values.groupby(seeds).mean().mask(values.isna().groupby(seeds).any())
