"""A study as a declaration: experiments, figures and claims, which give tables, pictures and a report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from inspect import cleandoc
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe import plotting, storage

from .claims import Claim, Finding
from .runs import Folder, Seeds, seed_list
from .store import writable_folder
from .workers import connected

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    Tables = Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class Study:
    """Experiments, and the claims that they test.

    Attributes:
        name: What `mhe study` calls it.
        title: One line on what it is about.
        source: The publication, by author and year.
        method: The set-up, and where it departs from the source, in Markdown.
        experiments: By name, a `functools.partial` of `compare` or `repeat`, or any function that takes their
            ``seeds``, ``jobs``, ``scheduler`` and ``output``. A partial's own ``seeds`` are kept.
        claims: What is tested.
        figures: By name, a function from the dict of tables to a figure.
        tables: By title, a function from the dict of tables to a small table for the report.
        seeds: The default number of seeds.
    """

    name: str
    title: str
    source: str
    method: str
    experiments: Mapping[str, Callable[..., pd.DataFrame]]
    claims: Sequence[Claim]
    figures: Mapping[str, Callable[[Tables], Figure]] = field(default_factory=dict)
    tables: Mapping[str, Callable[[Tables], pd.DataFrame]] = field(default_factory=dict)
    seeds: int = 50

    def __post_init__(self) -> None:
        if not self.experiments or "claims" in self.experiments:
            raise ValueError(f"The study {self.name!r} needs an experiment, and none may be called 'claims'.")
        for claim in self.claims:
            if claim.experiment not in (None, *self.experiments):
                raise ValueError(
                    f"A claim is about the experiment {claim.experiment!r}, but the study {self.name!r} has "
                    f"{', '.join(self.experiments)}."
                )

    def run(
        self, output: Folder, *, seeds: Seeds | None = None, jobs: int = 1, scheduler: Any = None
    ) -> pd.DataFrame:
        """Run or resume the study in the folder ``output``, and return a table of the claims and verdicts.

        It writes a CSV file for each experiment, ``claims.csv``, the figures and ``report.md``. ``seeds``,
        ``jobs`` and ``scheduler`` are as in `compare`.
        """
        import pandas as pd

        chosen, folder = seed_list(self.seeds if seeds is None else seeds), writable_folder(output)
        tables = {}
        with nullcontext() if scheduler is None else connected(scheduler) as client:
            for name, experiment in self.experiments.items():
                own = experiment.keywords.get("seeds", chosen) if isinstance(experiment, partial) else chosen
                tables[name] = experiment(seeds=own, jobs=jobs, scheduler=client, output=folder)
                _write(folder / f"{name}.csv", tables[name].to_csv(index=False))
        verdicts = pd.DataFrame([_judged(claim, tables) for claim in self.claims], columns=_VERDICT_COLUMNS)
        _write(folder / "claims.csv", verdicts.to_csv(index=False))
        for name, draw in self.figures.items():
            plotting.save_figure(draw(tables), folder / f"{name}.png")
        _write(folder / "report.md", self._report(tables, verdicts))
        return verdicts

    def _report(self, tables: Tables, verdicts: pd.DataFrame) -> str:
        shown = verdicts[["claim", "published", "ours", "holds_if", "verdict"]]
        parts = [
            f"# {self.title}",
            f"Source: {self.source}.",
            cleandoc(self.method),
            "## Claims",
            _markdown(shown.rename(columns=lambda name: name.replace("_", " ").capitalize())),
            "Brackets give the 95% confidence interval over the seeds. A claim holds if that interval lies "
            "in the stated range, and does not reproduce if it lies outside.",
        ]
        for title, make in self.tables.items():
            parts += [f"## {title}", _markdown(make(tables))]
        if self.figures:
            parts += ["## Figures", *(f"![{name}]({name}.png)" for name in self.figures)]
        files = []
        for name, table in tables.items():
            crashed = int((table["error"] != "").sum()) if "error" in table else 0
            seeds = f"seeds: {table['seed'].nunique()}, " if "seed" in table else ""
            files.append(f"- [{name}.csv]({name}.csv) ({seeds}rows: {len(table)}, crashed: {crashed})")
        return "\n\n".join([*parts, "## Data", "\n".join(files)]) + "\n"


_VERDICT_COLUMNS = ["claim", "published", "ours", "holds_if", "verdict", "value", "low", "high", "seeds"]


def _judged(claim: Claim, tables: Tables) -> list[Any]:
    table = tables[claim.experiment or next(iter(tables))]
    if "error" in table and (table["error"] != "").all():
        found = Finding(np.nan, np.nan, np.nan)
    else:
        found = claim.measure(table)
    lower, upper = (None if edge is None else f"{edge:g}" for edge in claim.holds)
    holds = f"≤ {upper}" if lower is None else f"≥ {lower}" if upper is None else f"{lower} to {upper}"
    words = [claim.statement, _cell(claim.published), str(found), lower if lower == upper else holds]
    return [*words, claim.verdict(found), found.value, found.low, found.high, found.seeds]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.3g}"
    return " ".join(map(_cell, value)) if isinstance(value, tuple) else " ".join(str(value).split())


def _markdown(table: pd.DataFrame) -> str:
    if any(table.index.names):
        table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(
        "| " + " | ".join(_cell(cell).replace("|", r"\|") for cell in row) + " |" for row in rows
    )


def _write(path: Path, text: str) -> None:
    with storage.replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
