"""One log's cells as times and values."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from arrival_cost.roots import Array

from . import dates, labels
from .cells import NumberReader, is_number
from .columns import Plan, other_times
from .options import Options
from .table import Cells, Table, is_empty

_FOOTER = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|min|minimum|max|maximum|count|end|std)\b",
    re.I,
)


class Rows(NamedTuple):
    """The rows of a table that are samples. ``time`` is numbers, stamps, or None for a log without one."""

    table: Table
    time: Any
    values: dict[str, Array]


class Source:
    """Reads the planned columns of one log, whole or a table at a time."""

    def __init__(self, table: Table, plan: Plan, outputs: Collection[str], options: Options) -> None:
        self.name, self.plan = table.source, plan
        self.numbers = NumberReader(options)
        self.timekeeper = dates.Timekeeper(options.zone)
        self.label = " and ".join(table.labels[k] for k in plan.time)
        self.unit = None
        if plan.time and not plan.dated:
            self.unit = labels.time_unit(self.label, table.units.get(plan.time[0], ""))
            # Ten digits may well be milliseconds since a start.
            if options.unit != 1e-3 or re.search("stamp|epoch|unix", self.label, re.I):
                self.unit = self.unit or _unix_unit(table.sample(plan.time[0], 1))
        # With nothing but outputs in a row, an empty one is a sample that measured nothing.
        measured = {k for name, k in plan.signals.items() if name in outputs}
        self._keeps_empty = not plan.time and len(measured) == len(table.labels)
        self.notes: dict[str, str] = {}
        if unused := other_times(table, plan, options):
            self.notes["dates"] = (
                f"{self.name}: every value takes its time from {self.label!r}, and not from column "
                f"{unused[0] + 1}, {table.labels[unused[0]]!r}. If some have times of their own, put each "
                "time before its values and name them all with --time."
            )
        if len(plan.time) == 2 and any(map(is_number, table.sample(plan.time[1], 1))):
            self.notes["packed"] = f"{self.name}: {table.labels[plan.time[1]]!r} was read as hhmmss."
        self.unused_date = table.labels[plan.unused_dates[0]] if plan.unused_dates else None

    def read(self, table: Table, *, whole: bool) -> Rows:
        """The samples in a table, which is the ``whole`` log or a part of a stream."""
        table = self._samples(table, whole)
        values = {name: self.numbers.read(table, k) for name, k in self.plan.signals.items()}
        if not self.plan.time:
            return Rows(table, None, values)
        if self.plan.dated:
            time: Any = self._stamps(table)
            absent = np.array([stamp is None for stamp in time], dtype=bool)
        else:
            time = self.numbers.read(table, self.plan.time[0], codes=False)
            absent = np.isnan(time)
        if not absent.any():
            return Rows(table, time, values)
        stranded = absent & ~np.isnan(list(values.values())).all(axis=0)
        if stranded.any():
            raise ValueError(
                f"{table.place(int(stranded.argmax()), self.plan.time[-1])}: the row has values but no time. "
                "Give it one, or delete the row."
            )
        time = [stamp for stamp in time if stamp] if self.plan.dated else time[~absent]
        return Rows(table.part(~absent), time, {name: column[~absent] for name, column in values.items()})

    def blame(self, table: Table, row: int) -> str:
        """The place and the text of a row's time."""
        text = " ".join(str(table.columns[k][row]) for k in self.plan.time)
        return f"{table.place(row, self.plan.time[0])}: {text[:60]!r}"

    def _samples(self, table: Table, whole: bool) -> Table:
        """The table without empty rows, and without closing lines such as totals."""
        filled = np.zeros(len(table.rows), dtype=int)
        for column in table.columns:
            filled += ~is_empty(column)
        end = len(filled)
        while whole and end and (not filled[end - 1] or self._is_footer(table, end - 1, filled)):
            end -= 1
            if filled[end]:
                self.notes["footer"] = (
                    f"{self.name}: the closing lines from row {table.rows[end]} were left out."
                )
        kept: Cells = (np.arange(len(filled)) < end) & ((filled > 0) | self._keeps_empty)
        if not self.plan.time and not kept[:end].all():
            self.notes["empty"] = f"{self.name}: empty rows are not samples. Write NA for one that is."
        return table if kept.all() else table.part(kept)

    def _is_footer(self, table: Table, row: int, filled: Cells) -> bool:
        first = next(column[row] for column in table.columns if not is_empty(column[row : row + 1])[0])
        if (
            not isinstance(first, str)
            or is_number(first)
            or dates.is_date(first)
            or self.numbers.is_gap(first)
        ):
            return False
        # A remark such as "end" beside a proper sample leaves a value in the deciding columns.
        deciding = [table.columns[k][row] for k in self.plan.time or self.plan.signals.values()]
        if first not in deciding and any(is_number(cell) or dates.is_date(cell) for cell in deciding):
            return False
        return bool(_FOOTER.match(first) or (filled[row] == 1 and len(table.columns) > 1))

    def _stamps(self, table: Table) -> list[dates.Stamp | None]:
        parts = [self._column_stamps(table, k) for k in self.plan.time]
        if len(parts) == 1:
            return parts[0]
        return [day and clock and clock._replace(day=day.day) for day, clock in zip(*parts, strict=True)]

    def _column_stamps(self, table: Table, column: int) -> list[dates.Stamp | None]:
        if self.plan.serial and column == self.plan.time[0]:
            return list(map(dates.from_serial, self.numbers.read(table, column, codes=False).tolist()))
        cells = list(map(str, table.columns[column].tolist()))
        unpacked = dates.unpacked_day if column == self.plan.time[0] else dates.unpacked_clock
        stamps = [dates.parse(cell) or dates.parse(unpacked(cell)) for cell in cells]
        for row, stamp in enumerate(stamps):
            if stamp is None and not self.numbers.is_gap(cells[row]):
                raise ValueError(
                    f"{table.place(row, column)}: {cells[row][:60]!r} is not a date. Correct it, or name "
                    "another column with --time."
                )
        return stamps


def _unix_unit(first: list[Any]) -> float | None:
    """The seconds in the unit of a Unix time, from the year 2001 to 2096."""
    if not (first and is_number(first[0])):
        return None
    text = str(first[0]).replace(",", ".")
    with suppress(ValueError):
        text = f"{float(text):.0f}"
    digits = re.match(r"[1-3]\d*", text)
    return {10: 1.0, 13: 1e-3}.get(len(digits[0])) if digits else None
