"""Dates and times of day in the usual spellings, as microseconds since 1970."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from .table import Cells

SECOND = 1_000_000
HOUR, DAY = 3600 * SECOND, 86400 * SECOND
EPOCH = datetime(1970, 1, 1)

_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4}
_ZONES |= {"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_MONTHS = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"
_STAMP = re.compile(
    r"(?P<day>.*?)(?:^|[\sT_,]+|(?<=\d{4}):)(?:at )?(?P<clock>\d+:\d\d?(?::\d+)?(?:[.,:]\d+)?)\s*"
    r"(?P<half>[aApP]\.?[mM]\.?)?\s*(?P<zone>[A-Z]{1,4})?\s*"
    r"(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?P<year> \d{4})?"
)
# 20240131T235900, and 31.1.2024 23.59.00 or 2024-01-31_23-59-00.
_NO_COLONS = re.compile(r"^(\d{8}[T _]|\S+[-./]\d+[ _T](?=\d\d?[.-]))(\d\d?)[.-]?(\d\d)(?:[.-]?(\d\d))?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?|((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_PACKED = re.compile(r"((?:19|20)\d{6})((?:[01]\d|2[0-3])(?:[0-5]\d){1,2})")
_DURATION = re.compile(r"(\d+) days?")


class Day(NamedTuple):
    """A date as days since 1970, read day first and month first; None where that is no date."""

    day_first: int | None
    month_first: int | None
    dotted: bool = False


class Stamp(NamedTuple):
    """A cell's day, its microseconds into that day, and its offset from UTC. Any may be absent."""

    day: Day | None
    clock: int | None
    offset: int | None


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return (
            date(year + (0 if year > 99 else 2000 if year < 70 else 1900), month, day) - EPOCH.date()
        ).days
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=4096)
def _day(text: str) -> Day | None:
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        day = Day(_ordinal(year, second, first), _ordinal(year, first, second), match[2] == ".")
        return None if day[:2] == (None, None) else day
    number = None
    if match := _YEAR_FIRST.fullmatch(text):
        number = _ordinal(*(int(part) for part in match.groups() if part))
    elif match := _DURATION.fullmatch(text):
        number = int(match[1]) if len(match[1]) < 6 else None
    elif len(parts := re.findall(r"\d+", text)) == 2 and len(text) < 40:
        months = [
            k
            for k, names in enumerate(_MONTHS.split(), 1)
            if re.search(rf"(?<![a-z])({names})", text.lower())
        ]
        day_text, year_text = parts[::-1] if len(parts[0]) == 4 else parts
        number = _ordinal(int(year_text), months[0], int(day_text)) if len(months) == 1 else None
    return None if number is None else Day(number, number)


def parse(text: str) -> Stamp | None:
    """The parts of a date, a time of day, or both; None if the text is none of them."""
    if len(text) > 80:
        return None
    match = _STAMP.fullmatch(text)
    if match is None:
        match = _STAMP.fullmatch(_NO_COLONS.sub(lambda m: f"{m[1]}{m[2]}:{m[3]}:{m[4] or '00'}", text))
    if match is None:
        day = _day(text)
        return day and Stamp(day, None, None)
    day_text, clock_text, half, zone, offset_text, year = match.groups()
    day, clock = _day(day_text + (year or "")) if day_text else None, _clock(clock_text, half)
    if (day_text and day is None) or clock is None:
        return None
    if zone and zone not in _ZONES:
        if not (day and zone.endswith("T")):
            return None
        zone = None  # such as IST, which stands for three zones: it counts as local time
    if day and clock > DAY and "day" not in day_text:
        return None
    return Stamp(day, clock, _offset(offset_text) if offset_text else _ZONES[zone] * HOUR if zone else None)


def _clock(text: str, half: str | None) -> int | None:
    parts = text.replace(",", ".").split(":")
    if len(parts) == 4:  # Milliseconds after a third colon.
        parts[2:] = [f"{parts[2]}.{parts[3]}"]
    if len(parts) == 2:
        parts = ["0", *parts] if "." in parts[1] else [*parts, "0"]
    hours, minutes = int(parts[0]), int(parts[1])
    if minutes > 59 or hours > (12 if half else 1_000_000) or len(parts[2].partition(".")[0]) > 9:
        return None
    if half:
        hours = hours % 12 + 12 * (half[0] in "pP")
    return (hours * 60 + minutes) * 60 * SECOND + round(float(parts[2]) * SECOND)


@lru_cache(maxsize=64)
def _offset(text: str) -> int:
    digits = text[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) < 3 else (digits[:-2], digits[-2:])
    return (int(hours) * 60 + int(minutes)) * 60 * SECOND * (-1 if text[0] == "-" else 1)


def from_digits(number: float) -> Stamp | None:
    """A date packed as 202401310859 or 20240131085959."""
    match = _PACKED.fullmatch(f"{number:.0f}") if number % 1 == 0 else None
    return match and parse(f"{match[1]}T{match[2]}")


def unpacked_day(cell: Any) -> Any:
    """The cell, with a day such as 20240131 spelt as 2024-01-31."""
    match = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0)?", str(cell))
    return "-".join(match.groups()) if match else cell


def unpacked_clock(cell: Any) -> Any:
    """The cell, with a time of day such as 80059 spelt as 08:00:59."""
    match = re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)", str(cell).removesuffix(".0").zfill(6))
    return ":".join(match.groups()) if match and cell != "" else cell


def from_serial(days: float) -> Stamp | None:
    """A spreadsheet's count of days since 30 December 1899, to the millisecond, or else packed digits."""
    if not 0 <= days < 1e6:
        return from_digits(days)
    day, clock = divmod(round((days - 25569) * DAY / 1000) * 1000, DAY)
    return Stamp(Day(day, day), clock, None)


def is_date(cell: Any) -> bool:
    """Whether a cell is a date or a time of day. Eight digits alone count as a number."""
    return isinstance(cell, str) and not cell.isdigit() and parse(cell) is not None


def as_datetime(microseconds: int, aware: bool) -> datetime:
    """The inverse of `as_microseconds`."""
    return (EPOCH + timedelta(microseconds=int(microseconds))).replace(tzinfo=UTC if aware else None)


def as_microseconds(moment: datetime) -> int:
    """Microseconds since 1970: in UTC if the moment has a zone, else on its own clock."""
    return (moment - EPOCH.replace(tzinfo=moment.tzinfo and UTC)) // timedelta(microseconds=1)


class DayOrder:
    """Whether dates put the day first, as far as the option and the dates seen so far tell."""

    def __init__(self, day_first: bool | None) -> None:
        self.day_first = day_first

    def learn(self, days: set[Day]) -> None:
        """Settle the order if some date allows only one, or the dates have points, as in 31.01.2024."""
        if self.day_first is None:
            if any(day.month_first is None for day in days):
                self.day_first = True
            elif any(day.day_first is None for day in days):
                self.day_first = False
            elif any(day.dotted for day in days):
                self.day_first = True

    def number(self, day: Day) -> int | None:
        """Days since 1970, or None if the date does not exist in this order."""
        return day.month_first if self.day_first is False else day.day_first


class Timekeeper:
    """Puts one log's stamps on a steady clock, across midnight and changes to and from summer time."""

    def __init__(self, zone: ZoneInfo | None) -> None:
        self._zone = zone
        self._latest: int | None = None
        self._step = self._days = 0
        self._resumed: tuple[int, int, int] | None = None
        self.aware: bool | None = None
        self.began_in_doubt = False

    def resume(self, origin: int, saved: int, step: int) -> None:
        """Expect the first row at ``origin``, or near the ``saved`` instant, with rows ``step`` apart."""
        self._resumed = origin, saved, step

    def instants(self, stamps: Sequence[Stamp], order: DayOrder, blame: Callable[[int], str]) -> Cells:
        """The stamps in microseconds. ``blame(k)`` gives the place and text of stamp ``k`` for a message."""
        instants = np.empty(len(stamps), dtype=np.int64)
        for k, stamp in enumerate(stamps):
            try:
                instants[k] = instant = self._instant(stamp, order)
            except ValueError as error:
                raise ValueError(f"{blame(k)} {error}") from None
            if self._latest is not None and instant != self._latest:
                self._step = instant - self._latest
            self._latest = instant
        return instants

    def _instant(self, stamp: Stamp, order: DayOrder) -> int:
        aware = stamp.day is not None and (stamp.offset is not None or self._zone is not None)
        if self.aware not in (None, aware):
            raise ValueError(
                "and earlier rows do not all have a time zone. Give the missing one with --timezone."
            )
        self.aware, clock = aware, stamp.clock or 0
        if stamp.day is None:
            if self._latest is not None and clock + self._days * DAY < self._latest - DAY / 2:
                self._days += 1
            return clock + self._days * DAY
        day = order.number(stamp.day)
        if day is None:
            raise ValueError(
                f"is no date with the {'day' if order.day_first else 'month'} first. Write all dates alike, "
                "or correct --day-first or --month-first."
            )
        wall = day * DAY + clock
        if stamp.offset is not None:
            return wall - stamp.offset
        if self._zone is None:
            if self._latest is not None:
                self._check_for_summer_time(wall, self._latest, self._step)
            elif self._resumed and wall != self._resumed[0]:
                self._check_for_summer_time(wall, *self._resumed[1:])
            return wall
        first, second = _zone_offsets(self._zone, wall // (900 * SECOND))
        if first < second:
            raise ValueError(f"never occurs in {self._zone}, where clocks skip it. Correct --timezone.")
        if first > second and self._latest is None:
            return self._first_instant(wall - first, wall - second)
        # A repeated hour is in its second pass once the first would not move time on.
        if first > second and self._latest is not None:
            behind = self._latest - (wall - first)
            if behind > 0 or (behind == 0 and self._step >= first - second):
                return wall - second
        return wall - first

    def _first_instant(self, early: int, late: int) -> int:
        """Which pass of the repeated hour a log begins in."""
        if self._resumed is None:
            self.began_in_doubt = True
            return early
        origin, saved, _ = self._resumed
        return early if early == origin or abs(early - saved) < abs(late - saved) else late

    def _check_for_summer_time(self, wall: int, latest: int, step: int) -> None:
        """Refuse a jump of an hour in the small hours of a Sunday in spring or autumn."""
        if not 0 < step <= HOUR or wall % DAY > 4.5 * HOUR:
            return
        jump = wall - latest - step
        if abs(abs(jump) - HOUR) > step / 2:
            return
        moment = as_datetime(wall, False)
        if moment.weekday() == 6 and moment.month in (3, 4, 9, 10, 11):
            raise ValueError(
                f"is an hour {'late' if jump > 0 else 'early'}, as when clocks change for summer time. "
                "Give the log's zone, such as --timezone Europe/Berlin, or --timezone UTC if its clock "
                "never changes."
            )


@lru_cache(maxsize=16)
def _zone_offsets(zone: ZoneInfo, quarter: int) -> tuple[int, int]:
    """The offsets from UTC in a quarter of an hour on the wall clock. They differ where clocks change."""
    wall = as_datetime(quarter * 900 * SECOND, False)
    first, second = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return first // timedelta(microseconds=1), second // timedelta(microseconds=1)
