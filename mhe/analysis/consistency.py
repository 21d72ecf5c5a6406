"""Whether an estimator's innovations are as large and as white as its tuning says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtri

from arrival_cost.roots import Array

from ..arguments import listed, whole
from ..results import Result
from .innovations import normalised, probability, residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST = 20
_LAGS = 20
# A long record proves any flaw, so smaller ones than these are not worth a word.
_VARIANCE_SLACK, _CORRELATION_SLACK, _MEAN_SLACK = 1.25, 0.1, 0.2
_OUTLIER = 5.0


@dataclass(frozen=True)
class Channel:
    """The statistics of one output's normalised innovations. They are NaN if it has too few samples.

    Attributes:
        samples: How many were judged.
        outliers: How many more were set aside, as lying five standard deviations beyond the rest.
        mean: Their mean, which should be 0.
        variance_ratio: Their mean square, which should be 1.
        r_ratio: A rough estimate of the sensor's true variance over the ``R`` in use.
        autocorrelation: From lag 1 on, counted in this output's own samples.
        whiteness: The p-value of the test of Ljung and Box (1978).
    """

    samples: int
    outliers: int
    mean: float
    variance_ratio: float
    r_ratio: float
    autocorrelation: Array
    whiteness: float


@dataclass(frozen=True, repr=False)
class Consistency:
    """What `check_consistency` found. ``str()`` gives the verdict.

    Attributes:
        findings: One sentence for each flaw.
        notes: One sentence for each part of the record that could not be judged.
        channels: The statistics, by output.
        t: The times of the samples.
        nis: Each sample's normalised innovation squared; NaN where nothing was measured.
        band: The lower and upper limit, a row a sample, between which 95% of ``nis`` should lie.
        skipped: The number of samples left out as start-up.
    """

    findings: tuple[str, ...]
    notes: tuple[str, ...]
    channels: Mapping[str, Channel]
    t: Array
    nis: Array
    band: Array
    skipped: int

    @property
    def ok(self) -> bool:
        """Whether some output could be judged, and no flaw was found."""
        return not self.findings and any(channel.samples >= _FEWEST for channel in self.channels.values())

    def plot(self) -> Figure:
        """The normalised innovations in their band, and each output's autocorrelation."""
        from .plots import plot_consistency

        return plot_consistency(self)

    def __repr__(self) -> str:
        passed = ["The innovations are consistent with Q and R: of the expected size, and white."]
        return "\n".join([*(passed if self.ok else self.findings), *self.notes])


def check_consistency(result: Result, *, skip: int | None = None, level: float = 0.01) -> Consistency:
    """Test the innovations of any estimator's ``result`` for size, bias and whiteness.

    ``skip`` is the number of start-up samples to leave out; by default it is found from the record.
    ``level`` bounds the chance that a well-tuned estimator is faulted. Degraded samples are left out.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"check_consistency needs what an estimator's run returns, not {type(result).__name__}. "
            "Result.of(estimates) joins the estimates of step."
        )
    names = result.model.outputs
    each = probability(level, "level") / (3 * len(names) + 1)
    scaled = normalised(result)
    count = scaled.seen.sum(axis=1)
    nis = np.where(count > 0, scaled.squared, np.nan)
    findings, notes, channels = [], [], {}
    if skip is not None:
        skip = whole(skip, "skip", 0, len(result))
    elif (skip := _transient(nis / np.maximum(count, 1))) > len(result.model.states):
        notes.append(
            f"The start-up, until t = {result.t[skip]:g}, was left out: x0 is further off than P0 says."
        )
    else:
        skip = min(len(result.model.states), len(result) // 10)

    after = residuals(result)
    for k, name in enumerate(names):
        rows = skip + np.flatnonzero(scaled.seen[skip:, k])
        std = scaled.std[rows, k]
        y = result.y[rows, k]
        memory = _memory(y - result.innovation[rows, k], y - after[rows, k])
        weighted = scaled.weighted[rows, k] * std
        channel, share = _channel(scaled.z[rows, k], after[rows, k] / std, weighted, memory)
        channels[name] = channel
        if channel.samples >= _FEWEST:
            findings += _findings(name, channel, share, memory, each)
        if channel.outliers and not _has_spikes(channel):
            worst = result.t[rows[np.abs(scaled.z[rows, k]).argmax()]]
            notes.append(f"The outlier in {name} at t = {worst:g} was left out of these tests.")
    never = [name for k, name in enumerate(names) if np.isnan(result.y[:, k]).all()]
    if never:
        notes.append(f"Never measured, so not judged: {listed(never)}.")
    if few := [name for name in names if channels[name].samples < _FEWEST and name not in never]:
        notes.append(f"Too few samples to judge the tuning ({_FEWEST} are needed): {listed(few)}.")

    total, freedom = np.nansum(nis[skip:]), int(count[skip:].sum())
    if not findings and not few and freedom >= _FEWEST and _wrong_size(total / freedom, freedom, each):
        findings.append(
            f"Taken together the innovations have {total / freedom:.2g} times the expected variance: "
            "the outputs' errors look correlated in a way that Q and R do not describe."
        )
    limits = chdtri(np.arange(len(names) + 1)[:, None], [0.975, 0.025])
    return Consistency(tuple(findings), tuple(notes), channels, result.t, nis, limits[count], skip)


def _transient(size: Array) -> int:
    """Where a start-up of oversized innovations ends, within the first half; 0 if there is none."""
    rows = np.flatnonzero(np.isfinite(size))
    if len(rows) < _FEWEST:
        return 0
    values = size[rows]
    settled = max(values[len(rows) // 2 :].mean(), 1.0)
    # Cumulative sums peak where the mean falls through the reference: Page's estimate of a change point.
    excess = np.cumsum(np.minimum(values[: len(rows) // 2] / settled, 30.0) - 2.5)
    # What follows a quiet start is a fault.
    excess[np.minimum.accumulate(excess) < -20.0] = 0.0
    end = int(excess.argmax())
    return int(rows[end + 1]) if excess[end] > 20.0 else 0


def _memory(predicted: Array, corrected: Array) -> float:
    """The most of an output's correction that can be thought to last until its next sample, from -1 to 1."""
    if len(predicted) < _FEWEST or not np.isfinite(predicted + corrected).all():
        return 1.0
    past = np.column_stack([np.ones(len(predicted) - 1), (predicted - predicted.mean())[:-1]])
    pair = np.column_stack([(corrected - predicted)[:-1], predicted[1:]])
    correction, ahead = (pair - past @ np.linalg.lstsq(past, pair)[0]).T
    if not (size := correction @ correction) > 1e-20 * (predicted @ predicted):
        return 1.0
    slope = correction @ ahead / size
    doubt = 3 * np.std(ahead - slope * correction) / np.sqrt(size)
    return float(np.clip(abs(slope) + doubt, 0.01, 1.0) * (-1 if slope < -doubt else 1))


def _channel(z: Array, after: Array, weighted: Array, memory: float) -> tuple[Channel, float]:
    """The statistics, and the share of the innovations' variance that the estimator lays on the sensor."""
    if len(z) < _FEWEST:
        return Channel(len(z), 0, np.nan, np.nan, np.nan, np.empty(0), np.nan), np.nan
    usual = np.abs(z) <= _OUTLIER * max(1.0, float(np.quantile(np.abs(z), 0.8) / ndtri(0.9)))
    z, after, weighted = z[usual], after[usual], weighted[usual]
    count, centred = len(z), z - z.mean()
    lags = np.arange(1, min(_LAGS, count // 5) + 1)
    with np.errstate(all="ignore"):
        covariances = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / count
        correlation = np.nan_to_num(covariances / centred.var())
        # The residual after the update is R S^-1 e, which gives away the R in use. The true one follows from
        # Mehra's (1970) relation, taking the output as a first-order lag.
        share = float(after @ weighted / (weighted @ weighted))
        r_ratio = float(((after - after.mean()) @ centred / count - covariances[0] / memory) / share)
    whiteness = chdtrc(len(lags), count * (count + 2) * np.sum(correlation**2 / (count - lags)))
    statistics = (float(z.mean()), float(z @ z / count), r_ratio if share > 0 and r_ratio > 0 else np.nan)
    return Channel(count, int((~usual).sum()), *statistics, correlation, float(whiteness)), share


def _has_spikes(channel: Channel) -> bool:
    return channel.outliers > 1 + 1e-4 * channel.samples


def _wrong_size(ratio: float, count: int, level: float) -> bool:
    tail = min(chdtr(count, ratio * count), chdtrc(count, ratio * count))
    return bool(tail < level / 2 and not 1 / _VARIANCE_SLACK < ratio < _VARIANCE_SLACK)


def _findings(name: str, channel: Channel, share: float, memory: float, level: float) -> list[str]:
    count, ratio = channel.samples, channel.variance_ratio
    # An output that swings within a sample turns the first correlation's sign.
    correlation = np.append(channel.autocorrelation[0] * np.sign(memory), channel.autocorrelation[1:])
    first, memory = correlation[0], abs(memory)
    spread, sure = max(ratio - channel.mean**2, 0.0), -ndtri(level / 2)
    if spread < 1e-12 * max(ratio, 1.0):
        return [f"The innovations of {name} do not vary: the reading is stuck, or free of noise."]
    found = []
    if _has_spikes(channel):
        found.append(
            f"{name} has {channel.outliers} outliers, left out of these tests. "
            "MHE withstands them with mhe.Huber or mhe.StudentT in R."
        )
    # On short records the test's far tail is several times heavier than its p-value says.
    coloured = channel.whiteness < level / 10 and np.abs(channel.autocorrelation).max() > _CORRELATION_SLACK
    inflation = max(1.0, 1 + 2 * channel.autocorrelation.sum()) if coloured else 1.0
    if abs(channel.mean) > max(_MEAN_SLACK, (sure + 10 / count) * np.sqrt(spread * inflation / count)):
        found.append(
            f"{name} reads {'above' if channel.mean > 0 else 'below'} its prediction by "
            f"{abs(channel.mean):.2g} standard deviations on average: look for a bias or a wrong parameter."
        )
    sensor, blamed = channel.r_ratio, False
    if _wrong_size(spread, count, level):
        blamed = (sensor > 1) == (spread > 1) and abs(np.log(sensor)) > np.log(_VARIANCE_SLACK)
        blamed = blamed and abs(sensor - 1) * share * memory > (3 - memory) * spread / np.sqrt(count)
        # A slow misfit swamps the estimate of the sensor's own noise.
        blamed = blamed and not (spread > 1 and first > 0.5 and sensor * share < 0.25 * spread)
        if blamed:
            found.append(f"R for {name} looks {_times(sensor)} too {'small' if sensor > 1 else 'large'}.")
        else:
            # On an output that forgets within a sample, Q and R act alike.
            small = "Q" if memory > 0.5 else "Q or R"
            cause = (
                f"{small} looks too small, or the model is off" if spread > 1 else "Q or R looks too large"
            )
            size = f"{_times(spread)} too {'large' if spread > 1 else 'small'}"
            found.append(f"The variance of the innovations of {name} is {size}: {cause}.")
    # A wrong R colours the innovations by itself: negatively if too small, positively if too large.
    if coloured and not (blamed and (first < 0) == (sensor > 1) and first < 0.5):
        lag = int(np.abs(channel.autocorrelation).argmax())
        peak = channel.autocorrelation[lag]
        cause = "Q is too small beside R, or the model misses something"
        if correlation[lag] < 0:
            cause = "the model misses an oscillation" if lag else "Q is too large beside R"
        found.append(f"The innovations of {name} are not white ({peak:+.2f} at lag {lag + 1}): {cause}.")
    return found


def _times(ratio: float) -> str:
    factor = max(ratio, 1 / ratio)
    return f"{float(f'{factor:.{1 if 2.5 < factor < 10 else 2}g}'):g} times"
