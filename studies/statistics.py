"""Means, confidence intervals and paired differences of a study's table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe.arguments import listed

if TYPE_CHECKING:
    import pandas as pd


def interval(values: Any, level: float = 0.95) -> tuple[float, float, float]:
    """The mean of the values that are not NaN, and Student's confidence interval for it."""
    from scipy.special import stdtrit

    values = np.asarray(values, dtype=float)
    values = values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        centre = float(values.mean()) if len(values) else np.nan
        if len(values) < 2:
            return centre, np.nan, np.nan
        reach = float(stdtrit(len(values) - 1, (1 + level) / 2) * values.std(ddof=1) / np.sqrt(len(values)))
    return centre, centre - reach, centre + reach


def labels(table: pd.DataFrame) -> list[str]:
    """The columns that tell set-ups apart: those before ``seed``."""
    check_columns(table, ["seed"])
    return list(table.columns[: table.columns.get_loc("seed")])


def check_columns(table: pd.DataFrame, names: Sequence[str]) -> None:
    """Raise a ValueError unless the table has these columns."""
    if missing := [name for name in names if name not in table.columns]:
        raise ValueError(
            f"The table has no column {listed(missing, repr)} (found: {listed(table.columns, most=20)})."
        )


def summary(
    table: pd.DataFrame,
    metric: str = "mse",
    *,
    baseline: str | None = None,
    by: Sequence[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """A row for each set-up: ``runs``, ``crashed``, and the metric's ``mean``, ``low``, ``high``, ``median``.

    With several estimators, ``difference``, ``difference_low`` and ``difference_high`` compare each with the
    baseline seed by seed, and ``wins`` is the share of seeds in which its metric is the lower.

    Args:
        table: From `compare` or `repeat`.
        metric: The column to sum up. Crashed runs are left out of it.
        baseline: The estimator to compare with; by default the first.
        by: The columns that tell set-ups apart; by default those before ``seed``.
        level: The confidence of the intervals, which are Student's.
    """
    import pandas as pd

    keys = labels(table) if by is None else [by] if isinstance(by, str) else list(by)
    check_columns(table, [*keys, "seed", metric])
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    estimators = list(table["estimator"].unique()) if "estimator" in keys else []
    if baseline is not None and baseline not in estimators:
        raise ValueError(f"baseline is {baseline!r}, but the estimators are {listed(estimators, repr)}.")
    groups = dict(iter(table.groupby(keys, sort=False, dropna=False))) if keys else {(): table}
    # A seed is one observation, however many rows it has.
    values = {key: group[metric].astype(float).groupby(group["seed"]).mean() for key, group in groups.items()}
    rows = []
    for key, group in groups.items():
        row = dict(zip(keys, key, strict=True))
        errors = group["error"].fillna("") if "error" in group else pd.Series("", group.index)
        row |= {"runs": len(values[key]), "crashed": group["seed"][errors != ""].nunique()}
        row |= zip(("mean", "low", "high"), interval(values[key], level), strict=True)
        row["median"] = values[key].dropna().median()
        if len(estimators) > 1:
            partner = {**row, "estimator": estimators[0] if baseline is None else baseline}
            other = tuple(partner[name] for name in keys)
            gaps = (values[key] - values[other]).dropna() if other != key and other in values else pd.Series()
            names = ("difference", "difference_low", "difference_high")
            row |= zip(names, interval(gaps, level), strict=True)
            row["wins"] = float((gaps < 0).mean()) if len(gaps) else np.nan
        rows.append(row)
    return pd.DataFrame(rows)
