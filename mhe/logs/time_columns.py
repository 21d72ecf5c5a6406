"""Which of a log's columns hold a time, and of what kind."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from ..arguments import listed
from ..model.model import Model
from . import dates, labels
from .cells import plain_numbers, readings
from .options import Options
from .table import Table

_DATE_LABEL = re.compile(r"dat(e|um)", re.I)


def time_choices(
    table: Table, taken: Collection[int], options: Options, model: Model | None
) -> tuple[tuple[int, ...], ...]:
    """The columns that give the time as a number, and those that give it as a date. Either may be none."""
    named = [0] if table.time_first else _named(table, options)
    free = [k for k in range(len(table.labels)) if k not in taken or k in named]
    stamps = {k: stamp for k in free if (stamp := usual_stamp(table, k))}
    days = [k for k, stamp in stamps.items() if stamp.day and stamp.clock is None]
    packed = [k + 1 for k in days if k + 1 in free and _is_packed_clock(table, k + 1, options)]
    stamps |= dict.fromkeys(packed, dates.Stamp(None, 0, None))
    clocks = [k for k, stamp in stamps.items() if not stamp.day and not labels.is_elapsed(table.labels[k])]

    def rank(k: int) -> tuple[bool, bool]:
        return labels.split_unit(table.labels[k])[0] == "T", not labels.is_time(table.labels[k])

    if named:
        numeric = [k for k in named if k not in stamps]
        stamps = {k: stamps[k] for k in named if k in stamps}
    else:
        # A capital T is more often a temperature, unless it comes first.
        numeric = [k for k in free if k not in stamps and not rank(k)[1] and (k == 0 or not rank(k)[0])]
        numeric = [k for k in numeric if table.sample(k) or not stamps]
    full = [k for k, stamp in stamps.items() if stamp.day and k not in days]
    # A spreadsheet's dates may have lost their format while its times kept theirs.
    if clocks and not days + full:
        days = [k for k in free if _DATE_LABEL.match(table.labels[k]) and _is_serial(table, k, None)]
    dated: tuple[int, ...] = ()
    if full and not (clocks and _at_midnight(table, full[0])):
        dated = (min(full, key=rank),)
    elif clocks and days + full and stamps.keys() & {*clocks, *days, *full}:
        dated = ((days + full)[0], min(clocks, key=lambda k: (k not in stamps, rank(k))))
    elif stamps:
        # Bare dates serve if they tell the rows apart.
        dated = (min(stamps, key=lambda k: (k not in days or _shared_day(table, (k,)), k in days, rank(k))),)
    if not stamps:
        candidates = numeric + ([] if named else [k for k in free if _DATE_LABEL.match(table.labels[k])])
        dated = tuple(k for k in candidates if _is_serial(table, k, model))[:1]
    return tuple(sorted((k for k in numeric if k not in dated), key=rank)[:1]), dated


def check_one_zero(counting: Sequence[Table]) -> None:
    """Refuse to align logs by times that each counts from its own start, if they begin on different days."""
    begins = {day: table.source for table in counting if (day := _first_day(table)) is not None}
    if len(begins) > 1:
        raise ValueError(
            f"{listed(begins.values())} begin on different days, and not every log has times of day. Add those, "
            "or name the columns of elapsed time with --time if they count from one zero."
        )


def goes_by_date(
    tables: Sequence[Table], choices: Sequence[tuple[tuple[int, ...], ...]], signals: Collection[int]
) -> bool:
    """Whether dates come before numbers as the time, where a log has both."""
    numbers, days = zip(*choices, strict=True)
    if not all(numbers) or not all(days):
        return not all(numbers)
    if len(tables) == 1:  # a number among the signals is a reading, such as a pump's running time
        (table,), (number,), (day, *_) = tables, numbers[0], days[0]
        return any(day < k < number for k in signals) and not _shared_day(table, days[0])
    # Each instrument counts from its own zero, so only dates can align several logs.
    return not any(map(_shared_day, tables, days))


def usual_stamp(table: Table, column: int) -> dates.Stamp | None:
    """The fullest of a column's first cells, if most of them are dates or times of day."""
    cells = readings(table, column, 20)
    if _DATE_LABEL.match(table.labels[column]):  # where 20240131 is no number
        cells = [dates.unpacked_day(cell) for cell in cells]
    stamps = [stamp for cell in cells if dates.is_date(cell) and (stamp := dates.parse(cell))]
    if not stamps or 2 * len(stamps) < len(cells):
        return None
    return max(stamps, key=lambda stamp: (stamp.day is not None, stamp.clock is not None))


def _named(table: Table, options: Options) -> list[int]:
    return [k for found in labels.match(options.time, table.labels).values() for k in found]


def _first_day(table: Table) -> int | None:
    for k in range(len(table.labels)):
        if (usual := usual_stamp(table, k)) and usual.day:
            stamp = dates.parse(str(dates.unpacked_day(readings(table, k, 20)[0])))
            return stamp.day.day_first or stamp.day.month_first if stamp and stamp.day else None
    return None


def _is_serial(table: Table, column: int, model: Model | None) -> bool:
    """Whether numbers are dates that lost their format: packed digits, or days from 1982 to 2100."""
    label, days = table.labels[column], plain_numbers(table, column, 20)
    if days is None or not len(days) or labels.time_unit(label, table.units.get(column, "")):
        return False
    if all(map(dates.from_digits, days.tolist())):
        return bool(days.min() > 1e8)
    if not ((days > 30_000) & (days < 73_050)).all():
        return False
    if model and len(days) > 1 and 0 < np.median(np.diff(days)) < model.dt / 20:
        return True
    # Seconds since midnight lie in the same range, but no clock gives them to a millionth.
    return bool(_DATE_LABEL.match(label) or ("stamp" in label.lower() and (days != days.round(6)).any()))


def _is_packed_clock(table: Table, column: int, options: Options) -> bool:
    """Whether the column after a date holds times of day such as 080059, and not a count."""
    label = table.labels[column]
    if label == "T" or not labels.is_time(label) or labels.time_unit(label, table.units.get(column, "")):
        return False
    first = [str(cell).removesuffix(".0") for cell in table.sample(column)]
    cells = first + [str(cell).removesuffix(".0") for cell in table.part(slice(-1, None)).sample(column)]
    if not cells or any(dates.unpacked_clock(cell) == cell for cell in first):
        return False
    named = set(_named(table, options))
    digits = max(len(cell) for cell in cells if dates.unpacked_clock(cell) != cell)
    carries = _carries_at_sixty(first)
    padded = any(len(cell) == 5 and cell[0] == "0" for cell in cells)
    # A log that resumes just after midnight has few digits, and a start that is a date.
    resumes = options.start and (len(first) == 1 or _shared_day(table, (column - 1,)))
    if {column - 1, column} <= named or resumes or padded or digits + carries > 5:
        return True
    if digits < 5 and not carries:
        return False
    if named:
        return column - 1 in named
    raise ValueError(
        f"{table.source}: the numbers in {label!r}, such as {cells[-1]}, may be a count or times of day. "
        f'For a count give --time "{label}". For hhmmss give --time "{table.labels[column - 1]}" as well. '
        "Write hhmm with a colon."
    )


def _carries_at_sixty(cells: Sequence[str]) -> bool:
    """Whether numbers rise evenly as times of day, as 5959 to 10000 does, and not as counts."""
    counts = np.array(cells, dtype=int)
    seconds = counts // 10_000 * 3600 + counts // 100 % 100 * 60 + counts % 100
    as_count, as_clock = (
        np.unique(steps, return_counts=True)[1].max(initial=0)
        for steps in (np.diff(counts), np.diff(seconds) % 86_400)
    )
    return bool(as_clock > max(as_count, 0.8 * (len(cells) - 1)))


def _shared_day(table: Table, dated: tuple[int, ...]) -> bool:
    """Whether the dates are days alone, and several rows have the same."""
    stamp, cells = usual_stamp(table, dated[-1]), table.sample(dated[-1], 20)
    return stamp is not None and stamp.clock is None and len(set(cells)) < len(cells)


def _at_midnight(table: Table, column: int) -> bool:
    """Whether a column holds days alone, to which a workbook has added 00:00."""
    return not any((stamp := dates.parse(str(cell))) and stamp.clock for cell in table.sample(column, 20))
