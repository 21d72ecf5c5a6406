"""The times of one or more logs in the model's unit, and their rows merged along them."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from functools import partial

import numpy as np

from arrival_cost.roots import Array

from . import dates
from .options import SECONDS_IN, Options
from .source import Rows, Source
from .table import Cells

# Dates count in seconds unless told, but not if rows would then lie more than this many dt apart.
_WIDEST_STEP = 10.5


class TimeAxis:
    """Turns the logs' time columns into the model's time.

    ``start`` is the date of ``t = 0``, and ``resumed`` the time that an earlier run had reached.
    """

    def __init__(self, dt: float | None, options: Options, *, lasting: bool) -> None:
        """With ``lasting``, later rows must fit the same axis, so no date may stay ambiguous."""
        self._dt, self._unit, self._zone, self._lasting = dt, options.unit, options.zone, lasting
        self.order = dates.DayOrder(options.day_first)
        self.start: datetime | None = options.start
        self.resumed: float | None = None
        self._count = 0
        self._first: float | None = None
        self._unit_checked = options.unit is not None or dt is None

    @property
    def unit_name(self) -> str:
        """The unit that dates are counted in."""
        return next(name for name, seconds in SECONDS_IN.items() if seconds == (self._unit or 1.0))

    def times(self, sources: Sequence[Source], parts: Sequence[Rows]) -> list[Array]:
        """The time of each row of each part."""
        if not sources[0].plan.time:
            first, self._count = self._count, self._count + len(parts[0].table.rows)
            return [np.arange(first, self._count, dtype=float) * (self._dt or 1.0)]
        if sources[0].plan.dated:
            return self._from_dates(sources, parts)
        if self.start is not None:
            raise ValueError(
                f"The start is a date, but {sources[0].name} gives its time as a number. Drop --start."
            )
        if self._unit is None and len({source.unit for source in sources} - {None}) > 1:
            raise ValueError(
                f"The logs' times have different units ({', '.join(source.label for source in sources)}). "
                "Give the model's with --time-unit."
            )
        return [
            part.time if None in (source.unit, self._unit) or source.unit == self._unit
            else part.time * source.unit / self._unit
            for source, part in zip(sources, parts, strict=True)
        ]  # fmt: skip

    def _from_dates(self, sources: Sequence[Source], parts: Sequence[Rows]) -> list[Array]:
        self._settle_order(sources, parts)
        if self.resumed is not None and self.start is not None:
            origin = dates.as_microseconds(self.start.replace(tzinfo=self.start.tzinfo or self._zone))
            unit = (self._unit or 1.0) * dates.SECOND
            for source in sources:
                source.timekeeper.resume(
                    origin, origin + round(self.resumed * unit), round((self._dt or 0) * unit)
                )
        instants = [
            source.timekeeper.instants(part.time, self.order, partial(source.blame, part.table))
            for source, part in zip(sources, parts, strict=True)
        ]
        for source in sources:
            if source.timekeeper.began_in_doubt:
                source.notes["repeated hour"] = (
                    f"{source.name} begins in the hour that {self._zone} repeats, and is taken to begin in "
                    "its first pass. If it is the second, write the dates with their offset from UTC."
                )
        kinds = {
            (part.time[0].day is not None, source.timekeeper.aware)
            for source, part in zip(sources, parts, strict=True)
        }
        if len(kinds) > 1:
            if len({has_day for has_day, _ in kinds}) > 1:
                raise ValueError("Some logs have dates, and others only times of day. Give them all dates.")
            raise ValueError(
                "Some logs' dates have a time zone and others' have none. Give it with --timezone."
            )
        if parts[0].time[0].day is None:
            _join_across_midnight(sources, instants)
        aware = bool(sources[0].timekeeper.aware)
        if self.start is None:
            self.start = dates.as_datetime(min(part.min() for part in instants), aware)
        if aware and self.start.tzinfo is None and self._zone is not None:
            self.start = self.start.replace(tzinfo=self._zone)
        if aware != (self.start.tzinfo is not None):
            raise ValueError(
                f"Of the start, {self.start}, and the dates in {sources[0].name}, only one has a time zone. "
                "Give the other's with --timezone."
            )
        origin = dates.as_microseconds(self.start)
        times = [(part - origin) / ((self._unit or 1.0) * dates.SECOND) for part in instants]
        self._check_unit(sources[0].name, times)
        return times

    def _settle_order(self, sources: Sequence[Source], parts: Sequence[Rows]) -> None:
        days = {stamp.day for part in parts for stamp in part.time if stamp.day}
        self.order.learn(days)
        open_days = {day for day in days if day.day_first != day.month_first}
        # Within a single day, both readings give the same intervals.
        harmless = len(days) == 1 and not (self._lasting or self.start or self._zone)
        if self.order.day_first is not None or not open_days:
            return
        for source, part in zip(sources, parts, strict=True):
            row = next((k for k, stamp in enumerate(part.time) if stamp.day in open_days), None)
            if row is not None and not harmless:
                raise ValueError(
                    f"{source.blame(part.table, row)} may have the day or the month first, and no other date "
                    "settles it. Give --day-first or --month-first."
                )

    def _check_unit(self, name: str, times: list[Array]) -> None:
        if self._unit_checked or self._dt is None:
            return
        self._first = times[0][0] if self._first is None else self._first
        steps = np.diff(np.unique(np.concatenate([[self._first], *times])))
        if len(steps) and np.median(steps) > _WIDEST_STEP * self._dt:
            raise ValueError(
                f"The dates in {name} are {np.median(steps):g} s apart, and the model has dt = {self._dt:g}. "
                "Give the model's time unit: --time-unit s, min, h or d."
            )
        self._unit_checked = len(steps) > 0


def _join_across_midnight(sources: Sequence[Source], instants: Sequence[Cells]) -> None:
    """Move a log of times of day to the next day, if only then it overlaps the longest."""
    longest = max(instants, key=np.ptp)
    for source, own in zip(sources, instants, strict=True):
        if own.max() < longest.min() and own.min() + dates.DAY <= longest.max():
            own += dates.DAY
            source.notes["midnight"] = f"{source.name} has no dates, and is taken to begin after midnight."


def check_order(source: Source, part: Rows, times: Array, latest: float = -np.inf) -> None:
    """Refuse a row that is earlier than the one before it."""
    backwards = np.diff(times, prepend=latest) < 0
    if backwards.any():
        remedy = (
            "Correct it" if np.isfinite(latest) else "Correct it, or put a file's rows in order with --sort"
        )
        raise ValueError(
            f"{source.blame(part.table, int(backwards.argmax()))} is earlier than the row before, so time "
            f"goes backwards. {remedy}."
        )


def merged(
    sources: Sequence[Source], parts: Sequence[Rows], times: Sequence[Array], repeats: str | None
) -> tuple[Array, dict[str, Array]]:
    """One row for each distinct time, with NaN where a signal has no value. Nothing is interpolated."""
    together = np.concatenate(times)
    order = np.argsort(together, kind="stable")
    ordered = together[order]
    # Times that differ only by rounding, such as 0.3 and 0.1 + 0.2, are one.
    new = np.diff(ordered, prepend=-np.inf) > 4 * np.spacing(np.abs(ordered))
    slots = np.empty(len(together), dtype=int)
    slots[order] = np.cumsum(new) - 1
    owners = np.repeat(np.arange(len(parts)), [len(part) for part in times])
    rows = np.concatenate([part.table.rows for part in parts])

    columns = {}
    for name in dict.fromkeys(name for part in parts for name in part.values):
        values = np.concatenate(
            [part.values.get(name, np.full(len(part.table.rows), np.nan)) for part in parts]
        )
        seen = np.flatnonzero(~np.isnan(values))
        filled, firsts = np.unique(slots[seen], return_index=True)
        columns[name] = column = np.full(new.sum(), np.nan)
        column[filled] = values[seen[firsts]]
        differing = seen[values[seen] != column[slots[seen]]]
        if not len(differing) or repeats == "first":
            continue
        if repeats == "last":
            column[filled] = values[seen[::-1][np.unique(slots[seen][::-1], return_index=True)[1]]]
        elif repeats == "mean":
            column[filled] = np.bincount(slots[seen], values[seen])[filled] / np.bincount(slots[seen])[filled]
        else:
            pair = seen[slots[seen] == slots[differing[0]]][0], differing[0]
            first, second = (f"{values[k]:.12g} in {sources[owners[k]].name}, row {rows[k]}" for k in pair)
            raise ValueError(
                f"A time is repeated with different values of {name!r}: {first} and {second}. Correct the "
                "times, or choose with --repeats first, last or mean."
            )
    return ordered[new], columns


def held(values: Array, before: float) -> Array:
    """Each gap filled with the latest value, or at the start with ``before``."""
    extended = np.concatenate([[before], values])
    latest = np.maximum.accumulate(np.where(np.isnan(extended), 0, np.arange(len(extended))))
    return np.asarray(extended[latest][1:])
