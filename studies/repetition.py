"""Any seeded experiment, run as a comparison is."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .runs import Folder, Seeds, Sweep, plain_row, seed_list, sweep_points, tabulate
from .store import Rows

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class _Calls:
    experiment: Callable[..., Any]
    arguments: list[dict[str, Any]]

    def run(self, setup: int, seed: int) -> Rows:
        given = self.experiment(seed, **self.arguments[setup])
        if hasattr(given, "columns"):
            given = given.to_dict("records")
        return [plain_row(row, "The experiment") for row in (given if isinstance(given, list) else [given])]


def repeat(
    experiment: Callable[..., Mapping[str, Any] | list[Any] | pd.DataFrame],
    *,
    seeds: Seeds = 20,
    sweep: Sweep | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    output: Folder | None = None,
) -> pd.DataFrame:
    """A table of ``experiment(seed, **values)`` for each seed and each combination of ``sweep``.

    The experiment returns a dict of numbers or text, or for several rows a list of dicts or a DataFrame.
    The columns are the swept names, ``seed``, the experiment's own, and ``error``. ``seeds``, ``jobs``,
    ``scheduler`` and ``output`` are as in `compare`.
    """
    points, chosen = sweep_points(sweep), seed_list(seeds)
    try:
        inspect.signature(experiment).bind(0, **points[0].values)
    except TypeError as error:
        raise TypeError(f"The experiment must take the seed, then each swept name: {error}.") from None
    work = _Calls(experiment, [point.values for point in points])
    identities = [(experiment, sorted(point.values.items())) for point in points]
    lines = [(point.labels, k) for k, point in enumerate(points)]
    return tabulate(work, identities, lines, chosen, jobs, scheduler, output)
