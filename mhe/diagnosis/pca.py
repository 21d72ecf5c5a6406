"""Monitoring by principal components: Hotelling's T2 and the squared prediction error."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri, fdtri

from arrival_cost.roots import Array

from ..analysis.innovations import normalised, probability
from ..arguments import Names, choice, is_named, listed, numbers, table, vector, whole
from ..results import Estimate, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOLDS = 10
_ROWS_EACH = 5
# The variance of a component, among standardised columns, below which it is an exact relation.
_EXACT = 1e-12


@dataclass(frozen=True, repr=False)
class Monitoring:
    """The statistics of one sample, or of each of a record's. They are NaN where nothing was measured.

    Attributes:
        names: Those of the columns.
        t: The time, or else the sample's number.
        t2: The squared distance from the training mean within the kept components, in standard deviations.
        spe: The squared distance from those components.
        t2_limit: With ``spe_limit``, what each exceeds at the monitor's false-alarm rate.
        t2_contributions: With ``spe_contributions``, each column's part. The parts add up to the statistic.
    """

    names: tuple[str, ...]
    t: Any
    t2: Any
    spe: Any
    t2_limit: float
    spe_limit: float
    t2_contributions: Array
    spe_contributions: Array

    @property
    def t2_alarm(self) -> Any:
        """Whether T2 is over its limit."""
        return self.t2 > self.t2_limit

    @property
    def spe_alarm(self) -> Any:
        """Whether SPE is over its limit."""
        return self.spe > self.spe_limit

    def plot(self) -> Figure:
        """The control charts."""
        from .plots import plot_monitoring

        return plot_monitoring(self)

    def plot_contributions(self, samples: Any = None) -> Figure:
        """Each column's mean part in each statistic over these ``samples``, by default the alarms."""
        from .plots import plot_contributions

        return plot_contributions(self, samples)

    def __repr__(self) -> str:
        if np.ndim(self.t) == 0:
            return (
                f"Monitoring(t2={self.t2:.3g}, spe={self.spe:.3g}, alarm: {self.t2_alarm or self.spe_alarm})"
            )
        return (
            f"Monitoring({len(self.t)} samples; alarms: {self.t2_alarm.sum()} T2, {self.spe_alarm.sum()} SPE)"
        )


class PCAMonitor:
    """Control charts learnt from a fault-free record.

    Args:
        training: An array, a DataFrame or a dict of columns; or an estimator's result, for its normalised
            innovations. Rows with a gap are left out.
        components: How many to keep, or the share of the variance that they must explain.
        false_alarm: The share of fault-free samples at which each chart should raise its alarm.
        limits: ``"normal"`` assumes Gaussian data. ``"empirical"`` takes quantiles, and needs more rows.
            Both are set on rows held out of the fit.

    Attributes:
        names: Those of the columns.
        components: How many are kept.
        explained: The share of the variance in each component, kept or not.
        t2_limit: With ``spe_limit``, the control limits. With every component kept, SPE is 0 and has none.
    """

    def __init__(
        self, training: Any, *, components: float = 0.9, false_alarm: float = 0.01, limits: str = "normal"
    ) -> None:
        rate, choice_of_limits = (
            probability(false_alarm, "false_alarm"),
            choice(limits, "limits", ("normal", "empirical")),
        )
        self._on_innovations = isinstance(training, Result)
        self.names = _column_names(training)
        rows = self._complete(self._rows(training, "training")[1])
        self._basis = _Basis(rows)
        variances = self._basis.variances
        self.explained = variances / variances.sum()
        self.components = kept = self._count(components)

        folds = np.array_split(np.arange(len(rows)), _FOLDS)
        held_out = [
            _Basis(np.delete(rows, fold, axis=0), self._basis.std).parts(rows[fold], kept) for fold in folds
        ]
        t2, spe = np.concatenate(held_out, axis=1).sum(axis=2)
        if choice_of_limits == "empirical":
            if len(rows) * rate < 5:
                raise ValueError(
                    f"Empirical limits at a rate of {rate:g} need {int(np.ceil(5 / rate))} rows, not "
                    f"{len(rows)}. Give more, or use limits='normal'."
                )
            self.t2_limit, self.spe_limit = (float(np.quantile(each, 1 - rate)) for each in (t2, spe))
        else:
            # A fit flatters its own rows, so each law is scaled to the mean on the held-out rows.
            freedom = len(rows) - kept
            self.t2_limit = float(t2.mean() * fdtri(kept, freedom, 1 - rate) * (freedom - 2) / freedom)
            self.spe_limit = float(spe.mean() * _relative_limit(np.maximum(variances[kept:], _EXACT), rate))
        self.spe_limit = max(self.spe_limit, 100 * _EXACT) if kept < len(self.names) else np.inf

    def step(self, sample: Any) -> Monitoring:
        """The statistics of one row, or of one estimate if the monitor was trained on a result."""
        if isinstance(sample, Estimate):
            one = self.run(Result.of([sample]))
        else:
            gaps = dict.fromkeys(self.names, np.nan)
            if is_named(sample):
                sample = {name: value for name, value in sample.items() if name in gaps or not _is_time(name)}
            with _about_monitor():
                row = vector(sample, Names("column", self.names), "sample", gaps)
            one = self.run(row[None])
        rows = ("t", "t2", "spe", "t2_contributions", "spe_contributions")
        return replace(one, **{name: getattr(one, name)[0] for name in rows})

    def run(self, data: Any) -> Monitoring:
        """The statistics of each row of ``data``, which is of the kind that the monitor was trained on.

        A gap takes its expected value given the rest of the row, so rows with gaps raise fewer false alarms.
        """
        if isinstance(data, Result) != self._on_innovations:
            wanted = "an estimator's results or estimates" if self._on_innovations else "rows of data"
            raise TypeError(f"This monitor was trained on {wanted}, and can judge only those.")
        t, rows = self._rows(data, "data")
        t2, spe = self._basis.parts(rows, self.components)
        return Monitoring(
            self.names, t, t2.sum(axis=1), spe.sum(axis=1), self.t2_limit, self.spe_limit, t2, spe
        )

    def __repr__(self) -> str:
        share = self.explained[: self.components].sum()
        return f"PCAMonitor({self.components} of {len(self.names)} components, {share:.0%} of the variance)"

    def _rows(self, data: Any, argument: str) -> tuple[Array, Array]:
        if isinstance(data, Result):
            if data.model.outputs != self.names:
                raise ValueError(
                    f"The monitor was trained on {listed(self.names)}, not {listed(data.model.outputs)}."
                )
            scaled = normalised(data)
            return data.t, np.where(scaled.seen, scaled.z, np.nan)
        with _about_monitor():
            rows = table(data, Names("column", self.names), argument)
        if np.isinf(rows).any():
            row, column = np.argwhere(np.isinf(rows))[0]
            raise ValueError(
                f"{argument} is infinite in row {row} of {self.names[column]!r}. Give NaN for a gap."
            )
        clocks = [
            key for key in getattr(data, "columns", ()) if _is_time(key) and data[key].dtype.kind in "iuf"
        ]
        return np.array(data[clocks[0]] if clocks else range(len(rows)), dtype=float), rows

    def _complete(self, rows: Array) -> Array:
        def among(faulty: Any) -> str:
            return listed((name for name, bad in zip(self.names, faulty, strict=True) if bad), repr)

        if len(rows) and (never := among(np.isnan(rows).all(axis=0))):
            raise ValueError(f"Column {never} was never measured in training. Leave it out.")
        rows, needed = rows[~np.isnan(rows).any(axis=1)], max(_ROWS_EACH * len(self.names), 2 * _FOLDS)
        if len(rows) < needed:
            raise ValueError(
                f"training is too short: it has {len(rows)} complete rows, and {len(self.names)} columns "
                f"need {needed}. Give more rows, or leave out the columns that are seldom measured."
            )
        if constant := among(np.ptp(rows, axis=0) <= 1e-14 * np.abs(rows).max(axis=0)):
            raise ValueError(
                f"Column {constant} is constant in training, so it cannot be standardised. Leave it out."
            )
        return rows

    def _count(self, components: Any) -> int:
        rank = int((self._basis.variances > _EXACT).sum())
        if not isinstance(components, Integral):
            share = probability(components, "components, if not a whole number,")
            return min(int(np.searchsorted(self.explained.cumsum(), share)) + 1, rank)
        if (count := whole(components, "components", 1, len(self.names))) > rank:
            raise ValueError(
                f"The training columns vary in only {rank} independent ways. Keep at most {rank} components."
            )
        return count


class _Basis:
    """The principal components of standardised rows."""

    def __init__(self, rows: Array, std: Array | None = None) -> None:
        from sklearn.decomposition import PCA

        self.mean, self.std = rows.mean(axis=0), rows.std(axis=0, ddof=1) if std is None else std
        fitted = PCA(svd_solver="full").fit((rows - self.mean) / self.std)
        self.variances: Array = fitted.explained_variance_
        self._loadings: Array = fitted.components_

    def parts(self, rows: Array, kept: int) -> Array:
        """Each entry's part in T2, and in SPE."""
        z, loadings = self._filled((rows - self.mean) / self.std), self._loadings
        whitened = (
            z @ loadings[:kept].T / np.sqrt(np.maximum(self.variances[:kept], _EXACT)) @ loadings[:kept]
        )
        return np.square([whitened, z @ (loadings[kept:].T @ loadings[kept:])])

    def _filled(self, z: Array) -> Array:
        gaps = np.isnan(z)
        cov = self._loadings.T * np.maximum(self.variances, _EXACT) @ self._loadings
        broken = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))
        patterns, which = np.unique(gaps[broken], axis=0, return_inverse=True)
        for k, absent in enumerate(patterns):
            rows = broken[which.ravel() == k]
            slopes = np.linalg.solve(cov[np.ix_(~absent, ~absent)], cov[np.ix_(~absent, absent)])
            z[np.ix_(rows, absent)] = z[np.ix_(rows, ~absent)] @ slopes
        return z


def _relative_limit(variances: Array, rate: float) -> float:
    """The limit over the mean, for a sum of squared Gaussians, by Pearson's (1959) three-moment fit."""
    if not len(variances):
        return 1.0
    second, third = (np.sum((variances / variances.sum()) ** power) for power in (2, 3))
    freedom = second**3 / third**2
    return float(1 + (chdtri(freedom, rate) - freedom) * third / second)


@contextmanager
def _about_monitor() -> Iterator[None]:
    """The shared checks of shapes and names speak of a model, and a monitor has none."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace("the model has", "the monitor has")) from None


def _is_time(name: Any) -> bool:
    return name == "t" or str(name).strip().lower() == "time"


def _column_names(data: Any) -> tuple[str, ...]:
    if isinstance(data, Result):
        return data.model.outputs
    keys = list(data if isinstance(data, Mapping) else getattr(data, "columns", ()))
    if any(isinstance(key, str) for key in keys):
        names = tuple(key for key in keys if isinstance(data, Mapping) or not _is_time(key))
    else:
        shape = numbers(data, "training").shape
        names = tuple(f"y{k + 1}" for k in range(shape[1] if len(shape) > 1 else 1))
    if not names:
        raise ValueError("training has no columns. Give a row for each sample and a column for each signal.")
    return names
