"""From log files, or a stream, to the rows that an estimator takes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_cost.roots import Array

from ..arguments import listed
from ..model.model import Model
from .columns import plan_columns, wanted_labels
from .files import File, Progress, read_table
from .options import Options
from .source import Rows, Source
from .table import Table
from .tags import separate_logs
from .text import text_tables
from .timeline import TimeAxis, check_order, held, merged

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Array]

# A stream's rows wait for the first value of each input, but not without end.
_MOST_WAITING = 10_000


def read_log(
    paths: File | Iterable[File],
    model: Model | None = None,
    *,
    time: str | Sequence[str] | None = None,
    map: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    start: str | datetime | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    repeats: str | None = None,
    sort: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read one or more logs as they were saved, into a table that ``estimator.run`` takes.

    A log is delimited text, an xlsx workbook, Parquet or a MAT file. Several are merged by time. What is
    ambiguous raises a ValueError that names the option to settle it, spelt as for ``mhe run``.

    Args:
        paths: A file, or several. Each is a path or an open file.
        model: The table then has ``t``, the model's outputs with NaN in their gaps, and its inputs held
            through theirs. Without it the table has every column of numbers, and nothing is held.
        time: The time column, or one for each log. By default it is found. Rows without one are ``dt`` apart.
        map: Column labels by signal name, where they differ by more than case, spaces and a unit.
        time_unit: The model's: ``"ms"``, ``"s"``, ``"min"``, ``"h"`` or ``"d"``. Dates, and times whose
            label gives a unit, are converted to it. Without it dates count in seconds.
        start: The date of ``t = 0``, such as ``"2024-03-31 14:00"``. By default, that of the first row.
        day_first: Whether 01/02/2024 is in February.
        timezone: The zone of dates that give none, such as ``"Europe/Berlin"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        missing: Further words or numbers that mean a gap.
        repeats: ``"first"``, ``"last"`` or ``"mean"``: what to keep where rows of one time disagree.
        sort: Whether to accept rows out of order.
        encoding: The code page of a text file that is not Unicode. By default Western European.
        sheet: The sheet of a workbook. By default, the one with the model's columns.

    Returns:
        The table. Its ``attrs`` hold ``"start"`` (the date of ``t = 0``, or None), ``"gaps"`` (the count by
        signal) and ``"notes"`` (sentences on what was assumed).
    """
    options = {key: value for key, value in locals().items() if key not in ("paths", "model")}
    import pandas as pd

    if not isinstance(model, Model | None):
        raise TypeError(
            f"The second argument must be an mhe.Model, not {type(model).__name__}. Give several logs as "
            "a list."
        )
    reader = LogReader(model, options)
    if isinstance(paths, pd.DataFrame):
        raise TypeError("read_log reads files. Give a DataFrame to estimator.run as it is.")
    several = isinstance(paths, Iterable) and not (isinstance(paths, str) or hasattr(paths, "read"))
    files: Any = paths if several else [paths]
    frame = pd.DataFrame(reader.files(list(files)))
    frame.attrs = {"start": reader.axis.start, "gaps": dict(reader.gaps), "notes": reader.notes()}
    return frame


class LogReader:
    """Reads files or one stream, and keeps count of what it met.

    ``options`` are all the keywords of `read_log`. With ``lasting``, the times must also fit later runs.
    """

    def __init__(self, model: Model | None, options: Mapping[str, Any], *, lasting: bool = False) -> None:
        self._model, self._options, self._lasting = model, Options.checked(**options), lasting
        self._wanted = list(wanted_labels(model, self._options).values())
        self._sources: list[Source] = []
        self._inputs = dict.fromkeys(model.inputs if model else (), np.nan)
        self._after = -np.inf
        self._latest: Columns = {}
        self._waiting: Columns = {}
        self._notes: dict[str, str] = {}
        self._table_notes: list[str] = []
        self.axis = TimeAxis(model.dt if model else None, self._options, lasting=lasting)
        self.gaps: Counter[str] = Counter()
        self.skipped = 0

    def resume(self, t: float, inputs: Array) -> None:
        """Skip the rows up to time ``t``, from which these inputs hold."""
        self._after, self._inputs = t, dict(zip(self._inputs, inputs, strict=True))
        self.axis.resumed = t

    def files(self, paths: Sequence[File], progress: Progress | None = None) -> Columns:
        """The merged rows of whole files. ``progress`` hears of each block of text that is parsed."""
        if not paths:
            raise ValueError("There is no log to read. Give at least one file.")
        tables = [read_table(path, self._wanted, self._options, progress) for path in paths]
        self._note_open_ends(tables)
        wanted = self._wanted if self._model else ()
        tables = [log for table in tables for log in separate_logs(table, wanted, self._options.time)]
        self._plan(tables)
        parts = [source.read(table, whole=True) for source, table in zip(self._sources, tables, strict=True)]
        for part in parts:
            if not len(part.table.rows):
                raise ValueError(
                    f"{part.table.source} has column names but no samples. Is it the right file?"
                )
        times = self.axis.times(self._sources, parts)
        if not self._options.sort:
            for source, part, t in zip(self._sources, parts, times, strict=True):
                check_order(source, part, t)
        columns = self._with_inputs_held(self._new_rows(parts, times))
        self._check_inputs()
        if self._model and len(columns["t"]) > 1:
            step, dt = np.median(np.diff(columns["t"])), self._model.dt
            if not 0.1 <= step / dt <= 20:
                self._notes["step"] = f"Rows are {step:g} apart, and dt is {dt:g}. Are both in one time unit?"
        if self._model is None and not self._sources[0].plan.time:
            del columns["t"]
        return columns

    def stream(self, name: str, read: Callable[[int], bytes]) -> Iterator[Columns]:
        """The rows of a text stream as they arrive. ``read(size)`` waits only until it has some bytes."""
        if self._options.sort or self._options.repeats in ("last", "mean"):
            raise ValueError("A stream's rows are used as they come. Drop --sort, and use --repeats first.")
        table = None
        for table in text_tables(name, read, self._wanted, self._options.encoding, live=True):
            if not len(table.rows):
                continue
            if not self._sources:
                if separate_logs(table, self._wanted, self._options.time)[0].time_first:
                    raise ValueError(
                        f"{name} has several time columns, and a stream takes only one time "
                        "for a row. Give it as a file."
                    )
                self._plan([table])
            before = deepcopy(vars(self), {id(self._options): self._options})
            try:
                blocks: Iterable[Columns] = [self._streamed(table)]
            except ValueError:
                # Go again row by row, so that all rows before the faulty one still come out.
                vars(self).update(before)
                blocks = (self._streamed(table.part(slice(k, k + 1))) for k in range(len(table.rows)))
            yield from (block for block in blocks if block and len(block["t"]))
        if table is not None:
            self._note_open_ends([table])
            if not self._sources:
                self._plan([table])
        self._check_inputs()

    def notes(self) -> list[str]:
        """What was assumed or left out, in sentences."""
        notes = [*self._table_notes, *(note for source in self._sources for note in source.notes.values())]
        words = sum((source.numbers.gap_words for source in self._sources), Counter[str]())
        if self.skipped and (source := next((s for s in self._sources if s.unused_date), None)):
            notes.append(
                f"Rows were skipped by their {source.label!r}. If that counts from zero in each log, start "
                f'afresh with --time "{source.unused_date}".'
            )
        if words:
            notes.append(
                f"Read as gaps: {listed(f'{word} ({count:,})' for word, count in words.most_common())}."
            )
        return notes + list(self._notes.values())

    def _note_open_ends(self, tables: Sequence[Table]) -> None:
        if self._lasting and (names := [table.source for table in tables if table.open_ended]):
            self._notes["end"] = (
                f"The last line of {listed(names)} has no line end, and was taken as a whole row. If it was "
                "still being written, its values were cut short: feed only whole lines."
            )

    def _plan(self, tables: Sequence[Table]) -> None:
        outputs = self._model.outputs if self._model else ()
        plans = plan_columns(tables, self._model, self._options)
        self._sources = [
            Source(table, plan, outputs, self._options) for table, plan in zip(tables, plans, strict=True)
        ]
        self._table_notes = (
            tables[0].notes if len(tables) == 1 else [n for table in tables for n in table.notes]
        )
        if self._model and not plans[0].time:
            self._notes["time"] = (
                f"{tables[0].source} has no time column, so its rows are taken as dt = {self._model.dt:g} "
                "apart. If it has one, name it with --time."
            )

    def _new_rows(self, parts: Sequence[Rows], times: Sequence[Array]) -> Columns:
        """The parts merged, less the rows that an earlier run or an earlier part of the stream has had."""
        t, columns = merged(self._sources, parts, times, self._options.repeats)
        for part, own in zip(parts, times, strict=True):
            for name, values in part.values.items():
                self.gaps[name] += int(np.isnan(values[own > self._after]).sum())
        new = t > self._after + (4 * np.spacing(abs(self._after)) if np.isfinite(self._after) else 0)
        self.skipped += int((~new).sum())
        names = self._model.outputs + self._model.inputs if self._model else columns
        return {"t": t[new], **{name: columns[name][new] for name in names}}

    def _streamed(self, table: Table) -> Columns:
        source = self._sources[0]
        part = source.read(table, whole=False)
        if not len(part.table.rows):
            return {}
        (t,) = self.axis.times([source], [part])
        check_order(source, part, t, self._latest["t"][0] if self._latest else -np.inf)
        # An estimate cannot be taken back, so of the rows of one time only the first counts.
        rows = {"t": t, **part.values}
        known = {name: np.concatenate([self._latest.get(name, [np.nan]), rows[name]]) for name in rows}
        first = np.diff(known["t"], prepend=np.nan) != 0
        leader = np.maximum.accumulate(np.where(first, np.arange(len(first)), 0))
        for name, values in known.items():
            differing = ~np.isnan(values) & (values != values[leader])
            if differing.any() and not self._options.repeats:
                raise ValueError(
                    f"{source.blame(part.table, int(differing.argmax()) - 1)} repeats the time of the row "
                    f"before with another value of {name!r}. Correct the times, or ignore such rows with "
                    "--repeats first."
                )
        self._latest = {name: values[leader[-1:]] for name, values in known.items()}
        kept = first[1:]
        part = Rows(part.table.part(kept), None, {name: values[kept] for name, values in part.values.items()})
        return self._with_inputs_held(self._new_rows([part], [t[kept]]))

    def _with_inputs_held(self, columns: Columns) -> Columns:
        """The rows with each input held through its gaps, or none while an input has not had a value."""
        if self._waiting:
            columns = {name: np.concatenate([self._waiting[name], columns[name]]) for name in columns}
        if len(columns["t"]) == 0:
            return columns
        for name, value in self._inputs.items():
            if np.isnan(value) and len(seen := np.flatnonzero(~np.isnan(columns[name]))):
                self._inputs[name] = columns[name][seen[0]]
                if seen[0]:
                    self._notes[f"input {name}"] = (
                        f"Input {name} has no value before t = {columns['t'][seen[0]]:g}. Its first is "
                        "used there."
                    )
        self._waiting = columns if np.isnan(list(self._inputs.values())).any() else {}
        if self._waiting:
            if len(columns["t"]) > _MOST_WAITING:
                self._check_inputs()
            return {}
        for name in self._inputs:
            columns[name] = held(columns[name], self._inputs[name])
            self._inputs[name] = columns[name][-1]
        return columns

    def _check_inputs(self) -> None:
        if self._waiting:
            names = listed((name for name, value in self._inputs.items() if np.isnan(value)), repr)
            raise ValueError(
                f"Input {names} has no value in {len(self._waiting['t']):,} rows of "
                f"{listed(source.name for source in self._sources)}. Fill in its first, which then holds."
            )
