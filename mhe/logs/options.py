"""The options that settle what a log leaves open."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ..arguments import choice

_UNITS = {
    1e-9: "ns",
    1e-6: "us \u00b5s \u03bcs",
    1e-3: "ms msec millisecond milliseconds millis",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
SECONDS_IN = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}


@dataclass(frozen=True)
class Options:
    """The checked keywords of `read_log`. ``unit`` is the model's time unit in seconds."""

    time: tuple[str, ...]
    map: Mapping[str, str]
    unit: float | None
    start: datetime | None
    day_first: bool | None
    zone: ZoneInfo | None
    decimal: str | None
    missing: tuple[str, ...]
    repeats: str | None
    sort: bool
    encoding: str | None
    sheet: str | None

    @classmethod
    def checked(cls, **given: Any) -> Options:
        """The options from all of `read_log`'s keywords."""
        unit, zone, start = (given.pop(key) for key in ("time_unit", "timezone", "start"))
        if unit is not None and str(unit).lower() not in SECONDS_IN:
            choice(unit, "The time unit", ("ms", "s", "min", "h", "d"))
        for key, allowed in (("decimal", (".", ",")), ("repeats", ("first", "last", "mean"))):
            if given[key] is not None:
                choice(given[key], key, allowed)
        if not isinstance(given["map"] or {}, Mapping):
            raise TypeError('map must be a dict of columns by name, such as {"T1": "Temp 1"}.')
        given |= {key: _words(given[key]) for key in ("time", "missing")}
        given |= {"map": dict(given["map"] or {}), "encoding": _encoding(given["encoding"])}
        return cls(unit=SECONDS_IN.get(str(unit).lower()), zone=_zone(zone), start=_date(start), **given)


def _words(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    return (str(value),) if isinstance(value, str | int | float) else tuple(map(str, value))


def _encoding(name: str | None) -> str | None:
    try:
        "".encode(name or "utf-8")
        return name and codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"There is no encoding {name!r}. Give one such as utf-8 or cp1251.") from None


def _zone(name: Any) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"There is no time zone {name!r}. Give one such as Europe/Berlin or UTC.") from None


def _date(value: Any) -> datetime | None:
    try:
        return None if value is None else datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"The start {value!r} is not a date written as 2024-03-31 14:00.") from None
