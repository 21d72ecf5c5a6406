"""Which columns of the logs hold the time and each signal."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from ..arguments import Names, listed
from ..model.model import Model
from . import dates, labels
from .cells import is_gap, is_number
from .options import Options
from .table import Table

_DATE_LABEL = re.compile(r"dat(e|um)", re.I)


class Plan(NamedTuple):
    """One log's columns by signal name, and those of its time: none, one, or a date and a time of day.

    A ``serial`` date is a number: a spreadsheet's count of days, or digits such as 20240131085959.
    """

    signals: dict[str, int]
    time: tuple[int, ...]
    dated: bool
    serial: bool


def wanted_labels(model: Model | None, options: Options) -> dict[str, str]:
    """The label to look for, by signal name."""
    if model is None:
        return dict(options.map)
    signals = Names("signal", model.outputs + model.inputs)
    if "t" in signals.names:
        raise ValueError("The model has a signal named 't', which in a log is the time. Rename the signal.")
    for name in options.map:
        signals.position(name, "--map")
    return {name: labels.tidy(options.map.get(name, name)) for name in signals.names}


def other_times(table: Table, plan: Plan) -> list[int]:
    """The unused columns that some signal's time may be in: namesakes of the time, and times among the signals."""
    if not plan.time:
        return []
    taken, own = {*plan.time, *plan.signals.values()}, {table.labels[k] for k in plan.time} - {""}
    first, last = min(plan.signals.values()), max(plan.signals.values())

    def may_be_time(k: int) -> bool:
        if plan.dated and max(plan.time) < k < last and (stamp := usual_stamp(table, k)) and stamp.day:
            return True
        word = re.split(r"[ _]", labels.split_unit(labels.without_counter(table.labels[k]))[0])[-1]
        return first < k < last and word != "T" and labels.is_time(word)

    return [k for k, label in enumerate(table.labels) if k not in taken and (label in own or may_be_time(k))]


def plan_columns(tables: Sequence[Table], model: Model | None, options: Options) -> list[Plan]:
    """A plan for each table, or a ValueError that names what is missing."""
    wanted = wanted_labels(model, options)
    signals = [_signal_columns(table, wanted) for table in tables]
    if absent := [name for name in wanted if not any(name in found for found in signals)]:
        raise _no_column(absent, wanted[absent[0]], tables, signals, model)
    for label in options.time:
        if not any(labels.match([label], table.labels) for table in tables):
            raise ValueError(
                f"{_have_no(tables)} time column {label!r} (found: {_found(tables)}). Correct --time."
            )
    choices = [
        _time_columns(table, found.values(), options, model)
        for table, found in zip(tables, signals, strict=True)
    ]
    by_date = _goes_by_date(tables, choices, signals[0].values())
    plans = []
    for table, found, (numeric, dated) in zip(tables, signals, choices, strict=True):
        time = dated or numeric if by_date else numeric or dated
        if model is None:
            found = _other_columns(table, found, time) | found
        if not found:
            raise ValueError(
                f"{table.source} has no column of use (found: {_found([table])}). Name one with "
                "--map NAME=COLUMN, or leave the file out."
            )
        is_dated = bool(time) and time == dated
        plans.append(Plan(found, time, is_dated, is_dated and not usual_stamp(table, time[0])))
    if len(tables) > 1:
        for table, plan in zip(tables, plans, strict=True):
            if not plan.time or plan.dated != any(other.dated for other in plans):
                raise ValueError(
                    f"{table.source} has no {'dates' if plan.time else 'time column'} to merge it with "
                    f"the other logs by (found: {_found([table])}). Name each log's time column with --time."
                )
    return plans


def _goes_by_date(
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
    coarse = [table for table, dated in zip(tables, days, strict=True) if _shared_day(table, dated)]
    if coarse and len(set(map(_first_day, tables, days))) > 1:
        raise ValueError(
            f"{coarse[0].source} has several rows a day and no time of day, and the logs begin on different "
            "days. Add times of day, or name the columns of numbers with --time if they count from one zero."
        )
    return not coarse


def _first_day(table: Table, dated: tuple[int, ...]) -> int | None:
    stamp = dates.parse(str(dates.unpacked_day(next(iter(table.sample(dated[0], 1)), ""))))
    return stamp.day.day_first or stamp.day.month_first if stamp and stamp.day else None


def _signal_columns(table: Table, wanted: dict[str, str]) -> dict[str, int]:
    fits = labels.match(list(wanted.values()), table.labels)
    for label, columns in fits.items():
        if len(columns) > 1:
            raise ValueError(
                f"{table.source} has several columns for {label!r}: "
                f"{listed(table.labels[k] for k in columns)}. Give the full label of one with --map "
                "NAME=COLUMN, or rename the others."
            )
    return {name: fits[label][0] for name, label in wanted.items() if label in fits}


def _time_columns(
    table: Table, taken: Collection[int], options: Options, model: Model | None
) -> tuple[tuple[int, ...], ...]:
    """The columns that give the time as a number, and those that give it as a date. Either may be none."""
    named = [k for found in labels.match(options.time, table.labels).values() for k in found]
    named = [0] if table.time_first else named
    free = [k for k in range(len(table.labels)) if k not in taken or k in named]
    stamps = {k: stamp for k in free if (stamp := usual_stamp(table, k))}
    days = [k for k, stamp in stamps.items() if stamp.day and stamp.clock is None]
    packed = [k + 1 for k in days if k + 1 in free and _is_packed_clock(table, k + 1)]
    stamps |= dict.fromkeys(packed, dates.Stamp(None, 0, None))
    clocks = [k for k, stamp in stamps.items() if not stamp.day]

    def rank(k: int) -> tuple[bool, bool]:
        return labels.split_unit(table.labels[k])[0] == "T", not labels.is_time(table.labels[k])

    if named:
        numeric = [k for k in named if k not in stamps]
        stamps = {k: stamps[k] for k in named if k in stamps}
    else:
        # A capital T is more often a temperature, unless it comes first.
        numeric = [k for k in free if k not in stamps and not rank(k)[1] and (k == 0 or not rank(k)[0])]
        numeric = [k for k in numeric if table.sample(k) or not stamps]
    full = [k for k in stamps if k not in days + clocks]
    dated: tuple[int, ...] = ()
    if full and not (clocks and _at_midnight(table, full[0])):
        dated = (min(full, key=rank),)
    elif stamps and clocks and days + full:
        dated = ((days + full)[0], min(clocks, key=lambda k: (k not in stamps, rank(k))))
    elif stamps:
        dated = (min(stamps, key=rank),)
    if not stamps:
        candidates = numeric + ([] if named else [k for k in free if _DATE_LABEL.match(table.labels[k])])
        dated = tuple(k for k in candidates if _is_serial(table, k, model))[:1]
    return tuple(sorted((k for k in numeric if k not in dated), key=rank)[:1]), dated


def _is_serial(table: Table, column: int, model: Model | None) -> bool:
    """Whether numbers are dates that lost their format: packed digits, or days from 1982 to 2100."""
    label = table.labels[column]
    try:
        days = np.array([float(str(cell).replace(",", ".")) for cell in table.sample(column, 20)])
    except ValueError:
        return False
    if not len(days) or labels.time_unit(label, table.units.get(column, "")):
        return False
    if all(map(dates.from_digits, days.tolist())):
        return bool(days.min() > 1e8)
    if not ((days > 30_000) & (days < 73_050)).all():
        return False
    if model and len(days) > 1 and 0 < np.median(np.diff(days)) < model.dt / 20:
        return True
    # Seconds since midnight lie in the same range, but no clock gives them to a millionth.
    return bool(_DATE_LABEL.match(label) or ("stamp" in label.lower() and (days != days.round(6)).any()))


def _is_packed_clock(table: Table, column: int) -> bool:
    """Whether a column holds times of day such as 080059, which a count of seconds soon could not."""
    label, cells = table.labels[column], table.sample(column)
    if label == "T" or not labels.is_time(label) or labels.time_unit(label, table.units.get(column, "")):
        return False
    if any(dates.unpacked_clock(cell) == cell for cell in cells):
        return False
    return any(len(str(cell).removesuffix(".0")) >= (5 if len(cells) >= 20 else 6) for cell in cells)


def usual_stamp(table: Table, column: int) -> dates.Stamp | None:
    """The fullest of a column's first cells, if most of them are dates or times of day."""
    cells = [cell for cell in table.sample(column, 20) if not (isinstance(cell, str) and is_gap(cell))]
    if _DATE_LABEL.match(table.labels[column]):  # where 20240131 is no number
        cells = [dates.unpacked_day(cell) for cell in cells]
    stamps = [stamp for cell in cells if dates.is_date(cell) and (stamp := dates.parse(cell))]
    if not stamps or 2 * len(stamps) < len(cells):
        return None
    return max(stamps, key=lambda stamp: (stamp.day is not None, stamp.clock is not None))


def _shared_day(table: Table, dated: tuple[int, ...]) -> bool:
    """Whether the dates are days alone, and several rows have the same."""
    stamp, cells = usual_stamp(table, dated[-1]), table.sample(dated[-1], 20)
    return stamp is not None and stamp.clock is None and len(set(cells)) < len(cells)


def _at_midnight(table: Table, column: int) -> bool:
    """Whether a column holds days alone, to which a workbook has added 00:00."""
    return not any((stamp := dates.parse(str(cell))) and stamp.clock for cell in table.sample(column, 20))


def _other_columns(table: Table, mapped: dict[str, int], time: tuple[int, ...]) -> dict[str, int]:
    """Without a model: every column of numbers, by its label less the unit if that leaves it distinct."""
    bare = [labels.split_unit(label)[0] for label in table.labels]
    counts, columns = Counter(bare), {}
    for k, label in enumerate(table.labels):
        if not label or k in time or k in mapped.values() or (labels.is_time(label) and bare[k] != "T"):
            continue
        cells = [cell for cell in table.sample(k) if not (isinstance(cell, str) and is_gap(cell))]
        if 2 * sum(is_number(cell) and not dates.is_date(cell) for cell in cells) >= len(cells):
            name = bare[k] if counts[bare[k]] == 1 else label
            columns[f"{name}.{k + 1}" if name in columns else name] = k
    return columns


def _no_column(
    absent: list[str],
    label: str,
    tables: Sequence[Table],
    signals: Sequence[dict[str, int]],
    model: Model | None,
) -> ValueError:
    free = [
        text
        for table, found in zip(tables, signals, strict=True)
        for k, text in enumerate(table.labels)
        if text and k not in found.values() and not labels.is_time(text)
    ]
    name, *others = absent
    also = f" Likewise for {listed(others, repr)}." if others else ""
    guess = next(iter(get_close_matches(label, free, n=1, cutoff=0.0)), "COLUMN")
    role = "" if model is None else "output " if name in model.outputs else "input "
    foreign = not label.isascii() and not "".join(free).isascii()
    return ValueError(
        f"{_have_no(tables)} column {'' if label == name else f'{label!r} '}for {role}{name!r} "
        f'(found: {_found(tables)}). Try --map {name}="{guess}"'
        f"{', or give the code page with --encoding' if foreign else ''}.{also}"
    )


def _have_no(tables: Sequence[Table]) -> str:
    return f"{listed(table.source for table in tables)} {'has' if len(tables) == 1 else 'have'} no"


def _found(tables: Sequence[Table]) -> str:
    return listed(dict.fromkeys(label[:60] for table in tables for label in table.labels if label), most=60)
