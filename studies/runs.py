"""What every study shares: seeds, sweeps, kept runs, progress and the table."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import product
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mhe.arguments import listed, whole

from .fingerprint import environment, fingerprint
from .store import Rows, Store
from .workers import Batch, Outcome, Work, workers

if TYPE_CHECKING:
    import pandas as pd

Seeds = int | Iterable[int]
Sweep = Mapping[str, Iterable[Any]]
Folder = str | PathLike[str]

_BATCHES_A_WORKER = 8
_MOST_SEEDS = 10_000_000


class StudyWarning(UserWarning):
    """Some runs crashed, gave a warning, or cannot be kept."""


class Point(NamedTuple):
    """One combination of a sweep: by name, each value's position, its label and the value itself."""

    positions: dict[str, int]
    labels: dict[str, Any]
    values: dict[str, Any]


def sweep_points(sweep: Sweep | None) -> list[Point]:
    """Every combination, with the last name changing fastest."""
    if not isinstance(sweep or {}, Mapping):
        raise TypeError(f'sweep must be a dict of lists, such as {{"horizon": [3, 10]}}, not {sweep!r}.')
    axes = []
    for name, values in (sweep or {}).items():
        if name in ("seed", "estimator", "error"):
            raise ValueError(f"sweep cannot name {name!r}, which is a column of the table. Rename it.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"sweep[{name!r}] must be a list of values or a dict by label, not {values!r}.")
        pairs = values.items() if isinstance(values, Mapping) else [(value, value) for value in values]
        axis = [(k, _label(key), value) for k, (key, value) in enumerate(pairs)]
        if not axis or len({label for _, label, _ in axis}) < len(axis):
            raise ValueError(f"sweep[{name!r}] is empty or repeats a label. Give each value once.")
        axes.append(axis)
    return [
        Point(*({name: entry[k] for name, entry in zip(sweep or {}, choice, strict=True)} for k in range(3)))
        for choice in product(*axes)
    ]


def _label(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float) else getattr(value, "__name__", None) or repr(value)


def seed_list(seeds: Seeds) -> list[int]:
    """``0..seeds - 1``, or the given seeds."""
    if isinstance(seeds, Integral | str) or not isinstance(seeds, Iterable):
        return list(range(whole(seeds, "seeds", 1, _MOST_SEEDS)))
    chosen = [whole(seed, "Each seed", 0, 2**63 - 1) for seed in seeds]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("seeds is empty or repeats a seed. Give a count, or different whole numbers.")
    return chosen


def plain_row(values: Any, source: str) -> dict[str, Any]:
    """A user's row as Python numbers and text, which read back from a folder exactly."""
    if not isinstance(values, Mapping):
        raise TypeError(f"{source} must give a dict of numbers by name, not {type(values).__name__}.")
    row = {}
    for name, value in values.items():
        plain = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
        if name in ("seed", "error") or not isinstance(plain, str | int | float | None):
            raise TypeError(
                f"{source} gave {name!r} as {type(value).__name__}. Give one number or text for each name, "
                "and call none of them 'seed' or 'error'."
            )
        row[str(name)] = plain
    return row


def tabulate(
    work: Work,
    identities: Sequence[Any],
    lines: Sequence[tuple[Mapping[str, Any], int]],
    seeds: list[int],
    jobs: int,
    scheduler: Any,
    output: Folder | None,
    columns: Sequence[str] = (),
) -> pd.DataFrame:
    """Run each set-up with each seed, and give the rows in an order that does not depend on the workers.

    ``identities`` holds all that decides each set-up's result. ``lines`` pairs labels with a set-up, which
    may serve several. The table has ``columns`` even if every run crashes.
    """
    store = None if output is None else Store(output)
    digests = [] if store is None else [_digest(identity) for identity in identities]
    kept = {} if store is None else store.finished(set(digests))
    done = {
        (setup, seed): Outcome(setup, seed, kept[digest, seed])
        for (setup, digest), seed in product(enumerate(digests), seeds)
        if (digest, seed) in kept
    }
    warned: dict[str, str] = {}
    with (
        workers(jobs, scheduler, identities) as (run, width),
        _progress(len(identities) * len(seeds), len(done)) as advance,
    ):
        waiting = {seed: [k for k in range(len(identities)) if (k, seed) not in done] for seed in seeds}
        if batches := _batches(waiting, width):
            with closing(run(work, batches)) as ending:
                for outcomes in ending:
                    if store is not None:
                        sound = [o for o in outcomes if not (o.error or o.differing) and digests[o.setup]]
                        store.keep([(digests[o.setup], o.seed, o.rows) for o in sound])
                    done |= {(o.setup, o.seed): o for o in outcomes}
                    warned = dict(warning for o in outcomes for warning in o.warned) | warned
                    advance(len(outcomes))
    for category, text in warned.items():
        warnings.warn(f"A run gave a {category}: {text}", StudyWarning, stacklevel=3)
    if differing := sorted({name for outcome in done.values() for name in outcome.differing}):
        warnings.warn(
            f"The workers have another {listed(differing)} than this process, so their runs may differ and "
            "are not kept. Reload a module after editing it, and give every worker the same files.",
            StudyWarning,
            stacklevel=3,
        )
    if crashed := sorted((key, o.error) for key, o in done.items() if o.error):
        warnings.warn(
            f"{len(crashed)} of {len(done)} runs crashed, and are marked in the column 'error'. "
            f"The first: {crashed[0][1]}",
            StudyWarning,
            stacklevel=3,
        )
    return _table([(labels, done[setup, seed]) for labels, setup in lines for seed in seeds], columns)


def _digest(identity: Any) -> str:
    try:
        return fingerprint([environment(), identity])
    except TypeError as error:
        warnings.warn(
            f"A set-up cannot be checked for changes, since {error}. Its runs are not kept.",
            StudyWarning,
            stacklevel=5,
        )
        return ""


def _batches(waiting: Mapping[int, list[int]], width: int) -> list[Batch]:
    """A batch for each seed, split further if the workers would otherwise end far apart."""
    total = sum(map(len, waiting.values()))
    size = max(1, total if width == 1 else total // (_BATCHES_A_WORKER * width))
    return [
        Batch(seed, tuple(setups[start : start + size]))
        for seed, setups in waiting.items()
        for start in range(0, len(setups), size)
    ]


@contextmanager
def _progress(total: int, done: int) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    parts = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Runs", total=total, completed=done)
        yield lambda count: bar.advance(task, count)


def _table(runs: Sequence[tuple[Mapping[str, Any], Outcome]], columns: Sequence[str]) -> pd.DataFrame:
    import pandas as pd

    rows: Rows = [
        {**row, **labels, "seed": run.seed, "error": run.error}
        for labels, run in runs
        for row in run.rows or [{}]
    ]
    names = dict.fromkeys([*runs[0][0], "seed", *columns, *(name for row in rows for name in row)])
    del names["error"]
    return pd.DataFrame(rows, columns=[*names, "error"])
